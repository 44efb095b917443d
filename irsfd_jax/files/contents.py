"""One data file's variables, as flat names whatever structs and cells hold them.

Only those that are asked for are read.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from irsfd_jax.errors import InputError, suggest
from irsfd_jax.limits import check_memory

ATTRIBUTE_MARK = "@"  # before the name of an HDF5 file's attribute

OCTAVE = "Octave HDF5"

_MOST_LISTED = 24
_LONGEST_TEXT = 256
# How much of the structs, groups and cells is opened only to learn the names in them.
_BYTES_TO_SEARCH = 2**22
_BYTES_TO_LIST = 2**26


@dataclass(frozen=True)
class Stored:
    """An array that is read only when it is used."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    mapped: bool = False  # `read` leaves it on the disk

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes_to_read(self) -> int:
        """The readers hold a second copy while they unpack or convert."""
        return 0 if self.mapped else 2 * self.size * self.dtype.itemsize

    def __str__(self) -> str:
        return f"{shape_text(self.shape)} {self.dtype}"


@dataclass(frozen=True)
class Closed:
    """A struct, group or cell that is opened only when it is used."""

    description: str
    fields: tuple[str, ...]
    bytes_to_open: int
    open: Callable[[], Any]

    def __str__(self) -> str:
        return self.description


@dataclass(frozen=True)
class Cell:
    """A MATLAB cell or struct array. `brackets` are those that index it there."""

    items: np.ndarray
    brackets: str = "{}"

    @classmethod
    def of(cls, array: np.ndarray, convert: Callable[[Any], Any], brackets: str) -> "Cell":
        items = np.empty(array.shape, object)
        for index in np.ndindex(array.shape):
            items[index] = convert(array[index])
        return cls(items, brackets)


class Text(str):
    """It stands for "text", and can be read if it is short."""

    read: Callable[[], Any]

    def __new__(cls, characters: int, read: Callable[[], Any]) -> "Text":
        text = super().__new__(cls, "text")
        text.read = read if characters <= _LONGEST_TEXT else lambda: "a long text"
        return text


@dataclass(frozen=True)
class Variable:
    value: Stored | Closed | str  # a string says what it is, if not numbers
    stacked: bool = False  # its first axes run over a cell's items
    listed: bool = True

    def __str__(self) -> str:
        return f"{self.value}{', stacked from cells' if self.stacked else ''}"


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def flatten(name: str, value: Any, opening: bool = False) -> dict[str, Variable]:
    """Name what lies in structs `s.field`, and what lies in cells `c{1}`, counting from 1.

    Items of one shape are also stacked under the cell's own name, its axes first.
    """
    if opening and isinstance(value, Closed):
        value = value.open()
    if isinstance(value, Mapping):
        prefix = f"{name}." if name else ""
        members = (flatten(f"{prefix}{key}", each, opening) for key, each in value.items())
        return {key: variable for member in members for key, variable in member.items()}
    if isinstance(value, Cell):
        return dict(_flatten_cell(name, value))
    if isinstance(value, np.ndarray):
        value = Stored(value.shape, value.dtype, partial(np.asarray, value))
    if isinstance(value, Stored) and value.dtype.kind not in "biufc":
        text = Text(value.size * value.dtype.itemsize // 4, value.read)
        value = text if value.dtype.kind in "SU" else f"values of type {value.dtype}"
    return {name: Variable(value)}


def _flatten_cell(name: str, cell: Cell) -> Iterator[tuple[str, Variable]]:
    shape = tuple(size for size in cell.items.shape if size != 1) or (1,)
    items = [flatten("\0", item, opening=True) for item in cell.items.flat]
    stacked = set()
    for key in items[0] if items else ():
        values: list[Any] = [item[key].value if key in item else "" for item in items]
        if all(isinstance(x, Stored) and x.shape == values[0].shape for x in values):
            stacked.add(key)
            whole = _stacked(values, shape + values[0].shape)
            yield name + key[1:], Variable(whole, stacked=True, listed=items[0][key].listed)
    for index, item in zip(np.ndindex(shape), items, strict=True):
        label = cell.brackets[0] + ",".join(str(each + 1) for each in index) + cell.brackets[1]
        for key, x in item.items():
            yield (
                name + label + key[1:],
                Variable(x.value, x.stacked, x.listed and key not in stacked),
            )


def _stacked(items: list[Stored], shape: tuple[int, ...]) -> Stored:
    dtype = np.result_type(*{item.dtype for item in items})
    return Stored(shape, dtype, lambda: np.stack([x.read() for x in items]).reshape(shape))


@contextmanager
def reading(path: Path, format: str, name: str = "") -> Iterator[None]:
    """Turn whatever a reader raises into one line that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {name} {error}" if name else f"{path} {error}") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. Split its drops over files.") from None
    except Exception as error:  # each library has many ways to say that a file is damaged
        raise InputError(
            f"{path} cannot be read{f' at {name}' if name else ''}: it is a {format} file that is "
            f"truncated, damaged or still being written ({' '.join(str(error).split())}). "
            "Copy or save it again."
        ) from None


@dataclass
class Contents:
    path: Path
    format: str
    _variables: dict[str, Variable]
    used: set[str] = field(default_factory=set)
    _bytes_opened: int = 0

    def __post_init__(self) -> None:
        self._open_small(_BYTES_TO_SEARCH)

    @property
    def from_matlab(self) -> bool:
        """MATLAB drops trailing axes of length 1, and gives every array at least two."""
        return self.format.startswith(("MATLAB", OCTAVE))

    @property
    def names(self) -> list[str]:
        """Those known without opening more. Items that a stack stands for are left out."""
        names = []
        for name, variable in self._variables.items():
            fields = variable.value.fields if isinstance(variable.value, Closed) else ()
            if variable.listed:
                names += [f"{name}.{each}" for each in fields] or [name]
        return names

    def listed(self) -> dict[str, Variable]:
        self._open_small(_BYTES_TO_LIST)
        return {name: variable for name, variable in self._variables.items() if variable.listed}

    def listing(self) -> str:
        entries = [f"{name} ({variable})" for name, variable in self.listed().items()]
        more = f" and {len(entries) - _MOST_LISTED} more" if entries[_MOST_LISTED:] else ""
        return f"It holds {'; '.join(entries[:_MOST_LISTED]) or 'nothing'}{more}."

    def find(self, name: str) -> Variable | None:
        """The variable, with the structs and cells around it opened."""
        for end in range(1, len(name) + 1):
            around = self._variables.get(name[:end]) if name[end : end + 1] in ".{(" else None
            if around and isinstance(around.value, Closed):
                self._open(name[:end], around.value)
        if self.format == OCTAVE and name not in self._variables and ".value" in name:
            return self.find(name.replace(".value", "", 1))  # its path in the HDF5 file
        return self._variables.get(name)

    def stored(self, name: str) -> Stored:
        if (variable := self.find(name)) is None:
            known = list(self.listed())[:_MOST_LISTED]
            raise InputError(f"{self.path} has no variable {name}. {suggest(name, known)}")
        if not isinstance(variable.value, Stored):
            raise InputError(
                f"{self.path}: {name} holds {variable.value}. Save it as an array of numbers."
            )
        self.used.add(name)
        return variable.value

    def numbers(self, name: str) -> np.ndarray:
        stored = self.stored(name)
        with reading(self.path, self.format, name):
            check_memory(stored.bytes_to_read, f"({stored}), unpacked,")
            return stored.read()

    def text(self, name: str) -> str | None:
        """None if the variable holds anything else."""
        variable = self.find(name)
        if variable is None or not isinstance(variable.value, Text):
            return None
        self.used.add(name)
        with reading(self.path, self.format, name):
            parts = np.ravel(variable.value.read())
            if parts.dtype.kind in "iu":  # MATLAB and Octave store the codes
                return "".join(map(chr, parts[parts > 0])).strip()
            return "".join(x.decode() if isinstance(x, bytes) else str(x) for x in parts).strip()

    def _open(self, name: str, closed: Closed) -> None:
        with reading(self.path, self.format, name):
            check_memory(self._bytes_opened + closed.bytes_to_open, f"({closed}), unpacked,")
            members = flatten(name, closed.open())
        self._bytes_opened += closed.bytes_to_open
        entries = list(self._variables.items())
        place = list(self._variables).index(name)
        self._variables = dict([*entries[:place], *members.items(), *entries[place + 1 :]])

    def _open_small(self, allowance: int) -> None:
        """Level by level. The allowance also ends a group that holds itself."""
        tried: set[str] = set()
        while level := {
            name: variable.value
            for name, variable in self._variables.items()
            if isinstance(variable.value, Closed) and name not in tried
        }:
            tried |= level.keys()
            for name, closed in level.items():
                if closed.bytes_to_open <= allowance:
                    allowance -= closed.bytes_to_open
                    with suppress(InputError):  # raised again if it is used
                        self._open(name, closed)
