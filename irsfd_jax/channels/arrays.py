"""Between a `Problem` and the named arrays of docs/files.md."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float

from irsfd_jax.channels.limits import check_sizes, check_streams
from irsfd_jax.channels.values import checked_numbers, covariance, fitted, real_values
from irsfd_jax.errors import InputError, as_choice, as_count, check_keys
from irsfd_jax.model.problem import DIRECTION_AXES, DIRECTION_KEYS, LINK_AXES, Link, Problem

OWN_LINK = {"ul": "ul_to_bs", "dl": "bs_to_dl"}
_ERROR_PARTS = ("error_var", "error_tx", "error_rx")
TEXT_KEYS = ("mean_power",)
KEYS = (
    *LINK_AXES,
    *(key for keys in DIRECTION_KEYS.values() for key in keys),
    *(f"{key}_dbm" for keys in DIRECTION_KEYS.values() for key in keys[:2]),
    *(f"{link}_{part}" for link in LINK_AXES for part in (*_ERROR_PARTS, "error_fraction")),
    "error_fraction",
    *TEXT_KEYS,
)


def make_problem(**arrays: Any) -> Problem:
    """A problem from plain arrays and numbers, under the keys of docs/files.md."""
    check_keys("", arrays, KEYS)
    given = {key: value for key, value in arrays.items() if value is not None}
    problem: Problem = jax.device_put(host_problem(given))
    return problem


def host_problem(arrays: Mapping[str, Any]) -> Problem:
    """A checked problem of NumPy arrays. What the drops share is not copied."""
    estimates = {name: checked_numbers(name, arrays[name]) for name in LINK_AXES if name in arrays}
    sizes = _sizes(estimates)
    directions = [name for name in DIRECTION_AXES if f"{name}_user" in sizes]
    if not directions:
        raise InputError("There is no link to or from a user. Add ul_to_bs, bs_to_dl or the like.")
    fields: dict[str, Any] = {}
    for direction in directions:
        fields |= _direction(direction, arrays, sizes)
        own = OWN_LINK[direction]  # kept even if zero: a scheme with no IRS still has its users
        estimates.setdefault(own, np.zeros([1, *(sizes[axis] for axis in LINK_AXES[own])]))
    for name, estimate in estimates.items():
        fields[name] = _link(name, estimate.astype(complex), arrays, sizes["drop"])
    return Problem(**fields).only(*directions)


def arrays_of(problem: Problem) -> dict[str, Any]:
    """The inverse of `host_problem`. What all drops share loses its drop axis where it may."""
    if not problem.drop_shape:
        problem = jax.tree.map(lambda array: array[None], problem)
    arrays: dict[str, Any] = {}
    for name, link in problem.links.items():
        arrays[name] = np.asarray(link.estimate)
        for part in _ERROR_PARTS:
            if (value := getattr(link, part)) is not None:
                shared_axes = link.estimate.ndim - 2
                arrays[f"{name}_{part}"] = _without_repeats(np.asarray(value), shared_axes)
    for direction in problem.directions:
        *numbers, streams = DIRECTION_KEYS[direction]
        arrays |= {key: _without_repeats(np.asarray(getattr(problem, key)), 1) for key in numbers}
        arrays[streams] = getattr(problem, streams)
    return arrays


def mean_power(estimate: Complex[np.ndarray, "*each rx tx"], over: str) -> Float[np.ndarray, "..."]:
    """The mean of |h|² for each user, over "all_drops" or within "each_drop"."""
    distinct = estimate if estimate.strides[0] else estimate[:1]  # a fixed link is not copied
    power = np.mean(np.abs(distinct) ** 2, axis=(-2, -1))
    return np.broadcast_to(power if over == "each_drop" else power.mean(0), estimate.shape[:-2])


def _without_repeats(array: np.ndarray, axes: int) -> np.ndarray:
    first = array[(0,) * axes]
    return first if (array == first).all() else array


def _sizes(estimates: Mapping[str, np.ndarray]) -> dict[str, int]:
    first_seen: dict[str, tuple[int, str]] = {}
    for name, estimate in estimates.items():
        axes = ("drop", *LINK_AXES[name])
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


def _link(name: str, estimate: np.ndarray, arrays: Mapping[str, Any], drops: int) -> Link:
    own, (rx, tx) = estimate.shape[:-2], estimate.shape[-2:]
    each = (drops, *own[1:])
    parts: dict[str, Any] = {"estimate": np.broadcast_to(estimate, (*each, rx, tx))}
    for part, size in (("error_tx", tx), ("error_rx", rx)):
        if (key := f"{name}_{part}") in arrays:
            shapes = [(*leading, size, size) for leading in ((), own, each)]
            parts[part] = np.broadcast_to(covariance(key, arrays[key], *shapes), shapes[-1])
            parts["error_var"] = np.ones(each)

    variance, fraction = f"{name}_error_var", f"{name}_error_fraction"
    if variance in arrays and fraction in arrays:
        raise InputError(f"{variance} and {fraction} are both given. Keep one.")
    if variance not in arrays and fraction not in arrays and "error_var" not in parts:
        fraction = "error_fraction"  # for the links that have no errors of their own
    if key := next((key for key in (variance, fraction) if key in arrays), ""):
        value = fitted(key, real_values(key, arrays[key], "of 0 or more"), (), own, each)
        if key == fraction:
            over = as_choice(
                "mean_power", arrays.get("mean_power", "all_drops"), ("all_drops", "each_drop")
            )
            value = value * mean_power(estimate, over)
        parts["error_var"] = np.broadcast_to(value, each)
    return Link(**parts)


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
    return np.asarray(10 ** ((dbm - 30) / 10))
