"""From named arrays to a `Problem`. They may be as MATLAB has them, with axes of length 1."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from irsfd_jax.checks import as_choice, as_count, check_keys
from irsfd_jax.core.link import Link
from irsfd_jax.errors import InputError, note
from irsfd_jax.files import cascades, keys, stations
from irsfd_jax.files.advice import on_crossing_paths, on_problem
from irsfd_jax.files.checks import (
    ADD_LISTENERS,
    consistent_problem,
    directions_of,
    shape_of,
    with_arrays,
)
from irsfd_jax.files.keys import CASCADE_OF, CHANNEL_AXES, KEYS, MAY_BE_A_BAND, TRUE, axes_of
from irsfd_jax.files.surface_checks import all_sizes, elements_of_irss, irs_fields
from irsfd_jax.files.values import as_covariance, checked_numbers, checked_values, with_empty_guards
from irsfd_jax.limits import MOST_SUBCARRIERS, check_memory, check_sizes
from irsfd_jax.model import layout
from irsfd_jax.model.hardware import HARDWARE_KEYS, Hardware
from irsfd_jax.model.layout import STATION
from irsfd_jax.model.objective_settings import KINDS, Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.units import DBM_RANGE, watts

Arrays = Mapping[str, Any]
Sizes = Mapping[str, int]
Power = Callable[[], np.ndarray]  # a mean |h|², which is worked out only if it is needed


def make_problem(**arrays: Any) -> Problem:
    """Build a `Problem` from your own arrays. docs/files.md lists all keys.

    Args:
        **arrays: The links that exist, as complex arrays (drop, users, receive antenna, transmit
            antenna): `bs_to_dl` is (drop, dl_user, dl_antenna, bs_tx). For a downlink, also
            `power_bs`, `noise_dl` and `streams_dl`; for an uplink, `power_ul`, `noise_bs` and
            `streams_ul`. Powers are linear, unless the key ends in `_dbm`. Optional are weights,
            errors such as `error_fraction`, the settings of `Hardware`, `dl_behind` for a STAR
            surface, and `objective` with the other settings of `Objective`. With `subcarriers`, a
            count, each link has that axis after the drop. Listeners have links such as
            `bs_to_listener`, and `noise_listener`; the BS may send `extra_streams`. Several IRSs
            share the element axis: give `irs_count`, or `irs_sizes` if they differ in size.
            `irs_to_irs` (drop, element, element) has any paths between elements. Several
            base stations share the BS's antenna axes: give `bs_count`, and `dl_serving` or
            `ul_serving` for cells. `access_ul="sic"`, and `access_dl="noma"` or `"rsma"`, ask for
            successive decoding.

    Example:
        >>> h = np.ones((1, 1, 1, 4))  # 1 drop, 1 user of 1 antenna, 4 BS antennas
        >>> irs.make_problem(bs_to_dl=h, power_bs=1, noise_dl=0.1, streams_dl=1).directions
        ('dl',)
    """
    check_keys("", arrays, [*KEYS, "control_range"])
    given = with_empty_guards({key: x for key, x in arrays.items() if x is not None})
    problem = host_problem(given, "as_given")
    note(*on_problem(problem, given))
    return on_device(problem)


def on_device(problem: Problem) -> Problem:
    """There, each drop has its own copy of what the drops share."""
    leaves = jax.tree.leaves(problem)
    needed = sum(x.size * jax.dtypes.canonicalize_dtype(x.dtype).itemsize for x in leaves)
    check_memory(needed, f"A problem of {math.prod(problem.drop_shape)} drops", "Give fewer drops.")
    return jax.device_put(problem)


def host_problem(arrays: Arrays, default: str) -> Problem:
    """A checked problem of NumPy arrays. What the drops share is not copied.

    `default` is that of the key `cascades`.
    """
    problem = replace(_channels(arrays, default), hardware=_hardware(arrays))
    if (blocks := arrays.get("fixed_theta_blocks")) is not None:
        blocks = checked_numbers("fixed_theta_blocks", blocks)
    sizes, fields = all_sizes(problem, blocks), dict[str, Any]()
    given = stations.used_keys(arrays, sizes)
    for name, (power, noise, weight, streams) in layout.DIRECTION_KEYS.items():
        if f"{name}_user" not in sizes:
            given |= {key: None for key, x in keys.FIELDS.items() if f"{name}_user" in x.axes}
            given |= dict.fromkeys((power, noise))
            continue
        if missing := [x for x in (power, noise, streams) if not arrays.keys() & {x, f"{x}_dbm"}]:
            raise InputError(
                f"There are {name} users, but no {' or '.join(missing)}. "
                f"Add {'each' if missing[1:] else 'it'} as a number, in the file or in a mapping."
            )
        given = {weight: 1} | given | {key: _linear(key, arrays) for key in (power, noise)}
        fields[streams] = _count(streams, arrays[streams])
    given |= _of_listeners(arrays, sizes)
    fields["extra_streams"] = _count("extra_streams", arrays.get("extra_streams", 0))
    fields |= {key: arrays[key] for key in layout.ACCESS.values() if key in arrays}
    if "most_reflections" in arrays:
        if layout.BETWEEN_IRSS not in arrays:
            raise InputError("There is most_reflections, but no irs_to_irs. Add it, or neither.")
        fields["most_reflections"] = _count("most_reflections", arrays["most_reflections"])
    for key in (key for key in keys.FIELDS if given.get(key) is not None):
        if KEYS[key].needs_irs and "element" not in sizes:
            raise InputError(f"There is {key}, but no IRS. Add its links, or leave it out.")
        fields[key] = _spread(key, given[key], sizes)
    if any(key.startswith(TRUE) for key in arrays):
        fields["truth"] = truth_of(arrays)
    objective = _objective(arrays, sizes).for_directions(problem.directions)
    return consistent_problem(replace(problem, **fields, objective=objective))


def _count(key: str, value: ArrayLike) -> Any:
    """Several that differ are refused with the whole problem."""
    counts = np.unique(checked_values(key, value))
    return counts.item() if counts.size == 1 else counts.tolist()


def _of_listeners(arrays: Arrays, sizes: Sizes) -> dict[str, Any]:
    noise, weight = layout.LISTENER_KEYS
    if layout.LISTENER not in sizes:
        for key in (x for x in arrays if x in KEYS and layout.LISTENER in KEYS[x].axes):
            raise InputError(f"There is {key}, but no listener. {ADD_LISTENERS}")
        return {}
    if not arrays.keys() & {noise, f"{noise}_dbm"}:
        raise InputError(
            f"There are listeners, but no {noise}. Add it as a number, in the file or in a mapping."
        )
    return {noise: _linear(noise, arrays), weight: arrays.get(weight, 1)}


def truth_of(arrays: Arrays) -> Problem:
    """From the `true_` channels or, if there are none, from the others."""
    true = {key.removeprefix(TRUE): x for key, x in arrays.items() if key.startswith(TRUE)}
    given = true or {key: x for key, x in arrays.items() if key in CHANNEL_AXES}
    given |= {key: x for key, x in arrays.items() if key == "subcarriers"}
    try:
        truth = _channels(given, "as_given").as_truth()
    except InputError as error:
        raise InputError(f"In the true channels: {error}") from None
    absent = (x for x in layout.OWN_LINK.values() if x in truth.links and x not in given)
    advice = [*(f"There is no {x}, so it is zero." for x in absent), *on_crossing_paths(truth)]
    note(*(f"In the true channels: {text}" for text in advice))
    return truth if true else replace(truth, irs_to_irs=arrays.get(layout.BETWEEN_IRSS))


def _channels(arrays: Arrays, default: str) -> Problem:
    """A problem with just the links, their cascades and their errors."""
    given = (key for key in CHANNEL_AXES if key in arrays and not key.startswith(TRUE))
    estimates = {key: checked_numbers(key, arrays[key]) for key in given}
    sizes = _sizes(estimates, arrays.get("subcarriers"))
    directions = directions_of(sizes)
    # These are kept even if zero: a scheme with no IRS still has its users.
    with_cascade = (link for link, key in CASCADE_OF.items() if key in arrays)
    overheard = (layout.OVERHEARD[x] for x in directions if layout.LISTENER in sizes)
    for name in (*(layout.OWN_LINK[x] for x in directions), *overheard, *with_cascade):
        estimates.setdefault(name, np.zeros(KEYS[name].shape(sizes | {"drop": 1})))
    estimates |= cascades.hops_of_cascades(estimates, arrays, directions)
    each = elements_of_irss(arrays.get("irs_count"), arrays.get("irs_sizes"), sizes)
    sizes |= {"irs": len(each), "path": 1 + sum(each)}
    fields = irs_fields(each)
    if (count := stations.checked_count(arrays.get("bs_count", 1), sizes)) > 1:
        fields["bs_count"] = sizes[STATION] = sizes[f"tx_{STATION}"] = count
    arrays = stations.used_keys(arrays, sizes)
    for name in (name for name in layout.LINKS if name in estimates):
        fields[name] = _link(name, np.array(estimates[name], complex), arrays, sizes, each)
    problem = cascades.beyond_hops(Problem(**fields).only(*directions), arrays, default)
    for name in CASCADE_OF if "element" in problem.sizes else ():
        if name in problem.links and (errors := _cascaded_errors(name, problem, arrays, sizes)):
            problem = with_arrays(problem, errors)
    return problem


def _sizes(estimates: Mapping[str, np.ndarray], subcarriers: ArrayLike | None) -> dict[str, int]:
    first_seen: dict[str, tuple[int, str]] = {}
    if subcarriers is not None:
        count = as_count("subcarriers", np.squeeze(subcarriers), 1, MOST_SUBCARRIERS)
        first_seen[layout.SUBCARRIER] = count, "the key subcarriers"
    for name, estimate in estimates.items():
        axes = axes_of(name, subcarriers is not None)
        if estimate.ndim != len(axes):
            may_be_band = subcarriers is None and estimate.ndim == len(axes) + 1
            raise InputError(
                f"{name} has shape {estimate.shape}. Give it the {len(axes)} axes "
                f"({', '.join(axes)}), with length 1 for a single drop or user."
                + (MAY_BE_A_BAND if may_be_band else "")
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


def _spread(key: str, value: ArrayLike, sizes: Sizes, drops: int = 1, like: str = "") -> np.ndarray:
    """The value, checked and with all the axes of its key, or of the key that it is `like`.

    It may lack the drops and the users. It may lack the drops alone, unless its link has `drops`.
    """
    row = KEYS[like or key]
    array = checked_values(key, value, row.values)
    full = shape_of(like or key, array.shape, sizes)
    users, own = full[1 : 1 + len(row.users)], full[1 + len(row.users) :]
    if row.axes[-1] == STATION and not (row.link or row.users) and own:  # the stations' limits
        users, own = own, ()
        array = array.reshape(-1, 1).repeat(full[1], 1) if _is_by_drop(array, full) else array
    if not row.link and array.shape[:2] == (full[0], 1) == (*users, 1) and full[0] > 1:
        raise InputError(
            f"{key} has shape {array.shape}, which fits the drops as well as the users. "
            f"Give a row with a value for each user, or shape {full}."
        )
    if array.shape != (1, *full[1:]):  # as for a link, one drop serves all
        array = _fitted(key, array, own, full[1:] if drops == 1 else full, full)
    array = as_covariance(key, array) if row.values == layout.COVARIANCE else array
    return np.broadcast_to(array, full)


def _is_by_drop(array: np.ndarray, full: layout.Shape) -> bool:
    return array.squeeze().shape == full[:1] != full[1:]


def _fitted(key: str, array: np.ndarray, *shapes: layout.Shape) -> np.ndarray:
    """`array` in the first of `shapes` that it has, axes of length 1 aside."""
    for shape in shapes:
        if array.squeeze().shape == tuple(size for size in shape if size != 1):
            return array.reshape(shape)
    choices = " or ".join(dict.fromkeys(f"shape {x}" if x else "a scalar" for x in shapes))
    raise InputError(f"{key} has shape {array.shape}. Give {choices}.")


def _linear(key: str, arrays: Arrays) -> Any:
    """The key's values, in watts if they are given in dBm."""
    if f"{key}_dbm" not in arrays:
        return arrays[key]
    if key in arrays:
        raise InputError(f"{key} and {key}_dbm are both given. Keep one.")
    dbm, (lowest, highest) = checked_values(f"{key}_dbm", arrays[f"{key}_dbm"]), DBM_RANGE
    if (wrong := dbm[(dbm < lowest) | (dbm > highest)]).size:
        raise InputError(f"{key}_dbm holds {wrong[0]}. Give {lowest} to {highest} dBm.")
    return watts(dbm)


def _hardware(arrays: Arrays) -> Hardware:
    given: Any = {key: arrays[key] for key in (*HARDWARE_KEYS, "control_range") if key in arrays}
    given |= {key: x.squeeze() for key, x in given.items() if isinstance(x, np.ndarray)}
    return Hardware(**given)


def _objective(arrays: Arrays, sizes: Sizes) -> Objective:
    given: Any = {name: arrays[key] for key, name in keys.OBJECTIVE_KEYS.items() if key in arrays}
    kind = given.pop("kind", Objective.kind)
    for key, value in given.items():
        if any(axis in sizes for axis in KEYS[key].users):
            given[key] = _spread(key, value, sizes)
        elif KEYS[key].values != layout.TEXT:
            given[key] = checked_values(key, value).squeeze()
    if isinstance(kind, Objective):
        return replace(kind, **kind.replacing_twins(given))
    return Objective(kind if callable(kind) else as_choice("objective", kind, KINDS), **given)


def _link(name: str, estimate: Any, arrays: Arrays, sizes: Sizes, each: tuple[int, ...]) -> Link:
    """With its errors. `each` has the elements of each IRS."""
    link = Link(estimate, subcarrier_axis=layout.subcarrier_axis_of(name, sizes))
    parts: dict[str, Any] = {
        part: _spread(key, arrays[key], sizes, len(estimate))
        for part in ("error_tx", "error_rx", "error_profile", "error_by_station")
        if (key := f"{name}_{part}") in arrays
    }
    is_shaped = "error_tx" in parts or "error_rx" in parts
    # `error_fraction` is for links with no errors of their own. A cascade bears its hops'.
    borne = [x for y in CASCADE_OF if cascades.uses_cascade(y, arrays) for x in layout.HOPS_OF[y]]
    shares = not (is_shaped or name in borne or f"{name}_cascaded_error_cov" in arrays)
    power = partial(cascades.link_power, link)
    variance = _variance(name, arrays, sizes, len(estimate), shares, power)
    if variance is None and is_shaped:
        variance = np.ones(KEYS[f"{name}_error_var"].shape(sizes))
    elif variance is None and parts:
        raise InputError(
            f"{name}_{min(parts)} holds factors on a variance. Give {name}_error_var too."
        )
    elif variance is not None and f"{name}_error_var" not in arrays:
        own = stations.profiles(
            name, link, each, sizes.get(STATION, 1), partial(_mean_power, arrays)
        )
        parts = {
            k: np.broadcast_to(x, KEYS[f"{name}_{k}"].shape(sizes)) for k, x in own.items()
        } | parts
    parts |= {"estimate": np.broadcast_to(estimate, KEYS[name].shape(sizes)), "error_var": variance}
    return replace(link, **parts)


def _cascaded_errors(name: str, problem: Problem, arrays: Arrays, sizes: Sizes) -> dict[str, Any]:
    key, link, errors = CASCADE_OF[name], problem.links[name], dict[str, Any]()
    is_given = cascades.uses_cascade(name, arrays)
    drops = len(arrays[key]) if is_given else sizes["drop"]
    if (covariance := f"{key}_error_cov") in arrays:
        errors[covariance], is_given = _spread(covariance, arrays[covariance], sizes), False

    def power() -> np.ndarray:
        if is_given:
            return cascades.power_of_cascade(link, np.asarray(arrays[key], complex))
        return cascades.cascade_power(problem, name)

    variance = _variance(key, arrays, sizes, drops, is_given, power)
    if variance is None and is_given:  # zeros mark the place for the errors that `rho` sets
        variance = np.zeros(link.users_shape)
    return errors if variance is None else errors | {f"{key}_error_var": variance}


def _variance(
    name: str, arrays: Arrays, sizes: Sizes, drops: int, shares: bool, power: Power
) -> np.ndarray | None:
    """Of a link or a cascade. If it `shares`, `error_fraction` stands in for its own."""
    variance, fraction = f"{name}_error_var", f"{name}_error_fraction"
    if variance in arrays and fraction in arrays:
        raise InputError(f"{variance} and {fraction} are both given. Keep one.")
    if variance in arrays:
        return _spread(variance, arrays[variance], sizes, drops)
    if (key := fraction if fraction in arrays or not shares else "error_fraction") not in arrays:
        return None
    return _spread(key, arrays[key], sizes, drops, fraction) * _mean_power(arrays, power())


def _mean_power(arrays: Arrays, power: np.ndarray) -> np.ndarray:
    over = arrays.get("mean_power", "all_drops")
    is_own = as_choice("mean_power", over, ("all_drops", "each_drop")) == "each_drop"
    return power if is_own else cascades.over_all_drops(power)
