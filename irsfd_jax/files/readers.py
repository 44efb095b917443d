"""Readers for NumPy, MATLAB and HDF5 files. None of them unpickles or runs anything."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from irsfd_jax.errors import InputError
from irsfd_jax.files.variables import Cell, Contents, flatten

_PICKLED = "pickled objects, which are never read"
_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i")}


def read_contents(path: Path) -> Contents:
    """The format is told from the first bytes, not from the name."""
    try:
        with open(path, "rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    name, reader = _reader(path, head)
    try:
        return Contents(path, name, flatten("", reader(path)))
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. Split its drops over files.") from None
    except Exception as error:  # each library has many ways to say that a file is damaged
        raise InputError(
            f"{path} cannot be read: it is a {name} file that is truncated or damaged "
            f"({' '.join(str(error).split())}). Copy or save it again."
        ) from None


def _reader(path: Path, head: bytes) -> tuple[str, Callable[[Path], Any]]:
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a git-lfs pointer, not the data. Run: git lfs pull")
    if head.startswith(b"PK"):
        return "NumPy .npz", _read_npz
    if head.startswith(b"\x93NUMPY"):
        return "NumPy .npy", _read_npy
    if head.startswith(b"MATLAB 7.3"):
        return "MATLAB v7.3", _read_hdf5
    if head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI"):
        return "MATLAB v5", _read_mat
    if h5py.is_hdf5(path):
        return "HDF5", _read_hdf5
    raise InputError(
        f"{path} is {'not a .npz, .npy, .mat or HDF5 file' if head else 'empty'}. Save the arrays "
        "with numpy.savez, or with save(..., '-v7') in MATLAB or Octave."
    )


def _unless_pickled(load: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray | str:
    try:
        return load(*arguments)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return _PICKLED


def _read_npz(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        values = {name: _unless_pickled(archive.get, name) for name in archive.files}
    return {name: "no array" if isinstance(x, bytes) else x for name, x in values.items()}


def _read_npy(path: Path) -> dict[str, Any]:
    return {path.stem: _unless_pickled(lambda: np.load(path, allow_pickle=False))}


def _read_mat(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("error", "Unreadable variable")
        variables = scipy.io.loadmat(file)
    return {name: _from_mat(x) for name, x in variables.items() if not name.startswith("__")}


def _from_mat(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return value.toarray()
    if type(value) is not np.ndarray:
        return "a MATLAB object"
    if value.dtype.names:
        structs = _each(value, lambda x: {name: _from_mat(x[name]) for name in value.dtype.names})
        return structs.item() if structs.size == 1 else Cell(structs, "()")
    return Cell(_each(value, _from_mat)) if value.dtype == object else value


def _each(array: np.ndarray, convert: Callable[[Any], Any]) -> np.ndarray:
    result = np.empty(array.shape, object)
    for index in np.ndindex(array.shape):
        result[index] = convert(array[index])
    return result


def _read_hdf5(path: Path) -> Any:
    with h5py.File(path, "r", locking=False) as file:
        return _from_hdf5(file)


def _member(group: Any, name: str) -> Any:
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.HardLink):
        return _from_hdf5(group[name])
    if isinstance(link, h5py.SoftLink) and isinstance(group.get(name), h5py.Dataset):
        return _from_hdf5(group[name])
    return "a link to a group or to another file"


def _from_hdf5(node: Any) -> Any:
    matlab_class = node.attrs.get("MATLAB_class", b"")
    matlab_class = matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)
    if "MATLAB_sparse" in node.attrs:
        return "a sparse matrix"
    if isinstance(node, h5py.Group):
        return {name: _member(node, name) for name in node if not name.startswith("#")}
    if matlab_class == "char":
        return "text"
    if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
        return np.empty((0, 0)) if "MATLAB_empty" in node.attrs else "a MATLAB object"
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return "no array"
    value = np.asarray(node[()])
    if h5py.check_ref_dtype(node.dtype):  # a cell, or one field of a struct array
        items = _each(value.T, lambda reference: _from_hdf5(node.file[reference]))
        return Cell(items, "{}" if matlab_class else "()")
    if tuple(name.lower() for name in value.dtype.names or ()) in _COMPLEX_FIELDS:
        real, imag = (value[name] for name in value.dtype.names or ())
        value = real + 1j * imag
    return value.T if matlab_class else value  # MATLAB stores the axes in reverse
