"""The drops of a file, or of a problem in memory, at one point of a sweep."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from irsfd_jax.config.keys import FileOptions
from irsfd_jax.engine.batching import Indices, one_drop_of
from irsfd_jax.errors import InputError
from irsfd_jax.files.checks import in_current_precision
from irsfd_jax.files.drops import ChannelFile
from irsfd_jax.files.keys import CASCADE_OF
from irsfd_jax.model.design import Design
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.layout import DIRECTION_KEYS, HOPS_OF, LINK_AXES
from irsfd_jax.model.link import Link
from irsfd_jax.model.objective_settings import MIN_RATES, Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.link_budget import error_variance
from irsfd_jax.scenario.settings import Scenario, weight_tilt
from irsfd_jax.units import POWER_DBM, from_db, watts


@dataclass(frozen=True)
class FileDrops:
    """A file's drops at one point. Where a setting is None, the file's own values hold."""

    file: ChannelFile
    options: FileOptions
    scenario: Scenario  # for its users, si_db and ul_share
    snr_db: float | None
    rho: float | None
    elements: int | None
    units: dict[str, float]  # the powers and the noise that are given in dBm

    error_keys = ("rho", "channels.alpha")
    irs_correlation = None
    is_in_watts = True
    training = None

    def __post_init__(self) -> None:
        for name, key in POWER_DBM.items():
            if key in self.units and name not in self.directions:
                raise InputError(
                    f"scenario.{key} has no effect: {self.file.name} has no {name} users. "
                    "Leave it out."
                )
        if self.rho is not None and self.options.errors == "measured":
            raise InputError("rho and channels.errors=measured both set the errors. Keep one.")
        if self.rho and self.file.cascaded and self.file.problem.irs_count > 1:
            raise InputError("rho gives the cascades of all IRSs one error variance. Leave it out.")
        held, blocks = self._held_elements, self.file.problem.fixed_theta_blocks
        if blocks is not None and (self.elements or 0) % blocks.shape[-1]:
            raise InputError(
                f"irs_size={self.elements} cuts through a block of fixed_theta_blocks. Give a "
                f"multiple of {blocks.shape[-1]}."
            )
        if (self.elements or 0) > held:
            raise InputError(
                f"irs_size={self.elements} is more than the {held} elements of {self.file.name}. "
                f"Give irs_size={f'{held} or less' if held else 'null'}."
            )
        most = min(self.file.problem.sizes[f"{name}_user"] for name in self.directions)
        if (users := self.scenario.users or 0) > most:
            raise InputError(
                f"scenario.users={users} is more than {self.file.name} holds. "
                f"Give scenario.users={most} or less."
            )

    @property
    def _held_elements(self) -> int:
        """Of each IRS."""
        return self.file.problem.sizes.get("element", 0) // self.file.problem.irs_count

    @property
    def _kept_elements(self) -> int:
        return self._held_elements if self.elements is None else self.elements

    @property
    def all_elements(self) -> int:
        return self._kept_elements * self.file.problem.irs_count

    def _first_of_each_irs(self, array: Any, axis: int) -> Any:
        """Along an axis of elements, or of their groups."""
        if not self.elements:
            return array
        kept = np.arange(array.shape[axis]).reshape(self.file.problem.irs_count, -1)
        return array.take(
            kept[:, : kept.shape[1] * self.elements // self._held_elements].ravel(), axis
        )

    @property
    def directions(self) -> tuple[str, ...]:
        return self.file.problem.directions

    @property
    def centre(self) -> int:
        return self.file.centre

    @property
    def hardware(self) -> Hardware:
        return self.file.problem.hardware

    @property
    def objective(self) -> Objective:
        return self.file.problem.objective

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
        gain_db = self.options.reference_gain_db
        return self.file.transmit_snr_db(self._levels) + (
            self.file.typical_gain_db if gain_db is None else gain_db
        )

    @cached_property
    def settings(self) -> dict[str, Any]:
        sizes = self.file.problem.sizes
        own = {
            "snr_db": round(self._own_snr_db, 6) if self.snr_db is None else self.snr_db,
            "rho": "" if self.rho is None else self.rho,
            "irs_size": [1, self._kept_elements],
            "channels.path": self.file.name,
            "channels.reference_gain_db": self.options.reference_gain_db,
            "channels.alpha": self.options.alpha,
            "scenario.users": self.scenario.users,
            "scenario.si_db": self.scenario.si_db,
            "scenario.ul_share": self.scenario.ul_share,
            "users": [sizes.get("ul_user", 0), sizes.get("dl_user", 0)],
        }
        return own | {f"scenario.{key}": x for key, x in self.units.items()} | self._of_truth

    @property
    def _of_truth(self) -> dict[str, str]:
        if self.file.problem.truth is None:
            return {}
        return {
            "channels.truth": str(self.options.truth or ""),
            "channels.errors": self.options.errors,
        }

    @property
    def identity(self) -> dict[str, Any]:
        """Only what the user gave: the SNR that is worked out differs between processors."""
        return self.settings | {"snr_db": self.snr_db, "digest": self.file.digest}

    @property
    def program(self) -> Hashable:
        return (
            self.file.name,
            self.options.errors,
            self.elements,
            self.scenario.users,
            self.rho is None,
        )

    @property
    def available(self) -> int:
        return self.file.problem.drop_shape[0]

    def draw(self, seed: int, indices: Indices, room: int | None = None) -> Problem:
        """A file needs no program to draw, and so no `room`."""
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
            tilt = weight_tilt(name, self.scenario.ul_share)
            for key, factor in ((power, 1), (noise, louder), (weight, tilt)):
                values = factor * getattr(problem, key)
                scalars[key] = values[:, : self.scenario.users] if values.ndim > 1 else values

        rates = problem.objective.only(*MIN_RATES.values()).given
        kept = {key: x[:, : self.scenario.users] for key, x in rates.items()}
        scalars["objective"] = problem.objective.changed(kept)
        scalars |= {key: getattr(problem, key)[:, : self.scenario.users] for key in self.file.sides}
        if problem.start_theta is not None and self._kept_elements:
            scalars["start_theta"] = self._first_of_each_irs(problem.start_theta, 1)
        if fixed := problem.fixed_surface:
            kept = {key: self._first_of_each_irs(x, 1) for key, x in fixed.surface.items()}
            problem = problem.with_fixed_surface(Design(**kept))
        if self.rho is not None:
            fraction = error_variance(self.rho, self.options.alpha, snr_db)
            problem = self._with_white_errors(problem, fraction, indices)
        gains = {"bs_to_bs": from_db(self.scenario.si_db)}

        def cut(name: str, link: Link) -> Link:
            return self._cut(name, link, gains.get(name, 1))

        problem = replace(
            problem.map_links(cut), truth=problem.truth and problem.truth.map_links(cut)
        )
        problem = replace(problem, **scalars)
        return jax.tree.map(
            in_current_precision, problem if self._kept_elements else problem.without_irs()
        )

    def _with_white_errors(self, problem: Problem, fraction: float, indices: Indices) -> Problem:
        """A cascade bears the errors of its hops, unless the file gives those their own."""

        def variance(name: str) -> Any:
            return fraction * self.file.gains[name][indices]

        cascades = {x: variance(CASCADE_OF[x]) for x in self.file.cascaded}
        hops = {hop for name in self.file.cascaded for hop in HOPS_OF[name]}

        def replaced(name: str, link: Link) -> Link:
            own = None if name in hops and link.error_var is None else variance(name)
            profile: Any = None if own is None else self.file.profiles.get(name)
            profile = profile if profile is None else profile[indices]
            levels: Any = {"error_var": own, "cascaded_error_var": cascades.get(name)}
            return replace(link.exact(), **levels, error_profile=profile)

        return problem.map_links(replaced)

    def _cut(self, name: str, link: Link, gain: float) -> Link:
        """The link's first users and elements, with its direct power multiplied by `gain`."""
        *users, rx, tx = LINK_AXES[name]

        band = [slice(None)] if link.subcarrier_axis else []

        def cut(array: Any, *axes: str, first: Sequence[slice] = ()) -> Any:
            if array is None:
                return None
            array = array[:, *first, *(slice(self.scenario.users) for _ in users)]
            for at, axis in enumerate(axes, -len(axes)):
                if axis in ("element", "path") and self.elements:
                    direct, others = np.split(array, [int(axis == "path")], at)
                    array = np.concatenate([direct, self._first_of_each_irs(others, at)], at)
            return array

        if (covariance := cut(link.cascaded_error_cov, "path", "path")) is not None and gain != 1:
            roots = np.where(np.arange(covariance.shape[-1]), 1, gain**0.5)
            covariance = covariance * np.outer(roots, roots)
        return Link(
            gain**0.5 * cut(link.estimate, rx, tx, first=band),
            None if link.error_var is None else gain * cut(link.error_var),
            cut(link.error_tx, tx, tx),
            cut(link.error_rx, rx, rx),
            cut(link.cascaded_error_var),
            cut(link.error_profile),
            cut(link.cascade, rx, "element", tx, first=band),
            covariance,
            link.subcarrier_axis,
        )

    def one_drop_shapes(self, is_estimated: bool = False) -> Problem:
        return one_drop_of(self.draw(0, np.zeros(1, int)))
