"""One entry of a mapping: from its variables to an array with the layout's axes."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsfd_jax.checks import as_count, check_keys
from irsfd_jax.errors import InputError
from irsfd_jax.files import axes as ax
from irsfd_jax.files.contents import shape_text
from irsfd_jax.files.keys import CHANNEL_AXES, KEYS, MAY_BE_A_BAND, axes_of
from irsfd_jax.files.literals import looks_like_number, not_a_number, quantity
from irsfd_jax.files.names import Files, Piece, has_layout_name, other_part
from irsfd_jax.files.values import checked_numbers, checked_values
from irsfd_jax.limits import MOST_SUBCARRIERS, check_memory
from irsfd_jax.model.layout import LINK_AXES, NODE_AXIS, SUBCARRIER, Shape

_VARIABLE_KEYS = ("file", "variable", "imag")
_AXIS_KEYS = ("axes", "select", "join")
# For each value: in double precision, on the device, and the copies made on the way.
_BYTES_PLAIN, _BYTES_SCALED, _BYTES_FACTORED = 32, 48, 96

SCALE_KEYS = ("scale", "gain", "gain_db", "loss_db")
_MOST_DB = 300


class Entry:
    """It finds its variables at once, and reads them when asked."""

    def __init__(self, key: str, options: Any, files: Files, is_wideband: bool) -> None:
        self.key, self._files, self.axes = key, files, axes_of(key, is_wideband)
        self.options = {"variable": options} if isinstance(options, str) else options
        known = [*_VARIABLE_KEYS, *(_AXIS_KEYS if self.axes else ())]
        if key in CHANNEL_AXES:
            known += ["conjugate", *SCALE_KEYS]
        check_keys(key, self.options, known)
        if looks_like_number(options) and not (files.data and files.data.find(options)):
            raise not_a_number(key, options)
        self.pieces = files.pieces(key, self.options)
        self.stored = [each for piece in self.pieces for each in piece.stored]
        self.guessed, self.grid = False, tuple[int, ...]()
        self.selected: dict[str, int] = {}  # the axes that `select` cuts, and their whole lengths
        self.joined_elements: list[int] = []  # of each variable, if they are joined along that axis
        self.stations: dict[str, int] = {}  # by the axis of the BS's antennas that they share
        self.carrier: int | None = None  # with taps, the subcarrier that is nearest to it
        # The values before any factor is applied: processors round products differently.
        self.given: dict[str, np.ndarray] = {}

    @property
    def origin(self) -> str:
        return f"{self.pieces[0]}{f' to {self.pieces[-1]}' if self.pieces[1:] else ''}"

    @property
    def bytes_needed(self) -> int:
        if self.options.get("select"):
            return sum(each.bytes_to_read for each in self.stored)
        kept = sum(self._bytes_a_value * piece.stored[0].size for piece in self.pieces)
        return kept + sum(each.bytes_to_read // 2 for each in self.stored)

    @property
    def _bytes_a_value(self) -> int:
        if self.key not in LINK_AXES:  # a cascade or a covariance is decomposed
            return _BYTES_FACTORED
        return _BYTES_SCALED if self.options.keys() & {*SCALE_KEYS, "imag"} else _BYTES_PLAIN

    @property
    def has_taps(self) -> bool:
        names = ax.axis_names(self.options.get("axes") or [])
        return any(ax.is_tap(x) and x not in (self.options.get("select") or ()) for x in names)

    def read(self, subcarriers: ArrayLike | None) -> np.ndarray:
        """Taps need the count of `subcarriers`."""
        arrays = [piece.read() for piece in self.pieces]
        as_it_is = not arrays[1:] and (
            not arrays[0].size or not (self.key in CHANNEL_AXES or self.options.keys() & _AXIS_KEYS)
        )
        if as_it_is:
            self.given[self.key] = arrays[0]
            return arrays[0]
        try:
            return self._in_layout(arrays, subcarriers)
        except InputError as error:
            first = self.pieces[0]
            where = f"{first.contents.path}: {first.name}{' and the rest' if arrays[1:] else ''}"
            raise InputError(f"{where}, read as {self.key}: {error}") from None

    def _in_layout(self, arrays: list[np.ndarray], subcarriers: ArrayLike | None) -> np.ndarray:
        if not isinstance(conjugate := self.options.get("conjugate", False), bool):
            raise InputError(f"conjugate is {conjugate}. Give true or false.")
        names = [SUBCARRIER if self.has_taps and ax.is_tap(x) else x for x in self._axis_names()]
        self._extra, self._kept = ax.split_selection(self.options.get("select"), names, self.axes)
        blocks = [self._arranged(*each, names) for each in zip(self.pieces, arrays, strict=True)]
        if self.has_taps:
            self.given |= {f"{self.key} as taps {n}": x for n, x in enumerate(blocks)}
            self.given[self.key] = np.array(repr((self._kept, conjugate)).encode())
            blocks = [self._spectrum(x, subcarriers, conjugate) for x in blocks]
        whole = self._joined(blocks)
        if blocks[1:] and self._joins_stations:
            self._count_joined_stations(blocks)
        for axis in self._kept.keys() & self.stations.keys():
            raise InputError(f"select.{axis} would count over all stations. Select the stations.")
        lengths = dict(zip(self.axes, whole.shape, strict=True))
        array = ax.subset(whole, self.axes, self._kept)
        self.selected = {axis: lengths[axis] for axis in self._kept}
        check_memory(self._bytes_a_value * array.size, "it", "Keep fewer drops with select.")
        if self.has_taps:
            bins = self._kept_of(SUBCARRIER, np.fft.fftfreq(lengths[SUBCARRIER]))
            self.carrier = int(np.abs(bins).argmin())
        else:
            self.given[self.key] = array = array.conj() if conjugate else array
        if blocks[1:] and self._join_axis() == "element":
            each = [block.shape[self.axes.index("element")] for block in blocks]
            origins = self._kept_of("element", np.repeat(range(len(blocks)), each))
            self.joined_elements = [len(list(run)) for _, run in groupby(origins)]
        for key in (key for key in SCALE_KEYS if self.options.get(key) is not None):
            kind, values = self._factor(key, blocks, whole.shape, array.shape)
            self.given[f"{self.key}.{key} as {kind}"] = values
            array = array * _amplitudes(kind, values)
        return array

    def _count_joined_stations(self, blocks: list[np.ndarray]) -> None:
        if len({x.shape for x in blocks}) > 1:
            raise InputError(
                "its stations differ in their antennas. Fill the smaller ones up with zeros."
            )
        axis = self._join_axis()
        self.stations[axis] = len(blocks) * self.stations.get(axis, 1)

    @property
    def _joins_stations(self) -> bool:
        return bool(ax.stations_axis(str(self.options.get("join")), self.axes))

    def _kept_of(self, axis: str, values: np.ndarray) -> np.ndarray:
        return ax.subset(values, [axis], {x: y for x, y in self._kept.items() if x == axis})

    def _spectrum(self, taps: np.ndarray, count: ArrayLike | None, conjugate: bool) -> np.ndarray:
        if count is None:
            raise InputError(
                "it holds taps, and an FFT makes them a band. Give its length as subcarriers."
            )
        count = as_count("subcarriers", np.squeeze(count), 1, MOST_SUBCARRIERS)
        axis = self.axes.index(SUBCARRIER)
        needed = _BYTES_FACTORED * taps.size // taps.shape[axis] * count
        check_memory(needed, "its FFT", "Give fewer subcarriers.")
        return ax.over_frequency(taps.conj() if conjugate else taps, axis, count)

    def _axis_names(self) -> list[str]:
        if (axes := self.options.get("axes")) is not None:
            names = ax.axis_names(axes)
            if "tx_element" in self.axes and names.count("element") == 2 and len(names) <= 3:
                names[len(names) - 1 - names[::-1].index("element")] = "tx_element"
            return names
        if self.axes and all(each.size == 1 for each in self.stored) and self.pieces[1:]:
            return []
        # Only the layout's own name promises the layout's order of axes.
        for piece in self.pieces:
            shape = piece.stored[0].shape
            fits = len(shape) == len(self.axes) or piece.contents.from_matlab
            if piece.stacked or not fits or not has_layout_name(piece.name, self.key):
                may_be_band = len(shape) == len(self.axes) + 1 and SUBCARRIER not in self.axes
                raise InputError(
                    f"the order of its axes {shape} is not known. Name them in a mapping, as in "
                    f"{self.key}: {{axes: [...]}}, from: {', '.join(self.axes)}."
                    + MAY_BE_A_BAND
                    * may_be_band
                )
        return list(self.axes)

    def _join_axis(self) -> str:
        name = str(self.options.get("join") or "user")
        if axis := ax.layout_axis(name, self.axes) or ax.stations_axis(name, self.axes):
            return axis
        raise InputError(
            f"it has no axis {name} for its list to run along. Add join: with one of "
            f"{', '.join(self.axes)}."
        )

    def _arranged(self, piece: Piece, array: np.ndarray, names: list[str]) -> np.ndarray:
        if self.pieces[1:] and array.ndim < len(names):  # the list itself may be a named axis
            axis_of = ax.stations_axis if self._joins_stations else ax.layout_axis
            own = [x for x in names if axis_of(x, self.axes) != self._join_axis()]
            self.guessed |= piece.trailing_dropped and own != names[: len(own)]
            names = own
        arranged = ax.arrange(array, names, self.axes, self._extra, piece.trailing_dropped)
        self.guessed |= arranged.guessed
        self.grid, self.stations = arranged.grid, arranged.stations
        return arranged.array

    def _joined(self, blocks: list[np.ndarray]) -> np.ndarray:
        if not blocks[1:]:
            return blocks[0]
        at = self.axes.index(self._join_axis())
        for piece, block in zip(self.pieces, blocks, strict=True):
            if (np.delete(block.shape, at) != np.delete(blocks[0].shape, at)).any():
                raise InputError(
                    f"{piece} gives the shape {block.shape}, and the first {blocks[0].shape}. "
                    f"Give them the same sizes on all axes but {self.axes[at]}."
                )
        return np.concatenate(blocks, at)

    def _factor(
        self, key: str, blocks: list[np.ndarray], whole: Shape, kept: Shape
    ) -> tuple[str, np.ndarray]:
        """Its kind, and its values with an axis for each of the link's."""
        option = self.options[key]
        if (typed := quantity(key, option)) is not None:
            values = typed.values
            at = self.axes.index(CHANNEL_AXES[self.key][0])
            if values.ndim == 1 and self.axes[at] in NODE_AXIS.values() and len(values) == kept[at]:
                values = ax.with_trailing_axes(values[(None,) * at], len(kept))
            else:
                values = _over_drops_and_users(key, values, self.axes, kept)
            if typed.unit.lower() not in ("", "db"):
                raise InputError(f"{key} cannot be in {typed.unit}. Give a plain number, or dB.")
            # In dB, an amplitude and a power are the same number.
            return "gain_db" if typed.unit and not key.endswith("_db") else key, values
        if not isinstance(option, str | Mapping) or looks_like_number(option):
            raise not_a_number(key, option)
        option = {"variable": option} if isinstance(option, str) else option
        check_keys(key, option, ("file", "variable", "imag", "axes", "select"))
        own = list({id(x.contents): x.contents for x in self.pieces}.values())
        if not option.get("file") and all(x.find(str(option.get("variable"))) for x in own):
            pieces = [Piece(x, str(option["variable"]), option.get("imag") or "") for x in own]
        else:
            pieces = self._files.pieces(key, option)
        if len(pieces) == 1:
            values = self._placed(key, option, pieces[0], whole)
        elif len(pieces) == len(blocks):
            placed = [
                np.broadcast_to(self._placed(key, option, piece, block.shape), block.shape)
                for piece, block in zip(pieces, blocks, strict=True)
            ]
            values = self._joined(placed)
        else:
            raise InputError(f"{key} has {len(pieces)} variables. Give 1 or {len(blocks)}.")
        varying = {x: y for x, y in self._kept.items() if values.shape[self.axes.index(x)] > 1}
        return key, ax.subset(values, self.axes, varying)

    def _placed(
        self, key: str, option: Mapping[str, Any], piece: Piece, shape: Shape
    ) -> np.ndarray:
        if option.get("axes") is None and not option.get("select"):
            return _over_drops_and_users(key, piece.read(), self.axes, shape)
        names = ax.axis_names(option.get("axes") or [])
        extra, kept = ax.split_selection(option.get("select"), names, self.axes)
        extra = {x: y for x, y in self._extra.items() if x in names} | extra
        arranged = ax.arrange(piece.read(), names, self.axes, extra, piece.trailing_dropped)
        values = ax.subset(arranged.array, self.axes, kept)
        for at in (self.axes.index(x) for x, y in arranged.stations.items() if y > 1):
            if values.shape[at] == self.stations.get(self.axes[at]):  # one for all its antennas
                values = values.repeat(shape[at] // values.shape[at], at)
        if any(size not in (1, full) for size, full in zip(values.shape, shape, strict=True)):
            raise InputError(
                f"{key} gives the shape {values.shape}, and the link has {shape} before its "
                f"select. Check the axes of {key}."
            )
        return values


def _amplitudes(key: str, values: np.ndarray) -> np.ndarray:
    if key == "scale" and np.iscomplexobj(values):
        return checked_numbers(key, values)
    values = checked_values(key, values)
    if key.endswith("_db"):
        if np.abs(values).max() > _MOST_DB:
            raise InputError(f"{key} reaches {np.abs(values).max():g} dB. Give at most {_MOST_DB}.")
        return np.asarray(10 ** (values / (20 if key == "gain_db" else -20)))
    if values.min() < 0:
        raise InputError(f"{key} holds {values.min():g}. It is linear: for dB, name it gain_db.")
    return values if key == "scale" else np.sqrt(values)


def _over_drops_and_users(
    key: str, values: np.ndarray, axes: Sequence[str], shape: Sequence[int]
) -> np.ndarray:
    """A factor whose axes are not named, with the link's axes, if it fits them in one way."""
    values = values.squeeze()
    free = [at for at, axis in enumerate(axes) if axis in ("drop", *NODE_AXIS.values())]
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


def on_entries(entries: list[Entry], arrays: Mapping[str, Any]) -> Iterator[str]:
    """What may have been read into `arrays` otherwise than the user meant."""
    entries = [entry for entry in entries if entry.key in arrays]
    links = [entry for entry in entries if entry.key in CHANNEL_AXES]
    for entry in entries:
        yield from _lone_real_part(entry)
        for axis in (x for x in entry.options.get("select") or () if ax.is_tap(str(x))):
            yield (
                f"{entry.key} keeps one {axis}, and loses the power of the others. For the whole "
                "channel, leave that select out, and give subcarriers."
            )
    yield from _guessed_axes(links, arrays)
    yield from _unlike_grids(links)
    yield from _unscaled_errors(links, entries)
    yield from _partial_selections(links, entries, arrays)


def _lone_real_part(entry: Entry) -> Iterator[str]:
    piece, is_real = entry.pieces[0], not np.iscomplexobj(entry.given[entry.key])
    may_lack_it = KEYS[entry.key].is_complex and is_real and "imag" not in entry.options
    if may_lack_it and (other := other_part(piece.contents, piece.name)) is not None:
        hint = f"{other} beside it is not read" if other else "is named like one part of an array"
        yield (
            f"{piece} is read as {entry.key} with no imaginary part, but {hint}. Name that part "
            "with imag: in the mapping, or give imag: null if the values are real."
        )


def _guessed_axes(links: list[Entry], arrays: Mapping[str, Any]) -> Iterator[str]:
    """Unless the links that have all their axes confirm each size."""

    def sizes(entry: Entry) -> list[tuple[str, int]]:
        return list(zip(entry.axes, np.shape(arrays[entry.key]), strict=False))

    certain = {size for entry in links if not entry.guessed for size in sizes(entry)}
    for entry in links:
        if entry.guessed and any(x not in certain and x[1] > 1 for x in sizes(entry)):
            reading = ", ".join(f"{axis}={size}" for axis, size in sizes(entry))
            yield (
                f"{entry.origin} is {shape_text(entry.stored[0].shape)}, so it is a guess "
                f"which axis has length 1. It is read as {reading}. To state it, name just "
                f"the axes that it has, in a mapping: {entry.key}: {{axes: [...]}}."
            )


def _unlike_grids(links: list[Entry]) -> Iterator[str]:
    grids = {x.key: x.grid for x in links if "element" in CHANNEL_AXES[x.key]}
    if len(set(grids.values())) > 1:
        forms = ", ".join(f"{k} has {shape_text(x) if x else 'one'}" for k, x in grids.items())
        yield (
            f"The links differ in their element axes: {forms}. Two are merged with the second "
            "running fastest. State the order with element_slow and element_fast."
        )


def _unscaled_errors(links: list[Entry], entries: list[Entry]) -> Iterator[str]:
    errors = [x.key for x in entries if KEYS[x.key].field.startswith("error")]
    for link in (x for x in links if any(x.options.get(key) is not None for key in SCALE_KEYS)):
        if keys := [key for key in errors if KEYS[key].link == link.key]:
            yield (
                f"{link.key} is scaled, but {keys[0]} is taken as it is. If it belongs to the "
                f"unscaled values, give {link.key}_error_fraction in its place."
            )


def _partial_selections(
    links: list[Entry], entries: list[Entry], arrays: Mapping[str, Any]
) -> Iterator[str]:
    """One drop of a link, or its users in another order, still fits the arrays left whole."""

    def has(entry: Entry, axis: str, length: int) -> bool:
        key, axes, shape = entry.key, entry.axes, np.shape(arrays[entry.key])
        if axis not in axes:
            return False
        return shape[axes.index(axis)] == length if key in CHANNEL_AXES else length in shape

    for link in links:
        for axis, length in link.selected.items():
            whole = [x.key for x in entries if axis not in x.selected and has(x, axis, length)]
            if whole and length > 1:
                yield (
                    f"{axis} is selected in {link.key}, but not in {', '.join(whole)}. Give each "
                    "the same select, unless they are meant to be paired otherwise."
                )
