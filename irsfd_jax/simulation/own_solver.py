"""A user's solver from Python, known by what it computes.

A function in a notebook has no source file, and may read globals that change between two calls.
So it is traced anew for each sweep, and a hash of the traced program names it: in the store's
keys, and in JAX's cache of compiled programs.
"""

import hashlib
import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import jax
import numpy as np

from irsfd_jax.engine.kernels import Solver
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.solvers.loop import Solution
from irsfd_jax.solvers.on_host import explaining_untraceable_code, runs_on_host


@dataclass(frozen=True)
class HashedSolver:
    program_hash: str
    function: Solver = field(compare=False)

    def __call__(self, problem: Problem) -> Solution | Design:
        return self.function(problem)


class OwnSolver:
    def __init__(self, function: Solver) -> None:
        self.function = function
        self._hashed: dict[Hashable, HashedSolver] = {}

    def for_shapes(self, key: Hashable, shapes: Callable[[], list[Problem]]) -> HashedSolver:
        """`key` is equal wherever the problems' `shapes` are."""
        if key not in self._hashed:
            programs = b"".join(map(self._program, shapes()))
            self._hashed[key] = HashedSolver(
                hashlib.sha256(programs).hexdigest()[:16], self.function
            )
        return self._hashed[key]

    def _program(self, shapes: Problem) -> bytes:
        if runs_on_host(self.function):  # no program shows what it computes
            return uuid.uuid4().bytes
        with explaining_untraceable_code():
            lowered = jax.jit(lambda x: self.function(x)).lower(shapes)  # a new function
        text = lowered.as_text()
        if "_callback" in text:  # it calls Python code that the program does not show
            return uuid.uuid4().bytes
        hoisted = getattr(lowered._lowering, "const_args", ())
        return text.encode() + b"".join(np.asarray(x).tobytes() for x in hoisted)
