"""What a scenario says of each link on average: its path loss, its SNR and its errors."""

import math
from typing import Any, NamedTuple

import numpy as np

from irsfd_jax.model.layout import BETWEEN_IRSS, OVERHEARD, OWN_LINK, ends
from irsfd_jax.scenario import model_settings as models
from irsfd_jax.scenario.arrays import Aperture
from irsfd_jax.scenario.channel_model import Places
from irsfd_jax.scenario.geometry import by_user, first_station
from irsfd_jax.scenario.kinds import ALL_LINKS
from irsfd_jax.scenario.path_loss import ENVIRONMENTS, Law, PowerLaw, Standard
from irsfd_jax.scenario.settings import Scenario, nmse_db_of
from irsfd_jax.units import LIGHT_SPEED, POWER_DBM, from_db

USUAL_PILOT_DBM = 20.0
_THERMAL_DBM_A_MHZ = -114  # −174 dBm/Hz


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
    start = np.array(first_station(s))
    places = Places(ALL_LINKS, start, s.ul_centre - start, carrier_ghz=s.carrier_ghz)
    return float(path_loss(s, ALL_LINKS).usual(places).gain_db)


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


def si_gain_db(s: Scenario) -> float:
    return float(s.gain_db.of("bs_to_bs", reference_gain_db(s) + s.si_db))


def extra_gain_db(s: Scenario, link: str) -> float:
    """The antennas' gains, less any extra loss."""
    losses_db = dict.fromkeys(OWN_LINK.values(), s.direct_loss_db)
    losses_db |= dict.fromkeys(OVERHEARD.values(), s.listener_direct_loss_db)
    antennas_db = ({"bs": s.bs_gain_dbi, "irs": 0}.get(x, s.user_gain_dbi) for x in ends(link))
    return float(sum(antennas_db) - losses_db.get(link, 0))


def path_loss(s: Scenario, link: str, offset_db: float = 0.0) -> Law:
    """For `bs_to_bs`, that between stations."""
    name, given = s.path_loss.of(link), s.shadowing_db.of(link)
    if standard := models.standard_of(s, link):
        fixed_los = {"los": 1.0, "nlos": 0.0}.get(name.partition("_")[2], -1.0)
        both = ENVIRONMENTS[standard].shadowing_db if given is None else (given, given)
        parts = fixed_los, (float(both[0]), float(both[1])), models.rician_of(s, link) is None
        return Standard(standard, offset_db, s.min_distance, *parts)
    if name == models.FREE_SPACE and s.carrier_ghz:
        at_1m_db = 20 * math.log10(LIGHT_SPEED / s.carrier_ghz / (4 * math.pi))
        return PowerLaw(at_1m_db + offset_db, 2.0, s.min_distance)
    at_1m_db = s.gain_at_1m_db if link == "bs_to_bs" else s.gain_db.of(link, s.gain_at_1m_db)
    shared = s.irs_exponent if "irs" in link else s.direct_exponent
    return PowerLaw(at_1m_db + offset_db, s.exponent.of(link, shared), s.min_distance)


def aperture(s: Scenario, link: str) -> Aperture | None:
    if not s.irs_pattern or "irs" not in ends(link):
        return None
    near_field = None
    if s.carrier_ghz and s.line_of_sight == "spherical":
        near_field = LIGHT_SPEED / s.carrier_ghz, s.min_distance
    area = s.irs_element_area or models.spacing_of(s) ** 2
    return Aperture(area, float(s.irs_pattern == "two_sided"), near_field)


def with_intercell_gain(link: str, gains_db: Any, serving: Any, over_own_db: Any) -> Any:
    """Of a direct link, in NumPy or JAX. `serving` is (user, station)."""
    xp, each = gains_db.__array_namespace__(), by_user(link, gains_db)
    own = xp.where(serving, each, -math.inf).max(axis=1, keepdims=True)
    return by_user(link, xp.where(serving, each, own + over_own_db))


def unit_gain_db(s: Scenario, link: str) -> float:
    """The gain that a drop holds as 1: with `snr_db`, g₀, or its root on a hop."""
    return 0.0 if s.snr_db is None else reference_gain_db(s) * (1 - ends(link).count("irs") / 2)


def pilot_power_dbm(s: Scenario) -> float:
    return next(x for x in (s.pilot_power_dbm, s.power_ul_dbm, USUAL_PILOT_DBM) if x is not None)


def pilot_snr_db(s: Scenario) -> float:
    """A node's pilot power over the noise, for a gain that a drop holds as 1."""
    if s.snr_db is not None:
        return s.snr_db
    return pilot_power_dbm(s) - (noise_dbm(s) if s.pilot_noise_dbm is None else s.pilot_noise_dbm)


def error_level(s: Scenario, link: str) -> ErrorLevel:
    """With pilots, what is drawn is the truth."""
    if s.pilot_frames or link == BETWEEN_IRSS:
        return ErrorLevel(0.0, 0.0)
    if (nmse_db := nmse_db_of(s, link)) is not None:
        return ErrorLevel(from_db(nmse_db), 0.0)
    variance = error_variance(s.rho, s.alpha, snr_db(s))
    return ErrorLevel(variance, 0.0) if s.error_scale == "relative" else ErrorLevel(0.0, variance)
