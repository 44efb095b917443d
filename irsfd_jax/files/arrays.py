"""From named arrays to a `Problem`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from irsfd_jax.checks import as_choice, as_count, check_keys
from irsfd_jax.errors import InputError, note
from irsfd_jax.files import checks
from irsfd_jax.files.advice import on_crossing_paths, on_problem
from irsfd_jax.files.cascades import (
    band_power,
    beyond_hops,
    cascade_power,
    hops_of_cascades,
    link_power,
    over_all_drops,
    power_of,
    power_profile,
    uses_cascade,
)
from irsfd_jax.files.keys import (
    AS_GIVEN,
    CASCADE_OF,
    ESTIMATE_AXES,
    IRS_COUNT,
    KEYS,
    MAY_BE_A_BAND,
    OBJECTIVE,
    OBJECTIVE_KEYS,
    SUBCARRIERS,
    TRUE,
    axes_of,
)
from irsfd_jax.files.surface_checks import Shape, irs_count_of, sides, surface_shape
from irsfd_jax.limits import MOST_SUBCARRIERS, check_memory, check_sizes
from irsfd_jax.model import layout
from irsfd_jax.model.hardware import HARDWARE_KEYS, Hardware
from irsfd_jax.model.link import Link
from irsfd_jax.model.objective_settings import KINDS, Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.units import watts


def make_problem(**arrays: Any) -> Problem:
    """Build a `Problem` from your own arrays. docs/files.md lists all keys.

    Args:
        **arrays: The links that exist, as complex arrays (drop, users, receive antenna, transmit
            antenna): `bs_to_dl` is (drop, dl_user, dl_antenna, bs_tx). For a downlink, also
            `power_bs`, `noise_dl` and `streams_dl`; for an uplink, `power_ul`, `noise_bs` and
            `streams_ul`. Powers are linear, unless the key ends in `_dbm`. Optional are weights,
            errors such as `error_fraction`, the settings of `Hardware`, `dl_behind` for a STAR
            surface, and `objective` with the other settings of `Objective`. With `subcarriers`, a
            count, each link has that axis after the drop.

    Example:
        >>> h = np.ones((1, 1, 1, 4))  # 1 drop, 1 user of 1 antenna, 4 BS antennas
        >>> irs.make_problem(bs_to_dl=h, power_bs=1, noise_dl=0.1, streams_dl=1).directions
        ('dl',)
    """
    check_keys("", arrays, [*KEYS, "control_range"])
    given = checks.with_empty_guards({key: x for key, x in arrays.items() if x is not None})
    problem = host_problem(given, AS_GIVEN)
    note(*on_problem(problem, given))
    return on_device(problem)


def on_device(problem: Problem) -> Problem:
    """There, each drop has its own copy of what the drops share."""
    needed = sum(
        array.size * jax.dtypes.canonicalize_dtype(array.dtype).itemsize
        for array in jax.tree.leaves(problem)
    )
    check_memory(needed, f"A problem of {math.prod(problem.drop_shape)} drops", "Give fewer drops.")
    return jax.device_put(problem)


def host_problem(arrays: Mapping[str, Any], cascades: str) -> Problem:
    """A checked problem of NumPy arrays. What the drops share is not copied.

    `cascades` is the default for the key of that name.
    """
    true = {key.removeprefix(TRUE): x for key, x in arrays.items() if key.startswith(TRUE)}
    if true:
        others = {key: x for key, x in arrays.items() if not key.startswith(TRUE)}
        problem = host_problem(others, AS_GIVEN)
        return checks.with_truth(problem, truth_of(true, arrays.get(SUBCARRIERS)))
    estimates = {x: checks.checked_numbers(x, arrays[x]) for x in ESTIMATE_AXES if x in arrays}
    sizes = _sizes(estimates, arrays.get(SUBCARRIERS))
    band = layout.band_axes(sizes)
    directions = [name for name in layout.DIRECTION_AXES if f"{name}_user" in sizes]
    if not directions:
        raise InputError("There is no link to or from a user. Add ul_to_bs, bs_to_dl or the like.")
    fields: dict[str, Any] = {}
    for direction in directions:
        fields |= _direction(direction, arrays, sizes)
    # These are kept even if zero: a scheme with no IRS still has its users.
    with_cascade = (link for link, key in CASCADE_OF.items() if key in arrays)
    for name in (*(layout.OWN_LINK[x] for x in directions), *with_cascade):
        shape = [1, *(sizes[x] for x in (*band, *layout.LINK_AXES[name]))]
        estimates.setdefault(name, np.zeros(shape))
    estimates |= hops_of_cascades(estimates, arrays, directions)
    fields[IRS_COUNT] = count = irs_count_of(arrays.get(IRS_COUNT, 1), sizes)
    for name in (name for name in layout.LINK_AXES if name in estimates):
        estimate = np.array(estimates[name], complex)
        fields[name] = link_of(name, estimate, arrays, sizes, count)
    if "data_share" in arrays:
        share = checks.share(
            "data_share", checks.real_values("data_share", arrays["data_share"], None)
        )
        fields["data_share"] = _for_each("data_share", share, (sizes["drop"],))
    problem = beyond_hops(Problem(**fields).only(*directions), arrays, cascades)
    problem = problem.map_links(partial(_with_cascaded_errors, problem, arrays))
    fixed: Any = {
        key: _fixed(key, arrays[key], problem)
        for key in (*layout.FIXED, "start_theta")
        if key in arrays
    }
    problem = replace(problem, **fixed)
    objective = _objective(arrays, problem).for_directions(directions)
    problem = replace(problem, hardware=_hardware(arrays), objective=objective)
    for name, link in problem.links.items():
        checks.check_errors_agree(name, link)
    checks.check_hardware(problem)
    checks.check_objective(problem)
    return problem


def truth_of(arrays: Mapping[str, Any], subcarriers: Any) -> Problem:
    """Of the arrays, only the channels count."""
    channels = {key: x for key, x in arrays.items() if key in ESTIMATE_AXES}
    levels = {key: 1 for keys in layout.DIRECTION_KEYS.values() for key in keys}
    levels |= {} if subcarriers is None else {SUBCARRIERS: subcarriers}
    try:
        truth = host_problem(channels | levels, AS_GIVEN).as_truth()
    except InputError as error:
        raise InputError(f"In the true channels: {error}") from None
    absent = (
        name for name in layout.OWN_LINK.values() if name in truth.links and name not in arrays
    )
    advice = [
        *(f"There is no {name}, so it is zero." for name in absent),
        *on_crossing_paths(truth),
    ]
    note(*(f"In the true channels: {text}" for text in advice))
    return truth


def _hardware(arrays: Mapping[str, Any]) -> Hardware:
    """MATLAB gives every value two axes."""
    given: Any = {key: arrays[key] for key in (*HARDWARE_KEYS, "control_range") if key in arrays}
    given |= {key: x.squeeze() for key, x in given.items() if isinstance(x, np.ndarray)}
    return Hardware(**given)


def _objective(arrays: Mapping[str, Any], problem: Problem) -> Objective:
    given: Any = {name: arrays[key] for key, name in OBJECTIVE_KEYS.items() if key in arrays}
    kind = given.pop("kind", Objective.kind)
    for key, value in given.items():
        values = checks.real_values(key, value, None)
        users = [problem.sizes.get(axis) for axis in axes_of(key)[1:]]
        given[key] = values.squeeze()
        if users and users[0]:
            given[key] = _for_each(key, values, (*problem.drop_shape, users[0]))
    if isinstance(kind, Objective):
        return replace(kind, **kind.replacing_twins(given))
    return Objective(kind if callable(kind) else as_choice(OBJECTIVE, kind, KINDS), **given)


def _for_each(key: str, values: np.ndarray, full: Shape) -> np.ndarray:
    """One value, one for each user, or one for each drop and user, with the `full` shape."""
    drops, *users = full
    if values.shape == (drops, 1) == (*users, 1) and values.size > 1:
        raise InputError(
            f"{key} has shape {values.shape}, which fits the drops as well as the users. "
            f"Give a row with a value for each user, or shape {full}."
        )
    return np.broadcast_to(checks.fitted(key, values, (), tuple(users), full), full)


def _fixed(key: str, value: Any, problem: Problem) -> Any:
    if "element" not in problem.sizes:
        raise InputError(f"There is {key}, but no IRS. Add its links, or leave it out.")
    theta = checks.checked_numbers(key, value)
    own = surface_shape(layout.FIXED.get(key, ""), theta.shape, problem.sizes["element"])
    shape = (*problem.drop_shape, *own)
    return np.broadcast_to(checks.fitted(key, theta, own, shape).astype(complex), shape)


def _sizes(estimates: Mapping[str, np.ndarray], subcarriers: Any) -> dict[str, int]:
    first_seen: dict[str, tuple[int, str]] = {}
    if subcarriers is not None:
        count = as_count(SUBCARRIERS, np.squeeze(subcarriers), 1, MOST_SUBCARRIERS)
        first_seen[layout.SUBCARRIER] = count, f"the key {SUBCARRIERS}"
    for name, estimate in estimates.items():
        axes = axes_of(name, subcarriers is not None)
        if estimate.ndim != len(axes):
            may_be_band = subcarriers is None and estimate.ndim == len(axes) + 1
            raise InputError(
                f"{name} has shape {estimate.shape}. Give it the {len(axes)} axes "
                f"({', '.join(axes)}), with length 1 for a single drop or user."
                + may_be_band
                * MAY_BE_A_BAND
            )
        for axis, size in zip(axes, estimate.shape, strict=True):
            if size == 1 and axis in ("drop", layout.SUBCARRIER):  # fixed while other links vary
                continue
            expected, other = first_seen.setdefault(axis, (size, name))
            if size != expected:
                raise InputError(
                    f"{name} has shape {estimate.shape}, so {axis}={size}, but {other} has "
                    f"{axis}={expected}. Order the axes of {name} as ({', '.join(axes)}), or name "
                    "them in a mapping."
                )
    sizes = {"drop": 1} | {axis: size for axis, (size, _) in first_seen.items()}
    check_sizes(sizes)
    return sizes


def _direction(name: str, arrays: Mapping[str, Any], sizes: Mapping[str, int]) -> dict[str, Any]:
    """A direction's power, noise, weights and streams."""
    power, noise, weight, streams = layout.DIRECTION_KEYS[name]
    if unknown := [axis for axis in layout.DIRECTION_AXES[name] if axis not in sizes]:
        raise InputError(
            f"There are {name} users, but no link gives the size of {unknown[0]}. "
            f"Add {layout.OWN_LINK[name]}, or both of that direction's IRS links."
        )
    if missing := [x for x in (power, noise, streams) if not arrays.keys() & {x, f"{x}_dbm"}]:
        raise InputError(
            f"There are {name} users, but no {' or '.join(missing)}. "
            f"Add {'each' if missing[1:] else 'it'} as a number, in the file or in a mapping."
        )
    fields: dict[str, Any] = {}
    for key in (power, noise, weight):
        users = tuple(sizes[axis] for axis in layout.NUMBER_AXES[key])
        values = _linear(key, arrays, "of 0 or more" if key == weight else "above 0")
        fields[key] = _for_each(key, values, (sizes["drop"], *users))
    if (key := layout.SIDES[name]) in arrays:
        behind = sides(key, checks.real_values(key, arrays[key], None))
        fields[key] = _for_each(key, behind, (sizes["drop"], sizes[f"{name}_user"]))
    counts = np.unique(checks.real_values(streams, arrays[streams], None))
    fields[streams] = as_count(streams, counts.item() if counts.size == 1 else counts.tolist())
    layout.check_streams(name, fields[streams], sizes)
    return fields


def _linear(key: str, arrays: Mapping[str, Any], least: str) -> np.ndarray:
    """The key's values, in watts if they are given in dBm."""
    if f"{key}_dbm" not in arrays:
        return checks.real_values(key, arrays.get(key, 1), least)
    if key in arrays:
        raise InputError(f"{key} and {key}_dbm are both given. Keep one.")
    dbm = checks.real_values(f"{key}_dbm", arrays[f"{key}_dbm"], None)
    if np.abs(dbm).max() > 250:
        raise InputError(f"{key}_dbm holds {dbm.flat[np.abs(dbm).argmax()]}. Give -250 to 250 dBm.")
    return np.asarray(watts(dbm))


def link_of(
    name: str, estimate: Any, arrays: Mapping[str, Any], sizes: Mapping[str, int], irs_count: int
) -> Link:
    given = Link(estimate, subcarrier_axis=layout.subcarrier_axis_of(name, sizes))
    own, (rx, tx) = given.users_shape, estimate.shape[-2:]
    each = (sizes["drop"], *own[1:])
    whole = [sizes[axis] for axis in axes_of(name, layout.SUBCARRIER in sizes)]
    parts: dict[str, Any] = {"estimate": np.broadcast_to(estimate, whole)}
    for part, size in (("error_tx", tx), ("error_rx", rx)):
        if (key := f"{name}_{part}") in arrays:
            shapes = [(*leading, size, size) for leading in ((), own, each)]
            parts[part] = np.broadcast_to(checks.covariance(key, arrays[key], *shapes), shapes[-1])
            parts["error_var"] = np.ones(each)
    # `error_fraction` is for links with no errors of their own. A cascade bears its hops'.
    in_cascade = any(name in hops and uses_cascade(x, arrays) for x, hops in layout.HOPS_OF.items())
    shares = "error_var" not in parts and not (in_cascade or f"{name}_cascaded_error_cov" in arrays)
    variance = _variance(name, arrays, shares, own, each, lambda: link_power(given))
    parts |= {} if variance is None else {"error_var": variance}
    is_fraction = variance is not None and f"{name}_error_var" not in arrays
    if (key := f"{name}_error_profile") in arrays:
        if "error_var" not in parts:
            raise InputError(f"{key} holds factors on a variance. Give {name}_error_var too.")
        shapes = [(*leading, irs_count) for leading in ((), own, each)]
        profile = checks.fitted(key, checks.real_values(key, arrays[key], "of 0 or more"), *shapes)
        parts["error_profile"] = np.broadcast_to(profile, shapes[-1])
    elif is_fraction and irs_count > 1 and "element" in layout.LINK_AXES[name]:
        profile = power_profile(name, given, irs_count, partial(_mean_power, arrays))
        parts["error_profile"] = np.broadcast_to(profile, (*each, irs_count))
    return replace(given, **parts)


def _with_cascaded_errors(
    problem: Problem, arrays: Mapping[str, Any], name: str, link: Link
) -> Link:
    if name not in CASCADE_OF or "element" not in problem.sizes:
        return link
    key, is_given, each = CASCADE_OF[name], uses_cascade(name, arrays), link.users_shape
    own = (len(arrays[key]), *each[1:]) if is_given else each
    covariance: Any = arrays.get(f"{key}_error_cov")
    if covariance is not None:
        paths = 1 + problem.sizes["element"]
        shapes = [(*leading, paths, paths) for leading in ((), each[1:], (1, *each[1:]), each)]
        covariance = np.broadcast_to(
            checks.covariance(f"{key}_error_cov", covariance, *shapes), shapes[-1]
        )
        is_given = False

    def power() -> np.ndarray:
        if is_given:
            return band_power(link, power_of(np.asarray(arrays[key], complex)).mean(-1))
        return cascade_power(problem, name)

    variance: Any = _variance(key, arrays, is_given, own, each, power)
    if variance is None and is_given:  # zeros mark the place for the errors that `rho` sets
        variance = np.zeros(each)
    return replace(link, cascaded_error_var=variance, cascaded_error_cov=covariance)


def _variance(
    name: str,
    arrays: Mapping[str, Any],
    shares_fraction: bool,
    own: Shape,
    each: Shape,
    power: Callable[[], np.ndarray],
) -> np.ndarray | None:
    variance, fraction = f"{name}_error_var", f"{name}_error_fraction"
    if variance in arrays and fraction in arrays:
        raise InputError(f"{variance} and {fraction} are both given. Keep one.")
    keys = [variance, fraction, *(["error_fraction"] if shares_fraction else [])]
    if not (key := next((key for key in keys if key in arrays), "")):
        return None
    value = checks.real_values(key, arrays[key], "of 0 or more")
    if value.shape != (1, *each[1:]):  # as for a link, one drop serves all
        value = checks.fitted(key, value, (), own, each)
    if key != variance:
        value = value * _mean_power(arrays, power())
    return np.broadcast_to(value, each)


def _mean_power(arrays: Mapping[str, Any], power: np.ndarray) -> np.ndarray:
    over = as_choice(
        "mean_power", arrays.get("mean_power", "all_drops"), ("all_drops", "each_drop")
    )
    return power if over == "each_drop" else over_all_drops(power)
