"""What a scenario allows, but is seldom meant. Each setting says itself when it has no effect."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from irsfd_jax.declarations import declared
from irsfd_jax.model.layout import BETWEEN_IRSS, SCENARIO_LINKS, ends
from irsfd_jax.scenario import budget_tables, geometry, link_budget
from irsfd_jax.scenario import model_settings as models
from irsfd_jax.scenario.kinds import PerLink, links_in
from irsfd_jax.scenario.path_loss import CARRIERS_GHZ, ENVIRONMENTS, LOWER_END_M, PowerLaw
from irsfd_jax.scenario.settings import (
    NO_PLANE,
    Scenario,
    asked_settings,
    each_irs,
    nmse_db_of,
    preset,
)

_USUAL_SNR_DB = (-20, 70)

Findings = Iterator[tuple[str, str]]  # what each is about, and its text


def on_scenarios(
    scenarios: Sequence[Scenario], with_star: Sequence[Scenario] = ()
) -> Iterator[str]:
    """Of the points of a sweep, and of those among them that have a STAR surface."""
    yield from on_settings(scenarios, bool(with_star))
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
    spread = max(row["spread_turns"] for row in budget_tables.link_rows(s))
    detour = max(row["irs_delay_turns"] for row in budget_tables.path_rows(s))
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


def on_settings(scenarios: Sequence[Scenario], has_star: bool = False) -> Iterator[str]:
    """Those that have no effect, or that a model is not made for."""
    found = (pair for s in scenarios for pair in _outside_the_standard(s))
    yield from dict(reversed(list(found))).values()
    yield from _at_all_points(map(_dark_sides, scenarios))
    if has_star and any(s.irs_pattern == "cosine" for s in scenarios):
        yield (
            "with irs_pattern=cosine, nothing passes behind the IRS, not even through a STAR "
            "surface. Give scenario.irs_pattern=two_sided."
        )
    asked = set().union(*map(asked_settings, scenarios))

    def idle(s: Scenario) -> Findings:
        for key, own in declared(Scenario).items():
            for reason, holds in own.idle.items() if key in asked else ():
                if holds(s) and not (has_star and own.idle is NO_PLANE):
                    yield key, f"scenario.{key} has no effect: {reason.format(**vars(s))}."
        for key, reason in _idle_links(s):
            yield key, f"scenario.{key} has no effect: {reason}."

    yield from _at_all_points(map(idle, scenarios))
    powers = ((s.snr_db, s.pilot_power_dbm, s.power_ul_dbm) for s in scenarios if s.pilot_frames)
    if (None, None, None) in powers:
        yield (
            f"the users send their pilots at {link_budget.USUAL_PILOT_DBM:g} dBm. To state that, "
            "give scenario.pilot_power_dbm."
        )


def _idle_links(s: Scenario) -> Findings:
    start = {} if s.origin == "paper" else preset(s.origin)
    for key in (key for key, own in declared(Scenario).items() if isinstance(own.default, PerLink)):
        for link, value in links_in(getattr(s, key)).items():
            name, is_si = f"{key}.{link}", link == "bs_to_bs" and s.bs_count == 1
            if value in (None, start.get(name)) or link not in SCENARIO_LINKS:
                continue
            has_other_law = s.path_loss.of(link) != models.EXPONENT and link != "bs_to_bs"
            if is_si and value and key in ("exponent", "path_loss", "shadowing_db", "paths"):
                yield name, "that link has no length. Give gain_db.bs_to_bs"
            elif link == BETWEEN_IRSS and key == "nmse_db":
                yield name, "that link is known exactly"
            elif link == BETWEEN_IRSS and key != "rician" and not models.has_double_reflection(s):
                yield name, "it needs double_reflection, and several irs_positions"
            elif key in ("exponent", "gain_db") and has_other_law:
                yield name, f"that link has another law. Give path_loss.{link}=exponent"


def _outside_the_standard(s: Scenario) -> Findings:
    """Anywhere in the nodes' areas."""
    for places in geometry.every_link(s) if models.has_standard(s) else ():
        if not (name := models.standard_of(s, link := places.link)):
            continue
        is_outdoors, (least, most) = ENVIRONMENTS[name].los_decay_m, ENVIRONMENTS[name].distances
        near, far, low, high = geometry.extremes(s, places, 2 if is_outdoors else 3)
        holds, stretched = f"path_loss={name} holds for", "Its formulas are used beyond that."
        if not CARRIERS_GHZ[0] <= places.carrier_ghz <= CARRIERS_GHZ[1]:
            span = "{:g} to {:g} GHz".format(*CARRIERS_GHZ)
            yield "carrier", f"{holds} {span}, and carrier_ghz is {s.carrier_ghz:g}. {stretched}"
        if near < least or far > most:
            span = f"{'ground ' * bool(is_outdoors)}distances from {least:g} to {most:g} m"
            found = f"{link} may have {near if near < least else far:.4g} m"
            yield "distance", f"{holds} {span}, and {found}. {stretched}"
        if is_outdoors and (low < LOWER_END_M[0] - 1e-6 or high > LOWER_END_M[1]):
            span = "{:g} to {:g} m".format(*LOWER_END_M)
            yield (
                "height",
                (
                    f"{holds} heights of {span} at the lower end, and {link} may have z = "
                    f"{low if low < LOWER_END_M[0] else high:.4g} m there. Give each position its "
                    "height, and a disc disc_plane=xy."
                ),
            )


def _dark_sides(s: Scenario) -> Findings:
    if not s.irs_pattern or not s.sizes["element"]:
        return
    remedy = "irs_row_axis and irs_column_axis give its plane, and irsfd describe draws it."
    if not all(geometry.normal_of(alone).any() for alone in each_irs(s)):
        yield "bs", f"the BS lies in the plane of an IRS, which then catches nothing. {remedy}"
    elif s.irs_pattern == "cosine" and not any(geometry.FRONT in x for x in geometry.sides_of(s)):
        yield "users", f"each user may be behind the IRS, which reflects nothing there. {remedy}"


def on_levels(scenarios: Sequence[Scenario]) -> list[str]:
    """The budget knows no channel model of a user's."""
    return _at_all_points(_unlikely_levels(s) for s in scenarios if s.channel_model is None)


def _at_all_points(findings: Iterable[Findings]) -> list[str]:
    """A sweep may well pass through extremes."""
    first, *others = list(map(dict, findings)) or [{}]
    return [text for key, text in first.items() if all(key in other for other in others)]


def _unlikely_levels(s: Scenario) -> Findings:
    rows, snrs_db = budget_tables.link_rows(s), budget_tables.best_snrs_db(s)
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
    for link in models.links_in_the_air(s):
        law, metres = link_budget.path_loss(s, link), geometry.distances(s, link)
        if isinstance(law, PowerLaw) and not law.exponent:
            continue
        shortest = (metres[~np.eye(s.bs_count, dtype=bool)] if link == "bs_to_bs" else metres).min()
        # Where even the stations are drawn, the centres may well be one point.
        if shortest < s.min_distance and not s.bs_disc_radius:
            yield (
                f"{link} is {shortest:.3g} m long, and its path loss is that of "
                f"scenario.min_distance={s.min_distance:g}. Move its ends apart, or lower that."
            )
