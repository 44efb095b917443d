"""The random drops of a scenario, at one point of a sweep."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from irsfd_jax.channels import budget
from irsfd_jax.channels.correlation import correlation_across_irs, with_correlated_antennas
from irsfd_jax.channels.limits import MOST_DROPS
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.channels.scene import Scene, scene_of
from irsfd_jax.channels.setting_values import PerLink
from irsfd_jax.engine.kernels import draw_chunk
from irsfd_jax.errors import plain
from irsfd_jax.model.correlation import SharedCorrelation
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.problem import LINK_AXES, Link, Problem
from irsfd_jax.simulation.sources import Indices
from irsfd_jax.simulation.spellings import POSITIONS, USERS_POSITIONS, coordinates_of

# The scenario's fields that the command line has at its top level.
TOP_LEVEL = ("snr_db", "rho", "irs_size")


@dataclass(frozen=True)
class RandomDrops:
    scenario: Scenario
    available: int = MOST_DROPS

    hardware = Hardware()

    @cached_property
    def _given(self) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for name, value in vars(self.scenario).items():
            key = name if name in TOP_LEVEL else f"scenario.{name}"
            if isinstance(value, PerLink):
                given |= {key: value.all} if name in ("nmse_db", "rician") else {}
                given |= {f"{key}.{link}": getattr(value, link) for link in LINK_AXES}
            elif name != "origin":
                given[key] = plain(value)
        return given

    @cached_property
    def settings(self) -> dict[str, Any]:
        settings = dict(self._given)
        if settings["snr_db"] is None:
            settings["snr_db"] = round(budget.snr_db(self.scenario), 6)
        for key in (f"scenario.{name}" for name in POSITIONS + USERS_POSITIONS):
            settings |= coordinates_of(key, settings[key])
        return settings

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Defaults are left out, so that a new setting keeps the store's old keys valid."""
        defaults = _PAPERS_DROPS._given
        return {key: value for key, value in self._given.items() if defaults[key] != value}

    @property
    def directions(self) -> tuple[str, ...]:
        return self.scenario.directions

    @property
    def is_in_watts(self) -> bool:
        return self.scenario.snr_db is None

    @property
    def has_errors(self) -> bool:
        return any(any(link.errors) for link in self._scene.links.values())

    @property
    def error_keys(self) -> tuple[str, ...]:
        levels = (key for key in self._given if key.startswith("scenario.nmse_db"))
        sizing = ("rho", "scenario.alpha", "scenario.error_scale", *levels)
        return (
            "scenario.error_correlation",
            *(sizing if self.scenario.error_model == "added" else ()),
        )

    @cached_property
    def _scene(self) -> Scene:
        return scene_of(self.scenario)

    @property
    def program(self) -> Hashable:
        return jax.tree.structure(self._scene), bool(self.scenario.error_correlation)

    @property
    def irs_correlation(self) -> SharedCorrelation | None:
        return correlation_across_irs(self.scenario)

    def draw(self, seed: int, indices: Indices) -> Problem:
        white = draw_chunk(self._scene, seed, indices)
        problem: Problem = jax.device_put(
            with_correlated_antennas(white, self.scenario.error_correlation)
        )
        return problem

    def one_drop_shapes(self) -> Problem:
        """Written out, since tracing the draw takes as long as loading a program."""
        scene = self._scene

        def zeros(shape: tuple[int, ...], kind: type) -> Any:
            return np.broadcast_to(jax.dtypes.canonicalize_dtype(kind).type(0), shape)

        fields: dict[str, Any] = {key: zeros(x.shape, float) for key, x in scene.numbers.items()}
        fields |= {x: Link(zeros(y, complex), zeros(y[:-2], float)) for x, y in scene.shapes}
        fields |= dict(scene.streams)
        problem = with_correlated_antennas(Problem(**fields), self.scenario.error_correlation)
        shapes: Problem = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), problem)
        return shapes


_PAPERS_DROPS = RandomDrops(Scenario())
