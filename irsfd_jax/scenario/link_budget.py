"""What a scenario says of each link on average: its path loss, its SNR and its errors."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from irsfd_jax.model.hardware import FULLY_CONNECTED, Hardware
from irsfd_jax.model.layout import HOPS, LINK_AXES, OWN_LINK, ends
from irsfd_jax.scenario.settings import Scenario, each_irs
from irsfd_jax.units import LIGHT_SPEED, POWER_DBM, from_db

USUAL_PILOT_DBM = 20.0
_THERMAL_DBM_A_MHZ = -114  # −174 dBm/Hz

Row = dict[str, Any]


class PathLoss(NamedTuple):
    gain_at_1m_db: Any
    exponent: Any
    min_distance: Any

    def gain_db(self, distance: Any) -> Any:
        """Of an array of NumPy or of JAX."""
        xp = distance.__array_namespace__()
        floored = xp.maximum(distance, self.min_distance)
        return self.gain_at_1m_db - 10 * self.exponent * xp.log10(floored)


class ErrorLevel(NamedTuple):
    """A link of gain g has the error variance `relative · g + absolute`."""

    relative: Any
    absolute: Any


def error_variance(rho: float, alpha: float, snr_db: float) -> float:
    """`σ² = ρ / SNR^α`."""
    return float(rho * from_db(-alpha * snr_db))


def reference_gain_db(s: Scenario) -> float:
    """g₀. It follows the shared law, so that a link's own moves that link alone."""
    if s.reference_gain_db is not None:
        return s.reference_gain_db
    shared = PathLoss(s.gain_at_1m_db, s.direct_exponent, s.min_distance)
    return float(shared.gain_db(np.array(math.dist(s.bs_position, s.ul_centre))))


def noise_dbm(s: Scenario) -> float:
    if s.noise_dbm is not None:
        return s.noise_dbm
    assert s.bandwidth_mhz is not None
    return _THERMAL_DBM_A_MHZ + 10 * math.log10(s.bandwidth_mhz) + s.noise_figure_db


def transmit_snr_db(s: Scenario, direction: str) -> float:
    """Power over noise, with no gain."""
    if s.snr_db is not None:
        return s.snr_db - reference_gain_db(s)
    return float(getattr(s, POWER_DBM[direction]) - noise_dbm(s))


def snr_db(s: Scenario) -> float:
    """In physical units, that of the base station, or of the uplink if there is no downlink."""
    if s.snr_db is not None:
        return s.snr_db
    return transmit_snr_db(s, s.directions[-1]) + reference_gain_db(s)


def path_loss(s: Scenario, link: str) -> PathLoss:
    if link == "bs_to_bs":
        return PathLoss(s.gain_db.of(link, reference_gain_db(s) + s.si_db), 0.0, s.min_distance)
    loss_db = s.direct_loss_db if link in OWN_LINK.values() else 0.0
    shared = s.irs_exponent if "element" in LINK_AXES[link] else s.direct_exponent
    gain_db = s.gain_db.of(link, s.gain_at_1m_db) - loss_db
    return PathLoss(gain_db, s.exponent.of(link, shared), s.min_distance)


def unit_gain_db(s: Scenario, link: str) -> float:
    """The gain that a drop holds as 1: with `snr_db`, g₀, or its root on a hop."""
    if s.snr_db is None:
        return 0.0
    return reference_gain_db(s) / (2 if "element" in LINK_AXES[link] else 1)


def pilot_power_dbm(s: Scenario) -> float:
    return next(x for x in (s.pilot_power_dbm, s.power_ul_dbm, USUAL_PILOT_DBM) if x is not None)


def pilot_snr_db(s: Scenario) -> float:
    """A node's pilot power over the noise, for a gain that a drop holds as 1."""
    if s.snr_db is not None:
        return s.snr_db
    return pilot_power_dbm(s) - (noise_dbm(s) if s.pilot_noise_dbm is None else s.pilot_noise_dbm)


def error_level(s: Scenario, link: str) -> ErrorLevel:
    """With pilots, what is drawn is the truth."""
    if s.pilot_frames:
        return ErrorLevel(0.0, 0.0)
    if (nmse_db := s.nmse_db.of(link)) is not None:
        return ErrorLevel(from_db(nmse_db), 0.0)
    variance = error_variance(s.rho, s.alpha, snr_db(s))
    return ErrorLevel(variance, 0.0) if s.error_scale == "relative" else ErrorLevel(0.0, variance)


def centres(s: Scenario, node: str) -> Float[np.ndarray, "*user 3"]:
    """Where "bs" or "irs" stands, or the middle of where each "ul" or "dl" user may."""
    assert node != "irs" or s.irs_positions is None, "take `each_irs` in turn"
    if node in ("bs", "irs"):
        return np.array(getattr(s, f"{node}_position"))
    places = getattr(s, f"{node}_positions") or getattr(s, f"{node}_centre")
    return np.broadcast_to(places, (s.sizes[f"{node}_user"], 3))


def spans(start: Any, end: Any) -> Any:
    """From each of `start` to each of `end`, with the axes of a link's users and then x, y, z."""
    rows = end.reshape(*end.shape[:-1], *[1] * (start.ndim - 1), 3)
    return rows - start.reshape(*[1] * (end.ndim - 1), *start.shape)


def mean_spans(s: Scenario, link: str) -> Float[np.ndarray, "*users 3"]:
    return np.asarray(spans(*(centres(s, node) for node in ends(link))))


def link_rows(s: Scenario) -> list[Row]:
    """A link from the IRS has the SNR of the path through one element."""
    first, *others = map(_link_rows, each_irs(s))
    if not others:
        return first
    rows = [row | {"irs": ""} for row in first if "irs" not in ends(row["link"])]
    for n, own in enumerate([first, *others]):
        rows += [row | {"irs": f"irs{n}"} for row in own if "irs" in ends(row["link"])]
    return rows


def _link_rows(s: Scenario) -> list[Row]:
    rows = []
    for link in s.links:
        start, end = ends(link)
        direction = {"bs": "dl", "ul": "ul"}.get(start) or {"bs": "ul", "dl": "dl"}[end]
        distance, gain_db = distances(s, link), _gains_db(s, link)
        arriving_db = _element_db(s, direction) if start == "irs" else gain_db
        snrs_db = transmit_snr_db(s, direction) + arriving_db
        snrs_db = snrs_db.max() if link == "irs_to_bs" else snrs_db  # of the strongest user
        level = error_level(s, link)
        gain = np.maximum(from_db(gain_db - unit_gain_db(s, link)), 1e-300)
        share = level.relative + level.absolute / gain
        for index in np.ndindex(distance.shape):
            users = [x for x in (end, start) if x in s.directions]
            rows.append(
                {
                    "link": link,
                    "users": " ".join(f"{x}{n}" for x, n in zip(users, index, strict=True)),
                    "distance_m": np.nan if start == end else float(distance[index]),
                    "gain_db": float(gain_db[index]),
                    "snr_db": float(snrs_db[index]),
                    "nmse_db": np.nan if s.pilot_frames else _in_db(share[index]),
                    "rician": s.rician.of(link),
                }
                | _against_band(s, "spread", s.delay_spread_ns.of(link, 0.0))
            )
    return rows


def path_rows(s: Scenario, hardware: Hardware | None = None) -> list[Row]:
    """Between one antenna at each end: the direct path, and the IRSs' at random or aligned.

    Aligned, a group gives the amplitude `‖g‖ ‖b‖`, and a STAR surface serves this user alone.
    """
    rows, surfaces, hardware = [], each_irs(s), hardware or Hardware()
    elements = surfaces[0].sizes["element"]
    size = max(elements, 1) if hardware.group_size == FULLY_CONNECTED else hardware.group_size
    groups = elements / size / (2 if hardware.star == "halves" else 1)
    for name in s.directions:
        mean = np.prod([_mean_norm(s.rician.of(hop), size) for hop in HOPS[name]])
        gains = from_db(np.array([_element_db(alone, name) for alone in surfaces]))
        random = elements / (2 if hardware.star else 1) * gains.sum(axis=0)
        aligned = groups * (size**2 - mean**2) * gains.sum(axis=0)
        aligned += (groups * mean * np.sqrt(gains).sum(axis=0)) ** 2
        sent_db = transmit_snr_db(s, name)
        rows += [
            {
                "user": f"{name}{index}",
                "direct_snr_db": float(sent_db + direct),
                "random_irs_snr_db": sent_db + _in_db(random[index]),
                "aligned_irs_snr_db": sent_db + _in_db(aligned[index]),
                "irs_over_direct_db": _in_db(aligned[index]) - float(direct),
            }
            | (_against_band(s, "irs_delay", _detours_ns(s, name)[index]) if elements else {})
            for index, direct in enumerate(_gains_db(s, OWN_LINK[name]))
        ]
    return rows


def _against_band(s: Scenario, name: str, delay_ns: float) -> Row:
    """Times the bandwidth, a delay is the turns by which a phase changes across the band."""
    if not s.subcarriers or s.bandwidth_mhz is None:
        return {}
    return {
        f"{name}_ns": float(delay_ns),
        f"{name}_turns": float(delay_ns) * s.bandwidth_mhz / 1000,
    }


def _detours_ns(s: Scenario, direction: str) -> Float[np.ndarray, " user"]:
    """How much later than the direct path that over the farthest IRS arrives."""
    over = [np.add(*(distances(alone, hop) for hop in HOPS[direction])) for alone in each_irs(s)]
    return np.asarray((np.max(over, axis=0) - distances(s, OWN_LINK[direction])) / LIGHT_SPEED)


def most_turns(s: Scenario) -> float:
    """Across the band, of the longest detour and the longest delay spread on both its hops."""
    spread = max(row["spread_turns"] for row in link_rows(s))
    return float(2 * spread + max(row.get("irs_delay_turns", 0) for row in path_rows(s)))


def best_snrs_db(s: Scenario) -> list[float]:
    """Of each user's stronger path."""
    return [max(row["direct_snr_db"], row["aligned_irs_snr_db"]) for row in path_rows(s)]


def distances(s: Scenario, link: str) -> Float[np.ndarray, "*users"]:
    return np.asarray(np.linalg.norm(mean_spans(s, link), axis=-1))


def _gains_db(s: Scenario, link: str) -> Float[np.ndarray, "*users"]:
    return np.asarray(path_loss(s, link).gain_db(distances(s, link)))


def _element_db(s: Scenario, direction: str) -> Float[np.ndarray, " user"]:
    return np.add(*(_gains_db(s, hop) for hop in HOPS[direction]))


def _in_db(ratio: Any) -> float:
    return float(10 * np.log10(ratio)) if ratio > 0 else -np.inf


def _mean_norm(factor: float, size: int) -> float:
    """Of so many entries of Rician fading with unit power."""
    from scipy.special import hyp1f1, poch  # an import that `draw_problem` does not need

    if size > 32 or factor > 1e6:  # the norm hardly varies, and SciPy's function overflows
        scattered = 1 / (1 + factor)
        return math.sqrt(size) * (1 - scattered * (2 - scattered) / (8 * size))
    return float(poch(size, 0.5) * hyp1f1(-0.5, size, -size * factor) / np.sqrt(1 + factor))
