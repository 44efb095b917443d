"""Gather a problem's arrays from files, by the layout's names or as a mapping says."""

from collections.abc import Collection, Iterator, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from irsfd_jax.checks import check_keys, listed
from irsfd_jax.errors import InputError, note
from irsfd_jax.files.axes import keeps_subcarriers
from irsfd_jax.files.contents import ATTRIBUTE_MARK, Contents
from irsfd_jax.files.entries import Entry, on_entries
from irsfd_jax.files.keys import CHANNEL_AXES, KEYS, NEWEST_VERSION, VERSION_KEY, linear_key
from irsfd_jax.files.literals import check_extent, in_layout_units, not_a_number, quantity
from irsfd_jax.files.names import Files, entries_by_name, near_misses
from irsfd_jax.files.surface_checks import elements_of_irss
from irsfd_jax.files.values import with_empty_guards
from irsfd_jax.limits import check_memory
from irsfd_jax.model.hardware import FULLY_CONNECTED
from irsfd_jax.model.layout import FLAG, TEXT

TYPED = "the mapping"  # the origin of a value that stands there itself
_EXAMPLES = {"objective": "max_min", "star": "split", "cascades": "as_given"}
_FIRST_GUARDED_VERSION = 5  # earlier keys have always been read, whatever the version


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
        # The keys that need no hint. Either spelling replaces both.
        self._settled = {linear_key(key) for key in mapping} | {"subcarriers"}
        own = self._files.data
        entries = {**(self._by_name(own) if own else {}), **mapping}
        links = {key: x for key, x in entries.items() if key in CHANNEL_AXES and x is not None}
        is_wideband = any(map(keeps_subcarriers, links.values()))
        if own and not is_wideband and "subcarriers" not in mapping:
            entries |= self._subcarriers_of(own, links)
        is_wideband |= entries.get("subcarriers") is not None
        self._entries = [
            Entry(key, value, self._files, is_wideband)
            for key, value in entries.items()
            if key != "file" and value is not None and not self._add_directly(key, value)
        ]
        self._read_entries()
        if any(entry.has_taps for entry in self._entries):  # select may have kept fewer
            del self.arrays["subcarriers"]
        if is_wideband and "subcarriers" not in self.arrays:
            counts = (x.shape[1] for k, x in self.arrays.items() if k in links and x.ndim > 1)
            self._add("subcarriers", max(counts, default=1), TYPED)
        self.arrays = with_empty_guards(self.arrays)
        self._find_irss()
        self._find_stations()

    def _by_name(self, own: Contents) -> dict[str, Any]:
        """Entries for the file's variables that have the name of a key."""
        version = check_version(own, KEYS, described=bool(self._settled & CHANNEL_AXES.keys()))
        left = [key for key in KEYS if linear_key(key) not in {*self._settled, "mean_power"}]
        named = entries_by_name(own, left)
        self._settled |= {linear_key(key) for key in named}
        for key in [x for x in named if version < KEYS[x].since >= _FIRST_GUARDED_VERSION]:
            del named[key]
            note(
                f"{own.path}: {key} is not read, since it meant nothing in {VERSION_KEY} "
                f"{version:g}. To use it, give {VERSION_KEY} = {KEYS[key].since}."
            )
        return named

    def _subcarriers_of(self, own: Contents, links: Mapping[str, Any]) -> dict[str, Any]:
        """The file's entry, if its links bear it out: narrowband files use the name too."""
        entries = [Entry(key, x, self._files, False) for key, x in links.items()]
        entries = [x for x in entries if x.options.get("axes") is None]
        if not entries or not any(x.rpartition(".")[2] == "subcarriers" for x in own.names):
            return {}
        has_axis = any(len(x.stored[0].shape) > len(x.axes) for x in entries)
        if has_axis or (own.from_matlab and states_subcarriers(own)):
            return entries_by_name(own, ["subcarriers"])
        if own.from_matlab:  # it drops the last axes if their length is 1
            note(
                f"{own.path}: subcarriers is not read, since no link has an axis to spare. If "
                f"they do have subcarriers, give {VERSION_KEY} = {KEYS['subcarriers'].since}."
            )
        return {}

    def _find_irss(self) -> None:
        """Variables that are joined along the elements are most often one for each IRS."""
        joins = {x.key: x.joined_elements for x in self._entries if x.joined_elements[1:]}
        count, stated, group = map(self.arrays.get, ("irs_count", "irs_sizes", "group_size"))
        if count is None:  # many files have an irs_size, of their one IRS
            self._settled.add("irs_sizes")
        for sizes in joins.values():
            if stated is None and len(set(sizes)) > 1 and np.all(count == len(sizes)):
                self.given["irs_sizes"] = stated = sizes
                self._add("irs_sizes", sizes, TYPED)
        for key, sizes in joins.items():
            each = elements_of_irss(count, stated, {"element": sum(sizes)})
            ends, cuts = set(accumulate(sizes)), set(accumulate(each))
            joined = f"{key} joins {', '.join(map(str, sizes))} elements"
            if not (ends <= cuts or cuts <= ends):
                raise InputError(
                    f"{joined}, but the IRSs have {', '.join(map(str, each))}. Give irs_count or "
                    "irs_sizes that fit the variables, in every link."
                )
            if group is None or count is not None or stated is not None:
                continue
            if isinstance(group, str) or any(np.any(end % np.maximum(group, 1)) for end in ends):
                note(f"{joined}, and a group spans them. If each is an IRS, give irs_count.")
                return

    def _find_stations(self) -> None:
        """An axis of stations, or a join along them, gives their count."""
        for key, count in ((x.key, y) for x in self._entries for y in x.stations.values()):
            if "bs_count" not in self.arrays:
                self.given["bs_count"] = count
                self._add("bs_count", count, f"from {key}")
            # A stated count may split them further, for a limit on each antenna.
            stated = self.arrays["bs_count"]
            if np.any(
                stated != count
                if self.origins["bs_count"].startswith("from ")
                else np.mod(stated, count)
            ):
                raise InputError(
                    f"{key} has {count} stations, but bs_count is {stated} "
                    f"({self.origins['bs_count']}). Give every link the same stations."
                )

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

    def _add_directly(self, key: str, value: Any) -> bool:
        """Take a word, or a value that stands in the mapping itself, if this is one."""
        values = KEYS[key].values
        if isinstance(value, Mapping):
            return (values == TEXT or key == "group_size") and self._add_word(key, value)
        is_all = key == "group_size" and str(value).lower() == FULLY_CONNECTED
        if values == TEXT or is_all or (values == FLAG and _is_flags(value)):
            self.given[key] = value
        elif key in CHANNEL_AXES:
            return False
        elif (typed := quantity(key, value)) is not None:
            self.given[f"{key} in {typed.unit}" if typed.unit else key] = typed.values
            key, value = in_layout_units(key, typed)
        elif isinstance(value, str):
            return False
        else:
            raise not_a_number(key, value)
        self._add(key, value, TYPED)
        return True

    def _add_word(self, key: str, entry: Mapping[str, Any]) -> bool:
        """Many scripts keep a function, or the values of each iteration, under such a name."""
        check_keys(key, entry, ("file", "variable", "imag"))
        piece, *_ = self._files.pieces(key, entry)
        if (word := piece.contents.text(piece.name)) is not None:
            self.given[key] = word
            self._add(key, word, str(piece))
        elif KEYS[key].values == TEXT:
            note(
                f"{piece} is no text, and is not used. To name the {key} there, save it as in "
                f"{key} = '{_EXAMPLES.get(key, '...')}', with single quotes in MATLAB."
            )
        return word is not None or KEYS[key].values == TEXT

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
        for entry in sorted(self._entries, key=lambda x: x.key != "subcarriers"):
            array = entry.read(self.arrays.get("subcarriers"))
            if array.size or not entry.pieces[0].contents.from_matlab:  # there, [] is "absent"
                self._add(entry.key, array, entry.origin)
                self.given |= entry.given


def _is_flags(value: Any) -> bool:
    return all(_is_flags(x) if isinstance(x, list) else isinstance(x, bool) for x in listed(value))


def states_subcarriers(contents: Contents) -> bool:
    """Whether it states a version that has them."""
    return check_version(contents, KEYS, False, unstated=0) >= KEYS["subcarriers"].since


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
