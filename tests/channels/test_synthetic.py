from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.engine.kernels import phases_chunk
from irsfd_jax.scenario.kinds import GRID
from tests.helpers import random_problem

SMALL = {"irs_size": "2x3", "bs_tx_antennas": 3, "bs_rx_antennas": 2, "ul_antennas": 2}
G0 = 1e-3 * np.hypot(20, 30) ** -3.75
SIGMA2 = 0.4 / 1000**0.6


def draw(drops=4000, seed=0, **settings):
    return irs.draw_problem(irs.Scenario(**SMALL | settings), drops, seed)


def test_gains_and_error_variances_follow_the_geometry():
    problem = draw(disc_radius=0, si_db=10)
    hop = 1e-3 / np.sqrt(G0)
    gains = {
        "ul_to_bs": 1,
        "bs_to_dl": 1,
        "bs_to_bs": 10,
        "ul_to_dl": 1e-3 * 200 ** (-3.75 / 2) / G0,
        "bs_to_irs": hop * 500**-1.1,
        "irs_to_bs": hop * 500**-1.1,
        "ul_to_irs": hop * 1000**-1.1,
        "irs_to_dl": hop * 600**-1.1,
    }
    for name, link in problem.links.items():
        assert np.mean(np.abs(link.estimate) ** 2) == pytest.approx(gains[name], rel=0.03)
        np.testing.assert_allclose(link.error_var, SIGMA2 * gains[name], rtol=1e-4)
    np.testing.assert_allclose([problem.noise_bs, problem.noise_dl[:, 0]], 1e-3, rtol=1e-5)


def test_users_are_uniform_by_area():
    problem = draw(
        ul_centre=[0, 0, 0], min_distance=0.001, direct_exponent=2, reference_gain_db=-30
    )
    distance2 = SIGMA2 / np.asarray(problem.ul_to_bs.error_var)
    np.testing.assert_allclose(
        np.quantile(distance2 / 64, [0.1, 0.5, 1]), [0.1, 0.5, 1], atol=0.025
    )


def test_fading_has_the_rician_fourth_moment():
    problem = draw(disc_radius=0)
    for link, factor in ((problem.bs_to_dl, 1), (problem.bs_to_irs, 0)):
        power = np.abs(link.estimate) ** 2
        expected = (2 + 4 * factor + factor**2) / (1 + factor) ** 2
        assert np.mean(power**2) / np.mean(power) ** 2 == pytest.approx(expected, rel=0.02)


def test_line_of_sight_is_a_linear_array_with_uniform_angles():
    channel = np.asarray(draw(rician={"bs_to_bs": 1e12}).bs_to_bs.estimate)
    step = channel[:, 0, 1] / channel[:, 0, 0]
    np.testing.assert_allclose(channel[:, 1, 2] / channel[:, 1, 1], step, atol=1e-4)
    assert step.mean() == pytest.approx(-0.3042, abs=0.04)  # J₀(π)


def test_drops_depend_on_the_seed_and_the_index_alone():
    few, many = draw(5).bs_to_irs.estimate, draw(70, snr_db=0, rho=3).bs_to_irs.estimate
    np.testing.assert_array_equal(few, many[:5])
    assert not np.any(few == draw(5, seed=1).bs_to_irs.estimate)
    assert len(np.unique(many)) == many.size


def test_correlated_absolute_errors_for_downlink_users_alone():
    problem = draw(
        2, error_correlation=0.5, error_scale="absolute", ul_users=0, dl_users=2, weight_dl=[1, 3]
    )
    assert list(problem.links) == ["bs_to_dl", "bs_to_irs", "irs_to_dl"]
    link = problem.bs_to_irs
    np.testing.assert_allclose(link.error_var, SIGMA2, rtol=1e-5)
    np.testing.assert_allclose(link.error_tx[1, 0], [1, 0.5, 0.25])
    np.testing.assert_allclose(link.error_rx[1, 0], [1, 0.5, 0.25, 0.5, 0.25, 0.125])
    np.testing.assert_array_equal(problem.weight_dl, [[1, 3]] * 2)


@pytest.mark.parametrize(
    ("given", "grid"),
    [("10X10", (10, 10)), ("4x8", (4, 8)), (100, (10, 10)), (1e3, (25, 40)), (13, (1, 13))],
)
def test_irs_sizes(given, grid):
    assert GRID.check("irs_size", given) == grid


def test_direct_loss_and_rician_factors_reach_their_own_links():
    problem = draw(disc_radius=0, direct_loss_db=30, rician={"bs_to_irs": 4})
    for name, gain in (("ul_to_bs", 1e-3), ("bs_to_dl", 1e-3), ("bs_to_bs", 1)):
        assert np.mean(np.abs(problem.links[name].estimate) ** 2) == pytest.approx(gain, rel=0.03)
    power = np.abs(problem.bs_to_irs.estimate) ** 2
    assert np.mean(power**2) / np.mean(power) ** 2 == pytest.approx(34 / 25, rel=0.02)


@pytest.fixture(scope="module")
def richer():
    settings = {"si_model": "near_field", "rician": {"bs_to_bs": 1e12}, "si_angle_deg": 90}
    settings |= {"irs_spacing": 0.25, "error_model": "fixed_power", "rho": 1, "snr_db": 0}
    return draw(disc_radius=0, users=2, ul_share=0.25, **settings)


def test_fixed_power_errors_keep_the_true_channels_power(richer):
    np.testing.assert_allclose(richer.ul_to_bs.error_var, 0.5, rtol=1e-4)
    assert np.mean(np.abs(richer.ul_to_bs.estimate) ** 2) == pytest.approx(0.5, rel=0.03)


def test_near_field_self_interference_is_spherical(richer):
    distance = np.hypot(2 + np.arange(3) / 2, np.arange(2)[:, None] / 2)
    expected = np.exp(-2j * np.pi * distance) / distance
    expected *= np.sqrt(0.5 / np.mean(np.abs(expected) ** 2))
    np.testing.assert_allclose(richer.bs_to_bs.estimate[7], expected, atol=1e-4)


def test_the_irs_has_sinc_correlation(richer):
    row, column = np.divmod(np.arange(6), 3)
    expected = np.sinc(0.5 * np.hypot(row[:, None] - row, column[:, None] - column))
    for samples in (richer.bs_to_irs.estimate.mT, richer.irs_to_dl.estimate):
        samples = np.asarray(samples).reshape(-1, 6)
        covariance = samples.T @ samples.conj() / np.sum(np.abs(samples) ** 2) * 6
        np.testing.assert_allclose(covariance, expected, atol=0.04)


def test_users_and_the_uplinks_share(richer):
    assert richer.weight_ul[0].tolist() == [0.5, 0.5] and richer.weight_dl[0].tolist() == [1.5, 1.5]


def test_random_phases_are_uniform_and_solvers_keep_them():
    problem = random_problem(drops=2000, dl_user=0, ul_antenna=2, bs_rx=2)
    theta = phases_chunk(0, np.arange(2000), problem).theta
    assert all(abs(np.mean(theta**order)) < 0.02 for order in (1, 2))
    few = jax.tree.map(lambda x: x[:4], replace(problem, fixed_theta=theta))
    design = irs.solve(few).design
    np.testing.assert_array_equal(design.theta, theta[:4])
    start = irs.solve(few, irs.Accelerated(max_iterations=0)).design
    assert np.all(irs.rate_bound(few, design) > irs.rate_bound(few, start))
