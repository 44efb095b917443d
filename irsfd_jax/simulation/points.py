"""One point of a sweep: everything but the scheme that determines a drop's results."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from irsfd_jax.channels.correlation import with_matrices
from irsfd_jax.engine.kernels import Shared, Solver, as_traceable, phases_chunk
from irsfd_jax.model.hardware import RADIO_KEYS
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.hardware_settings import KEYS, HardwareChoice
from irsfd_jax.simulation.own_solver import HashedSolver, OwnSolver
from irsfd_jax.simulation.schemes import RANDOM_PHASES, Scheme
from irsfd_jax.simulation.sources import Indices, Source
from irsfd_jax.solvers.on_host import runs_on_host

# Raise it when a correction changes the results: old and new drops must never be averaged.
_REVISION = 3


@dataclass(frozen=True)
class Point:
    source: Source
    hardware: HardwareChoice
    solver: Solver | OwnSolver
    solver_settings: dict[str, Any]
    error_draws: int
    seed: int
    precision: str
    labels: dict[str, str] = field(default_factory=dict)  # for tables and figures alone

    @property
    def settings(self) -> dict[str, Any]:
        """The point as JSON values, under the command line's keys."""
        return self.source.settings | self.hardware.settings | self._own_settings | self.labels

    @property
    def _own_settings(self) -> dict[str, Any]:
        own = {"error_draws": self.error_draws, "seed": self.seed, "precision": self.precision}
        return self.solver_settings | own

    @property
    def revision(self) -> int:
        return _REVISION

    def identity(self, scheme: Scheme) -> dict[str, Any]:
        """What determines a drop's results, for the store's key."""
        others: dict[str, Any] = {"scheme": scheme.label, "revision": self.revision}
        if isinstance(self.solver, OwnSolver):
            others["solver.program_hash"] = self._hashed(self.solver, scheme).program_hash
        return self.source.identity | self.hardware.identity | self._own_settings | others

    def design_identity(self, scheme: Scheme) -> dict[str, Any]:
        """What determines a drop's design."""
        unused = ["error_draws", *(() if scheme.robust else self.source.error_keys)]
        if scheme.surface == "No-IRS":
            unused += [
                "irs_size",
                *(f"hardware.{x}" for x in KEYS if x not in (*RADIO_KEYS, "aware")),
            ]
        return {key: value for key, value in self.identity(scheme).items() if key not in unused}

    def solver_for(self, scheme: Scheme) -> Solver:
        if not isinstance(self.solver, OwnSolver):
            return self.solver
        own = self.solver.function
        return own if runs_on_host(own) else as_traceable(self._hashed(self.solver, scheme))

    def slots(self, scheme: Scheme, problem: Problem, indices: Indices) -> list[Problem]:
        """The scheme's problem in each time slot, for these drops of the source."""
        slots = [self.hardware.in_slot(slot) for slot in scheme.slots(problem)]
        if scheme.surface == RANDOM_PHASES and "element" in problem.sizes:
            theta = phases_chunk(self.seed, indices, slots[0])
            slots = [replace(slot, fixed_theta=theta) for slot in slots]
        return slots

    def correlation_in(self, slot: Problem) -> Shared:
        return self.source.irs_correlation if "element" in slot.sizes else None

    def in_its_precision(self) -> Any:
        """A context for the work on this point."""
        return jax.enable_x64(self.precision == "double")

    def _hashed(self, solver: OwnSolver, scheme: Scheme) -> HashedSolver:
        def beliefs(problem: Problem) -> list[Problem]:
            slots = self.slots(scheme, jax.tree.map(lambda x: x[None], problem), np.arange(1))
            seen = (with_matrices(x, self.correlation_in(x)) for x in slots)
            return [jax.tree.map(lambda x: x[0], scheme.belief(slot)) for slot in seen]

        with self.in_its_precision():
            shapes = self.source.one_drop_shapes()
            key = (
                scheme,
                jax.tree.structure(shapes),
                tuple(jax.tree.leaves(shapes)),
                self.hardware.program,
            )
            return solver.for_shapes(key, partial(jax.eval_shape, beliefs, shapes))
