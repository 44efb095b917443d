"""Checks on the arrays and problems that users give, before a wrong shape gives a wrong number."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from irsfd_jax.checks import as_count, check_type, is_tracer
from irsfd_jax.errors import InputError, counted, note
from irsfd_jax.files.keys import CHANNEL_AXES, SUBCARRIERS, axes_of
from irsfd_jax.files.surface_checks import Shape, check_surface, irs_count_of, sides, surface_shape
from irsfd_jax.model.hardware import TABLES, Hardware
from irsfd_jax.model.layout import (
    DIRECTION_AXES,
    FIXED,
    HOPS_OF,
    LINK_AXES,
    OWN_LINK,
    SUBCARRIER,
    band_axes,
    check_streams,
    subcarrier_axis_of,
)
from irsfd_jax.model.link import Link
from irsfd_jax.model.objective_settings import LEAST_POWER, MIN_RATES, Objective
from irsfd_jax.model.objectives import OwnObjective
from irsfd_jax.model.problem import Problem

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


def with_empty_guards(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """A subcarrier that is NaN throughout a link has no channel, as one of zeros."""
    found = dict(arrays)
    for key, link in arrays.items() if SUBCARRIERS in arrays else ():
        is_link = key in CHANNEL_AXES and getattr(link, "ndim", 0) == len(axes_of(key, True))
        if is_link and link.dtype.kind in "fc":
            guards = np.isnan(link).all(axis=(0, *range(2, link.ndim)), keepdims=True)
            if guards.any() and not guards.all():
                note(
                    f"{key} is NaN on {counted(guards.sum(), 'subcarrier')}. That is read as zero."
                )
                found[key] = np.where(guards, 0, link)
    return found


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
    is_wideband = any(getattr(x, "subcarrier_axis", None) for x in problem.links.values())
    for name, link in problem.links.items():
        remedy = f"To change its channel, give replace(problem.{name}, estimate=...)."
        check_type(f"problem's {name}", link, Link, remedy)
        check_type(
            f"problem's {name}.estimate", link.estimate, np.ndarray | jax.Array, "Give an array."
        )
        axes = *[SUBCARRIER] * is_wideband, *LINK_AXES[name]
        if link.estimate.ndim - len(axes) not in (0, 1) or is_wideband != bool(
            link.subcarrier_axis
        ):
            raise InputError(
                f"The problem's {name} has shape {link.estimate.shape}. Give it the axes "
                f"(drop, {', '.join(axes)}). To add or remove subcarriers, use make_problem."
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
        fields[key] = _sides_if_any(key, getattr(problem, key), shape, bool(problem.hardware.star))
    for name, value in fixed.surface.items() if (fixed := problem.fixed_surface) else ():
        own = surface_shape(name, np.shape(value), sizes["element"])
        fields[f"fixed_{name}"] = _complex(f"fixed_{name}", value, drops, *own)
    problem = replace(problem, **fields)
    return problem if problem.truth is None else with_truth(problem, problem.truth)


def _sides_if_any(key: str, value: Any, shape: Shape, are_used: bool) -> Any:
    """A drawn problem has them unasked, so a user's changes to it may have passed them by."""
    try:
        return (
            None if value is None else _level(key, sides(key, _numbers(key, value, "biuf")), shape)
        )
    except InputError:
        if are_used:
            raise
        return None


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
    for axis, size in ({"drop": math.prod(drops), SUBCARRIER: 0} | sizes).items():
        if theirs.get(axis, 0) != size:
            raise InputError(
                f"The truth has {axis}={theirs.get(axis, 0)}, and the estimates have {size}. Give "
                "the true channels of the same drops, with the same subcarriers, users, antennas "
                "and elements."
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


def _link(name: str, link: Link, drops: Shape, sizes: Mapping[str, int], irs_count: int) -> Link:
    *users, rx, tx = axes = [sizes[axis] for axis in LINK_AXES[name]]
    band = [sizes[axis] for axis in band_axes(sizes)]
    parts = {"estimate": _complex(name, link.estimate, drops, *band, *axes)}
    for part in ("error_var", "cascaded_error_var"):
        if (value := getattr(link, part)) is not None:
            parts[part] = _level(f"{name}.{part}", value, (*drops, *users))
    for part, size in (("error_tx", tx), ("error_rx", rx)):
        if (value := getattr(link, part)) is not None:
            parts[part] = _complex(f"{name}.{part}", value, (*drops, *users), size, size)
    check_errors_agree(name, link)
    if elements := sizes.get("element"):
        shapes = {"cascade": (rx, elements, tx), "cascaded_error_cov": (elements + 1,) * 2}
        for (part, own), between in zip(shapes.items(), (band, []), strict=True):
            if (value := getattr(link, part)) is not None:
                parts[part] = _complex(f"{name}.{part}", value, (*drops, *between, *users), *own)
    if link.error_profile is not None:
        if "element" not in LINK_AXES[name]:
            raise InputError(f"The problem's {name} meets no IRS. Remove its error_profile.")
        shape = (*drops, *users, irs_count)
        parts["error_profile"] = _level(f"{name}.error_profile", link.error_profile, shape)
    return Link(**parts, subcarrier_axis=subcarrier_axis_of(name, sizes))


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


def check_hardware(problem: Problem) -> None:
    check_type("problem's hardware", problem.hardware, Hardware, "Give Hardware(phase_bits=2).")
    for key, value in problem.hardware.given.items():
        shape = getattr(value, "shape", None)
        if shape is not None and shape[: len(shape) - (key in TABLES)] != problem.drop_shape:
            each = "one list of θ" if key in TABLES else "one number"
            raise InputError(f"{key} has shape {shape}. Give {each}, or one for each drop.")
    check_surface(problem)


def check_objective(problem: Problem) -> None:
    objective, drops = problem.objective, problem.drop_shape
    check_type("problem's objective", objective, Objective, 'Give Objective("max_min").')
    users = {MIN_RATES[x]: problem.sizes[f"{x}_user"] for x in problem.directions}
    for key, value in objective.without("kind").given.items():
        if np.shape(value) != (*drops, *([users[key]] if key in users else [])):
            each = f"of the {users[key]} users" if key in users else "drop"
            by_drop = (
                f" For values that differ between drops, give shape {(*drops, users.get(key))}."
            )
            raise InputError(
                f"{key} has shape {np.shape(value)}. Give one number, or one for each {each}."
                + by_drop * bool(key in users and drops)
            )
    if objective.kind == LEAST_POWER and not objective.has_min_rates:
        raise InputError(
            f"{LEAST_POWER} needs least rates, or the best design sends nothing. "
            f"Give {' or '.join(users)} above 0."
        )
