"""What a scenario says of each link on average: its path loss, its SNR and its errors."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from irsfd_jax.model.hardware import FULLY_CONNECTED, Hardware
from irsfd_jax.model.layout import HOPS, HOPS_OF, LISTENER, NODE_AXIS, OVERHEARD, OWN_LINK, ends
from irsfd_jax.scenario.geometry import by_user, depths, distances, first_station, usual_serving
from irsfd_jax.scenario.settings import Scenario, each_irs, has_cells, nmse_db_of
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
    """g₀. It follows the shared path loss, so that a link's setting moves that link alone."""
    if s.reference_gain_db is not None:
        return s.reference_gain_db
    shared = PathLoss(s.gain_at_1m_db, s.direct_exponent, s.min_distance)
    return float(shared.gain_db(np.array(math.dist(first_station(s), s.ul_centre))))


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
        si_db = s.gain_db.of(link, reference_gain_db(s) + s.si_db)
        if s.bs_count == 1:
            return PathLoss(si_db, 0.0, s.min_distance)
        is_own, exponent = np.eye(s.bs_count, dtype=bool), s.exponent.of(link, s.direct_exponent)
        return PathLoss(
            np.where(is_own, si_db, s.gain_at_1m_db), exponent * ~is_own, s.min_distance
        )
    losses_db = dict.fromkeys(OWN_LINK.values(), s.direct_loss_db)
    loss_db = (losses_db | dict.fromkeys(OVERHEARD.values(), s.listener_direct_loss_db)).get(
        link, 0
    )
    shared = s.direct_exponent if link in HOPS_OF else s.irs_exponent
    gain_db = s.gain_db.of(link, s.gain_at_1m_db) - loss_db
    return PathLoss(gain_db, s.exponent.of(link, shared), s.min_distance)


def with_intercell_gain(link: str, gains_db: Any, serving: Any, over_own_db: Any) -> Any:
    """Of a direct link, in NumPy or JAX. `serving` is (user, station)."""
    xp, each = gains_db.__array_namespace__(), by_user(link, gains_db)
    own = xp.where(serving, each, -math.inf).max(axis=1, keepdims=True)
    return by_user(link, xp.where(serving, each, own + over_own_db))


def unit_gain_db(s: Scenario, link: str) -> float:
    """The gain that a drop holds as 1: with `snr_db`, g₀, or its root on a hop."""
    return 0.0 if s.snr_db is None else reference_gain_db(s) / (1 if link in HOPS_OF else 2)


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
    if (nmse_db := nmse_db_of(s, link)) is not None:
        return ErrorLevel(from_db(nmse_db), 0.0)
    variance = error_variance(s.rho, s.alpha, snr_db(s))
    return ErrorLevel(variance, 0.0) if s.error_scale == "relative" else ErrorLevel(0.0, variance)


def link_rows(s: Scenario) -> list[Row]:
    """A link from the IRS has the SNR of the path through one element."""
    rows = []
    for n, alone in enumerate(each_irs(s)):
        for link in (x for x in s.links if n == 0 or x not in HOPS_OF):
            irs = {"irs": "" if link in HOPS_OF else f"irs{n}"} if s.irs_count > 1 else {}
            rows += [row | irs for row in _rows_of(alone, link)]
    return rows


def _rows_of(s: Scenario, link: str) -> Iterator[Row]:
    start, end = ends(link)
    direction = {"bs": "dl", "ul": "ul"}.get(start) or {"bs": "ul"}.get(end, s.directions[-1])
    distance, gain_db, level = distances(s, link), _gains_db(s, link), error_level(s, link)
    arriving_db = _element_db(s, direction) if link == "irs_to_dl" else gain_db
    if start == "irs" and end != "dl":  # of the strongest transmitter
        arriving_db = gain_db + _gains_db(s, HOPS_OF[OWN_LINK[direction]][1]).max()
    snrs_db = transmit_snr_db(s, direction) + arriving_db
    gain = np.maximum(from_db(gain_db - unit_gain_db(s, link)), 1e-300)
    nmse = level.relative + level.absolute / gain
    users = [x for x in (end, start) if x in NODE_AXIS or (x == "bs" and s.bs_count > 1)]
    for index in np.ndindex(distance.shape):
        yield {
            "link": link,
            "users": " ".join(f"{x}{n}" for x, n in zip(users, index, strict=True)),
            "distance_m": np.nan if start == end and len({*index}) < 2 else float(distance[index]),
            "gain_db": float(gain_db[index]),
            "snr_db": float(snrs_db[index]),
            "nmse_db": np.nan if s.pilot_frames else _in_db(nmse[index]),
            "rician": s.rician.of(link),
        } | _against_band(s, "spread", s.delay_spread_ns.of(link, 0.0))


def path_rows(s: Scenario, hardware: Hardware | None = None) -> list[Row]:
    """Between one antenna at each end: the direct path, and the IRSs' at random or aligned."""
    rows, surfaces = [], each_irs(s)
    for name in s.directions:
        each = [_reflected(alone, name, hardware or Hardware()) for alone in surfaces]
        random, amplitude, variance = np.sum(each, axis=0)
        aligned, sent_db = amplitude**2 + variance, transmit_snr_db(s, name)
        over = [
            np.add(*(_of_users(distances, x, name, hop) for hop in HOPS[name])) for x in surfaces
        ]
        detours = np.max(over, axis=0) - _of_users(distances, s, name, OWN_LINK[name])
        stations = usual_serving(s, name).argmax(axis=1)
        rows += [
            {"user": f"{name}{n}", **({"station": f"bs{stations[n]}"} if s.bs_count > 1 else {})}
            | _snrs(sent_db, direct, random[n], aligned[n])
            | (
                _against_band(s, "irs_delay", detours[n] / LIGHT_SPEED)
                if s.sizes["element"]
                else {}
            )
            for n, direct in enumerate(_of_users(_gains_db, s, name, OWN_LINK[name]))
        ]
    return rows


def listener_rows(s: Scenario) -> list[Row]:
    """The same SNRs at each listener, from the strongest transmitter, over a diagonal surface."""
    name, surfaces = s.directions[-1], each_irs(s)
    direct, (last, first) = OVERHEARD[name], HOPS_OF[OVERHEARD[name]]
    each = (from_db(_gains_db(x, last) + _gains_db(x, first).max()) for x in surfaces)
    parts = map(partial(_over_elements, (first, last), Hardware()), surfaces, each)
    random, amplitude, variance = np.sum(list(parts), axis=0)
    strongest = _gains_db(s, direct).reshape(s.listeners, -1).max(axis=1)
    return [
        {"user": f"{LISTENER}{n}"} | _snrs(transmit_snr_db(s, name), *gains)
        for n, gains in enumerate(zip(strongest, random, amplitude**2 + variance, strict=True))
    ]


def _snrs(sent_db: float, direct_db: float, random: float, aligned: float) -> Row:
    return {
        "direct_snr_db": float(sent_db + direct_db),
        "random_irs_snr_db": sent_db + _in_db(random),
        "aligned_irs_snr_db": sent_db + _in_db(aligned),
        "irs_over_direct_db": _in_db(aligned) - float(direct_db),
    }


def _reflected(s: Scenario, direction: str, hardware: Hardware) -> list[Float[np.ndarray, " user"]]:
    gain = from_db(_element_db(s, direction))
    if hardware.star == "reflect":
        gain = gain * (depths(s, direction) <= 0)
    return _over_elements(HOPS[direction], hardware, s, gain)


def _over_elements(
    hops: tuple[str, str], hardware: Hardware, s: Scenario, gain: Float[np.ndarray, " user"]
) -> list[Float[np.ndarray, " user"]]:
    """Over one IRS: the gain at random phases, and the aligned amplitude's mean and variance.

    Aligned, a group gives the amplitude `‖g‖ ‖b‖`, and a STAR surface serves this user alone.
    """
    elements = s.sizes["element"]
    serving = elements / 2 if hardware.star == "halves" else elements
    size = max(serving, 1) if hardware.group_size == FULLY_CONNECTED else hardware.group_size
    mean = math.prod(_mean_norm(s.rician.of(hop), size) for hop in hops)
    groups = serving / size
    share = 1 if hardware.star in (None, "time", "reflect") else 0.5  # of the power, for each side
    return [share * elements * gain, groups * mean * gain**0.5, groups * (size**2 - mean**2) * gain]


def _against_band(s: Scenario, name: str, delay_ns: float) -> Row:
    """Times the bandwidth, a delay is the turns by which a phase changes across the band."""
    if not s.subcarriers or s.bandwidth_mhz is None:
        return {}
    return {f"{name}_ns": float(delay_ns), f"{name}_turns": delay_ns * s.bandwidth_mhz / 1000}


def best_snrs_db(s: Scenario) -> list[float]:
    """Of each user's stronger path."""
    return [max(row["direct_snr_db"], row["aligned_irs_snr_db"]) for row in path_rows(s)]


def _gains_db(s: Scenario, link: str) -> Float[np.ndarray, "*users"]:
    gains_db = np.asarray(path_loss(s, link).gain_db(distances(s, link)))
    for name in (x for x in OWN_LINK if OWN_LINK[x] == link and has_cells(s)):
        if s.intercell_gain_db is not None:
            gains_db = with_intercell_gain(
                link, gains_db, usual_serving(s, name), s.intercell_gain_db
            )
    return gains_db


def _of_users(
    values_of: Callable[[Scenario, str], np.ndarray], s: Scenario, direction: str, link: str
) -> Float[np.ndarray, "*user"]:
    """A link's values, at each user's usual station."""
    values = values_of(s, link)
    if s.bs_count == 1 or "bs" not in ends(link):
        return values
    serving = usual_serving(s, direction)
    return np.broadcast_to(by_user(link, values), serving.shape)[serving]


def _element_db(s: Scenario, direction: str) -> Float[np.ndarray, " user"]:
    return np.add(*(_of_users(_gains_db, s, direction, hop) for hop in HOPS[direction]))


def _in_db(ratio: Any) -> float:
    return float(10 * np.log10(ratio)) if ratio > 0 else -np.inf


def _mean_norm(factor: float, size: float) -> float:
    """Of so many entries of Rician fading with unit power."""
    from scipy.special import hyp1f1, poch  # an import that `draw_problem` does not need

    if size > 32 or factor > 1e6:  # the norm hardly varies, and SciPy's function overflows
        scattered = 1 / (1 + factor)
        return math.sqrt(size) * (1 - scattered * (2 - scattered) / (8 * size))
    return float(poch(size, 0.5) * hyp1f1(-0.5, size, -size * factor) / np.sqrt(1 + factor))
