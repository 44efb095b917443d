"""One point of a sweep: everything but the scheme that determines a drop's results."""

from dataclasses import dataclass
from typing import Any

import jax

from irsfd_jax.api import Solver
from irsfd_jax.simulation.schemes import Scheme
from irsfd_jax.simulation.sources import Source

# Raise it when a correction changes the results: old and new drops must never be averaged.
_REVISION = 2


@dataclass(frozen=True)
class Point:
    source: Source
    solver: Solver
    solver_settings: dict[str, Any]
    error_draws: int
    seed: int
    precision: str

    @property
    def settings(self) -> dict[str, Any]:
        """The point as JSON values, under the command line's keys."""
        return self.source.settings | self._own_settings

    @property
    def _own_settings(self) -> dict[str, Any]:
        own = {"error_draws": self.error_draws, "seed": self.seed, "precision": self.precision}
        return self.solver_settings | own

    def identity(self, scheme: Scheme) -> dict[str, Any]:
        """What determines a drop's results, for the store's key."""
        labels = {"scheme": scheme.label, "revision": _REVISION}
        return self.source.identity | self._own_settings | labels

    def design_identity(self, scheme: Scheme) -> dict[str, Any]:
        """What determines a drop's design."""
        unused = ["error_draws", *(() if scheme.robust else self.source.error_keys)]
        if scheme.surface == "No-IRS":
            unused += ["irs_size"]
        return {key: value for key, value in self.identity(scheme).items() if key not in unused}

    def in_its_precision(self) -> Any:
        """A context for the work on this point."""
        return jax.enable_x64(self.precision == "double")
