"""Checks of the values in an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsfd_jax.checks import is_tracer
from irsfd_jax.errors import InputError, counted, note
from irsfd_jax.files.keys import CHANNEL_AXES, KEYS
from irsfd_jax.model.layout import COMPLEX, COVARIANCE, NON_NEGATIVE, POSITIVE, REAL, Values

_ROUND_OFF = 1e-6  # the imaginary part that a product such as hᴴh may leave
_COVARIANCE_TOLERANCE = 1e-5  # room for matrices that were stored in single precision


def checked_numbers(name: str, value: ArrayLike) -> np.ndarray:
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


def checked_values(name: str, value: ArrayLike, values: Values = REAL) -> np.ndarray:
    """A copy in double precision, which is complex only if the `values` may be."""
    array = checked_numbers(name, value)
    if values in (COMPLEX, COVARIANCE):
        return array.astype(complex)
    is_complex = np.abs(array.imag) > _ROUND_OFF * np.abs(array.real)
    if is_complex.any():
        raise InputError(f"{name} holds {array[is_complex].flat[0]}. Give real values.")
    check_range(name, array := np.array(array.real, float), values)
    return array


def check_range(name: str, array: ArrayLike, values: Values) -> None:
    if not values.are_wrong or is_tracer(array):
        return
    if (wrong := values.are_wrong(array := np.asarray(array))).any():
        linear = ", linear and not in dB" if values in (POSITIVE, NON_NEGATIVE) else ""
        in_dbm = f", or name it {name}_dbm" if f"{name}_dbm" in KEYS else ""
        raise InputError(f"{name} holds {array[wrong][0]}. Give {values.words}{linear}{in_dbm}.")


def as_covariance(name: str, given: np.ndarray) -> np.ndarray:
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


def with_empty_guards(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """A subcarrier that is NaN throughout a link has no channel, as one of zeros."""
    found = dict(arrays)
    for key, link in arrays.items() if "subcarriers" in arrays else ():
        is_link = key in CHANNEL_AXES and getattr(link, "ndim", 0) == len(KEYS[key].axes)
        if is_link and link.dtype.kind in "fc":
            guards = np.isnan(link).all(axis=(0, *range(2, link.ndim)), keepdims=True)
            if guards.any() and not guards.all():
                empty = counted(guards.sum(), "subcarrier")
                note(f"{key} is NaN on {empty}. That is read as zero.")
                found[key] = np.where(guards, 0, link)
    return found
