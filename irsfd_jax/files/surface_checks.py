"""That a surface suits its problem, and a design its surface."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpy.linalg import norm
from numpy.typing import ArrayLike

from irsfd_jax.checks import as_count, is_tracer
from irsfd_jax.errors import InputError
from irsfd_jax.files import access_checks, coupling
from irsfd_jax.files.values import check_range, checked_values
from irsfd_jax.limits import MOST_GROUP, MOST_SURFACES
from irsfd_jax.model.design import Design
from irsfd_jax.model.evaluation import TOLERANCE
from irsfd_jax.model.hardware import FULLY_CONNECTED, Hardware
from irsfd_jax.model.layout import DESIGN_PARTS, INDEX, STATION, SUBCARRIER, block_sizes
from irsfd_jax.model.problem import Problem

_BLOCKS = "_blocks"  # ends the name of a part of Θ that is not diagonal
_EXTRA = "extra_precoders"


def elements_of_irss(
    count: ArrayLike | None, given: ArrayLike | None, sizes: Mapping[str, int]
) -> tuple[int, ...]:
    """Of each IRS, from the keys `irs_count` and `irs_sizes`. With no IRS, it is `(0,)`."""
    elements = sizes.get("element", 0)
    count = None if count is None else as_count("irs_count", np.squeeze(count), 1, MOST_SURFACES)
    if given is None:
        if elements % (count := count or 1):
            raise InputError(
                f"irs_count={count} does not divide the {elements} elements. If the IRSs differ "
                "in size, give irs_sizes."
            )
        return (elements // count,) * count if elements else (0,)
    listed = np.atleast_1d(checked_values("irs_sizes", given).squeeze())
    if listed.ndim > 1 or len(listed) > MOST_SURFACES:
        raise InputError(
            f"irs_sizes has shape {listed.shape}. Give one number for each IRS, {MOST_SURFACES} "
            "at most."
        )
    each = tuple(as_count("irs_sizes", size) for size in listed)
    if count not in (None, len(each)):
        raise InputError(f"irs_count={count}, but irs_sizes is {list(each)}. Keep irs_sizes alone.")
    if elements and sum(each) != elements:
        raise InputError(
            f"irs_sizes={list(each)} adds up to {sum(each)}, but the links have {elements} "
            "elements. Give the elements of each IRS, in the order of that axis."
        )
    return each if elements else (0,)


def irs_fields(each: tuple[int, ...]) -> dict[str, Any]:
    """Those of a `Problem` whose IRSs have so many elements."""
    return {"irs_count": len(each), "irs_sizes": each if len(set(each)) > 1 else None}


def all_sizes(problem: Problem, blocks: ArrayLike | None = None) -> dict[str, int]:
    """The length of every axis. The groups are those of `blocks`, if such can cover each IRS."""
    sizes = problem.sizes | dict(zip(["drop"], problem.drop_shape, strict=False))
    if elements := sizes.get("element"):
        sizes |= {"path": 1 + elements, "tx_element": elements} | problem.block_sizes
        if (side := _side(blocks)) and not math.gcd(*problem.elements_of_each_irs) % side:
            sizes |= block_sizes(elements, side)
    return sizes | {"irs": problem.irs_count, f"tx_{STATION}": sizes.get(STATION, 1)}


def _side(blocks: Any) -> int:
    """0 if there are none."""
    return int((0, *np.shape(blocks))[-1])


def _holds(problem: Problem, side: int) -> bool:
    """Whether its groups are blocks of this side, or can be split into them."""
    size = problem.group_size
    return side == size or not math.gcd(size, *problem.elements_of_each_irs) % (side or 1)


def _members(problem: Problem) -> Int[np.ndarray, "group row"]:
    """The element in each row of each block, or -1 where a smaller IRS leaves that row empty."""
    each, size = problem.elements_of_each_irs, problem.group_size
    irss = np.split(np.arange(sum(each)), np.cumsum(each)[:-1])
    filled = [np.pad(x, (0, -len(x) % size), constant_values=-1) for x in irss]
    return np.concatenate(filled).reshape(-1, size)


def fitted_design(problem: Problem, design: Design) -> Design:
    """The parts of the design that the problem has a use for, checked against its shapes."""
    needed, sizes = list[str](), all_sizes(problem)
    if "element" in sizes:
        design, needed, sizes = _with_surface(problem, design)
        if problem.hardware.star == "time":
            needed.append("reflect_share")
        elif design.reflect_share is not None:
            raise InputError(
                "The design's reflect_share is that of time switching. Give the problem's "
                "hardware star=time, or set it to None."
            )
    for name, streams in zip(problem.directions, problem.streams, strict=True):
        precoders, combiners = f"{name}_precoders", f"{name}_combiners"
        sizes[f"{name}_stream"], given = streams, np.shape(getattr(design, precoders))
        if len(given) == len(DESIGN_PARTS[precoders].shape(sizes)):
            sizes[f"{name}_stream"] = given[-1]
        needed += [precoders] if getattr(design, combiners) is None else [precoders, combiners]
    if problem.extra_streams:
        needed.append(_EXTRA)
        shape = DESIGN_PARTS[_EXTRA].shape(sizes | {"extra_stream": problem.extra_streams})
        if design.extra_precoders is None:
            design = replace(design, extra_precoders=jnp.zeros(shape, complex))
        sizes["extra_stream"] = problem.extra_streams
    elif design.extra_precoders is not None and "dl" in problem.directions:
        raise InputError(
            f"The design has {_EXTRA}, and the problem no extra_streams. Give it as many, or set "
            "them to None."
        )
    design, of_access = access_checks.needed_parts(problem, design, sizes)
    design = Design(**{k: _fitted_part(k, getattr(design, k), sizes) for k in needed + of_access})
    access_checks.check_parts(problem, design)
    check_padding(problem, design, "The design's ")
    return design


def fitted_surface(problem: Problem, design: Design) -> Design:
    """The same for its Θ alone."""
    design, needed, sizes = _with_surface(problem, design)
    return Design(**{key: _fitted_part(key, getattr(design, key), sizes) for key in needed})


def _with_surface(problem: Problem, design: Design) -> tuple[Design, list[str], dict[str, int]]:
    """With Θ in the problem's form; the parts that hold it; and the sizes, with its blocks'."""
    design = _from_whole_matrix(problem, design, sizes := all_sizes(problem))
    blocks: Any = design.theta_blocks
    side = _side(blocks)
    if side and _holds(problem, side) and np.shape(blocks)[-2] == side:
        sizes = all_sizes(problem, blocks)
    return design, _surface_parts(problem, design, "The design's "), sizes


def _fitted_part(key: str, value: Any, sizes: Mapping[str, int]) -> Array:
    row, name = DESIGN_PARTS[key], f"The design's {key}"
    axes, shape, given = [x for x in row.axes if x in sizes], row.shape(sizes), np.shape(value)
    if SUBCARRIER in axes:
        # MATLAB drops the last axes of length 1, and a file alone does not tell a band from users.
        given += (1,) * (len(shape) - len(given))
    if value is None or given != shape:
        found = "is missing" if value is None else f"has shape {np.shape(value)}"
        raise InputError(f"{name} {found}. Give it shape {shape}: ({', '.join(axes)}).")
    if not row.is_complex and np.iscomplexobj(value):
        raise InputError(f"{name} is complex. Give {row.values.words}.")
    check_range(name, value, row.values)
    if row.values == INDEX:
        return jnp.asarray(value).astype(jnp.int32).reshape(shape)
    return jnp.asarray(value, complex if row.is_complex else float).reshape(shape)


def check_padding(problem: Problem, design: Design | None, prefix: str) -> None:
    """The block of a smaller IRS must be zero where that has no element."""
    for key, blocks in design.surface.items() if design and problem.irs_sizes else ():
        if key.endswith(_BLOCKS) and _side(blocks) == problem.group_size and not is_tracer(blocks):
            is_empty = _members(problem) < 0
            padding = np.asarray(blocks)[..., is_empty[:, :, None] | is_empty[:, None, :]]
            if np.any(np.abs(padding) > TOLERANCE):
                raise InputError(
                    f"{prefix}{key} has values where a smaller IRS has no elements. Put each "
                    "IRS in the top left of its block, and zeros elsewhere."
                )


def _from_whole_matrix(problem: Problem, design: Design, sizes: Mapping[str, int]) -> Design:
    """If Θ is given as elements × elements, with the drops first or last, its blocks alone."""
    count, size, shape = sizes["element"], sizes["row"], DESIGN_PARTS["theta_blocks"].shape(sizes)
    many = tuple(x for x in shape[:-3] if x > 1)  # the drops, if there are several
    for key, given in design.surface.items():
        lengths = tuple(x for x in np.shape(given) if x > 1)
        is_whole = lengths in ((*many, count, count), (count, count, *many))
        if not is_whole or is_tracer(given) or np.shape(given) == shape:
            continue
        whole, members = np.asarray(given).reshape(lengths), _members(problem)
        orders = [whole] * (lengths[:-2] == many)
        orders += [np.moveaxis(whole, -1, 0)] * (bool(many) and lengths[2:] == many)
        group, _ = np.nonzero(members >= 0)  # of each element
        outside, most = group[:, None] != group, TOLERANCE * norm(whole)
        if len(orders := [x for x in orders if not norm(x * outside) > most]) != 1:
            raise InputError(
                f"The design's {key} has as many drops as elements, so their axis is not known. "
                f"Give it shape {shape}: (drop, group, row, column)."
                if orders
                else f"The design's {key} is a whole matrix that connects more elements than "
                f"group_size={problem.hardware.group_size} allows. Give the problem's hardware "
                "a larger group_size."
            )
        rows, columns = members[:, :, None], members[:, None, :]
        blocks = np.where((rows < 0) | (columns < 0), 0, orders[0][..., rows, columns])
        name, blocks = key.removesuffix(_BLOCKS), blocks.reshape(shape)
        own: Any = {name + _BLOCKS: blocks} if size > 1 else {name: blocks[..., 0, 0]}
        design = replace(design, **{key: None} | own)
    return design


def _surface_parts(problem: Problem, design: Design, prefix: str) -> list[str]:
    """The fields that must hold Θ. Groups also take smaller blocks, or a diagonal."""
    hardware, given = problem.hardware, design.surface
    for key in given:
        if key + _BLOCKS in given:
            raise InputError(f"{prefix}{key} and {key}{_BLOCKS} both give Θ. Set one to None.")
        if "through" in key and not hardware.star:
            raise InputError(
                f"{prefix}{key} is that of a STAR surface. Give the problem's hardware a star."
            )
        if key.endswith(_BLOCKS) and not hardware.has_groups:
            raise InputError(
                f"{prefix}{key} is that of a beyond-diagonal surface. Give the problem's "
                "hardware a group_size above 1."
            )
    return [x.removesuffix(_BLOCKS) if "theta" in given else x for x in hardware.surface_fields]


def check_surface(problem: Problem) -> None:
    """That the hardware's kind of surface suits the elements, the links and a fixed θ."""
    hardware, size, each = problem.hardware, problem.group_size, problem.elements_of_each_irs
    if hardware.is_active:
        _check_hops_are_known(problem, "power_irs", "the load and the noise of an active surface")
    if not any(each):
        return
    coupling.check_hardware(problem)
    if hardware.star == "time" and problem.extra_streams:
        raise InputError(
            "star=time cannot go with extra_streams: a design has no place for those of each part "
            "of the time. Give another star, such as split."
        )
    if hardware.has_groups:
        _check_hops_are_known(problem, "group_size", "the paths from one element to another")
    if each[1:] and any(x.cascaded_error_var is not None for x in problem.links.values()):
        raise InputError(
            "irs_count cannot go with cascaded channels that have one error variance for all IRSs. "
            "Give both hops, or each cascade's _error_cov."
        )
    uneven = [x for x in each if x % size and hardware.group_size != FULLY_CONNECTED]
    if uneven or size > MOST_GROUP:
        divisors = [x for x in range(1, MOST_GROUP + 1) if not math.gcd(*each) % x]
        near = sorted(sorted(divisors, key=lambda x: abs(x - size))[:2])
        fault = "does not divide" if uneven else f"is past the limit of {MOST_GROUP} with"
        raise InputError(
            f"group_size={hardware.group_size} {fault} the {max(uneven or each)} elements of an "
            f"IRS. Give a divisor, such as {' or '.join(map(str, near))}."
        )
    if fixed := problem.fixed_surface:
        for name in set(_surface_parts(problem, fixed, "fixed_")) - fixed.surface.keys():
            raise InputError(f"star={hardware.star} needs fixed_{name} too. Give it, or fix no θ.")
        if not _holds(problem, side := _side(fixed.theta_blocks)):
            raise InputError(
                f"group_size={hardware.group_size} does not hold fixed_theta_blocks of size "
                f"{side}. Give group_size={FULLY_CONNECTED if side == max(each) else side}."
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
