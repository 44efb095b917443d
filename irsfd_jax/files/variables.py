"""A file's contents as flat, named arrays, whatever structs and cells hold them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from irsfd_jax.errors import InputError, suggest

_MOST_LISTED = 24


@dataclass(frozen=True)
class Cell:
    """A MATLAB cell or struct array. `brackets` are those that index it there."""

    items: np.ndarray
    brackets: str = "{}"


@dataclass(frozen=True)
class Variable:
    value: np.ndarray | str  # a string says what it is, if not numbers
    stacked: bool = False  # its first axes run over a cell's items
    listed: bool = True

    def __str__(self) -> str:
        if isinstance(self.value, str):
            return self.value
        shape = " x ".join(map(str, self.value.shape)) or "scalar"
        return f"{shape} {self.value.dtype}{', stacked from cells' if self.stacked else ''}"


@dataclass(frozen=True)
class Contents:
    path: Path
    format: str
    variables: dict[str, Variable]

    @property
    def from_matlab(self) -> bool:
        """MATLAB drops trailing axes of length 1, and gives every array at least two."""
        return self.format.startswith("MATLAB")

    @property
    def listed(self) -> dict[str, Variable]:
        return {name: variable for name, variable in self.variables.items() if variable.listed}

    def listing(self) -> str:
        entries = [f"{name} ({variable})" for name, variable in self.listed.items()]
        more = f" and {len(entries) - _MOST_LISTED} more" if entries[_MOST_LISTED:] else ""
        return f"It holds {'; '.join(entries[:_MOST_LISTED]) or 'nothing'}{more}."

    def numbers(self, name: str) -> np.ndarray:
        if name not in self.variables:
            known = list(self.listed)[:_MOST_LISTED]
            raise InputError(f"{self.path} has no variable {name}. {suggest(name, known)}")
        value = self.variables[name].value
        if isinstance(value, str):
            raise InputError(f"{self.path}: {name} holds {value}. Save it as an array of numbers.")
        return value


def flatten(name: str, value: Any) -> dict[str, Variable]:
    """Name what lies in structs `s.field`, and what lies in cells `c{1}`, counting from 1.

    Items of one shape are also stacked under the cell's own name, its axes first.
    """
    if isinstance(value, Mapping):
        prefix = f"{name}." if name else ""
        return {k: v for key, x in value.items() for k, v in flatten(f"{prefix}{key}", x).items()}
    if isinstance(value, Cell):
        return dict(_flatten_cell(name, value))
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
        value = "text" if value.dtype.kind in "SU" else f"values of type {value.dtype}"
    return {name: Variable(value)}


def _flatten_cell(name: str, cell: Cell) -> Iterator[tuple[str, Variable]]:
    shape = tuple(size for size in cell.items.shape if size != 1) or (1,)
    items = [flatten("\0", item) for item in cell.items.flat]
    stacked = set()
    for key in items[0] if items else ():
        values: list[Any] = [item[key].value if key in item else "" for item in items]
        if all(isinstance(x, np.ndarray) and x.shape == values[0].shape for x in values):
            stacked.add(key)
            whole = np.stack(values).reshape(shape + values[0].shape)
            yield name + key[1:], Variable(whole, stacked=True, listed=items[0][key].listed)
    for index, item in zip(np.ndindex(shape), items, strict=True):
        label = cell.brackets[0] + ",".join(str(each + 1) for each in index) + cell.brackets[1]
        for key, x in item.items():
            yield (
                name + label + key[1:],
                Variable(x.value, x.stacked, x.listed and key not in stacked),
            )
