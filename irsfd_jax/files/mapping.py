"""Gather a problem's arrays from files, by the layout's names or as a mapping says."""

from collections.abc import Collection, Iterator, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from irsfd_jax.checks import check_keys, listed
from irsfd_jax.errors import InputError, note
from irsfd_jax.files.advice import on_entries
from irsfd_jax.files.axes import keeps_subcarriers
from irsfd_jax.files.checks import with_empty_guards
from irsfd_jax.files.contents import ATTRIBUTE_MARK, Contents
from irsfd_jax.files.entries import Entry
from irsfd_jax.files.keys import (
    AS_GIVEN,
    CASCADES,
    CHANNEL_AXES,
    IRS_COUNT,
    KEYS,
    NEWEST_VERSION,
    OBJECTIVE,
    SUBCARRIERS,
    TEXT_KEYS,
    VERSION_KEY,
    linear_key,
    version_of,
)
from irsfd_jax.files.literals import check_extent, in_layout_units, not_a_number, quantity
from irsfd_jax.files.names import Files, entries_by_name, near_misses
from irsfd_jax.files.surface_checks import irs_count_of
from irsfd_jax.limits import check_memory
from irsfd_jax.model.hardware import FULLY_CONNECTED, GROUPS
from irsfd_jax.model.layout import SIDES

# The keys whose values are text, each with an example.
_WORDS = {OBJECTIVE: "max_min", "star": "split", CASCADES: AS_GIVEN, GROUPS: FULLY_CONNECTED}
_FIRST_GUARDED_VERSION = 5  # earlier keys have always been read, whatever the version
_FLAGS = ("cancel_si", "reciprocal", *SIDES.values())


class Gathered:
    """The arrays under the layout's keys, and where each came from."""

    def __init__(self, data: Path | None, mapping: Any, folder: Path) -> None:
        """`data` is the file for entries that name none. Others are found from `folder`."""
        if not isinstance(mapping, Mapping):
            raise InputError("The mapping has no keys. Give a line for each link, as key: value.")
        check_extent(mapping)
        check_keys("", mapping, ["file", *KEYS])
        self.arrays: dict[str, Any] = {}
        self.origins: dict[str, str] = {}
        self.given: dict[str, Any] = {}  # as `arrays`, before any arithmetic
        self._files = Files(folder, data, mapping.get("file"))
        mapped = {linear_key(key) for key in mapping}  # either spelling replaces both
        named = {}
        if own := self._files.data:
            version = check_version(own, KEYS, described=bool(mapped & CHANNEL_AXES.keys()))
            left = [
                key for key in KEYS if linear_key(key) not in {*mapped, *TEXT_KEYS, SUBCARRIERS}
            ]
            named = entries_by_name(own, left)
            for key in [x for x in named if version < version_of([x]) >= _FIRST_GUARDED_VERSION]:
                mapped.add(key)
                del named[key]
                note(
                    f"{own.path}: {key} is not read, since it meant nothing in {VERSION_KEY} "
                    f"{version:g}. To use it, give {VERSION_KEY} = {KEYS[key]}."
                )
        is_wideband = mapping.get(SUBCARRIERS) is not None or any(
            keeps_subcarriers(x) for key, x in mapping.items() if key in CHANNEL_AXES
        )
        if own and not is_wideband and SUBCARRIERS not in mapping:
            named |= self._own_subcarriers(own, {**named, **mapping})
            is_wideband = SUBCARRIERS in named
        self._settled = mapped | {linear_key(key) for key in named} | {SUBCARRIERS}
        self._entries: list[Entry] = []
        for key, value in {**named, **mapping}.items():
            if key in _WORDS and isinstance(value, Mapping) and self._add_word(key, value):
                continue
            if key != "file" and value is not None and not self._add_typed(key, value):
                self._entries.append(Entry(key, value, self._files, is_wideband))
        self._read_entries()
        if any(entry.has_taps for entry in self._entries):  # select may have kept fewer
            del self.arrays[SUBCARRIERS]
        if is_wideband and SUBCARRIERS not in self.arrays:
            counts = (
                x.shape[1] for k, x in self.arrays.items() if k in CHANNEL_AXES and x.ndim > 1
            )
            self._add(SUBCARRIERS, max(counts, default=1), "the mapping")
        self.arrays = with_empty_guards(self.arrays)
        self._check_irs_sizes()

    def _check_irs_sizes(self) -> None:
        """Variables that are joined along the elements are most often one for each IRS."""
        for entry in (x for x in self._entries if x.joined_elements[1:]):
            count = irs_count_of(self.arrays.get(IRS_COUNT, 1), {"element": 0})
            ends = set(accumulate(sizes := entry.joined_elements))
            cuts = {n * sum(sizes) / count for n in range(1, count + 1)}
            joins = f"{entry.key} joins {', '.join(map(str, sizes))} elements"
            if not (ends <= cuts or cuts <= ends):
                raise InputError(
                    f"{joins}, but {IRS_COUNT}={count} needs IRSs of one size. Fill up the smaller "
                    f"ones with zeros. With no groups and no errors, leave {IRS_COUNT} out."
                )
            if GROUPS in self.arrays and IRS_COUNT not in self.arrays:
                size = self.arrays[GROUPS]
                if isinstance(size, str) or any(np.any(end % np.maximum(size, 1)) for end in ends):
                    note(f"{joins}, and a group spans them. If each is an IRS, give {IRS_COUNT}.")
                    return

    def _own_subcarriers(self, own: Contents, entries: Mapping[str, Any]) -> dict[str, Any]:
        """The file's entry, if its links bear it out: narrowband files use the name too."""
        links = [
            Entry(k, x, self._files, False)
            for k, x in entries.items()
            if k in CHANNEL_AXES and x is not None
        ]
        links = [x for x in links if x.options.get("axes") is None]
        if not links or not any(x.rpartition(".")[2] == SUBCARRIERS for x in own.names):
            return {}
        has_axis = any(len(x.stored[0].shape) > len(x.axes) for x in links)
        if has_axis or (own.from_matlab and states_subcarriers(own)):
            return entries_by_name(own, [SUBCARRIERS])
        if own.from_matlab:  # it drops the last axes if their length is 1
            note(
                f"{own.path}: {SUBCARRIERS} is not read, since no link has an axis to spare. If "
                f"they do have subcarriers, give {VERSION_KEY} = {KEYS[SUBCARRIERS]}."
            )
        return {}

    @property
    def carrier(self) -> int | None:
        return next((x.carrier for x in self._entries if x.has_taps), None)

    def listing(self) -> str:
        return self._files.data.listing() if self._files.data else ""

    def advice(self) -> Iterator[str]:
        """What may have been read otherwise than the user meant."""
        for contents in self._files.opened.values():
            for name, key in near_misses(contents, KEYS, self._settled):
                yield (
                    f"{contents.path}: {name} is not read, but looks like {key}. Give it under "
                    f"that key, in the file or a mapping. To leave it out, map {key}: null."
                )
        yield from on_entries(self._entries, self.arrays)

    def _add_typed(self, key: str, value: Any) -> bool:
        """Take a value that stands in the mapping itself, if this is one."""
        is_flags = key in _FLAGS and all(
            isinstance(x, bool) for y in listed(value) for x in listed(y)
        )
        is_all = key == GROUPS and str(value).lower() == FULLY_CONNECTED
        if key in (*TEXT_KEYS, OBJECTIVE, "star", CASCADES) or is_flags or is_all:
            self.given[key] = value
        elif key in CHANNEL_AXES or isinstance(value, Mapping):
            return False
        elif (typed := quantity(key, value)) is not None:
            self.given[f"{key} in {typed.unit}" if typed.unit else key] = typed.values
            key, value = in_layout_units(key, typed)
        elif isinstance(value, str):
            return False
        else:
            raise not_a_number(key, value)
        self._add(key, value, "the mapping")
        return True

    def _add_word(self, key: str, entry: Mapping[str, Any]) -> bool:
        """Many scripts keep a function, or the values of each iteration, under such a name."""
        check_keys(key, entry, ("file", "variable", "imag"))
        piece, *_ = self._files.pieces(key, entry)
        if (word := piece.contents.text(piece.name)) is not None:
            self.given[key] = word
            self._add(key, word, str(piece))
        elif key == GROUPS:
            return False
        else:
            note(
                f"{piece} is no text, and is not used. To name the {key} there, save it as in "
                f"{key} = '{_WORDS[key]}', with single quotes in MATLAB."
            )
        return True

    def _add(self, key: str, value: Any, origin: str) -> None:
        if key in self.arrays:
            raise InputError(f"{linear_key(key)} is given twice. Keep one.")
        self.arrays[key], self.origins[key] = value, origin

    def _read_entries(self) -> None:
        for contents in self._files.opened.values():
            if contents is not self._files.data:
                check_version(contents, KEYS, described=True)
        if self._entries:
            largest = max(self._entries, key=lambda entry: entry.bytes_needed)
            check_memory(
                sum(entry.bytes_needed for entry in self._entries),
                f"Unpacking {largest.origin} ({largest.stored[0]}) and the rest",
            )
        for entry in sorted(self._entries, key=lambda x: x.key != SUBCARRIERS):
            array = entry.read(self.arrays.get(SUBCARRIERS))
            if array.size or not entry.pieces[0].contents.from_matlab:  # there, [] is "absent"
                self._add(entry.key, array, entry.origin)
                self.given |= entry.given


def states_subcarriers(contents: Contents) -> bool:
    """Whether it states a version that has them."""
    return check_version(contents, KEYS, False, unstated=0) >= KEYS[SUBCARRIERS]


def check_version(
    contents: Contents, keys: Collection[str], described: bool, unstated: int = NEWEST_VERSION
) -> float:
    """The version that it states.

    A file that a mapping has `described`, and that has none of `keys`, is not in our layout.
    """
    version: float = unstated
    names = {x: x.rpartition(".")[2].removeprefix(ATTRIBUTE_MARK) for x in contents.names}
    if described and not any(key in keys for key in names.values()):
        return version
    for name in (name for name, key in names.items() if key == VERSION_KEY):
        try:
            version = float(contents.numbers(name).real.item())
        except ValueError:
            note(f"{contents.path}: {name} is not one number, so it is not checked.")
            continue
        if not version <= NEWEST_VERSION:
            raise InputError(
                f"{contents.path} has {VERSION_KEY} {version:g}, and this irsfd-jax reads up to "
                f"{NEWEST_VERSION}. Upgrade irsfd-jax."
            )
    return version
