"""One data file's variables. Only those that are asked for are read."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from irsfd_jax.errors import InputError, suggest
from irsfd_jax.files.variables import Closed, Stored, Variable, flatten
from irsfd_jax.host import check_memory

OCTAVE = "Octave HDF5"

_MOST_LISTED = 24
# How much of the structs, groups and cells is opened only to learn the names in them.
_BYTES_TO_SEARCH = 2**22
_BYTES_TO_LIST = 2**26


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

    def _open(self, name: str, closed: Closed) -> None:
        with reading(self.path, self.format, name):
            check_memory(self._bytes_opened + closed.bytes_to_open, f"({closed}), unpacked,")
            members = flatten(name, closed.open())
        self._bytes_opened += closed.bytes_to_open
        entries = list(self._variables.items())
        place = list(self._variables).index(name)
        self._variables = dict([*entries[:place], *members.items(), *entries[place + 1 :]])

    def _open_small(self, budget: int) -> None:
        """Level by level. The budget also ends a group that holds itself."""
        tried: set[str] = set()
        while level := {
            name: variable.value
            for name, variable in self._variables.items()
            if isinstance(variable.value, Closed) and name not in tried
        }:
            tried |= level.keys()
            for name, closed in level.items():
                if closed.bytes_to_open <= budget:
                    budget -= closed.bytes_to_open
                    with suppress(InputError):  # raised again if it is used
                        self._open(name, closed)
