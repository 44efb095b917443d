"""Where a point's drops come from: a scenario, or a file."""

import dataclasses
import hashlib
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Int

from irsfd_jax.api import draw_chunk, in_current_precision
from irsfd_jax.channels.arrays import OWN_LINK, mean_power
from irsfd_jax.channels.limits import MOST_DROPS
from irsfd_jax.channels.scenario import RicianFactors, Scenario
from irsfd_jax.channels.synthetic import draw_drop, error_variance, weight_tilt
from irsfd_jax.errors import InputError
from irsfd_jax.model.problem import DIRECTION_KEYS, LINK_AXES, Link, Problem

# The scenario's fields that the command line has at its top level.
TOP_LEVEL = ("snr_db", "rho", "irs_size")

Indices = Int[np.ndarray, " drop"]


class Source(Protocol):
    @property
    def settings(self) -> dict[str, Any]:
        """JSON values, under the command line's keys."""

    @property
    def identity(self) -> dict[str, Any]:
        """What determines the drops."""

    @property
    def error_keys(self) -> tuple[str, ...]:
        """The keys of `identity` that change the errors and leave the estimates."""

    @property
    def program(self) -> Hashable:
        """Equal for sources that share their compiled programs."""

    @property
    def available(self) -> int:
        """How many drops there are."""

    def draw(self, seed: int, indices: Indices) -> Problem:
        """These drops, in JAX's current precision."""

    def one_drop_shapes(self) -> Problem: ...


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


@dataclass(frozen=True)
class ChannelFile:
    """A file's drops as NumPy arrays, with the statistics that sweeps need."""

    name: str
    problem: Problem

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(repr(self.problem.streams).encode())
        for path, array in jax.tree.leaves_with_path(self.problem):
            digest.update(f"{path[0]}{path[-1]}{array.shape}".encode())
            for drop in array if array.strides[0] else array[:1]:
                digest.update(drop.tobytes())
        return digest.hexdigest()

    @cached_property
    def gains(self) -> dict[str, np.ndarray]:
        links = self.problem.links
        return {name: mean_power(np.asarray(x.estimate), "all_drops") for name, x in links.items()}

    @cached_property
    def typical_gain_db(self) -> float:
        """Of the users' direct links or, with none, of their paths over random phases."""
        gain = {name: float(each.mean()) for name, each in self.gains.items()}
        hops = {"ul": ("ul_to_irs", "irs_to_bs"), "dl": ("bs_to_irs", "irs_to_dl")}
        elements = self.problem.sizes.get("element", 0)
        each = [
            gain[OWN_LINK[name]] or elements * math.prod(gain.get(hop, 0) for hop in hops[name])
            for name in self.problem.directions
        ]
        return 10 * math.log10(np.mean(each) or 1)

    @cached_property
    def transmit_snr_db(self) -> float:
        keys = [DIRECTION_KEYS[name][:2] for name in self.problem.directions]
        ratios = [np.divide(*(getattr(self.problem, key).mean() for key in pair)) for pair in keys]
        return float(10 * np.log10(ratios).mean())


@dataclass(frozen=True)
class FileDrops:
    """A file's drops at one point. Where a setting is None, the file's own values hold."""

    file: ChannelFile
    snr_db: float | None
    rho: float | None
    elements: int | None
    reference_gain_db: float | None
    alpha: float
    users: int | None
    si_db: float
    ul_share: float | None

    error_keys = ("rho", "channels.alpha")

    def __post_init__(self) -> None:
        held = self.file.problem.sizes.get("element", 0)
        if (self.elements or 0) > held:
            raise InputError(
                f"irs_size={self.elements} is more than the {held} elements of {self.file.name}. "
                f"Give irs_size={held or 'null'}{' or less' if held else ''}."
            )

        problem = self.file.problem
        if (self.users or 0) > (
            most := min(problem.sizes[f"{x}_user"] for x in problem.directions)
        ):
            raise InputError(
                f"scenario.users={self.users} is more than {self.file.name} holds. "
                f"Give scenario.users={most} or less."
            )

    @property
    def _own_snr_db(self) -> float:
        gain_db = self.reference_gain_db
        return self.file.transmit_snr_db + (
            self.file.typical_gain_db if gain_db is None else gain_db
        )

    @cached_property
    def settings(self) -> dict[str, Any]:
        sizes = self.file.problem.sizes
        return {
            "snr_db": round(self._own_snr_db, 6) if self.snr_db is None else self.snr_db,
            "rho": "" if self.rho is None else self.rho,
            "irs_size": [1, self.elements or sizes.get("element", 0)],
            "channels.path": self.file.name,
            "channels.reference_gain_db": self.reference_gain_db,
            "channels.alpha": self.alpha,
            "scenario.users": self.users,
            "scenario.si_db": self.si_db,
            "scenario.ul_share": self.ul_share,
            "users": [sizes.get("ul_user", 0), sizes.get("dl_user", 0)],
        }

    @property
    def identity(self) -> dict[str, Any]:
        return self.settings | {"snr_db": self.snr_db, "digest": self.file.digest}

    @property
    def program(self) -> Hashable:
        return self.file.name, self.elements, self.users, self.rho is None

    @property
    def available(self) -> int:
        return self.file.problem.drop_shape[0]

    def draw(self, seed: int, indices: Indices) -> Problem:
        problem: Problem = jax.tree.map(lambda array: array[indices], self.file.problem)
        snr_db = self._own_snr_db if self.snr_db is None else self.snr_db
        scalars: dict[str, Any] = {}
        for name in problem.directions:
            power, noise, weight, _ = DIRECTION_KEYS[name]
            louder = 10 ** ((self._own_snr_db - snr_db) / 10)
            for key, factor in (
                (power, 1),
                (noise, louder),
                (weight, weight_tilt(name, self.ul_share)),
            ):
                values = factor * getattr(problem, key)
                scalars[key] = values[:, : self.users] if values.ndim > 1 else values

        def adjust(name: str, link: Link) -> Link:
            if self.rho is not None:
                variance: Any = error_variance(self.rho, self.alpha, snr_db)
                link = Link(link.estimate, variance * self.file.gains[name][indices])
            return self._cut(name, link, 10 ** (self.si_db / 10) if name == "bs_to_bs" else 1)

        problem = jax.tree.map(in_current_precision, replace(problem.map_links(adjust), **scalars))
        return problem

    def _cut(self, name: str, link: Link, gain: float) -> Link:
        """The link's first users and elements, with its power multiplied by `gain`."""
        kept = {"element": self.elements, "ul_user": self.users, "dl_user": self.users}
        *users, rx, tx = (slice(kept.get(axis)) for axis in ("drop", *LINK_AXES[name]))
        return Link(
            gain**0.5 * link.estimate[*users, rx, tx],
            None if link.error_var is None else gain * link.error_var[*users],
            None if link.error_tx is None else link.error_tx[*users, tx, tx],
            None if link.error_rx is None else link.error_rx[*users, rx, rx],
        )

    def one_drop_shapes(self) -> Problem:
        one = self.draw(0, np.zeros(1, int))
        shapes: Problem = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), one)
        return shapes
