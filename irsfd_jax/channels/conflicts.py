"""A scenario's settings that contradict each other, and those that the others leave idle."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from irsfd_jax.channels.limits import check_streams
from irsfd_jax.channels.presets import preset
from irsfd_jax.errors import InputError, counted, note, plain
from irsfd_jax.units import POWER_DBM, UNITS

if TYPE_CHECKING:
    from irsfd_jax.channels.scenario import Scenario

_MOST_CORRELATED_ELEMENTS = 4096
_RIGHT_ANGLE_SLACK = 0.01  # directions are typed with a few digits


def snr_with_units(unit: str) -> InputError:
    return InputError(
        f"snr_db and {unit} contradict each other: in physical units the SNR follows from the "
        "powers and the noise. Leave snr_db out, and sweep a power."
    )


def refuse_conflicts(s: "Scenario") -> None:
    if s.users is not None and (s.ul_users, s.dl_users) != (1, 1):
        raise InputError("users sets both ul_users and dl_users. Give it or them, not both.")
    if not s.directions:
        raise InputError("ul_users=0 and dl_users=0 leave nobody to serve. Raise one of them.")
    for direction in s.directions:
        _check_users(s, direction)
    _check_units(s)
    _check_arrays(s)
    if s.gain_db.bs_to_bs is not None and s.si_db:
        raise InputError("si_db and gain_db.bs_to_bs both set the self-interference. Keep one.")
    if s.rho and _is_set(s, "rho") and all(s.nmse_db.of(x) is not None for x in s.links):
        raise InputError("rho and nmse_db both set the errors of every link. Keep one.")


def _check_users(s: "Scenario", name: str) -> None:
    users, weights = s.sizes[f"{name}_user"], getattr(s, f"weight_{name}")
    check_streams(name, getattr(s, f"streams_{name}"), s.sizes)
    if len(weights) not in (1, users):
        raise InputError(
            f"weight_{name} has {len(weights)} values, but {name}_users={users}. "
            "Give one weight for all, or one for each user."
        )
    if (places := getattr(s, f"{name}_positions")) is None:
        return
    if len(places) != users:
        raise InputError(
            f"{name}_positions has {counted(len(places), 'place')}, but {name}_users={users}. "
            f"Give a place for each user. To move them, sweep {name}_positions.x."
        )
    # The uplink's centre is also where g₀ is taken.
    for rival in (f"{name}_box", *["dl_centre"] * (name == "dl")):
        if _is_set(s, rival):
            raise InputError(f"{name}_positions and {rival} both place the users. Keep one.")


def _check_units(s: "Scenario") -> None:
    given = [key for key in UNITS if getattr(s, key) is not None]
    if not given:
        return
    if s.snr_db is not None:
        raise snr_with_units(given[0])
    if s.noise_dbm is None and s.bandwidth_mhz is None:
        raise InputError(
            f"{given[0]} needs noise_dbm. Give it, or bandwidth_mhz and noise_figure_db, or use "
            "snr_db in place of the power."
        )
    for name in s.directions:
        if POWER_DBM[name] not in given:
            raise InputError(
                f"noise_dbm needs {POWER_DBM[name]}, since there are {name} users. "
                f"Give it, or {name}_users=0."
            )


def _check_arrays(s: "Scenario") -> None:
    if s.irs_spacing is not None and s.sizes["element"] > _MOST_CORRELATED_ELEMENTS:
        raise InputError(
            f"irs_spacing allows {_MOST_CORRELATED_ELEMENTS} elements at most. Lower irs_size."
        )
    if s.line_of_sight == "spherical" and s.carrier_ghz is None:
        raise InputError("line_of_sight=spherical needs carrier_ghz. Give it, or use plane_wave.")
    rows, columns = s.irs_row_axis, s.irs_column_axis
    along = sum(a * b for a, b in zip(rows, columns, strict=True))
    is_skew = abs(along) > _RIGHT_ANGLE_SLACK * math.hypot(*rows) * math.hypot(*columns)
    if is_skew and min(s.irs_size) > 1:
        raise InputError(
            f"irs_row_axis={list(rows)} and irs_column_axis={list(columns)} are not at a right "
            "angle. Give two that are."
        )


def note_idle_settings(scenarios: Sequence["Scenario"]) -> None:
    """Name each setting that is given, and changes nothing in any of the scenarios."""
    idle = [dict(_without_effect(each)) for each in scenarios]
    for key, reason in idle[0].items() if idle else ():
        if all(key in each for each in idle) and any(_is_set(each, key) for each in scenarios):
            note(f"scenario.{key} has no effect: {reason}.")


def _without_effect(s: "Scenario") -> Iterator[tuple[str, str]]:
    if s.line_of_sight == "random":
        for key in ("bs_axis", "user_axis", "irs_row_axis", "irs_column_axis", "antenna_spacing"):
            yield key, "line_of_sight=random has no geometry. Give plane_wave or spherical"
    elif "bs_to_bs" not in s.links or s.si_model == "near_field":
        yield "los_spread_deg", f"line_of_sight={s.line_of_sight} draws no angles"
    if s.line_of_sight != "spherical":
        yield "carrier_ghz", "only line_of_sight=spherical uses it. It sets no path loss"
    if not any(s.rician.of(link) for link in s.links if link != "bs_to_bs"):
        yield "line_of_sight", "every link is Rayleigh. Give rician.<link>"
    if all(getattr(s, f"{x}_box") or getattr(s, f"{x}_positions") for x in s.directions):
        yield "disc_radius", "the users are in boxes or at fixed places"
    if s.snr_db is not None or s.noise_dbm is not None:
        for key in ("bandwidth_mhz", "noise_figure_db"):
            yield key, f"{'snr_db' if s.noise_dbm is None else 'noise_dbm'} sets the noise"
    if s.exponent.bs_to_bs:
        yield "exponent.bs_to_bs", "that link has no length. Give gain_db.bs_to_bs"


def _is_set(s: "Scenario", key: str) -> bool:
    name = key.partition(".")[0]
    field = next(x for x in dataclasses.fields(s) if x.name == name)
    unasked = [field.default] + [preset(s.origin).get(name)] * (s.origin != "paper")
    return plain(getattr(s, name)) not in map(plain, unasked)
