"""That a surface suits its problem, and a design its surface."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.linalg import norm

from irsfd_jax.checks import as_count, is_tracer
from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_GROUP, MOST_SURFACES
from irsfd_jax.model.constraints import TOLERANCE
from irsfd_jax.model.design import Design
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.layout import SUBCARRIER, SURFACE_AXES, block_sizes, design_axes
from irsfd_jax.model.problem import Problem

Shape = tuple[int, ...]


def sides(name: str, values: Any) -> Any:
    """As real numbers."""
    if not is_tracer(values) and (others := np.setdiff1d(values, (0, 1))).size:
        raise InputError(f"{name} holds {others[0]:g}. Give true or 1 for behind, else false or 0.")
    return values if values.dtype.kind == "f" else values.astype(float)


def irs_count_of(value: Any, sizes: Mapping[str, int]) -> int:
    count = as_count("irs_count", np.squeeze(value), 1, MOST_SURFACES)
    if sizes.get("element", 0) % count:
        raise InputError(
            f"irs_count={count} does not divide the {sizes['element']} elements. Give IRSs of one "
            "size: fill up a smaller one with zeros."
        )
    return count if "element" in sizes else 1


def surface_shape(name: str, given: Shape, elements: int) -> Shape:
    """That of a part of Θ in one drop. Blocks may be of any size that fits."""
    if name != "theta_blocks":
        return (elements,)
    side = given[-1] if given and given[-1] and not elements % given[-1] else 1
    return elements // side, side, side


def fitted_design(problem: Problem, design: Design) -> Design:
    """The parts of the design that the problem has a use for, checked against its shapes."""
    sizes, expected = problem.sizes, dict[str, tuple[str, ...]]()
    if "element" in sizes:
        design = _from_whole_matrix(problem, design)
        expected = {x: SURFACE_AXES[x] for x in _surface_parts(problem, design, "The design's ")}
        blocks, size = np.shape(design.theta_blocks)[-3:], problem.group_size  # type: ignore[arg-type]
        side = blocks[-1] if blocks and blocks[-1] and not size % blocks[-1] else size
        fits = blocks == tuple(block_sizes(sizes["element"], side).values())
        sizes |= block_sizes(sizes["element"], side if fits else size)
    for name in problem.directions:
        given, rank = np.shape(getattr(design, f"{name}_precoders")), len(problem.drop_shape) + 3
        has_streams = len(given) == rank + bool(problem.subcarriers)
        sizes[f"{name}_stream"] = given[-1] if has_streams else getattr(problem, f"streams_{name}")
        expected |= design_axes(name, sizes)
        if getattr(design, f"{name}_combiners") is None:
            del expected[f"{name}_combiners"]
    parts = {}
    for key, axes in expected.items():
        value, shape = getattr(design, key), (*problem.drop_shape, *(sizes[x] for x in axes))
        # MATLAB drops the last axes of length 1, and a file alone does not tell a band from users.
        is_cut = SUBCARRIER in axes and (np.shape(value) + (1,) * len(shape))[: len(shape)] == shape
        if value is None or np.shape(value) != shape[: np.ndim(value) if is_cut else None]:
            found = "is missing" if value is None else f"has shape {np.shape(value)}"
            names = ", ".join(("drop",) * len(problem.drop_shape) + axes)
            raise InputError(f"The design's {key} {found}. Give it shape {shape}: ({names}).")
        parts[key] = jnp.asarray(value, complex).reshape(shape)
    return Design(**parts)


def _from_whole_matrix(problem: Problem, design: Design) -> Design:
    """If Θ is given as elements × elements, with the drops first or last, its blocks alone."""
    count, size, drops = problem.sizes["element"], problem.group_size, problem.drop_shape
    many = tuple(x for x in drops if x > 1)
    for key, given in design.surface.items():
        lengths = tuple(x for x in np.shape(given) if x > 1)
        is_whole = lengths in ((*many, count, count), (count, count, *many))
        if not is_whole or is_tracer(given) or np.shape(given) == (*drops, 1, size, size):
            continue
        whole = np.asarray(given).reshape(lengths)
        orders = [whole] * (lengths[:-2] == many)
        orders += [np.moveaxis(whole, -1, 0)] * (bool(many) and lengths[2:] == many)
        grids = [x.reshape(*drops, count // size, size, count // size, size) for x in orders]
        outside, most = (1 - np.eye(count // size))[:, None, :, None], TOLERANCE * norm(whole)
        if len(grids := [x for x in grids if not norm(x * outside) > most]) != 1:
            raise InputError(
                f"The design's {key} has as many drops as elements, so their axis is not known. "
                f"Give it shape {(*drops, count // size, size, size)}: (drop, group, row, column)."
                if grids
                else f"The design's {key} is a whole matrix that connects more elements than "
                f"group_size={size} allows. Give the problem's hardware a larger group_size."
            )
        blocks = np.einsum("...grgc->...grc", grids[0])
        own: Any = (
            {"theta_blocks": blocks}
            if size > 1
            else {key.removesuffix("_blocks"): blocks[..., 0, 0]}
        )
        design = replace(design, **{key: None} | own)
    return design


def _surface_parts(problem: Problem, design: Design, prefix: str) -> list[str]:
    """The fields that must hold Θ. Groups also take smaller blocks, or a diagonal."""
    hardware, given = problem.hardware, design.surface
    if {"theta", "theta_blocks"} <= given.keys():
        raise InputError(f"{prefix}theta and theta_blocks both give Θ. Set one to None.")
    if "theta_through" in given and not hardware.star:
        raise InputError(
            f"{prefix}theta_through is that of a STAR surface. Give the problem's hardware a star."
        )
    if "theta_blocks" in given and not hardware.has_groups:
        raise InputError(
            f"{prefix}theta_blocks is that of a beyond-diagonal surface. Give the problem's "
            "hardware a group_size above 1."
        )
    return ["theta"] if hardware.has_groups and "theta" in given else hardware.surface_fields


def check_surface(problem: Problem) -> None:
    """That the hardware's kind of surface suits the elements, the links and a fixed θ."""
    hardware, size = problem.hardware, problem.group_size
    if hardware.is_active:
        _check_hops_are_known(problem, "power_irs", "the load and the noise of an active surface")
    if not (each := problem.sizes.get("element", 0) // problem.irs_count):
        return
    if hardware.has_groups:
        _check_hops_are_known(problem, "group_size", "the paths from one element to another")
    if problem.irs_count > 1 and any(
        x.cascaded_error_var is not None for x in problem.links.values()
    ):
        raise InputError(
            "irs_count cannot go with cascaded channels that have one error variance for all IRSs. "
            "Give both hops, or each cascade's _error_cov."
        )
    if each % size or size > MOST_GROUP:
        sizes = [x for x in range(1, min(each, MOST_GROUP) + 1) if not each % x]
        near = sorted(sorted(sizes, key=lambda x: abs(x - size))[:2])
        fault = f"is past the limit of {MOST_GROUP} with" if not each % size else "does not divide"
        raise InputError(
            f"group_size={hardware.group_size} {fault} the {each} elements of an IRS. "
            f"Give a divisor, such as {' or '.join(map(str, near))}."
        )
    if hardware.star and problem.irs_count > 1:
        raise InputError(
            "star has no model with several IRSs (irs_positions or irs_count): a user would have "
            "a side for each. Keep one IRS."
        )
    if fixed := problem.fixed_surface:
        for name in set(_surface_parts(problem, fixed, "fixed_")) - fixed.surface.keys():
            raise InputError(f"star={hardware.star} needs fixed_{name} too. Give it, or fix no θ.")
        if size % (side := (np.shape(fixed.theta_blocks) or [1])[-1] or 1):  # type: ignore[arg-type]
            raise InputError(
                f"group_size={hardware.group_size} does not hold fixed_theta_blocks of size "
                f"{side}. Give group_size={side}."
            )


def check_pilots_suit(hardware: Hardware) -> None:
    for key in hardware.only("group_size", "star", "power_irs").given:
        raise InputError(
            f"{key} has no model with pilot_frames, whose patterns train a passive diagonal "
            "surface with one side. Give nmse_db in place of the pilots."
        )


def _check_hops_are_known(problem: Problem, key: str, what: str) -> None:
    if problem.has_cascades or (problem.truth and problem.truth.has_cascades):
        raise InputError(
            f"{key} cannot go with cascaded channels or errors: {what} depend on each hop. "
            "Give both hops, with their own errors."
        )
