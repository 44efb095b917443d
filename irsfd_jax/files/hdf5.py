"""The names and shapes in an HDF5 file, which may be NetCDF 4, MATLAB v7.3 or Octave's."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from irsfd_jax.files.hdf5_values import open_hdf5, value_type, values_of
from irsfd_jax.files.variables import ATTRIBUTE_MARK, Cell, Closed, Stored, shape_text
from irsfd_jax.files.versions import VERSION_KEY

_OCTAVES_MARK = "OCTAVE_NEW_FORMAT"
_BYTES_A_MEMBER = 4096  # what listing one costs, in the measure of `Closed`


def scan_hdf5(path: Path) -> dict[str, Any]:
    with open_hdf5(path) as file:
        return _members(file) | _attributes(file)


def _attributes(file: h5py.File) -> dict[str, Any]:
    numbers = {}
    for name in file.attrs:
        try:
            is_number = file.attrs.get_id(name).dtype.kind in "iufc"
            if (is_number and not name.startswith("_")) or name == VERSION_KEY:
                numbers[ATTRIBUTE_MARK + name] = np.asarray(file.attrs[name])
        except (OSError, TypeError):  # a type that NumPy lacks
            continue
    return numbers


def _members(group: h5py.Group) -> dict[str, Any]:
    return {name: _member(group, name) for name in group if not name.startswith("#")}


def _member(group: h5py.Group, name: str | h5py.Reference) -> Any:
    try:
        link = group.get(name, getlink=True) if isinstance(name, str) else h5py.HardLink()
        if isinstance(link, h5py.ExternalLink):
            return f"a link to data outside the file, in {link.filename}"
        if isinstance(link, h5py.SoftLink) and not isinstance(group.get(name), h5py.Dataset):
            return "a link to a group, or to nothing"
        return _scanned(group[name])
    except Exception as error:  # it matters only if this member is used
        return f"data that cannot be read ({' '.join(str(error).split())})"


def _scanned(node: Any) -> Any:
    matlab_class = node.attrs.get("MATLAB_class", b"")
    matlab_class = matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        dtype = value_type(node["data"]) if "data" in node else np.dtype(float)
        return Stored(shape, dtype, _later(node, lambda group: _dense(group, shape)))
    if _OCTAVES_MARK in node.attrs:
        return _from_octave(node)
    if isinstance(node, h5py.Group):
        cost = _BYTES_A_MEMBER * (len(node) + 1)
        return Closed(f"a group of {len(node)}", tuple(node), cost, _later(node, _members))
    if matlab_class == "char":
        return "text"
    if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
        return np.empty((0, 0)) if "MATLAB_empty" in node.attrs else "a MATLAB object"
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return "no array"
    if h5py.check_ref_dtype(node.dtype):  # a cell, or one field of a struct array
        return _cell(node, "{}" if matlab_class else "()")
    if matlab_class:  # MATLAB stores the axes in reverse
        return _reversed(node)
    return Stored(node.shape + node.dtype.shape, value_type(node), _later(node, values_of))


def is_from_octave(path: Path) -> bool:
    with suppress(Exception), open_hdf5(path) as file:  # the scan reports a damaged file
        return _OCTAVES_MARK in file[next(iter(file))].attrs
    return False


def _from_octave(variable: h5py.Group) -> Any:
    """Each variable is a group of its type and its value, whose axes are in reverse."""
    kind, value = variable["type"][()].decode(), variable["value"]
    if kind.endswith("struct"):
        cost = _BYTES_A_MEMBER * (len(value) + 1)
        return Closed(f"a struct of {len(value)}", tuple(value), cost, _later(value, _members))
    if "OCTAVE_EMPTY_MATRIX" in {*variable.attrs, *value.attrs}:  # its value is its shape
        return np.empty((0, 0))
    if kind.endswith("range"):
        first, _, step = value[()]
        shape = 1, int(value.attrs["OCTAVE_RANGE_NELEM"])
        return Stored(shape, np.dtype(float), lambda: first + step * np.arange(shape[1])[None])
    if kind == "cell":
        cost = _BYTES_A_MEMBER * len(value)
        return Closed(f"a cell of {len(value) - 1}", (), cost, _later(value, _octaves_cell))
    if not isinstance(value, h5py.Dataset) or kind.endswith("string"):
        return "text" if kind.endswith("string") else f"an Octave {kind}"
    return _reversed(value)


def _octaves_cell(group: h5py.Group) -> Cell:
    names = sorted((name for name in group if name != "dims"), key=lambda name: int(name[1:]))
    places = np.array(names, object).reshape(group["dims"][()]).T
    return Cell.of(places, lambda name: _member(group, name), "{}")


def _reversed(node: h5py.Dataset) -> Stored:
    return Stored(node.shape[::-1], value_type(node), _later(node, lambda x: values_of(x).T))


def _cell(node: h5py.Dataset, brackets: str) -> Closed:
    def items(cell: h5py.Dataset) -> Cell:
        file = cell.file
        return Cell.of(np.asarray(cell[()]).T, lambda each: _member(file, each), brackets)

    first = node.file[node[(0,) * node.ndim]] if node.size else None
    fields = tuple(first) if isinstance(first, h5py.Group) else ()
    description = f"{shape_text(node.shape[::-1])} cell"
    return Closed(description, fields, _BYTES_A_MEMBER * (node.size + 1), _later(node, items))


def _dense(group: h5py.Group, shape: tuple[int, int]) -> np.ndarray:
    if "data" not in group:
        return np.zeros(shape)
    rows, starts = (group[name][()].astype(np.int64).ravel() for name in ("ir", "jc"))
    matrix = scipy.sparse.csc_array((values_of(group["data"]).ravel(), rows, starts), shape)
    matrix.check_format()
    return np.asarray(matrix.toarray())


def _later(node: Any, read: Callable[[Any], Any]) -> Callable[[], Any]:
    """No handle is kept in between, so that the user's program may write the file again."""
    path, reference = Path(node.file.filename), node.ref

    def reopen_and_read() -> Any:
        with open_hdf5(path) as file:
            return read(file[reference])

    return reopen_and_read
