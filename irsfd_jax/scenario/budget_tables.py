"""The tables of `describe`: the gain and the SNR of each link and each path, at the centres."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from irsfd_jax.model.hardware import FULLY_CONNECTED, Hardware
from irsfd_jax.model.layout import (
    BETWEEN_IRSS,
    HOPS,
    HOPS_OF,
    LISTENER,
    NODE_AXIS,
    OVERHEARD,
    OWN_LINK,
    ends,
)
from irsfd_jax.scenario import model_settings as models
from irsfd_jax.scenario.geometry import (
    by_user,
    depths,
    distances,
    irs_pairs,
    places_of,
    usual_serving,
)
from irsfd_jax.scenario.link_budget import (
    aperture,
    error_level,
    extra_gain_db,
    path_loss,
    si_gain_db,
    transmit_snr_db,
    unit_gain_db,
    with_intercell_gain,
)
from irsfd_jax.scenario.path_loss import Usual
from irsfd_jax.scenario.settings import Scenario, each_irs, has_cells
from irsfd_jax.units import LIGHT_SPEED, from_db

Row = dict[str, Any]


def link_rows(s: Scenario) -> list[Row]:
    """A link from the IRS has the SNR of the path through one element."""
    rows, surfaces = [], each_irs(s)
    for n, alone in enumerate(surfaces):
        for link in (x for x in s.links if n == 0 or x not in HOPS_OF):
            irs = {"irs": "" if link in HOPS_OF else f"irs{n}"} if s.irs_count > 1 else {}
            rows += [row | irs for row in _rows_of(alone, link)]
    for first, second in irs_pairs(s):
        metres = math.dist(surfaces[first].irs_position, surfaces[second].irs_position)
        usual = _usual(surfaces[second], BETWEEN_IRSS, surfaces[first])
        own: Row = {"link": BETWEEN_IRSS, "irs": f"irs{first} irs{second}", "users": ""}
        own |= {"distance_m": metres, "snr_db": np.nan, "nmse_db": -np.inf}
        rows.append(rows[0] | own | _of_law(s, usual, ()))
    return rows


def _of_law(s: Scenario, usual: Usual, index: tuple[int, ...]) -> Row:
    """The last two are shown only where some link has them."""
    has_standard = any(x and x.startswith(models.STANDARDS) for x in s.path_loss)
    shown = True, True, has_standard, has_standard or any(s.shadowing_db)
    return {k: float(x[index]) for k, x, y in zip(usual._fields, usual, shown, strict=True) if y}


def _rows_of(s: Scenario, link: str) -> Iterator[Row]:
    start, end = ends(link)
    direction = {"bs": "dl", "ul": "ul"}.get(start) or {"bs": "ul"}.get(end, s.directions[-1])
    distance, usual, level = distances(s, link), _usual(s, link), error_level(s, link)
    gain_db = usual.gain_db
    arriving_db = _element_db(s, direction) if link == "irs_to_dl" else gain_db
    if start == "irs" and end != "dl":  # of the strongest transmitter
        arriving_db = gain_db + _gains_db(s, HOPS_OF[OWN_LINK[direction]][1]).max()
    snrs_db = transmit_snr_db(s, direction) + arriving_db
    gain = np.maximum(from_db(gain_db - unit_gain_db(s, link)), 1e-300)
    nmse = level.relative + level.absolute / gain
    users = [x for x in (end, start) if x in NODE_AXIS or (x == "bs" and s.bs_count > 1)]
    for index in np.ndindex(distance.shape):
        is_si = start == end and len({*index}) < 2
        row = {
            "link": link,
            "users": " ".join(f"{x}{n}" for x, n in zip(users, index, strict=True)),
            "distance_m": np.nan if is_si else float(distance[index]),
            "gain_db": float(gain_db[index]),
            "snr_db": float(snrs_db[index]),
            "nmse_db": np.nan if s.pilot_frames else _in_db(nmse[index]),
        }
        spread = _against_band(s, "spread", s.delay_spread_ns.of(link, 0.0))
        yield row | _of_law(s, usual, index) | spread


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
        stations, twice = usual_serving(s, name).argmax(axis=1), _reflected_twice(s, name)
        rows += [
            {"user": f"{name}{n}", **({"station": f"bs{stations[n]}"} if s.bs_count > 1 else {})}
            | _snrs(sent_db, direct, random[n], aligned[n])
            | ({"double_irs_snr_db": sent_db + _in_db(twice[n])} if irs_pairs(s) else {})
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
    factors = (
        (_factors(x, first).flat[_gains_db(x, first).argmax()], _factors(x, last)) for x in surfaces
    )
    parts = map(partial(_over_elements, Hardware()), factors, surfaces, each)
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
    factors = [_of_users(_factors, s, direction, hop) for hop in HOPS[direction]]
    return _over_elements(hardware, factors, s, gain)


def _reflected_twice(s: Scenario, direction: str) -> Any:
    """The gain over the best pair of IRSs, aligned to the three lines of sight."""
    surfaces, best = each_irs(s), 0.0

    def in_sight(usual: Usual) -> Any:
        return from_db(usual.gain_db) * (1 - 1 / (1 + usual.rician))

    for near, far in ((surfaces[a], surfaces[b]) for a, b in irs_pairs(s)):
        hops = zip((near, far), HOPS[direction], strict=True)
        gains = (_of_users(lambda *x: in_sight(_usual(*x)), x, direction, hop) for x, hop in hops)
        between = in_sight(_usual(far, BETWEEN_IRSS, near))
        count = near.sizes["element"] * far.sizes["element"]
        best = np.maximum(best, count**2 * between * math.prod(gains))
    return best


def _over_elements(
    hardware: Hardware, factors: Iterable[Any], s: Scenario, gain: Float[np.ndarray, " user"]
) -> list[Float[np.ndarray, " user"]]:
    """Over one IRS: the gain at random phases, and the aligned amplitude's mean and variance.

    Aligned, a group gives the amplitude `‖g‖ ‖b‖`, and a STAR surface serves this user alone.
    """
    elements = s.sizes["element"]
    serving = elements / 2 if hardware.star == "halves" else elements
    size = max(serving, 1) if hardware.group_size == FULLY_CONNECTED else hardware.group_size
    mean = math.prod(np.vectorize(_mean_norm)(factor, size) for factor in factors)
    groups = serving / size
    share = 1 if hardware.star in (None, "time", "reflect") else 0.5  # of the power, for each side
    return [share * elements * gain, groups * mean * gain**0.5, groups * (size**2 - mean**2) * gain]


def _against_band(s: Scenario, name: str, delay_ns: float) -> Row:
    """Times the bandwidth, a delay is the turns by which a phase changes across the band."""
    if not s.subcarriers or s.bandwidth_mhz is None:
        return {}
    return {f"{name}_ns": float(delay_ns), f"{name}_turns": delay_ns * s.bandwidth_mhz / 1000}


def best_snrs_db(s: Scenario) -> list[float]:
    """Of each user's strongest path."""
    keys = "direct_snr_db", "aligned_irs_snr_db", "double_irs_snr_db"
    return [max(row[key] for key in keys if key in row) for row in path_rows(s)]


def _usual(s: Scenario, link: str, at_start: Scenario | None = None) -> Usual:
    """An array for each, over the link's pairs of nodes."""
    places, is_alone = places_of(s, link, at_start), link == "bs_to_bs" and s.bs_count == 1
    si = Usual(si_gain_db(s), s.rician.of(link)) if link == "bs_to_bs" else None
    usual = si if si and is_alone else path_loss(s, link, extra_gain_db(s, link)).usual(places)
    if not models.standard_of(s, link) and not is_alone:
        usual = usual._replace(shadowing_db=s.shadowing_db.of(link, 0.0))
    if (factor := models.rician_of(s, link)) is not None:
        usual = usual._replace(rician=factor)
    if element := aperture(s, link):
        usual = usual._replace(gain_db=usual.gain_db + element.gain_db(places, places.span))
    if si and not is_alone:
        usual = Usual(*map(partial(np.where, np.eye(s.bs_count, dtype=bool)), si, usual))
    for name in (x for x in OWN_LINK if OWN_LINK[x] == link and has_cells(s)):
        if s.intercell_gain_db is not None:
            of_cells = usual.gain_db, usual_serving(s, name), s.intercell_gain_db
            usual = usual._replace(gain_db=with_intercell_gain(link, *of_cells))
    return Usual(*(np.broadcast_to(x, places.span.shape[:-1]) for x in usual))


def _gains_db(s: Scenario, link: str) -> Float[np.ndarray, "*users"]:
    return np.asarray(_usual(s, link).gain_db)


def _factors(s: Scenario, link: str) -> Float[np.ndarray, "*users"]:
    return np.asarray(_usual(s, link).rician)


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
