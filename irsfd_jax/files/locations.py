"""Which variables of which files an entry of a mapping means."""

import glob
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from irsfd_jax.errors import InputError
from irsfd_jax.files.contents import Contents
from irsfd_jax.files.readers import read_contents
from irsfd_jax.files.variables import ATTRIBUTE_MARK, Stored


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
