"""Gather a problem's arrays from files, by the layout's names or as a mapping says."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from irsfd_jax.channels.arrays import KEYS, TEXT_KEYS
from irsfd_jax.errors import InputError, check_keys
from irsfd_jax.files.axes import arrange, with_trailing_axes
from irsfd_jax.files.readers import read_contents
from irsfd_jax.files.text import invalid_yaml, read_text
from irsfd_jax.files.variables import Contents
from irsfd_jax.model.problem import LINK_AXES

_ENTRY_KEYS = ("file", "variable", "imag", "axes", "select", "conjugate")
# The suffixes of a variable's real and imaginary parts.
_SPELLINGS = (("_re", "_im"), ("_real", "_imag"), (".re", ".im"), (".real", ".imag"), ("", ""))


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise yaml.YAMLError(f"{twice[0]} is given twice")
        return super().construct_mapping(node, deep)


def read_mapping(path: Path) -> Any:
    try:
        return yaml.load(read_text(path), _Loader)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    except yaml.YAMLError as error:
        raise invalid_yaml(path, error) from None


class Gathered:
    """The arrays under the layout's keys, and where each came from."""

    def __init__(self, data: Path | None, mapping: Any, folder: Path) -> None:
        """`data` is the file for entries that name none. Others are found from `folder`."""
        if not isinstance(mapping, Mapping):
            raise InputError("The mapping has no keys. Give a line for each link, as key: value.")
        check_keys("", mapping, ["file", *KEYS])
        self._read, self._folder = cache(read_contents), folder
        self.data = data or (self._locate(mapping["file"]) if mapping.get("file") else None)
        self.arrays: dict[str, Any] = {}
        self.origins: dict[str, str] = {}
        mapped = {key.removesuffix("_dbm") for key in mapping}  # either spelling replaces both
        left = [key for key in KEYS if key.removesuffix("_dbm") not in {*mapped, *TEXT_KEYS}]
        entries = _by_layout_names(self._read(self.data), left) if self.data else {}
        for key, entry in {**entries, **mapping}.items():
            if key != "file" and entry is not None:
                self._add(key, entry)

    def listing(self) -> str:
        return self._read(self.data).listing() if self.data else ""

    def _add(self, key: str, entry: Any) -> None:
        value = _literal(entry) if key not in LINK_AXES else None
        if value is not None or key in TEXT_KEYS:
            self.arrays[key], self.origins[key] = entry if value is None else value, "the mapping"
            return
        entry = {"variable": entry} if isinstance(entry, str) else entry
        check_keys(key, entry, _ENTRY_KEYS if key in LINK_AXES else _ENTRY_KEYS[:3])
        path = self._locate(entry["file"]) if entry.get("file") else self.data
        if path is None:
            raise InputError(f"{key} names no file. Add file: to it, or once at the top.")
        contents = self._read(path)
        name = str(entry.get("variable") or _only_variable(contents, key))
        array = contents.numbers(name)
        imag = contents.numbers(str(entry["imag"])) if entry.get("imag") else None
        self.origins[key] = f"{name} in {path}"
        try:
            if imag is not None:
                array = _joined(array, imag)
            if key in LINK_AXES:
                array = _as_link(key, array, entry, contents, name)
        except InputError as error:
            raise InputError(f"{path}: {name}, read as {key}: {error}") from None
        if array.size or not contents.from_matlab:  # MATLAB's [] stands for "absent"
            self.arrays[key] = array

    def _locate(self, name: Any) -> Path:
        path = self._folder / Path(str(name)).expanduser()
        return (
            path
            if path.exists()
            else self._folder / Path(str(name).replace("\\", "/")).expanduser()
        )


def _literal(entry: Any) -> np.ndarray | None:
    """The entry's numbers, if it is any. YAML reads 1e-3 as text."""
    try:
        return None if isinstance(entry, bool) else np.asarray(entry, float)
    except (TypeError, ValueError):
        return None


def _by_layout_names(contents: Contents, keys: list[str]) -> dict[str, Any]:
    """Entries for the variables that have these names, at the top or in a struct."""
    structs = dict.fromkeys(x.partition(".")[0] + "." for x in contents.listed if "." in x)
    entries = {}
    for key in keys:
        found = [
            {"variable": stem + real, "imag": imag and stem + imag}
            for stem in (prefix + key for prefix in ("", *structs))
            for real, imag in _SPELLINGS
            if contents.variables.keys() & {stem + real, stem + imag}
        ]
        if found[1:]:
            names = [x for entry in found for x in entry.values() if x in contents.variables]
            raise InputError(
                f"{contents.path}: {key} could be {' or '.join(names)}. Choose in a mapping, as in "
                f"{key}: {{variable: ..., imag: ...}}."
            )
        if found:
            entries[key] = found[0]
    return entries


def _only_variable(contents: Contents, key: str) -> str:
    arrays = [name for name, x in contents.listed.items() if not isinstance(x.value, str)]
    if key in contents.variables or len(arrays) == 1:
        return key if key in contents.variables else arrays[0]
    raise InputError(
        f"{contents.path}: which is {key}? Name it with variable:. {contents.listing()}"
    )


def _joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    if real.shape != imag.shape or np.iscomplexobj(real) or np.iscomplexobj(imag):
        raise InputError(
            f"its parts are {real.shape} {real.dtype} and {imag.shape} {imag.dtype}. "
            "Give two real arrays of one shape."
        )
    return real + 1j * imag


def _as_link(
    key: str, array: np.ndarray, entry: Mapping[str, Any], contents: Contents, name: str
) -> np.ndarray:
    wanted, axes, select = ("drop", *LINK_AXES[key]), entry.get("axes"), entry.get("select") or {}
    conjugate = entry.get("conjugate", False)
    stacked = contents.variables[name].stacked
    # Only the layout's own name promises the layout's order of axes.
    in_layout = not stacked and any(f".{name}".endswith(f".{key}{x}") for x, _ in _SPELLINGS)
    if not isinstance(conjugate, bool):
        raise InputError(f"conjugate is {conjugate}. Give true or false.")
    if not isinstance(select, Mapping):
        raise InputError(f"select is {select}. Give an axis and an entry, as in {{cell: 1}}.")
    if axes is not None or select:
        names = axes if isinstance(axes, list | tuple) else str(axes).replace(",", " ").split()
        array = arrange(array, names, wanted, select, contents.from_matlab and not stacked)
    elif in_layout and (contents.from_matlab or array.ndim == len(wanted)):
        array = with_trailing_axes(array, len(wanted))
    else:
        raise InputError(
            f"the order of its axes {array.shape} is not known. Name them in a mapping, as in "
            f"{key}: {{axes: [...]}}, from: {', '.join(wanted)}."
        )
    return array.conj() if conjugate else array
