"""Tell a data file's format, and read NumPy's. No reader unpickles or runs anything."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from irsfd_jax.errors import InputError
from irsfd_jax.files.contents import OCTAVE, Contents, Stored, flatten, reading
from irsfd_jax.files.hdf5 import is_from_octave, scan_hdf5
from irsfd_jax.files.matlab import is_mat4, scan_mat4, scan_mat5

_NPY_MARK = b"\x93NUMPY"
_LEAST_MAPPED_BYTES = 2**26
_PYTORCH = (
    "is a PyTorch file, and its pickles are never read. Save each tensor with "
    "numpy.save('h.npy', tensor.detach().cpu().numpy())."
)
_OTHER_FORMATS = {
    b"version https://git-lfs": "is a git-lfs pointer, not the data. Run: git lfs pull",
    b"\x80\x02\x8a\x0al\xfc\x9cF": _PYTORCH,
    b"CDF": "is a NetCDF 3 file. Convert it with: nccopy -k nc4 old.nc new.nc",
    b"# Created by Octave": "is Octave's text format. Save it with save('-v7', ...).",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first.",
}


def read_contents(path: Path) -> Contents:
    """The format is told from the first bytes, not from the name."""
    try:
        with open(path, "rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    name, scan = _scanner(path, head)
    with reading(path, name):
        variables = flatten("", scan(path))
    return Contents(path, name, variables)


def _scanner(path: Path, head: bytes) -> tuple[str, Callable[[Path], Any]]:
    for mark, refusal in _OTHER_FORMATS.items():
        if head.startswith(mark):
            raise InputError(f"{path} {refusal}")
    if head.startswith(b"PK"):
        return "NumPy .npz", _scan_npz
    if head.startswith(_NPY_MARK):
        return "NumPy .npy", _scan_npy
    # The first v7.3 files call themselves 7.0, and differ only in the version field.
    if head.startswith(b"MATLAB 7.3") or head[124:] in (b"\0\2IM", b"\2\0MI"):
        return "MATLAB v7.3", scan_hdf5
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        if is_from_octave(path):
            return OCTAVE, scan_hdf5
        return "MATLAB v7.3" if head.startswith(b"MATLAB") else "HDF5", scan_hdf5
    if is_mat4(head):
        return "MATLAB v4", scan_mat4
    if head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI"):
        return "MATLAB v5", scan_mat5
    raise InputError(
        f"{path} is {'not a .npz, .npy, .mat or HDF5 file' if head else 'empty'}. Save the arrays "
        "with numpy.savez, or with save(..., '-v7') in MATLAB or Octave."
    )


def _scan_npy(path: Path) -> dict[str, Stored | str]:
    # Mapped, a few users can be taken from a grid that is larger than the memory.
    mapped = path.stat().st_size >= _LEAST_MAPPED_BYTES
    read = partial(np.load, path, mmap_mode="r" if mapped else None, allow_pickle=False)
    with open(path, "rb") as file:
        return {path.stem: _from_header(file, read, mapped)}


def _scan_npz(path: Path) -> dict[str, Stored | str]:
    def read(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def scan(archive: zipfile.ZipFile, member: str) -> Stored | str:
        try:
            with archive.open(member) as file:
                return _from_header(file, partial(read, member))
        except Exception as error:  # it matters only if this member is used
            return f"damaged data ({error})"

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if any(member.endswith("/data.pkl") for member in members):
            raise InputError(_PYTORCH)
        values = {member.removesuffix(".npy"): scan(archive, member) for member in members}
    if values and all(value == "no array" for value in values.values()):
        raise InputError("is a zip archive with no NumPy array in it. Unpack it first.")
    return values


def _from_header(file: IO[bytes], read: Callable[[], Any], mapped: bool = False) -> Stored | str:
    mark = file.read(len(_NPY_MARK) + 2)
    if not mark.startswith(_NPY_MARK):
        return "no array"
    npy = np.lib.format
    header = npy.read_array_header_1_0 if mark[-2] == 1 else npy.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        return "pickled objects, which are never read"
    return Stored(shape, dtype, read, mapped)
