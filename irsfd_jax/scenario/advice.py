"""What a scenario allows, but is seldom meant. Each setting says itself when it has no effect."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from irsfd_jax.declarations import declared
from irsfd_jax.model.layout import ends
from irsfd_jax.scenario import geometry, link_budget
from irsfd_jax.scenario.settings import NO_PLANE, Scenario, asked_settings, each_irs, nmse_db_of

_USUAL_SNR_DB = (-20, 70)

Findings = Iterator[tuple[str, str]]  # what each is about, and its text


def on_scenarios(
    scenarios: Sequence[Scenario], with_star: Sequence[Scenario] = ()
) -> Iterator[str]:
    """Of the points of a sweep, and of those among them that have a STAR surface."""
    yield from on_idle_settings(scenarios, bool(with_star))
    yield from on_planes(with_star)
    yield from on_bands(scenarios)
    alone = [x for s in scenarios for x in each_irs(s)]
    for kind in (_upright_disc, _clamped_distance):
        yield from itertools.islice((text for s in alone for text in kind(s)), 1)
    for text in on_levels([s for s in scenarios if s.snr_db is None]):
        yield f"{text} irsfd describe shows the link budget."


def on_bands(scenarios: Sequence[Scenario]) -> Iterator[str]:
    """A few subcarriers far apart are easier to serve with one θ than the whole band is."""
    needs = [(_subcarriers_needed(s), s.subcarriers) for s in scenarios if s.subcarriers]
    if short := [needed for needed, given in needs if 1 < given < needed]:
        yield (
            "the subcarriers lie too far apart to follow the delays, so the IRS may seem better "
            f"than it is. Give scenario.subcarriers={max(short)} or more."
        )


def _subcarriers_needed(s: Scenario) -> int:
    """Two for each turn of the longest detour, and of the longest delay spread on both its hops."""
    if not s.sizes["element"]:
        return 1
    spread = max(row["spread_turns"] for row in link_budget.link_rows(s))
    detour = max(row["irs_delay_turns"] for row in link_budget.path_rows(s))
    return math.ceil(2 * (2 * spread + detour))


def on_planes(with_star: Sequence[Scenario]) -> Iterator[str]:
    remedy = "irs_row_axis and irs_column_axis give its plane, and irsfd describe draws it."
    with_irs = [s for s in with_star if s.sizes["element"]]
    if any(not geometry.normal_of(alone).any() for s in with_irs for alone in each_irs(s)):
        yield f"the BS lies in the STAR surface's plane, so no user is behind it. {remedy}"
    elif {x for s in with_irs for user in geometry.sides_of(s) for x in user} == {geometry.FRONT}:
        yield f"no user is behind the STAR surface. {remedy}"
    if any(np.any(geometry.depths(alone, "bs") > 0) for s in with_irs for alone in each_irs(s)):
        yield f"a station is behind the STAR surface, but all count as in front. {remedy}"


def on_idle_settings(scenarios: Sequence[Scenario], has_star: bool = False) -> Iterator[str]:
    asked = set().union(*map(asked_settings, scenarios))

    def idle(s: Scenario) -> Findings:
        for key, own in declared(Scenario).items():
            for reason, holds in own.idle.items() if key in asked else ():
                if holds(s) and not (has_star and own.idle is NO_PLANE):
                    yield key, f"scenario.{key} has no effect: {reason.format(**vars(s))}."
        if s.exponent.bs_to_bs and s.bs_count == 1:
            reason = "that link has no length. Give gain_db.bs_to_bs"
            yield "exponent", f"scenario.exponent.bs_to_bs has no effect: {reason}."

    yield from _at_all_points(map(idle, scenarios))
    powers = ((s.snr_db, s.pilot_power_dbm, s.power_ul_dbm) for s in scenarios if s.pilot_frames)
    if (None, None, None) in powers:
        yield (
            f"the users send their pilots at {link_budget.USUAL_PILOT_DBM:g} dBm. To state that, "
            "give scenario.pilot_power_dbm."
        )


def on_levels(scenarios: Sequence[Scenario]) -> list[str]:
    return _at_all_points(map(_unlikely_levels, scenarios))


def _at_all_points(findings: Iterable[Findings]) -> list[str]:
    """A sweep may well pass through extremes."""
    first, *others = list(map(dict, findings)) or [{}]
    return [text for key, text in first.items() if all(key in other for other in others)]


def _unlikely_levels(s: Scenario) -> Findings:
    rows, snrs_db = link_budget.link_rows(s), link_budget.best_snrs_db(s)
    advice = "Check the powers (dBm, not dBW), the noise and the gains."
    if min(snrs_db) < _USUAL_SNR_DB[0]:
        yield "weak", f"A user's best path has an SNR of only {min(snrs_db):.0f} dB. {advice}"
    if max(snrs_db) > _USUAL_SNR_DB[1]:
        yield "strong", f"A user's best path has an SNR of {max(snrs_db):.0f} dB. {advice}"
    if (row := max(rows, key=lambda x: x["gain_db"]))["gain_db"] > 0:
        gain = f"+{row['gain_db']:.0f} dB"
        yield "gain", f"{row['link']} has a gain of {gain}. Give a loss as a negative gain."
    from_rho = [x for x in rows if nmse_db_of(s, x["link"]) is None and not s.pilot_frames]
    if drowned := [x for x in from_rho if x["nmse_db"] > 0]:
        fault = (
            f"{drowned[0]['link']} are {drowned[0]['nmse_db']:.0f} dB above the channel, since "
            f"rho / SNR^alpha takes the SNR at g₀, {link_budget.snr_db(s):.0f} dB"
        )
    elif from_rho and s.snr_db is None and s.rho and "rho" not in asked_settings(s):
        fault = (
            f"{from_rho[0]['link']} have an NMSE of {from_rho[0]['nmse_db']:.1f} dB, from the "
            f"default rho={s.rho:g} and the SNR at scenario.ul_centre"
        )
    else:
        return
    yield "errors", f"The errors of {fault}. Give scenario.nmse_db, or rho=0 for exact channels."


def _upright_disc(s: Scenario) -> Iterator[str]:
    """A note for a map with no heights, whose users would stand above and below it."""
    nodes = {node for link in s.links for node in ends(link)}
    is_flat = not any(geometry.centres(s, node)[..., 2].any() for node in nodes)
    if is_flat and not s.disc_plane and any(geometry.area_of(s, x).radius for x in s.directions):
        yield (
            "all places have z = 0, but the users' disc stands upright, in the x-z plane. Give "
            "scenario.disc_plane=xy for users on your map, or xz to keep it."
        )


def _clamped_distance(s: Scenario) -> Iterator[str]:
    for link in s.links:
        falls = np.not_equal(link_budget.path_loss(s, link).exponent, 0)
        shortest = np.where(falls, geometry.distances(s, link), math.inf).min()
        # Where even the stations are drawn, the centres may well be one point.
        if shortest < s.min_distance and not s.bs_disc_radius:
            yield (
                f"{link} is {shortest:.3g} m long, and its path loss is that of "
                f"scenario.min_distance={s.min_distance:g}. Move its ends apart, or lower that."
            )
