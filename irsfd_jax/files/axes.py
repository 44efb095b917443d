"""From the axes that a file has to those that the layout has. Nothing here is guessed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from irsfd_jax.errors import InputError, as_count, suggest

PART = "part"  # an axis of length 2: real, imaginary


def with_trailing_axes(array: np.ndarray, count: int) -> np.ndarray:
    """Restore the trailing axes of length 1 that MATLAB drops."""
    return array.reshape(array.shape + (1,) * (count - array.ndim))


def arrange(
    array: np.ndarray,
    given: Sequence[str],
    wanted: Sequence[str],
    select: Mapping[str, Any],
    trailing_dropped: bool,
) -> np.ndarray:
    """`array`, whose axes are `given`, with the axes `wanted`. One not given has length 1.

    `select` takes one entry, counted from 1, of each axis that the layout has no place for.
    """
    names = [_canonical(str(name), wanted, select) for name in given]
    if len(set(names)) < len(names):
        raise InputError(f"axes {_listed(given)} name one axis twice. Name each once.")
    if stray := [name for name in select if name not in names or name in wanted]:
        raise InputError(f"select names {stray[0]}. Select along an extra axis that is in axes.")
    array = _with_axis_count(array, given, trailing_dropped)
    for name, entry in select.items():
        axis = names.index(name)
        index = as_count(f"select.{name}", entry, 1, array.shape[axis]) - 1
        array, names = array.take(index, axis), names[:axis] + names[axis + 1 :]
    if PART in names:
        parts = np.moveaxis(array, names.index(PART), 0)
        if len(parts) != 2 or np.iscomplexobj(parts):
            raise InputError(f"the axis {PART} must hold two real values. Check the order of axes.")
        array, names = parts[0] + 1j * parts[1], [name for name in names if name != PART]
    names += [name for name in wanted if name not in names]
    return with_trailing_axes(array, len(names)).transpose([names.index(x) for x in wanted])


def _canonical(name: str, wanted: Sequence[str], select: Mapping[str, Any]) -> str:
    users = [axis for axis in wanted if axis.endswith("_user")]
    aliases = {"rx": wanted[-2], "tx": wanted[-1]} | ({"user": users[0]} if len(users) == 1 else {})
    known = aliases | {axis: axis for axis in (*wanted, PART)}
    if name in select:
        return name
    if name.lower() not in known:
        raise InputError(
            f"{name} is no axis of this link. {suggest(name, known)} To take one entry of an "
            f"extra axis, add select: {{{name}: 1}}."
        )
    return known[name.lower()]


def _with_axis_count(array: np.ndarray, given: Sequence[str], trailing_dropped: bool) -> np.ndarray:
    if trailing_dropped:
        array = with_trailing_axes(array, len(given))
    if array.ndim == len(given):
        return array
    if array.squeeze().ndim == len(given):
        return array.squeeze()
    if set(array.shape[len(given) :]) == {1}:
        return array.reshape(array.shape[: len(given)])
    raise InputError(
        f"it has shape {array.shape}, but axes names {len(given)}: {_listed(given)}. "
        "Give a name for each axis, in the file's order."
    )


def _listed(names: Sequence[str]) -> str:
    return f"[{', '.join(map(str, names))}]"
