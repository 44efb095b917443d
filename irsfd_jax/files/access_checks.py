"""That a problem's access is known, and that a design has the parts which it calls for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from irsfd_jax.checks import as_choice, is_tracer
from irsfd_jax.errors import InputError, note
from irsfd_jax.model.access import cancelled_messages, share_sums
from irsfd_jax.model.design import Design
from irsfd_jax.model.evaluation import TOLERANCE
from irsfd_jax.model.layout import (
    ACCESS,
    ACCESS_KINDS,
    ACCESS_PARTS,
    DESIGN_PARTS,
    LINEAR,
    ORTHOGONAL,
    RSMA,
)
from irsfd_jax.model.problem import Problem


def with_known_access(problem: Problem) -> Problem:
    kinds: Any = {}
    for name, key in ACCESS.items():
        given = getattr(problem, key)
        kinds[key] = LINEAR if given is None else as_choice(key, given, ACCESS_KINDS[name])
        if kinds[key] != LINEAR and name not in problem.directions:
            note(f"{key} is not used, since there is no {name}_user.")
    return replace(problem, **kinds)


def check_cells(problem: Problem) -> None:
    if problem.access_dl != RSMA or problem.dl_serving is None or is_tracer(problem.dl_serving):
        return
    serving = np.asarray(problem.dl_serving) > 0
    own, other = serving[..., None, :], serving[..., None, :, :]
    if np.any((own & other).any(axis=-1) & (own != other).any(axis=-1)):
        raise InputError(
            "access_dl=rsma gives each cell one common stream, and dl_serving has clusters that "
            "overlap. Give any two users the same stations, or none in common."
        )


def check_one_slot(access: Mapping[str, str]) -> None:
    for name in (name for name, kind in access.items() if kind == ORTHOGONAL):
        raise InputError(
            f"{ACCESS[name]}={ORTHOGONAL} has a design for each user's share of the time. Only "
            f"a sweep takes it: use simulate or irsfd. Here, give {ACCESS[name]}={LINEAR}."
        )


def needed_parts(
    problem: Problem, design: Design, sizes: dict[str, int]
) -> tuple[Design, list[str]]:
    """The design with the defaults of its access, and the names of those parts.

    `sizes` gets the lengths of their axes.
    """
    needed = [key for kind in problem.access.values() for key in ACCESS_PARTS.get(kind, ())]
    for kind, (key, *_) in ACCESS_PARTS.items():
        name = "ul" if kind in ACCESS_KINDS["ul"] else "dl"
        if key in needed or getattr(design, key) is None or name not in problem.directions:
            continue
        text = f"The design has {key}, and the problem has no {ACCESS[name]}={kind}"
        if kind == RSMA:
            raise InputError(f"{text}. Give it that, or set {key} to None.")
        note(f"{text}, so it is not used.")
    if problem.access_dl == RSMA:
        design = _with_common_stream(problem, design, sizes)
    sizes["message"] = cancelled_messages(problem)
    has_combiners = design.dl_combiners is not None and design.sic_combiners is not None
    return design, needed + ["sic_combiners"] * bool(sizes["message"] and has_combiners)


def _with_common_stream(problem: Problem, design: Design, sizes: dict[str, int]) -> Design:
    turns, row = problem.used_hardware.turns, DESIGN_PARTS["common_precoder"]
    sizes["common_stream"] = most = turns * sizes["dl_stream"]
    precoder: Any = design.common_precoder
    shape, given = row.shape(sizes), np.shape(precoder)
    if precoder is None:
        ones = np.ones((*problem.drop_shape, sizes["dl_user"]))
        shares = (
            ones / share_sums(problem, ones)
            if design.common_shares is None
            else design.common_shares
        )
        silent = jnp.zeros(shape, complex)
        return replace(design, common_precoder=silent, common_shares=shares, sic_combiners=None)
    sizes["common_stream"] = count = given[-1] if len(given) == len(shape) else turns
    if count > most:
        raise InputError(
            f"The design's common_precoder has {count} streams. Give it at most {most}, or add "
            "streams of zeros to dl_precoders."
        )
    if count % turns:
        raise InputError(
            "With star=time, the first half of common_precoder's streams is for the users in "
            "front, and the second for those behind. Give it an even number."
        )
    return design


def check_parts(problem: Problem, design: Design) -> None:
    """Those that have their shapes. Traced ones are left to `violations`."""
    for key in ("ul_order", "dl_order"):
        if (order := getattr(design, key)) is None or is_tracer(order):
            continue
        rows = np.asarray(order).reshape(-1, users := order.shape[-1])
        if (is_wrong := (np.sort(rows) != np.arange(users)).any(axis=1)).any():
            raise InputError(
                f"The design's {key} holds {rows[is_wrong][0].tolist()}. Name each user once, "
                f"counted from 0 to {users - 1}."
            )
    if design.common_shares is None:
        return
    sums = share_sums(problem, design.common_shares)
    if (
        not is_tracer(sums)
        and (is_wrong := np.abs((sums := np.asarray(sums)) - 1) > TOLERANCE).any()
    ):
        each = " in each cell" * (problem.dl_serving is not None)
        each += " on each side" * (problem.used_hardware.star == "time")
        raise InputError(
            f"The design's common_shares add up to {sums[is_wrong][0]:.4g}. Give shares that add "
            f"up to 1{each}."
        )
