"""The settings under `hardware.`: what a point changes in its source's hardware."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from irsfd_jax.checks import as_function, as_number, as_path, plain
from irsfd_jax.config.keys import FILES_OWN, HARDWARE, TWINS, HardwareOptions, in_section
from irsfd_jax.declarations import declared, spellings
from irsfd_jax.errors import InputError
from irsfd_jax.files.surface_checks import check_pilots_suit, check_surface
from irsfd_jax.model.hardware import HARDWARE_KEYS, TABLES, WIRING_KEYS, Hardware
from irsfd_jax.model.layout import DIRECTION_KEYS
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.choices import Choice, applied, asked_for
from irsfd_jax.simulation.sources import Source


@dataclass(frozen=True)
class HardwareChoice(Choice[Hardware]):
    aware: bool
    power_share: float  # of the transmitters' power, for an active surface
    irs_noise: Any  # of that surface

    section = "hardware"

    def _of_source(self) -> dict[str, Any]:
        own = {key: _shown(key, getattr(self.own, key)) for key in HARDWARE_KEYS}
        return own | vars(HardwareOptions())

    @cached_property
    def whole(self) -> Hardware:
        """For its kinds of effect: the power of a share is not known yet."""
        active = {"power_irs": 1.0, "noise_irs": self.irs_noise} if self.power_share else {}
        return self.own.changed(self.changes | active)

    @cached_property
    def program(self) -> Hashable:
        """Equal for choices that share their compiled programs."""
        leaves, structure = jax.tree.flatten(self.whole)
        return structure, tuple(map(np.shape, leaves)), self.aware

    def in_slot(self, slot: Problem) -> Problem:
        """The slot with this hardware, less what it has no use for, which would compile anew."""
        changes = dict(self.changes)
        if self.power_share and "element" in slot.sizes:
            powers = {x: getattr(slot, x) for x in (DIRECTION_KEYS[y][0] for y in slot.directions)}
            total = sum(x.reshape(len(x), -1).sum(axis=1) for x in powers.values())
            slot = replace(slot, **{key: (1 - self.power_share) * x for key, x in powers.items()})
            noise = slot.hardware.noise_irs if np.ndim(self.irs_noise) else self.irs_noise
            changes |= {"power_irs": self.power_share * total, "noise_irs": noise}
        if not changes and not slot.hardware.given:
            return slot.without_idle_sides()
        slot = replace(slot, hardware=slot.hardware.changed(changes))
        return replace(slot, hardware=slot.used_hardware).without_idle_sides()


def hardware_choice(settings: Mapping[str, Any], source: Source) -> HardwareChoice:
    with in_section("hardware", HARDWARE):
        choice = _choice(asked_for(settings), source)
        if choice.whole.given or choice.own.given:
            shapes = source.one_drop_shapes()
            if source.training and source.all_elements:
                check_pilots_suit(choice.whole)
            check_surface(replace(shapes, hardware=choice.whole.only(*WIRING_KEYS, "power_irs")))
    return choice


def _choice(given: dict[str, Any], source: Source) -> HardwareChoice:
    options = HardwareOptions(**{k: given.pop(k) for k in declared(HardwareOptions) if k in given})
    own, share = source.hardware, options.irs_power_share
    _refuse_lists(given)
    in_dbm = _levels_in_dbm(given, source)
    given |= {key: _table(key, given[key]) for key in TABLES if key in given}
    if share is not None:
        _check_share(given, own)
        given["power_irs"] = 1.0  # it stands for the limit, while the rest is checked
    whole, changes = applied(own, given)
    typed = {key: _shown(key, value) for key, value in changes.items()}
    typed |= in_dbm | {TWINS[key]: None for key in in_dbm}  # processors round the watts differently
    if share is not None:
        changes |= dict.fromkeys(spellings(Hardware).values())
        typed["power_irs"] = None
    return HardwareChoice(
        own, changes, typed | vars(options), options.aware, share or 0.0, whole.noise_irs
    )


def _refuse_lists(given: Mapping[str, Any]) -> None:
    for key, value in given.items():
        if not HARDWARE[key].kind.depth and isinstance(plain(value), list):
            raise InputError(f"{key}={value} is not allowed. Give one number, or sweep the values.")


def _levels_in_dbm(given: Mapping[str, Any], source: Source) -> dict[str, float]:
    keys = [key for key in spellings(Hardware) if given.get(key) is not None]
    if keys and not source.is_in_watts:
        raise InputError(
            f"{keys[0]} needs physical units, and snr_db has none. Give scenario.noise_dbm and the "
            f"powers, or hardware.{TWINS[keys[0]]} where each transmitter's power is 1."
        )
    return {key: as_number(key, given[key]) for key in keys}


def _check_share(given: Mapping[str, Any], own: Hardware) -> None:
    if given.get("power_irs") is not None or given.get("power_irs_dbm") is not None:
        raise InputError("irs_power_share and power_irs both set the surface's power. Keep one.")
    if given.get("noise_irs", own.noise_irs) is None and given.get("noise_irs_dbm") is None:
        raise InputError("irs_power_share needs noise_irs, the noise of each element. It may be 0.")


def _table(key: str, value: Any) -> Any:
    """Text names a file or, for a response, a function."""
    if isinstance(value, str) and key == "surface_response" and not as_path(key, value).is_file():
        return as_function(key, value, "Give module.function, or a file of amplitudes and phases.")
    return value


def _shown(key: str, value: Any) -> Any:
    """As JSON. A table has a name that its values give it."""
    if not isinstance(value, np.ndarray):
        return value
    if key not in TABLES:
        return float(value.flat[0]) if (value == value.flat[0]).all() else FILES_OWN
    rows = value.reshape(-1, value.shape[-1])
    rows = rows[:1] if (rows == rows[:1]).all() else rows
    digits = np.round(1e6 * np.stack([rows.real, rows.imag])).astype("<i8")
    return f"{value.shape[-1]} values #{hashlib.sha256(digits.tobytes()).hexdigest()[:10]}"
