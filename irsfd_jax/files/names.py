"""Which variables of which files an entry means, and which others were probably meant."""

import difflib
import glob
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from irsfd_jax.errors import InputError
from irsfd_jax.files.contents import ATTRIBUTE_MARK, Contents, Stored
from irsfd_jax.files.readers import read_contents

# The suffixes of a variable's real and imaginary parts.
_SPELLINGS = (("_re", "_im"), ("_real", "_imag"), (".re", ".im"), (".real", ".imag"), ("", ""))
_PAIRED_WORDS = {
    "real": ("imag", "imaginary", "im", "img"),
    "re": ("im", "imag"),
    "r": ("i",),
    "i": ("q",),
    **dict.fromkeys(("abs", "mag", "magnitude", "amp", "amplitude"), ("phase", "angle", "arg")),
}
_PART_WORDS = {"re", "im", "real", "imag", "imaginary"}
_SYNONYMS = {
    **dict.fromkeys(("ris", "lis", "surface"), "irs"),
    **dict.fromkeys(("ap", "gnb", "enb"), "bs"),
    **dict.fromkeys(("ue", "ues", "users", "ut"), "user"),
    **dict.fromkeys(("err", "errors", "nmse", "mse"), "error"),
    **dict.fromkeys(("cascade", "cascades", "casc"), "cascaded"),
    **{"2": "to", "variance": "var", "sigma": "var", "frac": "fraction", "weights": "weight"},
    **{"downlink": "dl", "uplink": "ul", "pwr": "power"},
}
_LEAST_LIKENESS = 0.85
_MOST_COMPARED = 2000


class Piece(NamedTuple):
    """A variable, and the one that holds its imaginary part."""

    contents: Contents
    name: str
    imag: str = ""

    @property
    def stored(self) -> list[Stored]:
        return [self.contents.stored(name) for name in (self.name, self.imag) if name]

    @property
    def stacked(self) -> bool:
        variable = self.contents.find(self.name)
        return variable is not None and variable.stacked

    @property
    def trailing_dropped(self) -> bool:
        return self.contents.from_matlab and not self.stacked

    def read(self) -> np.ndarray:
        real = self.contents.numbers(self.name)
        if not self.imag:
            return real
        imag = self.contents.numbers(self.imag)
        if real.shape != imag.shape or np.iscomplexobj(real) or np.iscomplexobj(imag):
            raise InputError(
                f"{self.contents.path}: the parts {self.name} and {self.imag} are {real.shape} "
                f"{real.dtype} and {imag.shape} {imag.dtype}. Give two real arrays of one shape."
            )
        return np.asarray(real + 1j * imag)

    def __str__(self) -> str:
        return f"{self.name} in {self.contents.path}"


class Files:
    """The files of one mapping, each scanned once."""

    def __init__(self, folder: Path, data: Path | None, data_name: Any) -> None:
        """`data`, or else the mapping's `data_name`, is the file for entries that name none."""
        self._folder, self.opened = folder, dict[Path, Contents]()
        paths = [data] if data else self._paths(data_name) if data_name else []
        if paths[1:]:
            raise InputError("file, at the top, names several files. List them in each entry.")
        self.data = self._contents(paths[0]) if paths else None

    def pieces(self, key: str, entry: Mapping[str, Any]) -> list[Piece]:
        """One, unless the entry lists files or variables."""
        files = [self._contents(path) for path in self._paths(entry.get("file") or [])]
        if not (files := files or ([self.data] if self.data else [])):
            wanted = f" for its variable {entry['variable']}" if entry.get("variable") else ""
            raise InputError(f"{key} names no file{wanted}. Add file: to it, or once at the top.")
        names, imags = (_as_list(entry.get(x) or "") for x in ("variable", "imag"))
        count = max(len(files), len(names))
        if {len(files), len(names)} - {1, count} or (any(imags) and len(imags) != len(names)):
            raise InputError(f"{key} has lists of unequal length. Give as many names in each.")
        columns: list[list[Any]] = [x * (count // len(x)) for x in (files, names, imags)]
        return [
            Piece(contents, str(name or _only_variable(contents, key)), str(imag))
            for contents, name, imag in zip(*columns, strict=True)
        ]

    def _contents(self, path: Path) -> Contents:
        if path not in self.opened:
            self.opened[path] = read_contents(path)
        return self.opened[path]

    def _paths(self, names: Any) -> list[Path]:
        return [path for name in _as_list(names) for path in self._matches(str(name).strip())]

    def _matches(self, name: str) -> list[Path]:
        as_given, with_slashes = (Path(x).expanduser() for x in (name, name.replace("\\", "/")))
        if (self._folder / as_given).exists():
            return [self._folder / as_given]
        found = glob.glob(str(with_slashes), root_dir=self._folder) if "*" in name else []
        return [self._folder / x for x in sorted(found, key=_by_number) or [str(with_slashes)]]


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _by_number(name: str) -> list[Any]:
    """So that user2 comes before user10."""
    return [int(x) if at % 2 else x for at, x in enumerate(re.split(r"(\d+)", name))]


def _only_variable(contents: Contents, key: str) -> str:
    if contents.find(key):
        return key
    arrays = [
        name
        for name, variable in contents.listed().items()
        if not isinstance(variable.value, str) and not name.startswith(ATTRIBUTE_MARK)
    ]
    if len(arrays) == 1 and (not contents.find(arrays[0]) or arrays[0] not in contents.names):
        return _only_variable(contents, key)  # it was a large struct or cell, and is open now
    if len(arrays) == 1:
        return arrays[0]
    raise InputError(
        f"{contents.path}: which is {key}? Name it with variable:. {contents.listing()}"
    )


def has_layout_name(name: str, key: str) -> bool:
    return any(f".{name}".endswith(f".{key}{real}") for real, _ in _SPELLINGS)


def entries_by_name(contents: Contents, keys: Iterable[str]) -> dict[str, Any]:
    """Entries for the variables that have these names, at the top or in a struct."""
    names = set(contents.names)
    structs = dict.fromkeys(x.partition(".")[0] + "." for x in contents.names if "." in x)
    entries = {}
    for key in keys:
        found = [
            {"variable": stem + real, "imag": stem + imag} if imag else {"variable": stem}
            for stem in (prefix + key for prefix in ("", *structs))
            for real, imag in _SPELLINGS
            if stem + real in names or stem + imag in names
        ]
        if found[1:]:
            choices = [x for entry in found for x in entry.values() if x in names]
            raise InputError(
                f"{contents.path}: {key} could be {' or '.join(choices)}. Choose in a mapping, as "
                f"in {key}: {{variable: ..., imag: ...}}."
            )
        if found:
            entries[key] = found[0]
    return entries


def near_misses(
    contents: Contents, keys: Collection[str], settled: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Each unread variable that resembles a key which has no value, and that key."""
    unread = [name for name in contents.names if name not in contents.used]
    for name in unread[:_MOST_COMPARED]:
        *outer, last = name.split(".")
        # A struct may hold a part of the name, as in bs_to_dl.error_var.
        spellings = [last, *([f"{outer[-1]}_{last}"] if outer else [])]
        meant = next(filter(None, (_meant(_words(x), keys) for x in spellings)), [])
        if meant and not any(key.removesuffix("_dbm") in settled for key in meant):
            yield name, meant[0]


def other_part(contents: Contents, name: str) -> str | None:
    """The variable that completes a real one: "" if only its name says that there is one."""
    words = _split(name)
    others = [x for x in contents.names if x not in contents.used][:_MOST_COMPARED]
    stem = name.lower()
    for other in others:
        theirs = _split(other)
        differing = [pair for pair in zip(words, theirs, strict=False) if pair[0] != pair[1]]
        swapped = len(words) == len(theirs) and len(differing) == 1 and _are_paired(*differing[0])
        added = any(
            [x for x in theirs if x != y] == words for y in ("im", "imag", "i", "imaginary")
        )
        joined = any(  # with no separator, as in Hr and Hi
            stem.endswith(word) and other.lower() == stem.removesuffix(word) + partner
            for word in ("r", "re", "real", "")
            for partner in _PAIRED_WORDS.get(word, ("im", "imag"))
        )
        if swapped or (added and len(theirs) > len(words)) or joined:
            return other
    return "" if _PART_WORDS.intersection(words) else None


def _are_paired(first: str, second: str) -> bool:
    return second in _PAIRED_WORDS.get(first, ()) or first in _PAIRED_WORDS.get(second, ())


def _split(name: str) -> list[str]:
    return [x.lower() for x in re.findall(r"[A-Z]{2,}(?![a-z])|[A-Z]?[a-z]+|[A-Z]|\d+", name)]


def _words(name: str) -> list[str]:
    words = _split(re.sub("(?i)dbm", "dbm", name))
    return [_SYNONYMS.get(word, word) for word in words if word not in _PART_WORDS]


def _meant(words: list[str], keys: Collection[str]) -> list[str]:
    """The keys that these words could stand for, the likeliest first."""
    words = sorted(words, key=lambda x: x == "cascaded") if "error" not in words else words
    readings = [[user if x == "user" else x for x in words] for user in ("dl", "ul")]
    if words[:1] == ["user"] or words[:2] == ["h", "user"]:
        readings.reverse()
    for reading in readings:
        named = [x for x in reading if x not in ("to", "h", "hat", "est", "channel")]
        for key in keys:
            own = [x for x in key.split("_") if x != "to"]
            # Only in a link's name does the order of the words carry meaning.
            same = "_to_" not in key and sorted(named) == sorted(own)
            if same or "".join(named) == "".join(own) or "".join(reading) == key.replace("_", ""):
                return [key]
    text = "_".join(readings[0])
    if "error" in words or "var" in words or "cov" in words:
        links = [key for key in keys if "_to_" in key and "error" not in key and key in text]
        if links:
            link = max(links, key=len)
            errors = [key for key in keys if key.startswith(f"{link}_error")]
            if text == f"{link}_error":
                return [f"{link}_error_var"]
            return difflib.get_close_matches(text, errors, n=1, cutoff=0)
    if text in ("weight", "error", "error_var"):
        return [key for key in keys if key.startswith(text.partition("_")[0])]
    close = difflib.get_close_matches(text, keys, n=1, cutoff=_LEAST_LIKENESS)
    return close or [key for key in keys if "_to_" in key and text.endswith(key)]
