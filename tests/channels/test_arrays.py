"""Few paths, isotropic scattering and the element's area, held to physics."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.constants import c

import irsfd_jax as irs
from irsfd_jax.scenario.advice import on_settings
from irsfd_jax.scenario.distribution import distribution_of
from irsfd_jax.scenario.draw import draw_drop
from tests.command import run_of
from tests.helpers import priors_of_drops

SMALL = {"irs_size": "3x4", "bs_tx_antennas": 6, "bs_rows": 2, "dl_users": 2, "disc_radius": 0}
UNIT_GAINS = {"gain_at_1m_db": 0, "direct_exponent": 0, "irs_exponent": 0}
FEW = irs.Scenario.downlink(**SMALL, **UNIT_GAINS, paths=2)
BAND = {"subcarriers": 5, "bandwidth_mhz": 2500, "carrier_ghz": 10, "noise_dbm": -90}


def draw(scenario, drops=1):
    return jax.device_get(irs.draw_problem(scenario, drops))


def fadings(scenario, count, index=0):
    again = jax.jit(jax.vmap(draw_drop, (None, None, None, 0)))
    return jax.device_get(again(distribution_of(scenario), 0, index, np.arange(count)))


def test_few_paths_give_that_rank_and_the_stated_gain():
    drawn = draw(FEW, 4000)
    values = np.linalg.svd(drawn.bs_to_irs.estimate, compute_uv=False)
    assert np.all(values[:, 2] < 1e-5 * values[:, 0]) and np.median(values[:, 1]) > 1
    for link in drawn.links.values():
        np.testing.assert_allclose(np.mean(np.abs(link.estimate) ** 2, axis=0), 1, atol=0.07)
    # They come from all directions alike, so over many drops the elements have a sinc.
    rows, (y, z) = drawn.irs_to_dl.estimate.reshape(-1, 12), np.divmod(np.arange(12), 4)
    expected = np.sinc(np.hypot(y[:, None] - y, z[:, None] - z))
    np.testing.assert_allclose(rows.conj().T @ rows / len(rows), expected, atol=0.05)


def test_a_path_is_a_plane_wave_that_keeps_its_angles_and_delay_over_the_band():
    scenario = replace(FEW, paths=1, delay_spread_ns=0.1, irs_position=[0, 0, 0], **BAND)
    band = draw(scenario, 32).bs_to_irs.estimate.reshape(32, 5, 3, 4, 2, 3)
    narrow = draw(replace(scenario, subcarriers=None, delay_spread_ns=None), 32)
    np.testing.assert_allclose(band[:, 2].reshape(32, 12, 6), narrow.bs_to_irs.estimate, atol=1e-5)
    for axis in range(2, 6):  # the rows and columns of the IRS, and of the BS
        turns = np.moveaxis(np.delete(band, 0, axis) / np.delete(band, -1, axis), 1, -1)
        at_carrier = np.angle(turns.reshape(32, -1, 5)[:, :1, 2:3])
        expected = np.exp(1j * at_carrier * np.array([0.9, 0.95, 1, 1.05, 1.1]))
        assert np.abs(turns.reshape(32, -1, 5) - expected).max() < 1e-4 < np.ptp(at_carrier) - 4
    centre = band[:, :, 1, 1, 0, 1] * band[:, :, 1, 2, 1, 1]  # of two opposite pairs
    steps = centre[:, 1:] / centre[:, :-1]
    assert np.abs(steps - steps[:, :1]).max() < 1e-4
    delays_ns = -np.angle(steps[:, 0]) % (2 * np.pi) / (2 * 2 * np.pi * 0.5)
    assert delays_ns.mean() == pytest.approx(0.1, rel=0.4)


@pytest.mark.parametrize("sight", ["spherical", "random"])
def test_the_line_of_sight_of_such_a_link_squints_too(sight):
    place = np.array([0.3, 0.2, 0.1])
    scenario = replace(FEW, rician="inf", line_of_sight=sight, irs_position=place, **BAND)
    drawn, frequencies = draw(scenario).bs_to_irs.estimate[0], 10e9 + 5e8 * np.arange(-2, 3)
    if sight == "random":
        turns = drawn[:, 1, 0] / drawn[:, 0, 0]
        expected = np.exp(1j * np.angle(turns[2]) * frequencies / 10e9)
        np.testing.assert_allclose(turns, expected, atol=1e-4)
        return
    half = c / 10e9 / 2
    elements = place + half * np.array([[0, y - 1, z - 1.5] for y, z in np.ndindex(3, 4)])
    antennas = half * np.array([[x - 1, 0, z - 0.5] for z, x in np.ndindex(2, 3)])
    metres = np.linalg.norm(elements[:, None] - antennas, axis=-1)
    expected = np.exp(-2j * np.pi * metres * frequencies[:, None, None] / c)
    np.testing.assert_allclose(drawn, expected, atol=1e-4)


def test_isotropic_scattering_has_the_published_gain_and_is_a_choice():
    """Björnson and Sanguinetti: with θ = 1, it is `Tr R²`."""
    sizes = {"irs_side": 2.5, "irs_spacing": 0.25, "bs_tx_antennas": 1, "dl_users": 1}
    isotropic = irs.Scenario.downlink(**UNIT_GAINS, **sizes, irs_scattering="isotropic")
    for scenario, expected in (
        (isotropic, 377.71),
        (replace(isotropic, irs_scattering="independent"), 100),
    ):
        drawn = draw(scenario, 8000)
        whole = drawn.irs_to_dl.estimate[:, 0] @ drawn.bs_to_irs.estimate
        assert np.mean(np.abs(whole) ** 2) == pytest.approx(expected, rel=0.04)
    b = draw(replace(isotropic, irs_scattering=None), 8000).bs_to_irs.estimate[..., 0]
    assert np.linalg.eigvalsh(b.conj().T @ b / len(b))[-1] == pytest.approx(5.145, rel=0.1)


def plate(incidence=30, leaving=30, metres=(50, 25), **more):
    """Ten wavelengths of 0.1 m each way, in the y-z plane."""
    angles = np.deg2rad([incidence, -leaving])
    first, second = (metres * np.array([np.cos(angles), np.sin(angles), [0, 0]])).T
    places = {"bs_position": first, "dl_positions": [second], "irs_position": [0, 0, 0]}
    physics = {"path_loss": "free_space", "carrier_ghz": c / 1e8, "irs_pattern": "cosine"}
    physics |= {"rician": "inf", "line_of_sight": "plane_wave", "irs_side": 10}
    return irs.Scenario.downlink(bs_tx_antennas=1, dl_users=1, **places | physics | more)


def steered_db(scenario):
    drawn = draw(scenario)
    g, b = drawn.irs_to_dl.estimate.ravel(), drawn.bs_to_irs.estimate.ravel()
    return 20 * np.log10(np.abs(g * b).sum())


@pytest.mark.parametrize("more", [{}, {"irs_spacing": 0.2}, {"line_of_sight": "spherical"}])
def test_a_steered_surface_has_the_gain_of_ozdogan_bjornson_and_larsson(more):
    scenario = plate(bs_gain_dbi=5, user_gain_dbi=5, irs_scattering="independent", **more)
    assert steered_db(scenario) == pytest.approx(-75.17, abs=0.01)
    budget = irs.describe(scenario).paths.aligned_irs_snr_db[0]
    assert budget - 30 - 94 == pytest.approx(-75.17, abs=0.01)


def test_each_hop_has_its_own_cosine_and_the_back_is_dead():
    facing = steered_db(plate(0, 0))
    assert steered_db(plate(60, 0)) - facing == pytest.approx(-3.0103, abs=1e-3)
    assert steered_db(plate(0, 60)) - facing == pytest.approx(-3.0103, abs=1e-3)
    assert steered_db(plate(0, 0, irs_element_area=0.025)) - facing == pytest.approx(-20, abs=1e-3)
    assert steered_db(plate(0, 120, irs_pattern="two_sided")) - facing == pytest.approx(-3.01, 1e-3)
    behind = plate(0, 120, rician=1, nmse_db=-10)
    hop = draw(behind).irs_to_dl
    assert not hop.estimate.any() and not hop.error_var.any()
    assert irs.describe(behind).paths.aligned_irs_snr_db[0] == -np.inf
    assert ["behind the IRS" in x for x in on_settings([behind])] == [True]
    assert ["two_sided" in x for x in on_settings([plate()], has_star=True)] == [True]
    assert ["in the plane" in x for x in on_settings([plate(90)])] == [True]


@pytest.mark.parametrize("metres", [0.3, 2])
def test_in_the_near_field_the_surface_catches_its_solid_angle(metres):
    near = {"line_of_sight": "spherical", "min_distance": 0.1, "nmse_db": -10}
    hop = draw(plate(0, 0, (metres, 25), **near)).bs_to_irs
    share = np.arcsin(0.25 / (0.25 + metres**2)) / np.pi  # of all directions, for a square of 1 m
    assert np.sum(np.abs(hop.estimate) ** 2) == pytest.approx(share, rel=2e-3)
    assert hop.error_var[0] == pytest.approx(share / 400 / 10, rel=2e-3)


def lopsided(places, channel):
    """Half of the elements fade alike."""
    return channel._replace(scattered=channel.scattered.at[..., :2].set(channel.scattered[..., :1]))


NEAR = {"irs_pattern": "cosine", "line_of_sight": "spherical", "carrier_ghz": 0.1}
NEAR |= {"irs_position": [3, 1, 0], "dl_centre": [1, -3, 0], "irs_scattering": "isotropic"}


@pytest.mark.parametrize(
    "more",
    [
        {"paths": 1, "rician": 0.5},
        {"channel_model": lopsided, "shadowing_db": 6, "rician": {"bs_to_irs": "inf"}},
        NEAR | {"path_loss": "office", "irs_spacing": 0.3},
    ],
)
def test_the_prior_of_a_drop_follows_its_models(more):
    sizes = {"irs_size": "2x2", "bs_tx_antennas": 2, "dl_users": 1}
    scenario = irs.Scenario.downlink(**sizes, pilot_frames=2, prior="each_drop", **more)
    prior = priors_of_drops(scenario, 0, [3])["bs_to_dl"]
    paths = fadings(scenario, 20_000, index=3).paths("bs_to_dl")
    scale = np.sqrt(np.diagonal(prior.covariance[0, 0]).real)
    rest = ((paths - prior.mean) / scale).reshape(-1, 5)
    assert np.abs(rest.mean(axis=0)).max() < 0.03
    found, stated = (
        rest.conj().T @ rest / len(rest),
        prior.covariance[0, 0] / np.outer(scale, scale),
    )
    # The first two priors are themselves measured, on 256 fadings.
    np.testing.assert_allclose(found, stated, atol=0.05 if "carrier_ghz" in more else 0.2)
    assert np.abs(found - np.eye(5)).max() > 0.3  # which independent elements would not give


def test_statistical_phases_find_a_drops_one_path():
    """With one path on each hop, its angles say all about the best phases."""
    system = "scenario=downlink", "irs_size=16", "scenario.dl_users=1", "scenario.bs_tx_antennas=1"
    sweep = run_of(
        *system, "scenario.paths=1", "scenario.direct_loss_db=inf", "schemes=Statistical-IRS"
    ).sweep
    (point,), indices = sweep.points, np.arange(8)
    (slot,) = point.slots(sweep.schemes[0], point.draw(indices), indices)
    paths = np.asarray(slot.irs_to_dl.estimate[:, 0, 0] * slot.bs_to_irs.estimate[..., 0])
    shares = np.abs(np.sum(paths * slot.fixed_theta, axis=1)) / np.abs(paths).sum(axis=1)
    assert shares.min() > 0.98


def test_a_map_has_the_laws_and_the_dead_back():
    scenario = plate(irs_side=1, direct_loss_db="inf", power_bs_dbm=30)
    drawn = draw(scenario)
    theta = np.exp(
        -1j * np.angle(drawn.irs_to_dl.estimate[:, 0, 0] * drawn.bs_to_irs.estimate[..., 0])
    )
    design = irs.Design(dl_precoders=np.ones((1, 1, 1, 1)), theta=theta)
    pictures, user = irs.describe(scenario)._pictures(design, 0, 0), scenario.dl_positions[0]
    places = np.array([user, np.multiply(user, -1)])
    front, back = pictures.powers_at(places, {"listener_direct_loss_db": "inf"})
    assert 10 * np.log10(front) == pytest.approx(steered_db(scenario), abs=0.01) and back == 0
