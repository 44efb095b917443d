"""Problem and design files."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.io

from irsfd_jax.atomic import atomic_file
from irsfd_jax.channels.arrays import arrays_of, checked_numbers, host_problem
from irsfd_jax.errors import InputError
from irsfd_jax.files.axes import with_trailing_axes
from irsfd_jax.files.mapping import Gathered, read_mapping
from irsfd_jax.files.readers import read_contents
from irsfd_jax.model.problem import LINK_AXES, Design, Problem

PathLike = str | os.PathLike[str]

FORMAT_VERSION = 1
MAPPING_SUFFIXES = (".yaml", ".yml")
_DESIGN_RANKS = {
    "ul_precoders": 4,
    "dl_precoders": 4,
    "theta": 2,
    "ul_combiners": 4,
    "dl_combiners": 4,
}
_LARGEST_MAT_ARRAY = 2**31


def load_problem(
    path: PathLike | None = None, mapping: PathLike | Mapping[str, Any] | None = None
) -> Problem:
    """Read drops from `.npz`, `.npy`, `.mat` or HDF5 files, in JAX's current precision.

    A file in the layout of docs/files.md needs no help. For any other, `mapping` is a dict or a
    YAML file. `path` may be that YAML file, if it names the data files.
    """
    problem: Problem = jax.device_put(read_problem(path, mapping)[0])
    return problem


def read_problem(
    path: PathLike | None, mapping: PathLike | Mapping[str, Any] | None
) -> tuple[Problem, dict[str, str]]:
    """The problem as NumPy arrays in double precision, and where each key came from."""
    data = None if path is None else Path(path).expanduser()
    if data is not None and data.suffix.lower() in MAPPING_SUFFIXES and mapping is None:
        data, mapping = None, data
    if mapping is None or isinstance(mapping, Mapping):
        source, gathered = data or "The mapping", Gathered(data, mapping or {}, Path())
    else:
        source = Path(mapping).expanduser()
        entries = read_mapping(source)
        try:
            gathered = Gathered(data, entries, source.parent)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    if not gathered.arrays.keys() & LINK_AXES:
        raise InputError(
            f"{source} has none of the links {', '.join(LINK_AXES)}. {gathered.listing()} "
            "Write a mapping that gives each link's variable and axes, and the power, noise and "
            "streams (docs/files.md)."
        )
    try:
        return host_problem(gathered.arrays), gathered.origins
    except InputError as error:
        named = [
            f"{key} is {origin}"
            for key, origin in gathered.origins.items()
            if re.search(rf"\b{key}\b", str(error))
            and origin not in ("the mapping", f"{key} in {source}")
        ]
        where = f" ({'; '.join(named)})" if named else ""
        raise InputError(f"{source}: {error}{where}") from None


def load_design(path: PathLike) -> Design:
    """Read the fields of a `Design`, under their own names, from a file."""
    contents = read_contents(Path(path).expanduser())
    parts: dict[str, Any] = {}
    for key in _DESIGN_RANKS.keys() & contents.variables:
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


def save_problem(path: PathLike, problem: Problem) -> None:
    """Write a `.npz` or `.mat` file that `load_problem` reads unaided."""
    _save(Path(path), arrays_of(problem))


def save_design(path: PathLike, design: Design) -> None:
    """Write a `.npz` or `.mat` file that `load_design` reads."""
    _save(Path(path), {key: np.asarray(x) for key, x in vars(design).items() if x is not None})


def check_writable_format(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path} names no format that can be written. End it in .npz or .mat.")


def _save(path: Path, arrays: dict[str, Any]) -> None:
    check_writable_format(path)
    arrays = arrays | {"format_version": FORMAT_VERSION}
    as_mat = path.suffix.lower() == ".mat"
    if as_mat and max(np.asarray(x).nbytes for x in arrays.values()) >= _LARGEST_MAT_ARRAY:
        raise InputError(f"{path}: a .mat array holds 2 GB at most. Save fewer drops, or a .npz.")
    with atomic_file(path.expanduser()) as file:
        if as_mat:  # MATLAB's arithmetic on integers rounds, so counts go as doubles
            scipy.io.savemat(
                file, {k: float(x) if isinstance(x, int) else x for k, x in arrays.items()}
            )
        else:
            np.savez(file, **arrays)
