"""The random drops of a scenario, at one point of a sweep."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from irsfd_jax.channels.correlation import correlation_across_irs, with_correlated_antennas
from irsfd_jax.channels.limits import MOST_DROPS
from irsfd_jax.channels.scenario import RicianFactors, Scenario
from irsfd_jax.engine.kernels import draw_chunk
from irsfd_jax.model.correlation import SharedCorrelation
from irsfd_jax.model.problem import DIRECTION_KEYS, LINK_AXES, Link, Problem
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
        return jax.tree.structure(self.scenario), bool(self.scenario.error_correlation)

    @property
    def irs_correlation(self) -> SharedCorrelation | None:
        return correlation_across_irs(self.scenario)

    def draw(self, seed: int, indices: Indices) -> Problem:
        white = draw_chunk(self.scenario, seed, indices)
        problem: Problem = jax.device_put(
            with_correlated_antennas(white, self.scenario.error_correlation)
        )
        return problem

    def one_drop_shapes(self) -> Problem:
        """Written out, since tracing the draw takes as long as loading a program."""
        sizes, real = self.scenario.sizes, jax.dtypes.canonicalize_dtype(float)

        def zeros(shape: list[int], kind: type) -> Any:
            return np.broadcast_to(jax.dtypes.canonicalize_dtype(kind).type(0), shape)

        links: dict[str, Any] = {
            name: Link(zeros(shape, complex), zeros(shape[:-2], float))
            for name, axes in LINK_AXES.items()
            if all(shape := [sizes[axis] for axis in axes])
        }
        numbers: dict[str, Any] = {
            key: real.type(1) for keys in DIRECTION_KEYS.values() for key in keys[:3]
        }
        numbers |= {key: getattr(self.scenario, key) for *_, key in DIRECTION_KEYS.values()}
        problem = Problem(**links, **numbers)
        problem = with_correlated_antennas(
            problem.only(*problem.directions), self.scenario.error_correlation
        )
        shapes: Problem = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), problem)
        return shapes
