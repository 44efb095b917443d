"""Solvers that JAX cannot trace. They run in Python, one drop after the other."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from irsfd_jax.errors import InputError
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.solvers.loop import Solution

# Users' code may hold an engine or a global that two threads must not share.
_ONE_AT_A_TIME = threading.RLock()


class NumpySolver:
    """A solver in plain NumPy, or in anything else that Python can call.

    `function` gets one drop's `Problem`, whose arrays are NumPy's in double precision and have no
    drop axis. It returns a `Design` or a `Solution`. Its other arguments can be swept as
    `solver.<name>`. Use it as `simulate(..., solver=NumpySolver(function))`, or as a decorator.
    """

    def __init__(self, function: Callable[..., Design | Solution]) -> None:
        if isinstance(function, type) or not callable(function):
            raise InputError(f"NumpySolver got {function!r}. Give a function of one problem.")
        functools.update_wrapper(self, function, updated=())
        self._function = function

    def __call__(self, problem: Problem, **arguments: Any) -> Design | Solution:
        """Solve one drop."""
        with _ONE_AT_A_TIME:
            return self._function(jax.tree.map(_in_double, problem), **arguments)


def runs_on_host(solver: object) -> bool:
    while isinstance(solver, functools.partial):
        solver = solver.func
    return isinstance(solver, NumpySolver)


def each_drop(
    solve: Callable[[Problem], Solution], chunk: Problem, indices: Int[np.ndarray, " drop"] | None
) -> list[Solution]:
    """A drop whose index repeats is padding, and is not solved again."""
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, chunk))
    solutions: list[Solution] = []
    for n in range(len(leaves[0])):
        is_padding = n > 0 and indices is not None and indices[n] == indices[n - 1]
        drop = jax.tree.unflatten(structure, [x[n] for x in leaves])
        solutions.append(solutions[-1] if is_padding else solve(drop))
    return solutions


@contextmanager
def explaining_untraceable_code() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        kinds = jax.errors.JAXTypeError, jax.errors.JAXIndexError
        if not any(isinstance(x, kinds) for x in (error, error.__cause__)) and (
            "JAX arrays are immutable" not in str(error)
        ):
            raise
        raise InputError(
            "JAX cannot trace the solver: it uses NumPy, or a Python `if`, on the problem's "
            "values. Give irs.NumpySolver(function), or put @irs.NumpySolver above the function."
        ) from error


def _in_double(array: Any) -> np.ndarray:
    return np.array(array, complex if np.iscomplexobj(array) else float)
