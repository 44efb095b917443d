"""Checks on the arrays, problems and designs that users give, before a wrong shape can become a
wrong number.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from irsfd_jax.checks import as_count, check_type, is_tracer
from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_GROUP, MOST_SURFACES
from irsfd_jax.model.hardware import TABLES, Hardware
from irsfd_jax.model.layout import (
    DIRECTION_AXES,
    FIXED,
    HOPS_OF,
    LINK_AXES,
    OWN_LINK,
    SURFACE_AXES,
    block_sizes,
    check_streams,
    design_axes,
)
from irsfd_jax.model.objective_settings import LEAST_POWER, MIN_RATES, Objective
from irsfd_jax.model.objectives import OwnObjective
from irsfd_jax.model.problem import Design, Link, Problem

Shape = tuple[int, ...]

_ROUND_OFF = 1e-6  # the imaginary part that a product such as hᴴh may leave
_COVARIANCE_TOLERANCE = 1e-5  # room for matrices that were stored in single precision


def checked_numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length. Give a rectangular array.") from None
    if array.dtype.kind not in "biufc" or not array.size:
        kind = "no values" if not array.size else f"values of type {array.dtype}"
        raise InputError(f"{name} holds {kind}. Give an array of numbers, or leave it out.")
    if not np.isfinite(array).all():
        where = tuple(int(index) for index in np.argwhere(~np.isfinite(array))[0])
        raise InputError(
            f"{name} holds {array[where]}{f' at index {where}' if where else ''}. "
            "Replace it with a finite number, or remove that drop."
        )
    return array


def real_values(name: str, value: Any, least: str | None) -> np.ndarray:
    """`least` is "above 0", "of 0 or more", or None for any real value."""
    array = checked_numbers(name, value)
    is_complex = np.abs(array.imag) > _ROUND_OFF * np.abs(array.real)
    if is_complex.any():
        raise InputError(f"{name} holds {array[is_complex].flat[0]}. Give real values.")
    wrong = array.real <= 0 if least == "above 0" else array.real < 0
    if least is not None and wrong.any():
        in_dbm = f", or name it {name}_dbm" if name.startswith(("power", "noise")) else ""
        raise InputError(
            f"{name} holds {array.real[wrong].flat[0]}. Give real values {least}, linear and not "
            f"in dB{in_dbm}."
        )
    return np.array(array.real, float)


def fitted(name: str, array: np.ndarray, *shapes: Shape) -> np.ndarray:
    """`array` in the first of `shapes` that it has, axes of length 1 aside, as MATLAB has them."""
    for shape in shapes:
        if array.squeeze().shape == tuple(size for size in shape if size != 1):
            return array.reshape(shape)
    choices = " or ".join(dict.fromkeys(f"shape {x}" if x else "a scalar" for x in shapes))
    raise InputError(f"{name} has shape {array.shape}. Give {choices}.")


def covariance(name: str, value: Any, *shapes: Shape) -> np.ndarray:
    given = fitted(name, checked_numbers(name, value).astype(complex), *shapes)
    matrix = (given + given.conj().mT) / 2
    slack = _COVARIANCE_TOLERANCE * np.linalg.norm(given, axis=(-2, -1))
    if (np.abs(given - matrix).max(axis=(-2, -1)) > slack).any():
        raise InputError(f"{name} is not Hermitian. Give a covariance, which equals its own Xᴴ.")
    if ((least := np.linalg.eigvalsh(matrix)[..., 0]) < -slack).any():
        raise InputError(
            f"{name} is not positive semidefinite: it has the eigenvalue {least.min():.3g}. "
            "Give a covariance, such as A Aᴴ."
        )
    return matrix


def in_current_precision(array: Any) -> Array:
    return jnp.asarray(array, complex if jnp.iscomplexobj(array) else float)


def checked_problem(problem: Problem, needs_truth: bool = False) -> Problem:
    """The problem in JAX's current precision."""
    if isinstance(problem, Problem) and not needs_truth:
        problem = problem.without_truth()
    problem = jax.tree.map(in_current_precision, consistent_problem(problem).without_idle_sides())
    if callable(kind := problem.objective.kind):
        own = OwnObjective.of(kind, sum(problem.sizes[f"{x}_user"] for x in problem.directions))
        problem = replace(problem, objective=problem.objective.changed({"kind": own}))
    return problem


def consistent_problem(problem: Problem) -> Problem:
    """`dataclasses.replace` can put anything into a problem."""
    check_type("problem", problem, Problem, "See draw_problem, load_problem and make_problem.")
    for name, link in problem.links.items():
        remedy = f"To change its channel, give replace(problem.{name}, estimate=...)."
        check_type(f"problem's {name}", link, Link, remedy)
        check_type(
            f"problem's {name}.estimate", link.estimate, np.ndarray | jax.Array, "Give an array."
        )
        if link.estimate.ndim - len(LINK_AXES[name]) not in (0, 1):
            raise InputError(
                f"The problem's {name} has shape {link.estimate.shape}. Give it the axes "
                f"(drop, {', '.join(LINK_AXES[name])})."
            )
    if not problem.directions:
        raise InputError("The problem has no link to or from a user. Add ul_to_bs or bs_to_dl.")
    if 0 in problem.drop_shape:
        raise InputError("The problem has no drops. Keep at least one.")
    problem = replace(problem, irs_count=irs_count_of(problem.irs_count, problem.sizes))
    check_hardware(problem)
    check_objective(problem)
    problem, sizes, drops = problem.only(*problem.directions), problem.sizes, problem.drop_shape
    fields: dict[str, Any] = dict.fromkeys((*FIXED, "start_theta"))
    for name in problem.directions:
        if unknown := [axis for axis in DIRECTION_AXES[name] if axis not in sizes]:
            raise InputError(f"No link of the problem gives the size of {unknown[0]}. Add one.")
        key = f"streams_{name}"
        fields[key] = as_count(key, getattr(problem, key))
        check_streams(name, fields[key], sizes)
    for name, link in problem.links.items():
        fields[name] = _link(name, link, drops, sizes, problem.irs_count)
    for key, shape in problem.number_shapes.items():
        fields[key] = _level(key, getattr(problem, key), shape)
    if problem.start_theta is not None and "element" in sizes:
        fields["start_theta"] = _complex(
            "start_theta", problem.start_theta, drops, sizes["element"]
        )
    if problem.data_share is not None:
        fields["data_share"] = share("data_share", _level("data_share", problem.data_share, drops))
    for key, shape in problem.side_shapes.items():
        if np.shape(value := getattr(problem, key)) != shape and not problem.hardware.star:
            fields[key] = None  # a drawn problem has them unasked, and may since have lost users
        elif value is not None:
            fields[key] = _level(key, sides(key, _numbers(key, value, "biuf")), shape)
    for name, value in fixed.surface.items() if (fixed := problem.fixed_surface) else ():
        own = surface_shape(name, np.shape(value), sizes["element"])
        fields[f"fixed_{name}"] = _complex(f"fixed_{name}", value, drops, *own)
    problem = replace(problem, **fields)
    return problem if problem.truth is None else with_truth(problem, problem.truth)


def with_truth(problem: Problem, truth: Problem) -> Problem:
    """The true channels must be of the same drops, nodes and elements."""
    check_type(
        "truth", truth, Problem, "Give the true channels, from make_problem or load_problem."
    )
    truth = (truth.on_true_channels() if truth.truth else truth).as_truth()
    truth = truth.only(*problem.directions)
    truth = truth if "element" in problem.sizes else truth.without_irs()
    sizes, drops = problem.sizes, problem.drop_shape
    theirs = truth.sizes | ({"drop": math.prod(truth.drop_shape)} if truth.links else {})
    for axis, size in ({"drop": math.prod(drops)} | sizes).items():
        if theirs.get(axis, 0) != size:
            raise InputError(
                f"The truth has {axis}={theirs.get(axis, 0)}, and the estimates have {size}. Give "
                "the true channels of the same drops, with the same users, antennas and elements."
            )
    for name, link in problem.links.items():
        is_absent = name not in truth.links and (name in HOPS_OF or not truth.has_cascades)
        if is_absent and (is_tracer(link.estimate) or np.any(link.estimate)):
            raise InputError(
                f"The truth has no {name}, but the estimates do. Add it, if only as zeros."
            )
    for name in (OWN_LINK[x] for x in problem.directions):
        if problem.has_reflection(name) and truth.has_cascades and not truth.has_reflection(name):
            raise InputError(f"The truth has no {name}_cascaded. Add it, or both of its hops.")
    truth = truth.map_links(lambda name, link: _link(name, link, drops, sizes, 1))
    check_surface(problem := replace(problem, truth=truth))
    return problem


def share(name: str, values: Any) -> Any:
    if not is_tracer(values) and not np.all((np.asarray(values) > 0) & (np.asarray(values) <= 1)):
        raise InputError(f"{name} is the share of the time for data. Give values above 0, up to 1.")
    return values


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


def _link(name: str, link: Link, drops: Shape, sizes: Mapping[str, int], irs_count: int) -> Link:
    *users, rx, tx = axes = [sizes[axis] for axis in LINK_AXES[name]]
    parts = {"estimate": _complex(name, link.estimate, drops, *axes)}
    for part in ("error_var", "cascaded_error_var"):
        if (value := getattr(link, part)) is not None:
            parts[part] = _level(f"{name}.{part}", value, (*drops, *users))
    for part, size in (("error_tx", tx), ("error_rx", rx)):
        if (value := getattr(link, part)) is not None:
            parts[part] = _complex(f"{name}.{part}", value, (*drops, *users), size, size)
    check_errors_agree(name, link)
    if elements := sizes.get("element"):
        shapes = {"cascade": (rx, elements, tx), "cascaded_error_cov": (elements + 1,) * 2}
        for part, own in shapes.items():
            if (value := getattr(link, part)) is not None:
                parts[part] = _complex(f"{name}.{part}", value, (*drops, *users), *own)
    if link.error_profile is not None:
        if "element" not in LINK_AXES[name]:
            raise InputError(f"The problem's {name} meets no IRS. Remove its error_profile.")
        shape = (*drops, *users, irs_count)
        parts["error_profile"] = _level(f"{name}.error_profile", link.error_profile, shape)
    return Link(**parts)


def check_errors_agree(name: str, link: Link) -> None:
    if link.depends_on_theta and name not in HOPS_OF:
        raise InputError(f"The problem's {name} is a hop. Give the cascade to a direct link.")
    is_shaped = link.error_tx is not None or link.error_rx is not None
    if is_shaped and link.cascaded_error_cov is not None:
        raise InputError(
            f"{name}_cascaded_error_cov gives the direct path white errors, and {name}_error_tx or "
            "_error_rx correlated ones. Keep one."
        )


def _numbers(name: str, value: Any, kinds: str) -> Any:
    try:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in kinds:
        found = "is missing" if value is None else f"holds values of type {array.dtype}"
        raise InputError(
            f"The problem's {name} {found}. Give {'' if 'c' in kinds else 'real '}numbers."
        )
    return array


def _complex(name: str, value: Any, shared: Shape, *own: int) -> Any:
    """Along the `shared` axes, one value may serve all."""
    array, shape = _numbers(name, value, "iufc"), (*shared, *own)
    if array.shape not in (shape, own, (1,) * len(shared) + own):
        raise InputError(f"The problem's {name} has shape {array.shape}. Give it shape {shape}.")
    array = array if array.dtype.kind == "c" else array + 0j
    return array if array.shape == shape else _spread(array, shape)


def _level(name: str, value: Any, shape: Shape) -> Any:
    array = _numbers(name, value, "iuf")
    if array.ndim != len(shape) or any(
        x not in (1, y) for x, y in zip(array.shape, shape, strict=True)
    ):
        raise InputError(
            f"The problem's {name} has shape {array.shape}. Give one number, or shape {shape}."
        )
    if not isinstance(array, jax.core.Tracer) and np.any(np.asarray(array) < 0):
        raise InputError(f"The problem's {name} is negative. Give linear values, not dB.")
    return array if array.shape == shape else _spread(array, shape)


def _spread(array: Any, shape: Shape) -> Any:
    return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)


def fitted_design(problem: Problem, design: Design) -> Design:
    """The parts of the design that the problem has a use for, checked against its shapes."""
    sizes, expected = problem.sizes, dict[str, tuple[str, ...]]()
    if "element" in sizes:
        expected = {x: SURFACE_AXES[x] for x in _surface_parts(problem, design, "The design's ")}
        side = (np.shape(design.theta_blocks) or [problem.group_size])[-1]  # type: ignore[arg-type]
        fits = side and not problem.group_size % side
        sizes |= block_sizes(sizes["element"], side if fits else problem.group_size)
    for name in problem.directions:
        precoders = getattr(design, f"{name}_precoders")
        sizes[f"{name}_stream"] = (np.shape(precoders) or [getattr(problem, f"streams_{name}")])[-1]
        expected |= design_axes(name)
        if getattr(design, f"{name}_combiners") is None:
            del expected[f"{name}_combiners"]
    for key, axes in expected.items():
        value, shape = getattr(design, key), (*problem.drop_shape, *(sizes[x] for x in axes))
        if np.shape(value) != shape:
            found = "is missing" if value is None else f"has shape {np.shape(value)}"
            names = ", ".join(("drop",) * len(problem.drop_shape) + axes)
            raise InputError(f"The design's {key} {found}. Give it shape {shape}: ({names}).")
    return Design(**{key: jnp.asarray(getattr(design, key), complex) for key in expected})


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


def check_hardware(problem: Problem) -> None:
    check_type("problem's hardware", problem.hardware, Hardware, "Give Hardware(phase_bits=2).")
    for key, value in problem.hardware.given.items():
        shape = getattr(value, "shape", None)
        if shape is not None and shape[: len(shape) - (key in TABLES)] != problem.drop_shape:
            each = "one list of θ" if key in TABLES else "one number"
            raise InputError(f"{key} has shape {shape}. Give {each}, or one for each drop.")
    check_surface(problem)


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


def check_objective(problem: Problem) -> None:
    objective, drops = problem.objective, problem.drop_shape
    check_type("problem's objective", objective, Objective, 'Give Objective("max_min").')
    users = {MIN_RATES[x]: problem.sizes[f"{x}_user"] for x in problem.directions}
    for key, value in objective.without("kind").given.items():
        if np.shape(value) != (*drops, *([users[key]] if key in users else [])):
            each = f"of the {users[key]} users" if key in users else "drop"
            raise InputError(
                f"{key} has shape {np.shape(value)}. Give one number, or one for each {each}."
            )
    if objective.kind == LEAST_POWER and not objective.has_min_rates:
        raise InputError(
            f"{LEAST_POWER} needs least rates, or the best design sends nothing. "
            f"Give {' or '.join(users)} above 0."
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
