"""The random drops of a scenario, at one point of a sweep."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax

from irsfd_jax.channels.limits import MOST_DROPS
from irsfd_jax.channels.scenario import RicianFactors, Scenario
from irsfd_jax.channels.synthetic import draw_drop
from irsfd_jax.engine.kernels import draw_chunk
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.sources import Indices

# The scenario's fields that the command line has at its top level.
TOP_LEVEL = ("snr_db", "rho", "irs_size")


@dataclass(frozen=True)
class RandomDrops:
    scenario: Scenario
    available: int = MOST_DROPS

    @cached_property
    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        for field in dataclasses.fields(self.scenario):
            key = field.name if field.name in TOP_LEVEL else f"scenario.{field.name}"
            value = getattr(self.scenario, field.name)
            if isinstance(value, RicianFactors):
                settings |= {f"{key}.{link}": each for link, each in value._asdict().items()}
            else:
                settings[key] = list(value) if isinstance(value, tuple) else value
        return settings

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Defaults are left out, so that a new setting keeps the store's old keys valid."""
        defaults = RandomDrops(Scenario()).settings
        return {key: value for key, value in self.settings.items() if defaults[key] != value}

    @property
    def error_keys(self) -> tuple[str, ...]:
        sizing = ("rho", "scenario.alpha", "scenario.error_scale")
        return (
            "scenario.error_correlation",
            *(sizing if self.scenario.error_model == "added" else ()),
        )

    @property
    def program(self) -> Hashable:
        return jax.tree.structure(self.scenario)

    def draw(self, seed: int, indices: Indices) -> Problem:
        problem: Problem = draw_chunk(self.scenario, seed, indices)
        return problem

    def one_drop_shapes(self) -> Problem:
        shapes: Problem = jax.eval_shape(draw_drop, self.scenario, 0, 0)
        return shapes
