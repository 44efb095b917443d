"""Problem and design files."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.io

from irsfd_jax.atomic import atomic_file
from irsfd_jax.checks import as_path, check_type
from irsfd_jax.errors import InputError, note
from irsfd_jax.files.advice import on_problem
from irsfd_jax.files.arrays import host_problem, on_device, truth_of
from irsfd_jax.files.axes import with_trailing_axes
from irsfd_jax.files.checks import checked_numbers, consistent_problem
from irsfd_jax.files.contents import Contents
from irsfd_jax.files.keys import (
    CHANNEL_AXES,
    FITTED,
    KEYS,
    SUBCARRIERS,
    TRUE,
    VERSION_KEY,
    version_of,
)
from irsfd_jax.files.mapping import Gathered, check_version, states_subcarriers
from irsfd_jax.files.names import near_misses, other_part
from irsfd_jax.files.readers import read_contents
from irsfd_jax.files.writing import arrays_of
from irsfd_jax.limits import check_memory
from irsfd_jax.model.design import Design, as_design
from irsfd_jax.model.layout import LINK_AXES, SURFACE_AXES
from irsfd_jax.model.problem import Problem
from irsfd_jax.solvers.interface import Solution
from irsfd_jax.text.reading import read_yaml

PathLike = str | os.PathLike[str]

MAPPING_SUFFIXES = (".yaml", ".yml")
_BEAM_RANK = 4  # with no subcarriers
_DESIGN_RANKS = {
    x.name: 1 + len(SURFACE_AXES[x.name]) if x.name in SURFACE_AXES else _BEAM_RANK
    for x in fields(Design)
}
_BYTES_A_DESIGN_ENTRY = 48  # as read, in double precision, and on the device
_NEWER = 4  # from this version on, a key may be a name that a file had for something else
_LARGEST_MAT_ARRAY = 2**31


class Reading(NamedTuple):
    problem: Problem  # NumPy arrays in double precision
    gathered: Gathered


def load_problem(
    path: PathLike | None = None, mapping: PathLike | Mapping[str, Any] | None = None
) -> Problem:
    """Read your own channels as a `Problem`, in JAX's current precision.

    Args:
        path: A `.npz`, `.npy`, `.mat` or HDF5 file. Or a YAML mapping that names the data files.
        mapping: A dict or a YAML file that gives each link's variable and axes. A file with the
            names and axes of `make_problem` needs none.
    """
    return on_device(read_problem(path, mapping).problem)


def read_problem(
    path: PathLike | None, mapping: PathLike | Mapping[str, Any] | None, is_truth: bool = False
) -> Reading:
    try:
        return _read_problem(path, mapping, is_truth)
    except MemoryError:  # under a limit that `check_memory` cannot see
        raise InputError(
            f"{path or 'The problem'} does not fit in memory. Keep fewer drops in a file."
        ) from None


def _read_problem(
    path: PathLike | None, mapping: PathLike | Mapping[str, Any] | None, is_truth: bool
) -> Reading:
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
    note(*gathered.advice())  # first, since it may explain a refusal
    if not gathered.arrays.keys() & CHANNEL_AXES:
        raise InputError(
            f"{source} has none of the links {', '.join(LINK_AXES)}. {gathered.listing()} "
            "Write a mapping that gives each link's variable and axes, and the power, noise and "
            "streams (docs/channels.md)."
        )
    try:
        true = {k.removeprefix(TRUE): x for k, x in gathered.arrays.items() if k.startswith(TRUE)}
        if is_truth:
            problem = truth_of(true or gathered.arrays, gathered.arrays.get(SUBCARRIERS))
        else:
            problem = host_problem(gathered.arrays, FITTED)
    except InputError as error:
        named = [
            f"{key} is {origin}"
            for key, origin in gathered.origins.items()
            if re.search(rf"\b{key}\b", str(error))
            and origin not in ("the mapping", f"{key} in {source}")
        ]
        where = f" ({'; '.join(named)})" if named else ""
        read = (x for x, y in gathered.origins.items() if KEYS[x] >= _NEWER and y != "the mapping")
        if key := next((x for x in read if re.search(rf"\b{x}\b", str(error))), None):
            where += f" If that variable means something else, give a mapping with {key}: null."
        raise InputError(f"{source}: {error}{where}") from None
    advice = () if is_truth else on_problem(problem, gathered.arrays)
    note(*(f"{source}: {text}" for text in advice))
    return Reading(problem, gathered)


def load_design(path: PathLike) -> Design:
    """Read a `Design` from the file `path`, whose arrays have the names and axes of its fields."""
    contents = read_contents(_path(path))
    check_version(contents, _DESIGN_RANKS, described=False)
    keys = [key for key in _DESIGN_RANKS if contents.find(key)]
    check_memory(
        sum(_BYTES_A_DESIGN_ENTRY * contents.stored(key).size for key in keys), f"Unpacking {path}"
    )
    _note_unread_parts(contents, keys)
    parts: dict[str, Any] = {}
    is_wideband = contents.from_matlab and _has_subcarriers(contents, keys)
    for key in keys:
        if (array := contents.numbers(key)).size:
            try:
                array = checked_numbers(key, array).astype(complex)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            rank = _DESIGN_RANKS[key] + (is_wideband and key not in SURFACE_AXES)
            parts[key] = with_trailing_axes(array, rank) if contents.from_matlab else array
    if not parts:
        raise InputError(
            f"{path} has none of {', '.join(_DESIGN_RANKS)}. {contents.listing()} Use those names."
        )
    return jax.device_put(Design(**parts))


def _has_subcarriers(contents: Contents, keys: list[str]) -> bool:
    """MATLAB drops the last axes if their length is 1, so their count may not tell."""
    shapes = [contents.stored(key).shape for key in keys if key not in SURFACE_AXES]
    if any(len(shape) > _BEAM_RANK for shape in shapes):
        return True
    with suppress(ValueError):
        count = contents.numbers(SUBCARRIERS).item() if contents.find(SUBCARRIERS) else None
        return all(shape[1:2] == (count,) for shape in shapes) and (
            count != 1 or states_subcarriers(contents)
        )
    return False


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
    """Write `problem` to `path`, a `.npz` or `.mat` file that `load_problem` reads unaided."""
    _save(_path(path), arrays_of(consistent_problem(problem)))


def save_design(path: PathLike, design: Design | Solution) -> None:
    """Write `design` to `path`, a `.npz` or `.mat` file that `load_design` reads."""
    place, parts = _path(path), vars(as_design(design))
    arrays = {key: np.asarray(x) for key, x in parts.items() if x is not None}
    counts = [x.shape[1] for x in arrays.values() if x.ndim > _BEAM_RANK]
    _save(place, arrays | dict(zip([SUBCARRIERS], counts, strict=False)))


def _path(path: PathLike) -> Path:
    check_type("path", path, str | os.PathLike, "Give the file's name.")
    return as_path("path", os.fspath(path))


def check_writable_format(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path} names no format that can be written. End it in .npz or .mat.")


def _save(path: Path, arrays: dict[str, Any]) -> None:
    check_writable_format(path)
    arrays = arrays | {VERSION_KEY: version_of(arrays)}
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
