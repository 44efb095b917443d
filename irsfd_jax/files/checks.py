"""The one check of a whole `Problem`, before a wrong shape gives a wrong number.

It serves a problem that was made from arrays, and one that a user has changed.
"""

import math
from collections.abc import Container, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from irsfd_jax.checks import as_count, check_type, is_tracer
from irsfd_jax.core.link import Link
from irsfd_jax.errors import InputError
from irsfd_jax.files import access_checks, coupling, stations, surface_checks
from irsfd_jax.files.keys import FIELDS, KEYS
from irsfd_jax.files.values import check_range
from irsfd_jax.model import layout
from irsfd_jax.model.hardware import TABLES, Hardware
from irsfd_jax.model.layout import FLAG, HOPS_OF, OWN_LINK, SUBCARRIER, Shape
from irsfd_jax.model.objective_settings import (
    LEAST_POWER,
    NEED_LISTENERS,
    OF_NODES,
    RECEIVED_LIMITS,
    Objective,
)
from irsfd_jax.model.objectives import hashed_functions
from irsfd_jax.model.problem import Problem

ADD_LISTENERS = "Give scenario.listeners or, in a problem, a link such as bs_to_listener."


def arrays_in(problem: Problem) -> dict[str, Any]:
    """Those of its links and its own, by their keys."""
    links = problem.links
    arrays = {key: getattr(links.get(x.link), x.field, None) for key, x in KEYS.items() if x.field}
    arrays |= {key: getattr(problem, key) for key in FIELDS}
    return {key: x for key, x in arrays.items() if x is not None}


def with_arrays(problem: Problem, arrays: Mapping[str, Any], **fields: Any) -> Problem:
    """A copy with these in place of what `arrays_in` gives, and with these other fields."""
    for key, array in arrays.items():
        row = KEYS[key]
        if not row.link:
            fields[key] = array
        elif array is not getattr(link := getattr(problem, row.link), row.field):
            fields[row.link] = replace(fields.get(row.link, link), **{row.field: array})
    return replace(problem, **fields)


def shape_of(key: str, given: Shape, sizes: Mapping[str, int]) -> Shape:
    """That which its array must have. Sides have an axis of IRSs only if they are given one."""
    shape = KEYS[key].shape(sizes)
    if key in layout.SIDES.values() and (len(given) != len(shape) or 1 in (given[-1], shape[-1])):
        return shape[:-1]
    return shape


def directions_of(sizes: Container[str]) -> list[str]:
    """Those that have users. The links must give the antennas at both their ends."""
    directions = [name for name in OWN_LINK if f"{name}_user" in sizes]
    if not directions:
        raise InputError("There is no link to or from a user. Add ul_to_bs, bs_to_dl or the like.")
    for name in directions:
        if unknown := [axis for axis in layout.DIRECTION_AXES[name] if axis not in sizes]:
            raise InputError(
                f"There are {name} users, but no link gives the size of {unknown[0]}. "
                f"Add {OWN_LINK[name]}, or both of that direction's IRS links."
            )
    return directions


def in_current_precision(array: ArrayLike) -> Array:
    return jnp.asarray(array, complex if jnp.iscomplexobj(array) else float)


def checked_problem(problem: Problem, needs_truth: bool = False) -> Problem:
    """The problem in JAX's current precision."""
    if isinstance(problem, Problem) and not needs_truth:
        problem = problem.without_truth()
    problem = jax.tree.map(in_current_precision, consistent_problem(problem).without_idle_sides())
    access_checks.check_one_slot(problem.access)
    if hashed := hashed_functions(problem.objective, problem):
        problem = replace(problem, objective=problem.objective.changed(hashed))
    return problem


def consistent_problem(problem: Problem) -> Problem:
    """With the whole shape on every array. `dataclasses.replace` can put anything into one."""
    check_type("problem", problem, Problem, "See draw_problem, load_problem and make_problem.")
    _check_links(problem.links)
    directions = directions_of(problem.sizes)
    if 0 in problem.drop_shape:
        raise InputError("The problem has no drops. Keep at least one.")
    _check_hardware(problem)
    check_objective(problem)
    extras = as_count("extra_streams", problem.extra_streams, 0)
    layout.check_extra_streams(extras, problem.sizes if "dl" in directions else {})
    problem = access_checks.with_known_access(problem).with_links_to_listeners().only(*directions)
    if problem.listeners and problem.weight_listener is None:
        problem = replace(problem, weight_listener=np.ones(()))  # type: ignore[arg-type]
    if type(problem.bs_count) is not int or problem.bs_count != 1:
        problem = replace(problem, bs_count=stations.checked_count(problem.bs_count, problem.sizes))
    count, each = problem.irs_count, problem.irs_sizes
    if type(count) is not int or count != 1 or each is not None:
        stated = None if np.array_equal(count, 1) else count  # 1 is the default
        each = surface_checks.elements_of_irss(stated, each, problem.sizes)
        problem = replace(problem, **surface_checks.irs_fields(each))
    surface_checks.check_surface(problem)
    sizes, streams = (
        surface_checks.all_sizes(problem, problem.fixed_theta_blocks),
        {"extra_streams": extras},
    )
    for name in directions:
        key = f"streams_{name}"
        streams[key] = as_count(key, getattr(problem, key))
        layout.check_streams(name, streams[key], sizes)
    arrays = stations.used_keys(dict.fromkeys(problem.number_shapes) | arrays_in(problem), sizes)
    for key, value in arrays.items():
        try:
            arrays[key] = _whole_array(key, value, sizes)
        except InputError:
            # A drawn problem has sides unasked, so a user's changes may have passed them by.
            if key not in layout.SIDES.values() or problem.used_hardware.star:
                raise
            arrays[key] = None
    problem = stations.with_clusters(with_arrays(problem, arrays, **streams))
    problem = coupling.with_reflection_order(problem)
    access_checks.check_cells(problem)
    if problem.error_radius_dl is not None:
        _check_bounded_errors(problem)
    surface_checks.check_padding(problem, problem.fixed_surface, "fixed_")
    return problem if problem.truth is None else with_truth(problem, problem.truth)


def _check_bounded_errors(problem: Problem) -> None:
    if (antennas := problem.sizes["dl_antenna"]) > 1:
        raise InputError(
            f"error_radius_dl needs users with one antenna, and these have {antennas}. Give "
            "Gaussian errors and max_outage in its place."
        )
    for name, link in problem.links.items():
        levels = jax.tree.leaves((link.error_var, link.cascaded_error_var, link.cascaded_error_cov))
        if any(not is_tracer(x) and np.any(np.asarray(x)) for x in levels):
            raise InputError(
                f"error_radius_dl gives bounded errors, and {name} has Gaussian ones. Keep one."
            )


def _check_links(links: Mapping[str, Link]) -> None:
    is_wideband = any(getattr(x, "subcarrier_axis", None) for x in links.values())
    for name, link in links.items():
        remedy = f"To change its channel, give replace(problem.{name}, estimate=...)."
        check_type(f"problem's {name}", link, Link, remedy)
        estimate, axes = link.estimate, (*[SUBCARRIER] * is_wideband, *layout.LINK_AXES[name])
        check_type(f"problem's {name}.estimate", estimate, np.ndarray | jax.Array, "Give an array.")
        has_same_band = link.subcarrier_axis == layout.subcarrier_axis_of(name, axes)
        if estimate.ndim - len(axes) not in (0, 1) or not has_same_band:
            raise InputError(
                f"The problem's {name} has shape {estimate.shape}. Give it the axes "
                f"(drop, {', '.join(axes)}). To add or remove subcarriers, use make_problem."
            )
        if link.depends_on_theta and name not in HOPS_OF:
            raise InputError(f"The problem's {name} is a hop. Give the cascade to a direct link.")
        if link.error_profile is not None and name in HOPS_OF:
            raise InputError(f"The problem's {name} meets no IRS. Remove its error_profile.")
        if link.error_by_station is not None and not layout.station_axes(name):
            raise InputError(f"The problem's {name} meets no BS. Remove its error_by_station.")
        if link.error_by_station is not None and link.cascaded_error_cov is not None:
            raise InputError(
                f"{name}_cascaded_error_cov gives all stations one error variance, and "
                f"{name}_error_by_station each its own. Keep one."
            )
        is_shaped = link.error_tx is not None or link.error_rx is not None
        if is_shaped and link.cascaded_error_cov is not None:
            raise InputError(
                f"{name}_cascaded_error_cov gives the direct path white errors, and "
                f"{name}_error_tx or _error_rx correlated ones. Keep one."
            )


def _whole_array(key: str, value: Any, sizes: Mapping[str, int]) -> Any:
    """One number or one matrix may serve all drops and users, and one channel all drops.

    The value may be traced, and may hold NaN: such a drop fails alone.
    """
    row = KEYS[key]
    if row.needs_irs and "element" not in sizes:
        return None
    name = "The problem's " + (key if row.field in ("", "estimate") else f"{row.link}.{row.field}")
    try:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" + "c" * row.is_complex + "b" * (row.values == FLAG):
        found = "is missing" if value is None else f"holds values of type {array.dtype}"
        raise InputError(f"{name} {found}. Give {'' if row.is_complex else 'real '}numbers.")
    if array.shape != (shape := shape_of(key, array.shape, sizes)):
        shared = {"drop"} if key in layout.LINKS else {"drop", SUBCARRIER, *row.users}
        own = row.shape({k: x for k, x in sizes.items() if row.is_complex and k not in shared})
        choices = [(1, size) for size in shape[: len(shape) - len(own)]] + [(size,) for size in own]
        if key in layout.SERVING.values() and array.shape == shape[-2:]:
            own = array.shape
        if array.shape != own and array.shape not in product(*choices):
            remedy = "it" if row.is_complex else "one number, or"
            raise InputError(f"{name} has shape {array.shape}. Give {remedy} shape {shape}.")
    if row.values not in (layout.POSITIVE, layout.NON_NEGATIVE):
        check_range(name, array, row.values)
    elif not is_tracer(array) and np.any(np.asarray(array) < 0):  # a user may switch a power off
        raise InputError(f"{name} is negative. Give linear values, not dB.")
    if row.is_complex and array.dtype.kind != "c":
        array = array + 0j
    elif row.values == FLAG and array.dtype.kind != "f":
        array = array.astype(float)
    module = jnp if isinstance(array, jax.Array) else np
    return array if array.shape == shape else module.broadcast_to(array, shape)


def with_truth(problem: Problem, truth: Problem) -> Problem:
    """The true channels must be of the same drops, nodes and elements."""
    remedy = "Give the true channels, from make_problem or load_problem."
    check_type("truth", truth, Problem, remedy)
    coupling.check_truth(problem, truth)
    truth = (truth.on_true_channels() if truth.truth else truth).as_truth()
    truth = truth.with_links_to_listeners().only(*problem.directions)
    truth = truth if "element" in problem.sizes else truth.without_irs()
    theirs = truth.sizes | ({"drop": math.prod(truth.drop_shape)} if truth.links else {})
    ours = {"drop": math.prod(problem.drop_shape), SUBCARRIER: 0} | problem.sizes
    ours.pop(layout.STATION, None)
    for axis, size in ours.items():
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
    _check_links(truth.links)
    sizes = surface_checks.all_sizes(problem)
    arrays = {key: _whole_array(key, x, sizes) for key, x in arrays_in(truth).items()}
    surface_checks.check_surface(problem := replace(problem, truth=with_arrays(truth, arrays)))
    return problem


def _check_hardware(problem: Problem) -> None:
    check_type("problem's hardware", problem.hardware, Hardware, "Give Hardware(phase_bits=2).")
    for key, value in problem.hardware.given.items():
        shape = getattr(value, "shape", None)
        if shape is not None and shape[: len(shape) - (key in TABLES)] != problem.drop_shape:
            each = "one list of θ" if key in TABLES else "one number"
            raise InputError(f"{key} has shape {shape}. Give {each}, or one for each drop.")


def check_objective(problem: Problem) -> None:
    objective, drops = problem.objective, problem.drop_shape
    check_type("problem's objective", objective, Objective, 'Give Objective("max_min").')
    needing = [*objective.only(*RECEIVED_LIMITS).given]
    needing += [f"objective={objective.kind}"] if objective.kind in NEED_LISTENERS else []
    if needing and not problem.listeners:
        raise InputError(f"{needing[0]} needs listeners. {ADD_LISTENERS}")
    axes = {key: layout.NODE_AXIS[name] for key, name in OF_NODES.items()}
    users = {key: problem.sizes[axis] for key, axis in axes.items() if axis in problem.sizes}
    for key, value in objective.without("kind", "constraints", "outage_rate").given.items():
        shape = (*drops, users[key]) if key in users else drops
        if np.shape(value) != shape:
            nodes = "listeners" if key in RECEIVED_LIMITS else "users"
            each = f"of the {users[key]} {nodes}" if key in users else "drop"
            by_drop = f" For values that differ between drops, give shape {shape}."
            raise InputError(
                f"{key} has shape {np.shape(value)}. Give one number, or one for each {each}."
                + (by_drop if shape[1:] else "")
            )
    limits = objective.only(*RECEIVED_LIMITS).given.values()
    if len(limits) == 2 and not any(map(is_tracer, limits)) and np.any(np.greater(*limits)):
        raise InputError("min_received is above max_received, which no design meets. Lower it.")
    if objective.has_outage and problem.error_radius_dl is not None:
        raise InputError(
            "max_outage needs Gaussian errors, and these are bounded, so that every rate is "
            "already the worst case. Keep one."
        )
    if objective.kind == LEAST_POWER and not (
        objective.has_min_rates or objective.only("constraints", RECEIVED_LIMITS[0]).given
    ):
        raise InputError(
            f"{LEAST_POWER} needs minimum rates, or the best design sends nothing. "
            f"Give {' or '.join(x for x in users if x != RECEIVED_LIMITS[1])} above 0."
        )
