"""A `Problem` from named arrays, with every shape and value checked."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from irsfd_jax.channels.limits import check_streams
from irsfd_jax.errors import InputError, as_count
from irsfd_jax.model.problem import DIRECTION_AXES, DIRECTION_KEYS, LINK_AXES, Link, Problem

_OWN_LINK = {"ul": "ul_to_bs", "dl": "bs_to_dl"}
_COVARIANCE_TOLERANCE = 1e-5  # room for matrices that were stored in single precision


def problem_from_arrays(arrays: Mapping[str, Any]) -> Problem:
    """Read the keys of docs/files.md from `arrays`, and ignore the others."""
    estimates = {name: _numbers(name, arrays[name]) for name in LINK_AXES if name in arrays}
    sizes = _sizes(estimates)
    directions = [name for name in DIRECTION_AXES if f"{name}_user" in sizes]
    if not directions:
        raise InputError(
            f"There is no link to or from a user, only: {', '.join(arrays) or 'nothing'}. "
            "Name the channels ul_to_bs, bs_to_dl, and so on."
        )
    fields: dict[str, Any] = {
        name: _link(name, estimate, arrays) for name, estimate in estimates.items()
    }
    for direction in directions:
        fields |= _direction(direction, arrays, sizes)
        own = _OWN_LINK[direction]
        if own not in fields:
            fields[own] = _link(
                own, np.zeros([sizes[x] for x in ("drop", *LINK_AXES[own])]), arrays
            )
    problem: Problem = jax.device_put(Problem(**fields).only(*directions))
    return problem


def _numbers(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iufc" or not array.size:
        kind = "no values" if not array.size else f"values of type {array.dtype}"
        raise InputError(f"{name} holds {kind}. Give an array of numbers, or leave it out.")
    if not np.isfinite(array).all():
        where = tuple(int(index) for index in np.argwhere(~np.isfinite(array))[0])
        raise InputError(
            f"{name} holds {array[where]}{f' at index {where}' if where else ''}. "
            "Replace it with a finite number, or remove that drop."
        )
    return array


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
            expected, other = first_seen.setdefault(axis, (size, name))
            if size != expected:
                raise InputError(
                    f"{name} has shape {estimate.shape}, so {axis}={size}, but {other} has "
                    f"{axis}={expected}. Order the axes of {name} as ({', '.join(axes)})."
                )
    return {axis: size for axis, (size, _) in first_seen.items()}


def _link(name: str, estimate: np.ndarray, arrays: Mapping[str, Any]) -> Link:
    *each, rx, tx = estimate.shape
    variance: Any = None
    sides: list[Any] = [
        _covariance(key, arrays[key], tuple(each), size) if key in arrays else None
        for key, size in ((f"{name}_error_tx", tx), (f"{name}_error_rx", rx))
    ]
    if (key := f"{name}_error_var") in arrays:
        variance = _real(key, arrays[key], tuple(each), shared=())
    elif any(side is not None for side in sides):
        variance = np.ones(each)
    return Link(estimate.astype(complex), variance, *sides)  # type: ignore[arg-type]


def _spread(
    name: str, array: np.ndarray, full: tuple[int, ...], shared: tuple[int, ...]
) -> np.ndarray:
    """`array` at its full shape, from that shape, from the shared one, or from a scalar."""
    if array.size == 1 and len(shared) < 2:
        array = array.reshape(())
    elif array.shape not in (full, shared):
        raise InputError(
            f"{name} has shape {array.shape}. Give {f'shape {shared}' if shared else 'a scalar'} "
            f"for all drops, or shape {full} for each."
        )
    return np.broadcast_to(array, full)


def _real(
    name: str, value: Any, full: tuple[int, ...], shared: tuple[int, ...], positive: bool = False
) -> np.ndarray:
    array = _numbers(name, value)
    wrong = (array.imag != 0) | (array.real <= 0 if positive else array.real < 0)
    if wrong.any():
        raise InputError(
            f"{name} holds {array[wrong].flat[0]}. Give real values "
            f"{'above 0' if positive else 'of 0 or more'}, linear and not in dB."
        )
    return _spread(name, array.real.astype(float), full, shared)


def _covariance(name: str, value: Any, each: tuple[int, ...], size: int) -> np.ndarray:
    given = _numbers(name, value).astype(complex)
    full, shared = (*each, size, size), (size, size)
    _spread(name, given, full, shared)
    matrix = (given + given.conj().swapaxes(-1, -2)) / 2
    slack = _COVARIANCE_TOLERANCE * np.linalg.norm(given, axis=(-2, -1))
    if (np.abs(given - matrix).max(axis=(-2, -1)) > slack).any():
        raise InputError(f"{name} is not Hermitian. Give a covariance, which equals its own Xᴴ.")
    if ((least := np.linalg.eigvalsh(matrix)[..., 0]) < -slack).any():
        raise InputError(
            f"{name} is not positive semidefinite: it has the eigenvalue {least.min():.3g}. "
            "Give a covariance, such as A Aᴴ."
        )
    return np.broadcast_to(matrix, full)


def _direction(name: str, arrays: Mapping[str, Any], sizes: Mapping[str, int]) -> dict[str, Any]:
    """A direction's power, noise, weights and streams."""
    power, noise, weight, streams = DIRECTION_KEYS[name]
    if unknown := [axis for axis in DIRECTION_AXES[name] if axis not in sizes]:
        raise InputError(
            f"There are {name} users, but no link gives the size of {unknown[0]}. "
            f"Add {_OWN_LINK[name]}, or both of that direction's IRS links."
        )
    if missing := [key for key in (power, noise, streams) if key not in arrays]:
        raise InputError(
            f"There are {name} users, but no {' or '.join(missing)}. "
            f"Add {'each' if missing[1:] else 'it'} as a scalar."
        )
    fields: dict[str, Any] = {}
    for key in (power, noise, weight):
        users = () if key.endswith("_bs") else (sizes[f"{name}_user"],)
        fields[key] = _real(key, arrays.get(key, 1), (sizes["drop"], *users), users, key != weight)
    count = _numbers(streams, arrays[streams])
    fields[streams] = as_count(streams, count.item() if count.size == 1 else count.tolist())
    check_streams(name, fields[streams], sizes)
    return fields
