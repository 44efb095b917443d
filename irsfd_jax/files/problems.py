"""Problem and design files."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.io

from irsfd_jax.atomic import atomic_file
from irsfd_jax.channels.arrays import arrays_of, host_problem, on_device
from irsfd_jax.channels.doubts import doubts
from irsfd_jax.channels.keys import CHANNEL_AXES
from irsfd_jax.channels.values import checked_numbers
from irsfd_jax.engine.inputs import consistent_problem
from irsfd_jax.errors import InputError, as_path, check_type, note
from irsfd_jax.files.axes import with_trailing_axes
from irsfd_jax.files.contents import Contents
from irsfd_jax.files.mapping import Gathered
from irsfd_jax.files.names import near_misses, other_part
from irsfd_jax.files.readers import read_contents
from irsfd_jax.files.text import read_yaml
from irsfd_jax.files.versions import VERSION_KEY, check_version, version_for
from irsfd_jax.host import check_memory
from irsfd_jax.model.problem import LINK_AXES, Design, Problem, as_design
from irsfd_jax.solvers.loop import Solution

PathLike = str | os.PathLike[str]

MAPPING_SUFFIXES = (".yaml", ".yml")
_DESIGN_RANKS = {
    "ul_precoders": 4,
    "dl_precoders": 4,
    "theta": 2,
    "ul_combiners": 4,
    "dl_combiners": 4,
}
_BYTES_A_DESIGN_ENTRY = 48  # as read, in double precision, and on the device
_LARGEST_MAT_ARRAY = 2**31


class Reading(NamedTuple):
    problem: Problem  # NumPy arrays in double precision
    gathered: Gathered


def load_problem(
    path: PathLike | None = None, mapping: PathLike | Mapping[str, Any] | None = None
) -> Problem:
    """Read drops from `.npz`, `.npy`, `.mat` or HDF5 files, in JAX's current precision.

    A file in the layout of docs/files.md needs no help. For any other, `mapping` is a dict or a
    YAML file. `path` may be that YAML file, if it names the data files.
    """
    return on_device(read_problem(path, mapping).problem)


def read_problem(path: PathLike | None, mapping: PathLike | Mapping[str, Any] | None) -> Reading:
    try:
        return _read_problem(path, mapping)
    except MemoryError:  # under a limit that `check_memory` cannot see
        raise InputError(
            f"{path or 'The problem'} does not fit in memory. Keep fewer drops in a file."
        ) from None


def _read_problem(path: PathLike | None, mapping: PathLike | Mapping[str, Any] | None) -> Reading:
    data = None if path is None else _path(path)
    if data is not None and data.suffix.lower() in MAPPING_SUFFIXES and mapping is None:
        data, mapping = None, data
    if mapping is None or isinstance(mapping, Mapping):
        source, gathered = data or "The mapping", Gathered(data, mapping or {}, Path())
    else:
        source = _path(mapping)
        entries = read_yaml(source)
        try:
            gathered = Gathered(data, entries, source.parent)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    for doubt in gathered.doubts():  # first, since one may explain a refusal
        note(doubt)
    if not gathered.arrays.keys() & CHANNEL_AXES:
        raise InputError(
            f"{source} has none of the links {', '.join(LINK_AXES)}. {gathered.listing()} "
            "Write a mapping that gives each link's variable and axes, and the power, noise and "
            "streams (docs/files.md)."
        )
    try:
        problem = host_problem(gathered.arrays)
    except InputError as error:
        named = [
            f"{key} is {origin}"
            for key, origin in gathered.origins.items()
            if re.search(rf"\b{key}\b", str(error))
            and origin not in ("the mapping", f"{key} in {source}")
        ]
        where = f" ({'; '.join(named)})" if named else ""
        raise InputError(f"{source}: {error}{where}") from None
    for doubt in doubts(problem, gathered.arrays):
        note(f"{source}: {doubt}")
    return Reading(problem, gathered)


def load_design(path: PathLike) -> Design:
    """Read the fields of a `Design`, under their own names, from a file."""
    contents = read_contents(_path(path))
    check_version(contents, _DESIGN_RANKS, described=False)
    keys = [key for key in _DESIGN_RANKS if contents.find(key)]
    check_memory(
        sum(_BYTES_A_DESIGN_ENTRY * contents.stored(key).size for key in keys), f"Unpacking {path}"
    )
    _note_unread_parts(contents, keys)
    parts: dict[str, Any] = {}
    for key in keys:
        if (array := contents.numbers(key)).size:
            try:
                array = checked_numbers(key, array).astype(complex)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            parts[key] = (
                with_trailing_axes(array, _DESIGN_RANKS[key]) if contents.from_matlab else array
            )
    if not parts:
        raise InputError(
            f"{path} has none of {', '.join(_DESIGN_RANKS)}. {contents.listing()} Use those names."
        )
    design: Design = jax.device_put(Design(**parts))
    return design


def _note_unread_parts(contents: Contents, keys: list[str]) -> None:
    for name, key in near_misses(contents, _DESIGN_RANKS, keys):
        note(f"{contents.path}: {name} is not read, but looks like {key}. Rename it to use it.")
    for key in keys:
        if contents.stored(key).dtype.kind != "c" and (other := other_part(contents, key)):
            note(
                f"{contents.path}: {key} is read with no imaginary part, and {other} beside it is "
                "not read. Save them as one complex array."
            )


def save_problem(path: PathLike, problem: Problem) -> None:
    """Write a `.npz` or `.mat` file that `load_problem` reads unaided."""
    _save(_path(path), arrays_of(consistent_problem(problem)))


def save_design(path: PathLike, design: Design | Solution) -> None:
    """Write a `.npz` or `.mat` file that `load_design` reads."""
    place, parts = _path(path), vars(as_design(design))
    _save(place, {key: np.asarray(x) for key, x in parts.items() if x is not None})


def _path(path: PathLike) -> Path:
    check_type("path", path, str | os.PathLike, "Give the file's name.")
    return as_path("path", os.fspath(path))


def check_writable_format(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path} names no format that can be written. End it in .npz or .mat.")


def _save(path: Path, arrays: dict[str, Any]) -> None:
    check_writable_format(path)
    arrays = arrays | {VERSION_KEY: version_for(arrays)}
    as_mat = path.suffix.lower() == ".mat"
    if as_mat and max(np.asarray(x).nbytes for x in arrays.values()) >= _LARGEST_MAT_ARRAY:
        raise InputError(f"{path}: a .mat array holds 2 GB at most. Save fewer drops, or a .npz.")
    with atomic_file(path) as file:
        if as_mat:  # MATLAB's arithmetic on integers rounds, so counts go as doubles
            scipy.io.savemat(
                file, {k: float(x) if isinstance(x, int) else x for k, x in arrays.items()}
            )
        else:
            np.savez(file, **arrays)
