"""The drops of a file, or of a problem in memory, at one point of a sweep."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from irsfd_jax.config.keys import FileOptions
from irsfd_jax.core.link import Link
from irsfd_jax.engine.batching import Indices, one_drop_of
from irsfd_jax.errors import InputError
from irsfd_jax.files.access_checks import check_cells
from irsfd_jax.files.checks import arrays_in, in_current_precision, with_arrays
from irsfd_jax.files.drops import ChannelFile
from irsfd_jax.files.keys import CASCADE_OF, KEYS
from irsfd_jax.files.surface_checks import irs_fields
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.layout import ACCESS, DIRECTION_KEYS, HOPS_OF, LINEAR, SUBCARRIER, access_keys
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
    given_access: dict[str, str] = field(default_factory=dict)  # by direction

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
        for name in (x for x, kind in self.given_access.items() if kind != LINEAR):
            if name not in self.directions:
                raise InputError(
                    f"scenario.{ACCESS[name]} has no effect: {self.file.name} has no {name} users. "
                    "Leave it out."
                )
        check_cells(replace(self.file.problem, **access_keys(self.given_access)))
        if self.rho is not None and self.options.errors == "measured":
            raise InputError("rho and channels.errors=measured both set the errors. Keep one.")
        if self.has_bounded_errors and (self.rho or self.options.errors == "measured"):
            key = "rho" if self.rho else "channels.errors=measured"
            raise InputError(
                f"{key} gives Gaussian errors, and {self.file.name} has bounded ones. Leave it out."
            )
        if self.rho and self.file.cascaded and self.file.problem.irs_count > 1:
            raise InputError("rho gives the cascades of all IRSs one error variance. Leave it out.")
        if self.bs_count > 1 and self.scenario.si_db:
            raise InputError(
                "scenario.si_db would also scale the links between the stations. Scale the "
                f"diagonal blocks of bs_to_bs in {self.file.name}."
            )
        held, blocks = max(self._held), self.file.problem.fixed_theta_blocks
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
    def bs_count(self) -> int:
        return self.file.problem.bs_count

    @property
    def listeners(self) -> int:
        return self.file.problem.listeners

    @property
    def access(self) -> dict[str, str]:
        each = self.file.problem.access | self.given_access
        return {name: kind for name, kind in each.items() if kind != LINEAR}

    @property
    def users(self) -> dict[str, int]:
        sizes = self.file.problem.sizes
        return {name: self.scenario.users or sizes[f"{name}_user"] for name in self.directions}

    @property
    def _held(self) -> tuple[int, ...]:
        """The elements of each IRS."""
        return self.file.problem.elements_of_each_irs

    @property
    def _kept(self) -> tuple[int, ...]:
        """An IRS with fewer than `elements` stays whole."""
        return tuple(x if self.elements is None else min(x, self.elements) for x in self._held)

    @property
    def all_elements(self) -> int:
        return sum(self._kept)

    @cached_property
    def _kept_entries(self) -> dict[str, np.ndarray]:
        """Of each axis that is cut: the first users, and the first elements of each IRS."""
        kept = {}
        if self.scenario.users:
            kept = dict.fromkeys(("ul_user", "dl_user"), np.arange(self.scenario.users))
        if self.elements:
            is_kept = np.concatenate([np.arange(x) < self.elements for x in self._held])
            kept |= dict.fromkeys(("element", "tx_element"), np.flatnonzero(is_kept))
            kept["path"] = np.flatnonzero([True, *is_kept])
            if (blocks := self.file.problem.fixed_theta_blocks) is not None and not is_kept.all():
                kept["group"] = np.flatnonzero(is_kept[:: blocks.shape[-1]])
        return kept

    @property
    def _reflection_order(self) -> tuple[int, ...] | None:
        order, kept = self.file.problem.reflection_order, self._kept_entries.get("element")
        return order if order is None or kept is None else tuple(order[n] for n in kept)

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
        has_variances = self.file.has_errors if self.rho is None else self.rho > 0
        return has_variances or self.has_bounded_errors

    @property
    def has_coupling(self) -> bool:
        return self.file.problem.irs_to_irs is not None

    @property
    def has_bounded_errors(self) -> bool:
        return self.file.problem.error_radius_dl is not None

    def without_irs(self, drawn: Problem) -> Problem:
        """A file's bound on the errors stays as it is."""
        return drawn.without_irs()

    @property
    def _levels(self) -> dict[str, float]:
        """The powers and noises that replace the file's, in watts."""
        units = {"noise_listener": "noise_dbm"} if self.listeners else {}
        for name in self.directions:
            units |= zip(DIRECTION_KEYS[name], (POWER_DBM[name], "noise_dbm"), strict=False)
        return {key: watts(self.units[unit]) for key, unit in units.items() if unit in self.units}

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
            "irs_size": [1, max(self._kept)],
            "channels.path": self.file.name,
            "channels.reference_gain_db": self.options.reference_gain_db,
            "channels.alpha": self.options.alpha,
            "scenario.users": self.scenario.users,
            "scenario.si_db": self.scenario.si_db,
            "scenario.ul_share": self.scenario.ul_share,
            "users": [sizes.get("ul_user", 0), sizes.get("dl_user", 0)],
        }
        counts = {key: getattr(self.file.problem, key) for key in ("listeners", "extra_streams")}
        counts |= access_keys(self.file.problem.access | self.given_access)
        own |= {f"scenario.{key}": count for key, count in counts.items() if count}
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
            *self.access.items(),
        )

    @property
    def available(self) -> int:
        return self.file.problem.drop_shape[0]

    def draw(self, seed: int, indices: Indices, room: int | None = None) -> Problem:
        """A file needs no program to draw, and so no `room`."""
        problem: Problem = jax.tree.map(lambda array: array[indices], self.file.problem)
        if self._kept_entries or self.scenario.si_db:  # they were received in another system
            problem = problem.without_pilots()
        snr_db = self._own_snr_db if self.snr_db is None else self.snr_db
        if self.rho is not None:
            fraction = error_variance(self.rho, self.options.alpha, snr_db)
            problem = self._with_white_errors(problem, fraction, indices)
        arrays, louder = self._arrays_of(problem), from_db(self._own_snr_db - snr_db)
        arrays |= {key: np.full(arrays[key].shape, x) for key, x in self._levels.items()}
        for name in problem.directions:
            _, noise, weight, _ = DIRECTION_KEYS[name]
            arrays[noise] = louder * arrays[noise]
            arrays[weight] = weight_tilt(name, self.scenario.ul_share) * arrays[weight]
        if self.listeners:
            arrays["noise_listener"] = louder * arrays["noise_listener"]
        hardware, rates = problem.hardware, problem.objective.only(*MIN_RATES.values()).given
        if hardware.noise_irs is not None:
            hardware = hardware.changed({"noise_irs": louder * hardware.noise_irs})
        problem = with_arrays(
            problem,
            arrays,
            hardware=hardware,
            objective=problem.objective.changed({k: self._cut(k, x) for k, x in rates.items()}),
            truth=problem.truth and with_arrays(problem.truth, self._arrays_of(problem.truth)),
            reflection_order=self._reflection_order,
            **irs_fields(self._kept),
            **access_keys(self.given_access),
        )
        problem = problem if self.all_elements else problem.without_irs()
        return jax.tree.map(in_current_precision, problem)

    def _with_white_errors(self, problem: Problem, fraction: float, indices: Indices) -> Problem:
        """A cascade bears the errors of its hops, unless the file gives those their own."""

        def variance(name: str) -> Any:
            return fraction * self.file.gains[name][indices]

        cascades = {x: variance(CASCADE_OF[x]) for x in self.file.cascaded}
        hops = {hop for name in self.file.cascaded for hop in HOPS_OF[name]}

        def replaced(name: str, link: Link) -> Link:
            own = None if name in hops and link.error_var is None else variance(name)
            factors = {
                k: x[indices] for k, x in self.file.profiles[name].items() if own is not None
            }
            levels: Any = {"error_var": own, "cascaded_error_var": cascades.get(name)}
            return replace(link.exact(), **levels, **factors)

        return problem.map_links(replaced)

    def _arrays_of(self, problem: Problem) -> dict[str, np.ndarray]:
        """Cut, and with the direct path of `bs_to_bs` raised by `si_db`."""
        arrays = {key: self._cut(key, array) for key, array in arrays_in(problem).items()}
        gain = from_db(self.scenario.si_db)
        factors: dict[str, Any] = {"bs_to_bs": gain**0.5, "bs_to_bs_error_var": gain}
        if (key := "bs_to_bs_cascaded_error_cov") in arrays:
            roots = np.where(np.arange(arrays[key].shape[-1]), 1, gain**0.5)
            factors[key] = np.outer(roots, roots)
        return arrays | {key: x * arrays[key] for key, x in factors.items() if key in arrays}

    def _cut(self, key: str, array: np.ndarray) -> np.ndarray:
        is_wideband = self.file.problem.subcarriers is not None
        for at, axis in enumerate(x for x in KEYS[key].axes if is_wideband or x != SUBCARRIER):
            if axis in self._kept_entries:
                array = array.take(self._kept_entries[axis], at)
        return array

    def one_drop_shapes(self, is_estimated: bool = False) -> Problem:
        return one_drop_of(self.draw(0, np.zeros(1, int)))
