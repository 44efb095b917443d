"""A scenario's link budget, with each user at the middle of its area."""

from typing import Any

import numpy as np
from jaxtyping import Float

from irsfd_jax.channels import budget
from irsfd_jax.channels.keys import HOPS, OWN_LINK
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.channels.scene import area_of
from irsfd_jax.units import from_db

Row = dict[str, Any]

_LEAST_SNR_DB = -20
_MOST_SNR_DB = 70


def link_rows(s: Scenario) -> list[Row]:
    """A link from the IRS has the SNR of the path through one element."""
    rows = []
    for link in s.links:
        start, end = budget.ends(link)
        direction = {"bs": "dl", "ul": "ul"}.get(start) or {"bs": "ul", "dl": "dl"}[end]
        distance, gain_db = _distances(s, link), _gains_db(s, link)
        arriving_db = _element_db(s, direction) if start == "irs" else gain_db
        snr_db = budget.transmit_snr_db(s, direction) + arriving_db
        snr_db = snr_db.max() if link == "irs_to_bs" else snr_db  # of the strongest user
        level = budget.error_level(s, link)
        gain = np.maximum(from_db(gain_db - budget.unit_gain_db(s, link)), 1e-300)
        share = level.relative + level.absolute / gain
        for index in np.ndindex(distance.shape):
            users = [x for x in (end, start) if x in s.directions]
            rows.append(
                {
                    "link": link,
                    "users": " ".join(f"{x}{n}" for x, n in zip(users, index, strict=True)),
                    "distance_m": np.nan if start == end else float(distance[index]),
                    "gain_db": float(gain_db[index]),
                    "snr_db": float(snr_db[index]),
                    "nmse_db": _in_db(share[index]),
                    "rician": s.rician.of(link),
                }
            )
    return rows


def path_rows(s: Scenario) -> list[Row]:
    """Between one antenna at each end: the direct path, and the IRS's at random or aligned."""
    rows, elements = [], s.sizes["element"]
    for name in s.directions:
        coherent = np.prod([_mean_amplitude(s.rician.of(hop)) for hop in HOPS[name]]) ** 2
        aligned_db = _in_db(elements + elements * (elements - 1) * coherent)
        snr_db = budget.transmit_snr_db(s, name)
        pairs = zip(_gains_db(s, OWN_LINK[name]), _element_db(s, name), strict=True)
        rows += [
            {
                "user": f"{name}{index}",
                "direct_snr_db": float(snr_db + direct),
                "random_irs_snr_db": float(snr_db + element + _in_db(elements)),
                "aligned_irs_snr_db": float(snr_db + element + aligned_db),
                "irs_over_direct_db": float(element + aligned_db) - float(direct),
            }
            for index, (direct, element) in enumerate(pairs)
        ]
    return rows


def best_snrs_db(s: Scenario) -> list[float]:
    """Of each user's stronger path."""
    return [max(row["direct_snr_db"], row["aligned_irs_snr_db"]) for row in path_rows(s)]


def slips(s: Scenario) -> dict[str, str]:
    """What is more likely a slip than meant, by its kind."""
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
            f"channel, since rho / SNR^alpha takes the SNR at g₀, {budget.snr_db(s):.0f} dB. "
            "Give scenario.nmse_db, or rho=0 for exact channels."
        )
    elif s.snr_db is None and s.rho == Scenario().rho:
        unstated = [x for x in rows if s.nmse_db.of(x["link"]) is None]
        for row in unstated[:1]:
            found["errors"] = (
                f"The errors of {row['link']} have an NMSE of {row['nmse_db']:.1f} dB, from the "
                f"default rho={s.rho:g} and the SNR at scenario.ul_centre. Give scenario.nmse_db, "
                "or rho=0 for exact channels."
            )
    return found


def upright_disc(s: Scenario) -> str | None:
    """A note for a map with no heights, whose users would stand above and below it."""
    nodes = ["bs", *["irs"] * bool(s.sizes["element"]), *s.directions]
    is_flat = not any(budget.centres(s, node)[..., 2].any() for node in nodes)
    if s.disc_plane or not is_flat or not any(area_of(s, x).radius for x in s.directions):
        return None
    return (
        "all places have z = 0, but the users' disc stands upright, in the x-z plane. Give "
        "scenario.disc_plane=xy for users on your map, or xz to keep it."
    )


def clamped_distance(s: Scenario) -> str | None:
    for link in s.links:
        law, least = budget.path_loss(s, link), _distances(s, link).min()
        if law.exponent and least < s.min_distance:
            return (
                f"{link} is {least:.3g} m long, and its path loss is that of "
                f"scenario.min_distance={s.min_distance:g}. Move its ends apart, or lower that."
            )
    return None


def _distances(s: Scenario, link: str) -> Float[np.ndarray, "*users"]:
    return np.asarray(np.linalg.norm(budget.mean_spans(s, link), axis=-1))


def _gains_db(s: Scenario, link: str) -> Float[np.ndarray, "*users"]:
    return np.asarray(budget.path_loss(s, link).gain_db(_distances(s, link)))


def _element_db(s: Scenario, direction: str) -> Float[np.ndarray, " user"]:
    return np.add(*(_gains_db(s, hop) for hop in HOPS[direction]))


def _in_db(ratio: Any) -> float:
    return float(10 * np.log10(ratio)) if ratio > 0 else -np.inf


def _mean_amplitude(factor: float) -> float:
    """Of Rician fading with unit power."""
    from scipy.special import i0e, i1e  # an import that `draw_problem` does not need

    if factor > 1e9:
        return 1.0
    laguerre = (1 + factor) * i0e(factor / 2) + factor * i1e(factor / 2)
    return float(np.sqrt(np.pi / (4 + 4 * factor)) * laguerre)
