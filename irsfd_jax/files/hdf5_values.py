"""An HDF5 data set's values. The library gives a fill value, in silence, for any that it lacks."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from irsfd_jax.errors import InputError, note

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_PACKING = ("scale_factor", "add_offset")
_MOST_VIRTUAL_LEVELS = 8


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
    return np.ix_(
        *(
            np.add.outer(start + stride * np.arange(count), np.arange(block)).ravel()
            for start, stride, count, block in slabs
        )
    )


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
