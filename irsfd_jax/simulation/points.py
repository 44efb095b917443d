"""One point of a sweep: everything but the scheme that determines a drop's results."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from irsfd_jax.api import Solver, draw_chunk
from irsfd_jax.channels.scenario import RicianFactors, Scenario
from irsfd_jax.channels.synthetic import draw_drop
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.schemes import Scheme

# The scenario's fields that the command line has at its top level.
TOP_LEVEL = ("snr_db", "rho", "irs_size")
# Raise it when a correction changes the results: old and new drops must never be averaged.
_REVISION = 1


@dataclass(frozen=True)
class Point:
    scenario: Scenario
    solver: Solver
    solver_settings: dict[str, Any]
    error_draws: int
    seed: int
    precision: str

    @property
    def settings(self) -> dict[str, Any]:
        """The point as JSON values, under the command line's keys."""
        own = {"error_draws": self.error_draws, "seed": self.seed, "precision": self.precision}
        return _settings_of(self.scenario) | self.solver_settings | own

    def identity(self, scheme: Scheme) -> dict[str, Any]:
        """What determines a drop's results, for the store's key.

        A scenario's defaults are left out, so that a new setting keeps the old keys valid.
        """
        defaults = _settings_of(Scenario())
        changed = {k: v for k, v in self.settings.items() if k not in defaults or defaults[k] != v}
        return changed | {"scheme": scheme.label, "revision": _REVISION}

    def design_identity(self, scheme: Scheme) -> dict[str, Any]:
        """What determines a drop's design."""
        unused = ["error_draws"]
        if not scheme.robust:
            unused += [
                "rho",
                "scenario.alpha",
                "scenario.error_scale",
                "scenario.error_correlation",
            ]
        if scheme.surface == "No-IRS":
            unused += ["irs_size"]
        return {key: value for key, value in self.identity(scheme).items() if key not in unused}

    def draw(self, indices: Int[np.ndarray, " drop"]) -> Problem:
        """These drops, in JAX's current precision."""
        problem: Problem = draw_chunk(self.scenario, self.seed, indices)
        return problem

    def one_drop_shapes(self) -> Problem:
        with jax.enable_x64(self.precision == "double"):
            shapes: Problem = jax.eval_shape(draw_drop, self.scenario, 0, 0)
        return shapes


def _settings_of(scenario: Scenario) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for field in dataclasses.fields(scenario):
        key = field.name if field.name in TOP_LEVEL else f"scenario.{field.name}"
        value = getattr(scenario, field.name)
        if isinstance(value, RicianFactors):
            settings |= {f"{key}.{link}": each for link, each in value._asdict().items()}
        else:
            settings[key] = list(value) if isinstance(value, tuple) else value
    return settings
