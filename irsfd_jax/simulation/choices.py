"""The settings under `hardware.` and `objective.`: what a point changes in those of its source."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic

import jax
import numpy as np

from irsfd_jax.checks import as_function, as_path, plain
from irsfd_jax.config.keys import FILES_OWN, HARDWARE, HardwareOptions, in_section
from irsfd_jax.declarations import declared, spellings, twins
from irsfd_jax.errors import InputError
from irsfd_jax.files.checks import check_objective
from irsfd_jax.files.surface_checks import check_pilots_suit, check_surface
from irsfd_jax.model.hardware import HARDWARE_KEYS, TABLES, WIRING_KEYS, Hardware
from irsfd_jax.model.layout import DIRECTION_KEYS
from irsfd_jax.model.objective_settings import (
    KINDS,
    OF_NODES,
    OUTAGE,
    POWER_MODEL,
    RECEIVED_LIMITS,
    SECRECY,
    Objective,
)
from irsfd_jax.model.objectives import hashed_functions
from irsfd_jax.model.problem import Problem, Sparse
from irsfd_jax.pytree import shapes_of
from irsfd_jax.simulation.sources import Source

# The settings that take a user's function by its name, and the remedy if that cannot be loaded.
_FUNCTIONS = {
    "kind": f"Give {', '.join(KINDS)}, or a function.",
    "constraints": "Give module.function.",
    "surface_response": "Give module.function, or a file of amplitudes and phases.",
}
_OPEN_LIMITS = dict(zip(RECEIVED_LIMITS, (0.0, 1e30), strict=True))
_STATIC = [key for key, own in declared(Objective).items() if own.kind.static]


@dataclass(frozen=True)
class Choice(Generic[Sparse]):
    whole: Sparse  # the source's, with the changes
    changes: dict[str, Any]  # checked, and as the settings hold them
    settings: dict[str, Any]  # as JSON, for the tables
    identity: dict[str, Any]  # without what changes nothing, so that old store keys stay valid


@dataclass(frozen=True)
class HardwareChoice(Choice[Hardware]):
    """With a `power_share`, the `power_irs` of `whole` only says that the surface is active."""

    aware: bool
    power_share: float  # of the transmitters' power, for an active surface

    @cached_property
    def program(self) -> Hashable:
        """Equal for choices that share their compiled programs."""
        return shapes_of(self.whole), self.aware

    def in_slot(self, slot: Problem) -> Problem:
        """The slot with this hardware, less what it has no use for, which would compile anew."""
        changes = dict(self.changes)
        if self.power_share and "element" in slot.sizes:
            powers = {x: getattr(slot, x) for x in (DIRECTION_KEYS[y][0] for y in slot.directions)}
            total = sum(x.reshape(len(x), -1).sum(axis=1) for x in powers.values())
            slot = replace(slot, **{key: (1 - self.power_share) * x for key, x in powers.items()})
            noise = (slot.hardware if np.ndim(self.whole.noise_irs) else self.whole).noise_irs
            changes |= {"power_irs": self.power_share * total, "noise_irs": noise}
        if changes or slot.hardware.given:
            slot = replace(slot, hardware=slot.hardware.changed(changes))
            slot = replace(slot, hardware=slot.used_hardware)
        return slot.without_idle_sides()


class ObjectiveChoice(Choice[Objective]):
    @property
    def idle_in_design(self) -> list[str]:
        """The keys of `identity` that change the results, and no design."""
        keys = () if self.whole.kind == "energy_efficiency" else POWER_MODEL
        return [f"objective.{x}" for key in keys for x in (key, twins(Objective).get(key, key))]

    @property
    def program(self) -> Hashable:
        """Equal for choices that share their compiled programs."""
        own = self.whole
        outage = own.has_outage and (own.outage_rate, own.without(*OUTAGE).is_sum_rate)
        limits = tuple(own.only(*RECEIVED_LIMITS).given)
        return own.is_sum_rate, own.kind == SECRECY, outage, limits, *own.functions.items()

    def in_problem(self, problem: Problem) -> Problem:
        if not self.changes:
            return problem
        objective = problem.objective.changed(self.changes).for_directions(problem.directions)
        return replace(problem, objective=objective)


def hardware_choice(settings: Mapping[str, Any], source: Source) -> HardwareChoice:
    with in_section("hardware", HARDWARE):
        own, given = source.hardware, _asked_for(settings)
        options = HardwareOptions(
            **{k: given.pop(k) for k in vars(HardwareOptions()) if k in given}
        )
        _check_levels(given, source, share := options.irs_power_share)
        whole, changes, typed = _applied(own, given | ({} if share is None else {"power_irs": 1.0}))
        if share is not None:  # `in_slot` sets them, once it knows the powers
            changes |= (passive := {"power_irs": None, "noise_irs": None})
            whole, typed = whole if share else whole.changed(passive), typed | {"power_irs": None}
        if whole.given or own.given:
            if source.training and source.all_elements:
                check_pilots_suit(whole)
            if whole.is_active and source.settings.get("scenario.relative_error_radius"):
                raise InputError(
                    "scenario.relative_error_radius bounds the errors over passive elements, and "
                    "this surface is active. Give error_radius_dl in a problem instead."
                )
            wired = whole.only(*WIRING_KEYS, "power_irs", "phase_noise_deg")
            check_surface(replace(source.one_drop_shapes(), hardware=wired))
    before = {key: _shown(key, getattr(own, key), has_drops=True) for key in HARDWARE_KEYS}
    recorded = _recorded("hardware", before | vars(HardwareOptions()), typed | vars(options))
    return HardwareChoice(whole, changes, *recorded, options.aware, share or 0.0)


def _check_levels(given: Mapping[str, Any], source: Source, share: float | None) -> None:
    for key, value in given.items():
        if not HARDWARE[key].kind.depth and isinstance(plain(value), list):
            raise InputError(f"{key}={value} is not allowed. Give one number, or sweep the values.")
    stated = {key for key, value in given.items() if value is not None}
    for in_dbm, key in spellings(Hardware).items():
        if in_dbm in stated and not source.is_in_watts:
            raise InputError(
                f"{in_dbm} needs physical units, and snr_db has none. Give scenario.noise_dbm and "
                f"the powers, or hardware.{key} where each transmitter's power is 1."
            )
    if share is not None and stated & {"power_irs", "power_irs_dbm"}:
        raise InputError("irs_power_share and power_irs both set the surface's power. Keep one.")
    noise = given.get("noise_irs", source.hardware.noise_irs)
    if share is not None and noise is None and "noise_irs_dbm" not in stated:
        raise InputError("irs_power_share needs noise_irs, the noise of each element. It may be 0.")


def objective_choice(
    settings: Mapping[str, Any], source: Source, hardware: Hardware
) -> ObjectiveChoice:
    own = source.objective
    with in_section("objective", declared(Objective)):
        whole, changes, typed = _applied(own, _asked_for(settings))
        for key in (f"{x}_dbm" for x in RECEIVED_LIMITS):
            if typed.get(key) is not None and not source.is_in_watts:
                raise InputError(
                    f"{key} needs physical units, and snr_db has none. Give scenario.noise_dbm and "
                    f"the powers, or {key.removesuffix('_dbm')} where each power is 1."
                )
        if changes or own.given:
            # The source's own numbers have been checked, and have a drop axis. Any one stands in.
            unchanged = dict.fromkeys(own.given.keys() - {*changes, *_STATIC}, 1.0)
            unchanged |= {k: x for k, x in _OPEN_LIMITS.items() if k in unchanged}
            _check_fit(whole.changed(unchanged), shapes := source.one_drop_shapes())
    if whole.functions:
        with jax.enable_x64(True):
            changes |= hashed_functions(whole, replace(shapes, hardware=hardware))
    typed |= {
        k: settings[k] for k in whole.functions if k in typed and isinstance(settings[k], str)
    }
    whole = whole.changed(changes)
    before = {key: _shown(key, getattr(own, key), has_drops=True) for key in declared(Objective)}
    shown, changed = _recorded("objective", before, typed)
    # A user's function is known by what it computes, and not by its name.
    identity = {k: x for k, x in changed.items() if k.removeprefix("objective.") not in _FUNCTIONS}
    for key, value in whole.only(*_STATIC).given.items():
        identity[f"objective.{key}"] = getattr(value, "program_hash", value)
    return ObjectiveChoice(whole, changes, shown, identity)


def _check_fit(objective: Objective, one_drop: Problem) -> None:
    for key, value in objective.given.items():
        if np.ndim(value) > (key in OF_NODES):
            raise InputError(
                f"{key} has a value for each drop. Give one for all drops, and sweep it. Values "
                "that differ between drops belong in the problem."
            )
    check_objective(replace(one_drop, objective=objective.for_directions(one_drop.directions)))


def _asked_for(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without those that are left to a file, and with a user's function in place of its name."""
    given = {k: x for k, x in settings.items() if not (isinstance(x, str) and x == FILES_OWN)}
    for key, text in ((k, x) for k, x in given.items() if k in _FUNCTIONS and isinstance(x, str)):
        is_built_in = key == "kind" and not {".", ":"} & set(text)
        if not is_built_in and not (key in TABLES and as_path(key, text).is_file()):
            given[key] = as_function("objective" if key == "kind" else key, text, _FUNCTIONS[key])
    return given


def _applied(own: Sparse, given: dict[str, Any]) -> tuple[Sparse, dict[str, Any], dict[str, Any]]:
    """The checked settings; those that `given` may have changed; and these as JSON."""
    given = own.replacing_twins(given)
    checked = replace(own, **given)  # type: ignore[type-var]
    changes = {key: getattr(checked, key) for key in given if key in own.given | checked.given}
    typed = {key: _shown(key, value) for key, value in changes.items()}
    for in_db, key in spellings(type(own)).items():
        if given.get(in_db) is not None:  # processors round the linear value differently
            level = declared(type(own))[in_db].kind.check(in_db, given[in_db])
            typed |= {key: None, in_db: _shown(in_db, level)}
    return own.changed(changes), changes, typed


def _recorded(
    section: str, before: dict[str, Any], typed: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Under the command line's keys: all settings, and those that differ from the source's."""
    changed = {f"{section}.{key}": x for key, x in typed.items() if x != before[key]}
    return {f"{section}.{key}": x for key, x in (before | typed).items()}, changed


def _shown(key: str, value: Any, has_drops: bool = False) -> Any:
    """As JSON. A function has its name, and a table one that its values give it."""
    while isinstance(value, partial):
        value = value.func
    if callable(value):
        name = str(getattr(value, "__name__", type(value).__name__))
        return f"own {name}" if name in KINDS else name  # results know our kinds by their names
    if not isinstance(value, np.ndarray):
        return value
    if key in TABLES:
        rows = value.reshape(-1, value.shape[-1])
        rows = rows[:1] if (rows == rows[:1]).all() else rows
        digits = np.round(1e6 * np.stack([rows.real, rows.imag])).astype("<i8")
        return f"{value.shape[-1]} values #{hashlib.sha256(digits.tobytes()).hexdigest()[:10]}"
    if has_drops and not (value == value[:1]).all():
        return FILES_OWN
    row = np.ravel(value[0] if has_drops else value)
    return float(row[0]) if key in HARDWARE else plain(row[0] if np.ptp(row) == 0 else row)
