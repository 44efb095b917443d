"""The factors by which a mapping multiplies a link."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from irsfd_jax.channels.values import checked_numbers, real_values
from irsfd_jax.errors import InputError

SCALE_KEYS = ("scale", "gain", "gain_db", "loss_db")
_MOST_DB = 300


def scale_key_for(key: str, unit: str) -> str:
    """In dB, an amplitude and a power are the same number."""
    if unit.lower() not in ("", "db"):
        raise InputError(f"{key} cannot be in {unit}. Give a plain number, or dB.")
    return "gain_db" if unit and not key.endswith("_db") else key


def amplitudes(key: str, values: np.ndarray) -> np.ndarray:
    if key == "scale" and np.iscomplexobj(values):
        return checked_numbers(key, values)
    values = real_values(key, values, None)
    if key.endswith("_db"):
        if np.abs(values).max() > _MOST_DB:
            raise InputError(f"{key} reaches {np.abs(values).max():g} dB. Give at most {_MOST_DB}.")
        return np.asarray(10 ** (values / (20 if key == "gain_db" else -20)))
    if values.min() < 0:
        raise InputError(f"{key} holds {values.min():g}. It is linear: for dB, name it gain_db.")
    return values if key == "scale" else np.sqrt(values)


def over_drops_and_users(
    key: str, values: np.ndarray, axes: Sequence[str], shape: Sequence[int]
) -> np.ndarray:
    """A factor whose axes are not named, with the link's axes, if it fits them in one way."""
    values = values.squeeze()
    free = [at for at, axis in enumerate(axes) if axis == "drop" or axis.endswith("_user")]
    fits = [
        places
        for places in permutations(free, values.ndim)
        if tuple(shape[at] for at in places) == values.shape
    ]
    if len(fits) != 1:
        sizes = ", ".join(f"{axes[at]}={shape[at]}" for at in free)
        raise InputError(
            f"{key} has shape {values.shape}, which fits the link's {sizes} in "
            f"{'more than one' if fits else 'no'} way. Name its axes, as in "
            f"{key}: {{variable: ..., axes: [...]}}."
        )
    (places,) = fits
    full = [size if at in places else 1 for at, size in enumerate(shape)]
    return values.transpose(np.argsort(places).tolist()).reshape(full)
