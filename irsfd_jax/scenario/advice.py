"""What a scenario allows, but is seldom meant."""

import itertools
import math
from collections.abc import Iterator, Sequence

from irsfd_jax.model.layout import ends
from irsfd_jax.scenario import link_budget
from irsfd_jax.scenario.distribution import FRONT, area_of, normal_of, sides_of
from irsfd_jax.scenario.link_budget import best_snrs_db, distances, link_rows
from irsfd_jax.scenario.settings import Scenario, asked_settings, each_irs

_LEAST_SNR_DB = -20
_MOST_SNR_DB = 70
_MADE_UP_ERRORS = ("alpha", "error_model", "error_scale")
_PILOT_KEYS = (
    "pilot_phases",
    "estimator",
    "prior",
    "pilot_power_dbm",
    "pilot_noise_dbm",
    "coherence_symbols",
)
_PLANE_KEYS = ("irs_row_axis", "irs_column_axis", "irs_row_axes", "irs_column_axes")


def on_scenarios(
    scenarios: Sequence[Scenario], with_star: Sequence[Scenario] = ()
) -> Iterator[str]:
    """Of the points of a sweep, and of those among them that have a STAR surface."""
    yield from on_idle_settings(scenarios, bool(with_star))
    yield from on_planes(with_star)
    yield from on_bands(scenarios)
    alone = [x for s in scenarios for x in each_irs(s)]
    for kind in (_upright_disc, _clamped_distance):
        yield from itertools.islice(filter(None, map(kind, alone)), 1)
    for text in on_levels([s for s in scenarios if s.snr_db is None]):
        yield f"{text} irsfd describe shows the link budget."


def on_bands(scenarios: Sequence[Scenario]) -> Iterator[str]:
    """A few subcarriers far apart are easier to serve with one θ than the whole band is."""
    needs = [
        (math.ceil(2 * link_budget.most_turns(s)), s.subcarriers)
        for s in scenarios
        if s.subcarriers and s.sizes["element"]
    ]
    if short := [needed for needed, given in needs if 1 < given < needed]:
        yield (
            "the subcarriers lie too far apart to follow the delays, so the IRS may seem better "
            f"than it is. Give scenario.subcarriers={max(short)} or more."
        )


def on_planes(with_star: Sequence[Scenario]) -> Iterator[str]:
    remedy = "irs_row_axis and irs_column_axis give its plane, and irsfd describe draws it."
    alone = [each_irs(s)[0] for s in with_star if s.sizes["element"]]
    if any(not normal_of(s).any() for s in alone):
        yield f"the BS lies in the STAR surface's plane, so no user is behind it. {remedy}"
    elif alone and all(set(sides_of(s, x)) == {FRONT} for s in alone for x in s.directions):
        yield f"no user is behind the STAR surface. {remedy}"


def on_idle_settings(scenarios: Sequence[Scenario], has_star: bool = False) -> Iterator[str]:
    asked = set().union(*map(asked_settings, scenarios)) - set(_PLANE_KEYS if has_star else ())
    for key, reason in _at_all_points([dict(_without_effect(s)) for s in scenarios]).items():
        if key.partition(".")[0] in asked:
            yield f"scenario.{key} has no effect: {reason}."
    powers = ((s.snr_db, s.pilot_power_dbm, s.power_ul_dbm) for s in scenarios if s.pilot_frames)
    if (None, None, None) in powers:
        yield (
            f"the users send their pilots at {link_budget.USUAL_PILOT_DBM:g} dBm. To state that, "
            "give scenario.pilot_power_dbm."
        )


def on_levels(scenarios: Sequence[Scenario]) -> Iterator[str]:
    yield from _at_all_points(list(map(_unlikely_levels, scenarios))).values()


def _at_all_points(found: list[dict[str, str]]) -> dict[str, str]:
    """A sweep may well pass through extremes."""
    return {k: x for each in found[:1] for k, x in each.items() if all(k in y for y in found)}


def _without_effect(s: Scenario) -> Iterator[tuple[str, str]]:
    if s.line_of_sight == "random":
        for key in ("bs_axis", "user_axis", *_PLANE_KEYS, "antenna_spacing"):
            unless = ", unless the IRS is a STAR surface" if key in _PLANE_KEYS else ""
            yield key, f"line_of_sight=random has no geometry{unless}. Give plane_wave or spherical"
    elif "bs_to_bs" not in s.links or s.si_model == "near_field":
        yield "los_spread_deg", f"line_of_sight={s.line_of_sight} draws no angles"
    if s.line_of_sight != "spherical":
        yield "carrier_ghz", "only line_of_sight=spherical uses it. It sets no path loss"
    if not any(s.rician.of(link) for link in s.links if link != "bs_to_bs"):
        yield "line_of_sight", "every link is Rayleigh. Give rician.<link>"
    if all(getattr(s, f"{x}_box") or getattr(s, f"{x}_positions") for x in s.directions):
        yield "disc_radius", "the users are in boxes or at fixed places"
    if s.snr_db is not None or s.noise_dbm is not None:
        for key in ("noise_figure_db", *([] if s.subcarriers else ["bandwidth_mhz"])):
            yield key, f"{'snr_db' if s.noise_dbm is None else 'noise_dbm'} sets the noise"
    for key in _MADE_UP_ERRORS if s.pilot_frames else _PILOT_KEYS:
        yield key, "the pilots give the errors" if s.pilot_frames else "it needs pilot_frames"
    if not s.subcarriers:
        yield "delay_spread_ns", "it needs subcarriers"
    if s.irs_positions:
        yield "irs_position", "irs_positions takes its place"
    if s.irs_count == 1:
        yield "split_irs_size", "it needs several irs_positions"
    if s.exponent.bs_to_bs:
        yield "exponent.bs_to_bs", "that link has no length. Give gain_db.bs_to_bs"


def _unlikely_levels(s: Scenario) -> dict[str, str]:
    found, rows, snrs_db = {}, link_rows(s), best_snrs_db(s)
    advice = "Check the powers (dBm, not dBW), the noise and the gains."
    if min(snrs_db) < _LEAST_SNR_DB:
        found["weak"] = f"A user's best path has an SNR of only {min(snrs_db):.0f} dB. {advice}"
    if max(snrs_db) > _MOST_SNR_DB:
        found["strong"] = f"A user's best path has an SNR of {max(snrs_db):.0f} dB. {advice}"
    if (row := max(rows, key=lambda x: x["gain_db"]))["gain_db"] > 0:
        found["gain"] = (
            f"{row['link']} has a gain of +{row['gain_db']:.0f} dB. Give a loss as a negative gain."
        )
    unstated = [x for x in rows if s.nmse_db.of(x["link"]) is None and x["nmse_db"] > 0]
    if unstated:
        found["errors"] = (
            f"The errors of {unstated[0]['link']} are {unstated[0]['nmse_db']:.0f} dB above the "
            f"channel, since rho / SNR^alpha takes the SNR at g₀, {link_budget.snr_db(s):.0f} dB. "
            "Give scenario.nmse_db, or rho=0 for exact channels."
        )
    elif s.snr_db is None and "rho" not in asked_settings(s) and s.rho and not s.pilot_frames:
        unstated = [x for x in rows if s.nmse_db.of(x["link"]) is None]
        for row in unstated[:1]:
            found["errors"] = (
                f"The errors of {row['link']} have an NMSE of {row['nmse_db']:.1f} dB, from the "
                f"default rho={s.rho:g} and the SNR at scenario.ul_centre. Give scenario.nmse_db, "
                "or rho=0 for exact channels."
            )
    return found


def _upright_disc(s: Scenario) -> str | None:
    """A note for a map with no heights, whose users would stand above and below it."""
    nodes = {node for link in s.links for node in ends(link)}
    is_flat = not any(link_budget.centres(s, node)[..., 2].any() for node in nodes)
    if s.disc_plane or not is_flat or not any(area_of(s, x).radius for x in s.directions):
        return None
    return (
        "all places have z = 0, but the users' disc stands upright, in the x-z plane. Give "
        "scenario.disc_plane=xy for users on your map, or xz to keep it."
    )


def _clamped_distance(s: Scenario) -> str | None:
    for link in s.links:
        law, least = link_budget.path_loss(s, link), distances(s, link).min()
        if law.exponent and least < s.min_distance:
            return (
                f"{link} is {least:.3g} m long, and its path loss is that of "
                f"scenario.min_distance={s.min_distance:g}. Move its ends apart, or lower that."
            )
    return None
