"""Checks on one array that a user gives. Each error names it, and the remedy."""

from typing import Any

import numpy as np

from irsfd_jax.errors import InputError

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
