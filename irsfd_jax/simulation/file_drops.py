"""The drops of a file, or of a problem in memory, at one point of a sweep."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from irsfd_jax.channels.budget import error_variance
from irsfd_jax.channels.conflicts import snr_with_units
from irsfd_jax.channels.keys import CASCADE, HOPS, OWN_LINK
from irsfd_jax.channels.scene import weight_tilt
from irsfd_jax.engine.inputs import in_current_precision
from irsfd_jax.errors import InputError
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.problem import DIRECTION_KEYS, LINK_AXES, Link, Problem
from irsfd_jax.simulation.channel_file import ChannelFile
from irsfd_jax.simulation.sources import Indices
from irsfd_jax.units import POWER_DBM, from_db, watts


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
    units: dict[str, float]  # the powers and the noise that are given in dBm

    error_keys = ("rho", "channels.alpha")
    irs_correlation = None
    is_in_watts = True

    def __post_init__(self) -> None:
        if self.units and self.snr_db is not None:
            raise snr_with_units(f"scenario.{next(iter(self.units))}")
        for name, key in POWER_DBM.items():
            if key in self.units and name not in self.directions:
                raise InputError(
                    f"scenario.{key} has no effect: {self.file.name} has no {name} users. "
                    "Leave it out."
                )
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
    def directions(self) -> tuple[str, ...]:
        return self.file.problem.directions

    @property
    def hardware(self) -> Hardware:
        return self.file.problem.hardware

    @property
    def has_errors(self) -> bool:
        return self.file.has_errors if self.rho is None else self.rho > 0

    @property
    def _levels(self) -> dict[str, float]:
        """The powers and noises that replace the file's, in watts."""
        return {
            key: watts(self.units[unit])
            for name in self.directions
            for key, unit in zip(DIRECTION_KEYS[name], (POWER_DBM[name], "noise_dbm"), strict=False)
            if unit in self.units
        }

    @cached_property
    def _own_snr_db(self) -> float:
        gain_db = self.reference_gain_db
        return self.file.transmit_snr_db(self._levels) + (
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
        } | {f"scenario.{key}": value for key, value in self.units.items()}

    @property
    def identity(self) -> dict[str, Any]:
        """Only what the user gave: the SNR that is worked out differs between processors."""
        return self.settings | {"snr_db": self.snr_db, "digest": self.file.digest}

    @property
    def program(self) -> Hashable:
        return self.file.name, self.elements, self.users, self.rho is None

    @property
    def available(self) -> int:
        return self.file.problem.drop_shape[0]

    def draw(self, seed: int, indices: Indices) -> Problem:
        problem: Problem = jax.tree.map(lambda array: array[indices], self.file.problem)
        levels: Any = {k: np.full(getattr(problem, k).shape, x) for k, x in self._levels.items()}
        problem = replace(problem, **levels)
        snr_db = self._own_snr_db if self.snr_db is None else self.snr_db
        louder = from_db(self._own_snr_db - snr_db)
        scalars: dict[str, Any] = {}
        if (noise_irs := problem.hardware.noise_irs) is not None:
            scalars["hardware"] = problem.hardware.changed({"noise_irs": louder * noise_irs})
        for name in problem.directions:
            power, noise, weight, _ = DIRECTION_KEYS[name]
            for key, factor in (
                (power, 1),
                (noise, louder),
                (weight, weight_tilt(name, self.ul_share)),
            ):
                values = factor * getattr(problem, key)
                scalars[key] = values[:, : self.users] if values.ndim > 1 else values

        if problem.fixed_theta is not None:
            scalars["fixed_theta"] = problem.fixed_theta[:, : self.elements]
        if self.rho is not None:
            fraction = error_variance(self.rho, self.alpha, snr_db)
            problem = self._with_white_errors(problem, fraction, indices)
        gains = {"bs_to_bs": from_db(self.si_db)}
        problem = problem.map_links(lambda name, link: self._cut(name, link, gains.get(name, 1)))
        problem = jax.tree.map(in_current_precision, replace(problem, **scalars))
        return problem

    def _with_white_errors(self, problem: Problem, fraction: float, indices: Indices) -> Problem:
        """A cascade bears the errors of its hops, unless the file gives those their own."""

        def variance(name: str) -> Any:
            return fraction * self.file.gains[name][indices]

        cascades = {OWN_LINK[x]: variance(CASCADE[x]) for x in self.file.cascaded}
        hops = {hop for direction in self.file.cascaded for hop in HOPS[direction]}

        def replaced(name: str, link: Link) -> Link:
            own = None if name in hops and link.error_var is None else variance(name)
            return Link(link.estimate, own, cascaded_error_var=cascades.get(name))

        return problem.map_links(replaced)

    def _cut(self, name: str, link: Link, gain: float) -> Link:
        """The link's first users and elements, with its power multiplied by `gain`."""
        kept = {"element": self.elements, "ul_user": self.users, "dl_user": self.users}
        *users, rx, tx = (slice(kept.get(axis)) for axis in ("drop", *LINK_AXES[name]))
        return Link(
            gain**0.5 * link.estimate[*users, rx, tx],
            None if link.error_var is None else gain * link.error_var[*users],
            None if link.error_tx is None else link.error_tx[*users, tx, tx],
            None if link.error_rx is None else link.error_rx[*users, rx, rx],
            None if link.cascaded_error_var is None else link.cascaded_error_var[*users],
        )

    def one_drop_shapes(self) -> Problem:
        one = self.draw(0, np.zeros(1, int))
        shapes: Problem = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), one)
        return shapes
