"""From the axes that a file has to those that the layout has."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from irsfd_jax.checks import as_count
from irsfd_jax.errors import InputError, suggest
from irsfd_jax.model.layout import NODE_AXIS, STATION, SUBCARRIER

PART = "part"  # an axis of length 2: real, imaginary
TAP = "tap"  # an impulse response, in place of the subcarriers
_SLOW, _FAST = "_slow", "_fast"  # two axes that merge into one
_END = r"\s*(\d+|end(?:\s*-\s*\d+)?)\s*"
_SPAN = re.compile(rf"{_END}(?:(?::\s*([1-9]\d*)\s*(?=:))?(?:[-–:]|\.\.){_END})?")
_STACK = re.compile(r"(\w+)(?:=([1-9]\d*))?\*(\w+)(?:=([1-9]\d*))?")


class Arranged(NamedTuple):
    array: np.ndarray
    guessed: bool  # the names could have been laid on the file's axes in another way
    grid: tuple[int, ...]  # the axes that were merged into `element`, in an order not stated
    stations: dict[str, int]  # by the axis of the BS's antennas that they were merged into


def with_trailing_axes(array: np.ndarray, count: int) -> np.ndarray:
    """Restore the trailing axes of length 1 that MATLAB drops."""
    return array.reshape(array.shape + (1,) * (count - array.ndim))


def axis_names(axes: Any) -> list[str]:
    names = axes if isinstance(axes, list | tuple) else str(axes).replace(",", " ").split()
    return [str(name).strip() for name in names]


def layout_axis(name: str, wanted: Sequence[str]) -> str | None:
    return _known(wanted).get(name.lower())


def stations_axis(name: str, wanted: Sequence[str]) -> str | None:
    """The axis of the BS's antennas over which an axis of this name runs."""
    if not (match := re.fullmatch(rf"(?:([rt]x)_)?(?:{STATION}|cell|bs)s?", name.lower())):
        return None
    own = [x for x in ("bs_rx", "bs_tx") if x in wanted and x.endswith(match[1] or "")]
    if own[1:]:
        raise InputError(f"{name} could be either end. Name rx_{STATION} and tx_{STATION}.")
    return own[0] if own else None


def is_tap(name: str) -> bool:
    return name.lower() in (TAP, "taps", "delay")


def keeps_subcarriers(options: Any) -> bool:
    """Whether an entry names that axis or taps, and selects no single one: a narrow band."""
    if not isinstance(options, Mapping) or options.get("axes") is None:
        return False
    select = options["select"] if isinstance(options.get("select"), Mapping) else {}
    names, pattern = axis_names(options["axes"]), rf"(?i)\b{SUBCARRIER}(?:{_SLOW}|{_FAST})?\b"
    return any(is_tap(name) and name not in select for name in names) or any(
        part not in select or not _is_one_entry(select[part])
        for part in re.findall(pattern, " ".join(names))
    )


def _is_one_entry(entries: Any) -> bool:
    if len(each := _each_span(entries)) != 1:
        return False
    span = _SPAN.fullmatch(each[0]) if isinstance(each[0], str) else None
    return not span or span[3] in (None, span[1])


def _each_span(entries: Any) -> list[Any]:
    """One text may hold several, as in 2-27, 39-64 or MATLAB's [2:27 39:64]."""
    if isinstance(entries, str):
        return re.split(r"[,;]|(?<=[\dd])\s+(?=[\de])", entries.strip(" []"))
    is_list = isinstance(entries, list | tuple | range | np.ndarray)
    return [x for each in entries for x in _each_span(each)] if is_list else [entries]


def split_selection(
    select: Any, given: Sequence[str], wanted: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The entry to take of each extra axis, and the entries to keep of the layout's axes."""
    if not isinstance(select := select or {}, Mapping):
        raise InputError(f"select is {select}. Give an axis and an entry, as in {{cell: 1}}.")
    extra, kept, given = {}, {}, _unstacked_names(given)
    for name, entries in select.items():
        axis = layout_axis(str(name), wanted)
        named_again = name in given and any(
            x != name and x not in select and layout_axis(x, wanted) == axis for x in given
        )
        if axis and not named_again:
            kept[axis] = entries
        elif name in given:
            extra[name] = entries
        else:
            raise InputError(f"select names {name}. Select along an axis that is in axes.")
    return extra, kept


def arrange(
    array: np.ndarray,
    given: Sequence[str],
    wanted: Sequence[str],
    extra: Mapping[str, Any],
    trailing_dropped: bool,
) -> Arranged:
    """`array`, whose axes are `given`, with the axes `wanted`. One not given has length 1.

    `extra` takes one entry, counted from 1, of each axis that the layout has no place for.
    """
    names = [x if x in extra else _canonical(x, wanted) for x in _unstacked_names(given)]
    _check_repeats(names, given)
    array, guessed = _with_axis_count(array, given, trailing_dropped)
    array = array.reshape(_unstacked(array.shape, given))
    merged = {x: y for x in _unstacked_names(given) if (y := stations_axis(x, wanted))}
    for name, entry in extra.items():
        axis = names.index(name)
        index, *others = _indices(name, entry, array.shape[axis])
        if others and name in merged:
            array, names[axis] = array.take([index, *others], axis), merged[name] + _SLOW
            continue
        merged.pop(name, None)
        if others:
            raise InputError(
                f"select.{name} has several entries, but the layout has no such axis. Select one, "
                "or call the axis drop to make each a drop."
            )
        array, names = np.moveaxis(array, axis, 0)[index, ...], names[:axis] + names[axis + 1 :]
    if PART in names:
        parts = np.moveaxis(array, names.index(PART), 0)
        if len(parts) != 2 or np.iscomplexobj(parts):
            raise InputError(f"the axis {PART} must hold two real values. Check the order of axes.")
        array, names = np.asarray(parts[0] + 1j * parts[1]), [x for x in names if x != PART]
    groups = [
        [at for ending in (_SLOW, "", _FAST) for at, x in enumerate(names) if x == axis + ending]
        for axis in wanted
    ]
    grid = tuple(size for size, x in zip(array.shape, names, strict=True) if x == "element")
    stations = {axis: array.shape[names.index(axis + _SLOW)] for axis in merged.values()}
    shape = [math.prod(array.shape[at] for at in group) for group in groups]
    array = array.transpose([at for group in groups for at in group]).reshape(shape)
    return Arranged(array, guessed, grid if grid[1:] else (), stations)


def over_frequency(taps: np.ndarray, axis: int, count: int) -> np.ndarray:
    """The DFT of length `count`. Taps past that length wrap around, and are not cut off."""
    taps = np.moveaxis(taps, axis, -1)
    whole = np.pad(taps, [(0, 0)] * (taps.ndim - 1) + [(0, -taps.shape[-1] % count)])
    return np.moveaxis(np.fft.fft(whole.reshape(*taps.shape[:-1], -1, count).sum(-2)), -1, axis)


def subset(array: np.ndarray, wanted: Sequence[str], kept: Mapping[str, Any]) -> np.ndarray:
    for axis, entries in kept.items():
        at = wanted.index(axis)
        array = array[(slice(None),) * at + (_indices(axis, entries, array.shape[at]),)]
    return array


def _indices(axis: str, entries: Any, length: int) -> list[int]:
    """From 0, of a number counted from 1, a span such as 3-8 or 2:2:end, or a list of those."""
    label, indices = f"select.{axis}", list[int]()
    for entry in _each_span(entries):
        span = _SPAN.fullmatch(entry) if isinstance(entry, str) else None
        if isinstance(entry, str) and not span:
            raise InputError(
                f"{label}={entries} is not allowed. Give a whole number from 1 to {length}, a span "
                "such as 2-8 or 1:2:end, or a list of those."
            )
        ends = [_place(x, length) for x in (span[1], span[3] or span[1])] if span else [entry] * 2
        first, last = (as_count(label, end, 1, length) for end in ends)
        if first > last:
            raise InputError(f"{label}={entry} runs backwards. Give {last}-{first}.")
        indices += range(first - 1, last, int(span[2] or 1) if span else 1)
        if len(indices) > length:
            break
    if not indices or len(set(indices)) < len(indices):
        fault = "names an entry twice" if indices else "is empty"
        raise InputError(f"{label} {fault}. Name each entry to keep once.")
    return indices


def _place(text: str, length: int) -> int:
    return length - int(text.partition("-")[2] or 0) if text.startswith("end") else int(text)


def _unstacked_names(given: Sequence[str]) -> list[str]:
    stacks = [_STACK.fullmatch(name.replace(" ", "")) or name for name in given]
    return [each for x in stacks for each in ([x] if isinstance(x, str) else x.group(1, 3))]


def _unstacked(lengths: Sequence[int], given: Sequence[str]) -> list[int]:
    """`user=3*element` is one axis with all elements of user 1, then of user 2, then of user 3."""
    shape = []
    for name, length in zip(given, lengths, strict=True):
        stack = _STACK.fullmatch(name.replace(" ", ""))
        if not stack:
            shape.append(length)
            continue
        slow, fast = (int(x or 0) for x in (stack[2], stack[4]))
        slow, fast = slow or (fast and length // fast), fast or (slow and length // slow)
        if slow * fast != length:
            raise InputError(
                f"its axis {name} has {length} entries. Give one of the two a length that divides "
                f"that, as in {stack[1]}=2*{stack[3]}."
            )
        shape += [slow, fast]
    return shape


def _known(wanted: Sequence[str]) -> dict[str, str]:
    users = [axis for axis in wanted if axis in NODE_AXIS.values()]
    ends = [axis for axis in wanted[1:] if axis not in (*users, SUBCARRIER)]
    aliases = {"rx": ends[0], "tx": ends[-1]} if ends[1:] else {}
    return aliases | ({"user": users[0]} if len(users) == 1 else {}) | {x: x for x in wanted}


def _canonical(name: str, wanted: Sequence[str]) -> str:
    ending = next((each for each in (_SLOW, _FAST) if name.lower().endswith(each)), "")
    if axis := layout_axis(name.lower().removesuffix(ending), wanted):
        return axis + ending
    if axis := stations_axis(name, wanted):
        return axis + _SLOW
    if name.lower() == PART:
        return PART
    remedy = suggest(name, [*_known(wanted), PART])
    if name.lower().endswith("user") and "element" in wanted and len({*wanted} - {SUBCARRIER}) == 3:
        cascade = "bs_to_dl" if "bs_tx" in wanted else "ul_to_bs"
        remedy = f"All users share this hop: give each user's cascade as {cascade}_cascaded."
    if name.lower().startswith(("freq", "sub", "carrier", "tone")) and SUBCARRIER not in wanted:
        remedy = f"To read the whole band, call it {SUBCARRIER}."
    raise InputError(
        f"{name} is no axis of this link. {remedy} To take one entry of an extra axis, add "
        f"select: {{{name}: 1}}."
    )


def _check_repeats(names: Sequence[str], given: Sequence[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1 and name != "element"]:
        raise InputError(
            f"axes {_listed(given)} name one axis twice. Name each once, or merge two as "
            f"{twice[0]}{_SLOW} and {twice[0]}{_FAST}."
        )


def _with_axis_count(
    array: np.ndarray, given: Sequence[str], trailing_dropped: bool
) -> tuple[np.ndarray, bool]:
    if array.ndim == len(given):
        return array, False
    if trailing_dropped and array.ndim < len(given):
        return with_trailing_axes(array, len(given)), True
    if array.squeeze().ndim == len(given):
        return array.squeeze(), False
    if set(array.shape[len(given) :]) == {1}:
        return array.reshape(array.shape[: len(given)]), True
    raise InputError(
        f"it has shape {array.shape}, but axes names {len(given)}: {_listed(given)}. "
        "Give a name for each axis, in the file's order."
    )


def _listed(names: Sequence[str]) -> str:
    return f"[{', '.join(names)}]"
