"""Problem files."""

import os
import zipfile
import zlib

import numpy as np

from irsfd_jax.channels.arrays import problem_from_arrays
from irsfd_jax.errors import InputError
from irsfd_jax.model.problem import Problem


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a `.npz` file in the layout of docs/files.md, in JAX's current precision."""
    try:
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise zipfile.BadZipFile("it is no complete archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return problem_from_arrays(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Save numeric arrays with numpy.savez."
        ) from None
