"""Problem and design files."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.io

from irsfd_jax.atomic import atomic_file
from irsfd_jax.checks import as_path, check_type
from irsfd_jax.errors import InputError, note
from irsfd_jax.files.advice import on_problem
from irsfd_jax.files.arrays import host_problem, on_device, truth_of
from irsfd_jax.files.axes import with_trailing_axes
from irsfd_jax.files.checks import arrays_in, consistent_problem
from irsfd_jax.files.contents import Contents
from irsfd_jax.files.keys import CASCADE_OF, CHANNEL_AXES, KEYS, TRUE, VERSION_KEY, version_of
from irsfd_jax.files.mapping import TYPED, Gathered, check_version, states_subcarriers
from irsfd_jax.files.names import near_misses, other_part
from irsfd_jax.files.readers import read_contents
from irsfd_jax.files.values import checked_values
from irsfd_jax.limits import check_memory
from irsfd_jax.model.design import Design, as_design
from irsfd_jax.model.layout import (
    COMPLEX,
    COUNT,
    DESIGN_PARTS,
    FLAG,
    INDEX,
    LINK_AXES,
    SUBCARRIER,
    Shape,
    access_keys,
)
from irsfd_jax.model.problem import Problem
from irsfd_jax.solvers.interface import Solution
from irsfd_jax.text.reading import read_yaml

PathLike = str | os.PathLike[str]
MappingLike = PathLike | Mapping[str, Any]

MAPPING_SUFFIXES = (".yaml", ".yml")
_BYTES_A_DESIGN_ENTRY = 48  # as read, in double precision, and on the device
_NEWER = 4  # from this version on, a key may be a name that a file had for something else
_LARGEST_MAT_ARRAY = 2**31


def load_problem(path: PathLike | None = None, mapping: MappingLike | None = None) -> Problem:
    """Read your own channels as a `Problem`, in JAX's current precision.

    Args:
        path: A `.npz`, `.npy`, `.mat` or HDF5 file. Or a YAML mapping that names the data files.
        mapping: A dict or a YAML file that gives each link's variable and axes. A file with the
            names and axes of `make_problem` needs none.
    """
    return on_device(read_problem(path, mapping)[0])


def read_problem(
    path: PathLike | None, mapping: MappingLike | None, is_truth: bool = False
) -> tuple[Problem, Gathered]:
    """As NumPy arrays in double precision, and what they were made from."""
    try:
        source, gathered = _gathered(None if path is None else _path(path), mapping)
        try:
            arrays = gathered.arrays
            problem = truth_of(arrays) if is_truth else host_problem(arrays, "fit")
        except InputError as error:
            raise InputError(f"{source}: {error}{_origins(error, gathered, source)}") from None
        note(*(f"{source}: {text}" for text in (() if is_truth else on_problem(problem, arrays))))
        return problem, gathered
    except MemoryError:  # under a limit that `check_memory` cannot see
        raise InputError(
            f"{path or 'The problem'} does not fit in memory. Keep fewer drops in a file."
        ) from None


def _gathered(data: Path | None, mapping: MappingLike | None) -> tuple[Path | str, Gathered]:
    """The name for messages, and the arrays."""
    if data is not None and data.suffix.lower() in MAPPING_SUFFIXES and mapping is None:
        data, mapping = None, data
    if mapping is None or isinstance(mapping, Mapping):
        source, gathered = data or "The mapping", Gathered(data, mapping or {}, Path())
    else:
        entries = read_yaml(source := _path(mapping))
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
    return source, gathered


def _origins(error: InputError, gathered: Gathered, source: Path | str) -> str:
    """The variables behind the keys that an error names."""
    words = re.findall(r"\w+", str(error))
    read = {key: x for key, x in gathered.origins.items() if key in words and x != TYPED}
    named = "; ".join(f"{key} is {x}" for key, x in read.items() if x != f"{key} in {source}")
    text = f" ({named})" if named else ""
    if key := next((key for key in read if KEYS[key].since >= _NEWER), None):
        text += f" If that variable means something else, give a mapping with {key}: null."
    return text


def load_design(path: PathLike) -> Design:
    """Read a `Design` from the file `path`, whose arrays have the names and axes of its fields."""
    contents = read_contents(_path(path))
    check_version(contents, DESIGN_PARTS, described=False)
    keys = [key for key in DESIGN_PARTS if contents.find(key)]
    entries = sum(contents.stored(key).size for key in keys)
    check_memory(_BYTES_A_DESIGN_ENTRY * entries, f"Unpacking {path}")
    _note_unread_parts(contents, keys)
    parts: dict[str, Any] = {key: x for key in keys if (x := contents.numbers(key)).size}
    if not parts:
        raise InputError(
            f"{path} has none of {', '.join(DESIGN_PARTS)}. {contents.listing()} Use those names."
        )
    is_wideband = contents.from_matlab and _has_subcarriers(contents, keys)
    for key, array in parts.items():
        row = DESIGN_PARTS[key]
        if contents.from_matlab:
            rank = sum(is_wideband or axis != SUBCARRIER for axis in row.axes)
            array = with_trailing_axes(array.squeeze() if rank == 1 else array, rank)
        try:
            array = checked_values(key, array, row.values)
            parts[key] = array.astype(np.int32) if row.values == INDEX else array
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return jax.device_put(Design(**parts))


def _has_subcarriers(contents: Contents, keys: list[str]) -> bool:
    """MATLAB drops the last axes if their length is 1, so their count may not tell."""
    shapes = {k: contents.stored(k).shape for k in keys if SUBCARRIER in DESIGN_PARTS[k].axes}
    if any(_is_band(key, shape) for key, shape in shapes.items()):
        return True
    with suppress(ValueError):
        count = contents.numbers("subcarriers").item() if contents.find("subcarriers") else None
        is_stated = count != 1 or states_subcarriers(contents)
        return is_stated and all(shape[1:2] == (count,) for shape in shapes.values())
    return False


def _is_band(key: str, shape: Shape) -> bool:
    """Whether that part of a design has all its axes, with the subcarriers."""
    return SUBCARRIER in DESIGN_PARTS[key].axes and len(shape) >= len(DESIGN_PARTS[key].axes)


def _note_unread_parts(contents: Contents, keys: list[str]) -> None:
    for name, key in near_misses(contents, DESIGN_PARTS, keys):
        note(f"{contents.path}: {name} is not read, but looks like {key}. Rename it to use it.")
    for key in keys:
        is_real = DESIGN_PARTS[key].is_complex and contents.stored(key).dtype.kind != "c"
        if is_real and (other := other_part(contents, key)):
            note(
                f"{contents.path}: {key} is read with no imaginary part, and {other} beside it is "
                "not read. Save them as one complex array."
            )


def save_problem(path: PathLike, problem: Problem) -> None:
    """Write `problem` to `path`, a `.npz` or `.mat` file that `load_problem` reads unaided."""
    _save(_path(path), _arrays_of(consistent_problem(problem)))


def _arrays_of(problem: Problem) -> dict[str, Any]:
    """The inverse of `host_problem`."""
    if problem.objective.functions:
        raise InputError(
            "A file cannot hold a user-defined objective. Save the drops with none (in Python, "
            "replace(problem, objective=None)), and give the function again with them."
        )
    if problem.received_pilots:
        note("A file holds the estimates, and not the received pilots. Save those with NumPy.")
    problem = problem.without_idle_sides()  # or releases without STAR could not read a drawn one
    if not problem.drop_shape:
        problem = jax.tree.map(lambda array: array[None], problem)
    arrays = arrays_in(problem) | problem.hardware.given
    arrays |= {"objective" if k == "kind" else k: x for k, x in problem.objective.given.items()}
    for name in (name for name, key in CASCADE_OF.items() if key in arrays):
        arrays |= {CASCADE_OF[name]: problem.whole_cascade(name), "cascades": "as_given"}
    if truth := problem.truth:
        true = {name: link.estimate for name, link in truth.links.items()}
        if truth.has_cascades:  # then there are no hops, since those may be a mere fit
            truth = truth.with_all_direct_links()
            true = {name: x.estimate for name, x in truth.links.items() if name in CASCADE_OF}
            true |= {CASCADE_OF[name]: truth.whole_cascade(name) for name in true}
        arrays |= {TRUE + key: x for key, x in true.items()}
    arrays = {key: _as_saved(key, value) for key, value in arrays.items()}
    counts = {key: getattr(problem, key) for key, row in KEYS.items() if row.values == COUNT}
    counts |= {key: None for key in ("irs_count", "bs_count") if counts[key] == 1}
    arrays |= access_keys(problem.access)
    return arrays | {key: x for key, x in counts.items() if x}


def _as_saved(key: str, value: Any) -> np.ndarray | int | str:
    """What all drops share loses its drop axis, and an error that all users share loses theirs."""
    if isinstance(value, int | str):
        return value
    row = KEYS[key]
    array = np.asarray(value, bool if row.values == FLAG else None)
    if row.values in (COMPLEX, FLAG):
        return array
    first = array[(0,) * (1 + len(row.users) if row.link and "path" not in row.axes else 1)]
    return first if (array == first).all() else array


def save_design(path: PathLike, design: Design | Solution) -> None:
    """Write `design` to `path`, a `.npz` or `.mat` file that `load_design` reads."""
    place, parts = _path(path), vars(as_design(design))
    arrays = {key: np.asarray(x) for key, x in parts.items() if x is not None}
    counts = [x.shape[1] for key, x in arrays.items() if _is_band(key, x.shape)]
    _save(place, arrays | dict(zip(["subcarriers"], counts, strict=False)))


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
            counts = {
                k: np.array(x, float) for k, x in arrays.items() if isinstance(x, int | tuple)
            }
            scipy.io.savemat(file, arrays | counts)
        else:
            np.savez(file, **arrays)
