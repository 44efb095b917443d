"""Between a `Problem` and the named arrays of docs/files.md."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from irsfd_jax.channels.cascades import hops_of_cascades
from irsfd_jax.channels.doubts import doubts
from irsfd_jax.channels.keys import (
    CASCADE,
    CHANNEL_AXES,
    ERROR_PARTS,
    HARDWARE_KEYS,
    KEYS,
    OWN_LINK,
)
from irsfd_jax.channels.limits import check_hardware, check_sizes, check_streams
from irsfd_jax.channels.links import link_of, with_cascaded_errors
from irsfd_jax.channels.values import checked_numbers, fitted, real_values
from irsfd_jax.errors import InputError, as_count, check_keys, note
from irsfd_jax.host import check_memory
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.problem import DIRECTION_AXES, DIRECTION_KEYS, LINK_AXES, Problem
from irsfd_jax.units import watts


def make_problem(**arrays: Any) -> Problem:
    """A problem from plain arrays and numbers, under the keys of docs/files.md."""
    check_keys("", arrays, [*KEYS, "control_range"])
    given = {key: value for key, value in arrays.items() if value is not None}
    problem = host_problem(given)
    for doubt in doubts(problem, given):
        note(doubt)
    return on_device(problem)


def on_device(problem: Problem) -> Problem:
    """There, each drop has its own copy of what the drops share."""
    needed = sum(
        array.size * jax.dtypes.canonicalize_dtype(array.dtype).itemsize
        for array in jax.tree.leaves(problem)
    )
    check_memory(needed, f"A problem of {problem.drop_shape[0]} drops", "Give fewer drops.")
    copied: Problem = jax.device_put(problem)
    return copied


def host_problem(arrays: Mapping[str, Any]) -> Problem:
    """A checked problem of NumPy arrays. What the drops share is not copied."""
    estimates = {x: checked_numbers(x, arrays[x]) for x in CHANNEL_AXES if x in arrays}
    sizes = _sizes(estimates)
    directions = [name for name in DIRECTION_AXES if f"{name}_user" in sizes]
    if not directions:
        raise InputError("There is no link to or from a user. Add ul_to_bs, bs_to_dl or the like.")
    fields: dict[str, Any] = {}
    for direction in directions:
        fields |= _direction(direction, arrays, sizes)
        own = OWN_LINK[direction]  # kept even if zero: a scheme with no IRS still has its users
        estimates.setdefault(own, np.zeros([1, *(sizes[axis] for axis in LINK_AXES[own])]))
    estimates |= hops_of_cascades(estimates, arrays, directions)
    for name in (name for name in LINK_AXES if name in estimates):
        fields[name] = link_of(name, np.array(estimates[name], complex), arrays, sizes["drop"])
    problem = Problem(**fields).only(*directions)
    for direction in directions:
        problem = with_cascaded_errors(problem, direction, arrays)
    if "fixed_theta" in arrays:
        problem = replace(problem, fixed_theta=_fixed_theta(arrays["fixed_theta"], problem))
    problem = replace(problem, hardware=_hardware(arrays))
    check_hardware(problem)
    return problem


def _hardware(arrays: Mapping[str, Any]) -> Hardware:
    """MATLAB gives every value two axes."""
    given: Any = {key: arrays[key] for key in (*HARDWARE_KEYS, "control_range") if key in arrays}
    given |= {key: x.squeeze() for key, x in given.items() if isinstance(x, np.ndarray)}
    return Hardware(**given)


def arrays_of(problem: Problem) -> dict[str, Any]:
    """The inverse of `host_problem`. What all drops share loses its drop axis where it may."""
    if not problem.drop_shape:
        problem = jax.tree.map(lambda array: array[None], problem)
    arrays: dict[str, Any] = {}
    for name, link in problem.links.items():
        arrays[name] = np.asarray(link.estimate)
        for part in ERROR_PARTS:
            if (value := getattr(link, part)) is not None:
                shared_axes = link.estimate.ndim - 2
                arrays[f"{name}_{part}"] = _without_repeats(np.asarray(value), shared_axes)
    for direction in problem.directions:
        *numbers, streams = DIRECTION_KEYS[direction]
        arrays |= {key: _without_repeats(np.asarray(getattr(problem, key)), 1) for key in numbers}
        arrays[streams] = getattr(problem, streams)
    for key, value in problem.hardware.given.items():
        arrays[key] = value if isinstance(value, int) else _without_repeats(np.asarray(value), 1)
    return arrays | (_surface_arrays(problem) if "element" in problem.sizes else {})


def _surface_arrays(problem: Problem) -> dict[str, np.ndarray]:
    arrays = {}
    cascades = {OWN_LINK[direction]: name for direction, name in CASCADE.items()}
    for name, link in problem.links.items():
        if link.cascaded_error_var is None:
            continue
        if name not in cascades:
            raise InputError(f"A file has no key for cascaded errors on {name}. Remove them.")
        variance = np.asarray(link.cascaded_error_var)
        arrays[f"{cascades[name]}_error_var"] = _without_repeats(variance, variance.ndim)
    if problem.fixed_theta is not None:
        arrays["fixed_theta"] = np.asarray(problem.fixed_theta)
    return arrays


def _fixed_theta(value: Any, problem: Problem) -> Any:
    if "element" not in problem.sizes:
        raise InputError("There is fixed_theta, but no IRS. Add its links, or leave it out.")
    shape = (*problem.drop_shape, problem.sizes["element"])
    theta = fitted("fixed_theta", checked_numbers("fixed_theta", value), shape[1:], shape)
    return np.broadcast_to(theta.astype(complex), shape)


def _without_repeats(array: np.ndarray, axes: int) -> np.ndarray:
    first = array[(0,) * axes]
    return first if (array == first).all() else array


def _sizes(estimates: Mapping[str, np.ndarray]) -> dict[str, int]:
    first_seen: dict[str, tuple[int, str]] = {}
    for name, estimate in estimates.items():
        axes = ("drop", *CHANNEL_AXES[name])
        if estimate.ndim != len(axes):
            raise InputError(
                f"{name} has shape {estimate.shape}. Give it the {len(axes)} axes "
                f"({', '.join(axes)}), with length 1 for a single drop or user."
            )
        for axis, size in zip(axes, estimate.shape, strict=True):
            if (axis, size) == ("drop", 1):  # a link that is fixed while others vary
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
    power, noise, weight, streams = DIRECTION_KEYS[name]
    if unknown := [axis for axis in DIRECTION_AXES[name] if axis not in sizes]:
        raise InputError(
            f"There are {name} users, but no link gives the size of {unknown[0]}. "
            f"Add {OWN_LINK[name]}, or both of that direction's IRS links."
        )
    if missing := [x for x in (power, noise, streams) if not arrays.keys() & {x, f"{x}_dbm"}]:
        raise InputError(
            f"There are {name} users, but no {' or '.join(missing)}. "
            f"Add {'each' if missing[1:] else 'it'} as a number, in the file or in a mapping."
        )
    fields: dict[str, Any] = {}
    for key in (power, noise, weight):
        users = () if key.endswith("_bs") else (sizes[f"{name}_user"],)
        full = (sizes["drop"], *users)
        values = _linear(key, arrays, "of 0 or more" if key == weight else "above 0")
        if values.shape == (sizes["drop"], 1) == (*users, 1) and values.size > 1:
            raise InputError(
                f"{key} has shape {values.shape}, which fits the drops as well as the users. "
                f"Give a row with a value for each user, or shape {full}."
            )
        fields[key] = np.broadcast_to(fitted(key, values, (), users, full), full)
    counts = np.unique(real_values(streams, arrays[streams], None))
    fields[streams] = as_count(streams, counts.item() if counts.size == 1 else counts.tolist())
    check_streams(name, fields[streams], sizes)
    return fields


def _linear(key: str, arrays: Mapping[str, Any], least: str) -> np.ndarray:
    """The key's values, in watts if they are given in dBm."""
    if f"{key}_dbm" not in arrays:
        return real_values(key, arrays.get(key, 1), least)
    if key in arrays:
        raise InputError(f"{key} and {key}_dbm are both given. Keep one.")
    dbm = real_values(f"{key}_dbm", arrays[f"{key}_dbm"], None)
    if np.abs(dbm).max() > 250:
        raise InputError(f"{key}_dbm holds {dbm.flat[np.abs(dbm).argmax()]}. Give -250 to 250 dBm.")
    return np.asarray(watts(dbm))
