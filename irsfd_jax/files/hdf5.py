"""The names, shapes and values in an HDF5 file, which may be NetCDF 4, MATLAB v7.3 or Octave's."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from irsfd_jax.errors import InputError, note
from irsfd_jax.files.contents import ATTRIBUTE_MARK, Cell, Closed, Stored, Text, shape_text
from irsfd_jax.files.keys import VERSION_KEY

_OCTAVES_MARK = "OCTAVE_NEW_FORMAT"
_BYTES_A_MEMBER = 4096  # what listing one costs, in the measure of `Closed`

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_PACKING = ("scale_factor", "add_offset")
_MOST_VIRTUAL_LEVELS = 8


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
    if matlab_class == "char" or (
        isinstance(node, h5py.Dataset) and h5py.check_string_dtype(node.dtype)
    ):
        return _text(node)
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
        return _text(value) if kind.endswith("string") else f"an Octave {kind}"
    return _reversed(value)


def _octaves_cell(group: h5py.Group) -> Cell:
    names = sorted((name for name in group if name != "dims"), key=lambda name: int(name[1:]))
    places = np.array(names, object).reshape(group["dims"][()]).T
    return Cell.of(places, lambda name: _member(group, name), "{}")


def _text(node: h5py.Dataset) -> Text:
    return Text(node.size or 0, _later(node, lambda x: x[()]))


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


def open_hdf5(path: Path) -> h5py.File:
    """With no lock, unless a handle that is still open on the file demands otherwise."""
    for options in ({"locking": False}, {}, {"locking": False, "swmr": True}):
        with suppress(OSError):
            return h5py.File(path, "r", **options)
    return h5py.File(path, "r", locking=False)


def value_type(dataset: h5py.Dataset) -> np.dtype:
    dtype: np.dtype = dataset.dtype.base
    packed = any(name in dataset.attrs for name in _PACKING)
    if parts := _complex_fields(dtype):
        return np.result_type(dtype[parts[0]], "c16" if packed else "c8")
    return np.result_type(dtype, float) if packed and dtype.kind in "iufc" else dtype


def values_of(dataset: h5py.Dataset) -> np.ndarray:
    if gap := _gap(dataset):
        if "MATLAB_class" not in dataset.attrs:
            raise InputError(f"{gap}. Supply the missing part, or save the rest by itself.")
        note(f"{_label(dataset)} {gap}. As in MATLAB, that part is read as zeros.")
    _check_filters(dataset)
    stored = _external_values(dataset) if dataset.external else np.asarray(dataset[()])
    _check_fill_values(dataset, stored)
    if parts := _complex_fields(stored.dtype):
        real, imag = (_unpacked(dataset, stored[name]) for name in parts)
        return np.asarray(real + 1j * imag)
    return _unpacked(dataset, stored)


def _label(dataset: h5py.Dataset) -> str:
    return f"{dataset.file.filename}: {(dataset.name or '').lstrip('/').replace('/', '.')}"


def _complex_fields(dtype: np.dtype) -> tuple[str, ...]:
    names = {name.lower(): name for name in dtype.names or ()}
    pairs = (pair for pair in _COMPLEX_FIELDS if set(pair) == names.keys())
    return tuple(names[part] for part in next(pairs, ()))


def _unpacked(dataset: h5py.Dataset, values: np.ndarray) -> np.ndarray:
    """By NetCDF's conventions."""
    if values.dtype.kind == "i" and "true" in str(dataset.attrs.get("_Unsigned")).lower():
        values = values.view(values.dtype.str.replace("i", "u"))
    if not any(name in dataset.attrs for name in _PACKING):
        return values
    scale, offset = (
        np.asarray(dataset.attrs.get(name, default), float).item()
        for name, default in zip(_PACKING, (1, 0), strict=True)
    )
    return np.asarray(values.astype(np.result_type(values, float)) * scale + offset)


def _check_filters(dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            try:
                dataset[()]  # an optional filter may never have been applied
            except OSError:
                raise InputError(
                    f"is compressed with the filter {name.decode() or code}, which h5py lacks. "
                    "Save it with compression='gzip'."
                ) from None


def _check_fill_values(dataset: h5py.Dataset, stored: np.ndarray) -> None:
    marks = [dataset.attrs[x] for x in ("_FillValue", "missing_value") if x in dataset.attrs]
    if any(np.asarray(dataset.fillvalue).tobytes()):  # zeros are noted with the drops
        marks.append(dataset.fillvalue)
    for mark in (each for values in marks for each in np.ravel(values)):
        if isinstance(mark, str | bytes):
            continue
        fields = stored.dtype.names if mark.dtype.names is None else None
        parts = [stored[name] for name in fields] if fields else [stored]
        found = np.any([_is_marked(part, mark) for part in parts], axis=0)
        if count := int(found.sum()):
            text = f"holds its fill value {mark} in {count} of {found.size} entries"
            if mark.dtype.names is None and mark in (0, 1):  # these may well be meant
                note(
                    f"{_label(dataset)} {text}. They are read as {mark}: check that they are data."
                )
            else:
                raise InputError(f"{text}, so they are missing. Save the drops that are whole.")


def _is_marked(values: np.ndarray, mark: Any) -> np.ndarray:
    if values.dtype.kind in "fc" and mark.dtype.kind in "iuf":
        parts = (values.real, values.imag) if values.dtype.kind == "c" and mark else (values,)
        # An attribute may be held in more precision than the values.
        return np.asarray(np.any([x == mark.astype(x.dtype) for x in parts], axis=0))
    return np.asarray(values == mark)


def _gap(dataset: h5py.Dataset, level: int = 0) -> str:
    """Why some of the values are stored nowhere, or "" if all are."""
    if dataset.is_virtual:
        return _virtual_gap(dataset, level)
    if dataset.external or not dataset.size:
        return ""
    if dataset.chunks is None:
        return "" if dataset.id.get_storage_size() else "was never written, and holds fill values"
    chunks = math.prod(-(-n // each) for n, each in zip(dataset.shape, dataset.chunks, strict=True))
    missing = chunks - dataset.id.get_num_chunks()
    return f"has {missing} of {chunks} chunks that were never written" if missing > 0 else ""


def _virtual_gap(dataset: h5py.Dataset, level: int) -> str:
    if level > _MOST_VIRTUAL_LEVELS:
        return "is a virtual data set whose sources lead in a circle"
    covered = np.zeros(dataset.shape, bool)
    for target, file_name, name, selection in dataset.virtual_sources():
        path = Path(dataset.file.filename) if file_name == "." else _beside(dataset, file_name)
        source = f"is a virtual data set whose source, {name} in {file_name},"
        if not path.is_file():
            return f"{source} is missing"
        with open_hdf5(path) as file:
            if not isinstance(part := file.get(name), h5py.Dataset):
                return f"{source} is missing"
            if selection.get_select_type() == h5py.h5s.SEL_HYPERSLABS:
                short = np.any(np.array(selection.get_select_bounds()[1]) >= part.shape)
            else:
                short = part.size < target.get_select_npoints()
            if gap := "is too short" if short else _gap(part, level + 1):
                return f"{source} {gap}"
        covered[_selected(target)] = True
    missing = covered.size - int(covered.sum())
    return f"is a virtual data set with no source for {missing} entries" if missing else ""


def _selected(space: Any) -> Any:
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return ...
    slabs = zip(*space.get_regular_hyperslab(), strict=True)
    runs = (
        np.add.outer(a + stride * np.arange(n), np.arange(block)) for a, stride, n, block in slabs
    )
    return np.ix_(*(each.ravel() for each in runs))


def _external_values(dataset: h5py.Dataset) -> np.ndarray:
    """The library would look in the working folder alone, and pad a short file with zeros."""
    content, needed = bytearray(), dataset.size * dataset.dtype.itemsize
    for name, offset, length in dataset.external:
        wanted, path = min(length, needed - len(content)), _beside(dataset, name)
        if wanted and (not path.is_file() or path.stat().st_size < offset + wanted):
            raise InputError(
                f"keeps its data outside the file, in {name}, which is missing or too short. "
                "Put that beside it, or save the array in the file itself."
            )
        if wanted:
            note(f"{_label(dataset)} keeps its data outside the file. It is read from {path}.")
            content += np.fromfile(path, np.uint8, wanted, offset=offset).tobytes()
    return np.frombuffer(content, dataset.dtype).reshape(dataset.shape)


def _beside(dataset: h5py.Dataset, name: str) -> Path:
    """Where HDF5 looks for a source: by a full path, beside the file, in the working folder."""
    folder = Path(dataset.file.filename).parent
    moved = folder / Path(name).name if Path(name).is_absolute() else Path(name)
    return folder / name if (folder / name).exists() else moved
