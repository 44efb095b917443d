"""One point of a sweep: everything but the scheme that determines a drop's results."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from irsfd_jax.api import Solver
from irsfd_jax.channels.scenario import RicianFactors, Scenario
from irsfd_jax.simulation.schemes import Scheme

# The scenario's fields that the command line has at its top level.
TOP_LEVEL = ("snr_db", "rho", "irs_size")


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
        settings: dict[str, Any] = {}
        for field in dataclasses.fields(self.scenario):
            key = field.name if field.name in TOP_LEVEL else f"scenario.{field.name}"
            value = getattr(self.scenario, field.name)
            if isinstance(value, RicianFactors):
                settings |= {f"{key}.{link}": each for link, each in value._asdict().items()}
            else:
                settings[key] = list(value) if isinstance(value, tuple) else value
        own = {"error_draws": self.error_draws, "seed": self.seed, "precision": self.precision}
        return settings | self.solver_settings | own

    def design_settings(self, scheme: Scheme) -> dict[str, Any]:
        """The settings on which the scheme's design depends."""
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
        return {key: value for key, value in self.settings.items() if key not in unused}
