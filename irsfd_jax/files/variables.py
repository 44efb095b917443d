"""A file's contents as flat, named arrays, whatever structs and cells hold them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

ATTRIBUTE_MARK = "@"  # before the name of an HDF5 file's attribute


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
        value = "text" if value.dtype.kind in "SU" else f"values of type {value.dtype}"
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
