"""Drawn bands, and sweeps over them."""

from dataclasses import replace

import numpy as np
import pytest

import irsfd_jax as irs
from tests.files.reading import with_notes

LIGHT_SPEED = 0.299792458
BAND = irs.Scenario.downlink(
    subcarriers=9,
    bandwidth_mhz=18,
    delay_spread_ns={"all": 40, "bs_to_irs": 150},
    dl_users=1,
    dl_positions=[[90, 0]],
    bs_tx_antennas=4,
    irs_size=4,
)
METRES = {"bs_to_dl": 90, "bs_to_irs": np.hypot(100, 10), "irs_to_dl": np.hypot(10, 10)}
GAPS_GHZ = 2e-3 * np.arange(9)


def delay_of(name):
    return np.exp(-2j * np.pi * GAPS_GHZ * METRES[name] / LIGHT_SPEED)


def test_the_correlation_over_frequency_is_that_of_an_exponential_profile():
    for name, link in irs.draw_problem(BAND, 2000).links.items():
        h = np.moveaxis(np.asarray(link.estimate, complex), 1, 0).reshape(9, -1)
        gain = 10 ** (irs.describe(BAND).links.set_index("link").gain_db[name] / 10)
        spread = BAND.delay_spread_ns.of(name)
        expected = delay_of(name) / (1 + 2j * np.pi * GAPS_GHZ * spread)
        for first in (0, 4):
            found = np.mean(h[first:] * h[first].conj(), axis=1) / gain
            np.testing.assert_allclose(found, expected[: 9 - first], atol=0.04)


def test_a_line_of_sight_is_delayed_by_its_length():
    for name, link in irs.draw_problem(replace(BAND, rician="inf"), 2).links.items():
        h = np.moveaxis(np.asarray(link.estimate), 1, -1)
        np.testing.assert_allclose(h / h[..., :1] / delay_of(name), 1, atol=1e-4)


def test_the_carrier_has_the_narrowband_drop_and_errors():
    two = replace(BAND, nmse_db=-10, rician=2, irs_positions=[[100, 10], [50, 5]], irs_spacing=0.25)
    centre = irs.draw_problem(two, 2).at_subcarrier(4)
    narrow = irs.draw_problem(replace(two, subcarriers=None, delay_spread_ns=None), 2)
    for name, link in narrow.links.items():
        scale = abs(link.estimate).max()
        np.testing.assert_allclose(centre.links[name].estimate, link.estimate, atol=1e-5 * scale)
        np.testing.assert_allclose(centre.links[name].error_var, link.error_var, 1e-5)


def test_describe_shows_the_delays_against_the_bandwidth():
    described = irs.describe(BAND)
    assert list(described.links.spread_turns) == pytest.approx([0.72, 2.7, 0.72])
    later = (METRES["bs_to_irs"] + METRES["irs_to_dl"] - 90) / LIGHT_SPEED
    assert described.paths.irs_delay_ns[0] == pytest.approx(later)
    assert "9 subcarriers over 18 MHz" in str(described) and "subcarriers=14 or" in str(described)
    assert "too far apart" not in str(irs.describe(replace(BAND, subcarriers=14)))


def test_settings_that_do_not_suit_a_band_are_named():
    with pytest.raises(irs.InputError, match="needs bandwidth_mhz"):
        irs.Scenario(subcarriers=4)
    with pytest.raises(irs.InputError, match="pilot_frames has no model with subcarriers"):
        replace(BAND, pilot_frames=5)
    assert "needs subcarriers" in with_notes(irs.describe, irs.Scenario(delay_spread_ns=5))[1]
    assert not with_notes(irs.describe, irs.Scenario(subcarriers=4, bandwidth_mhz=1))[1]


def aligned(problem):
    """For single antennas: the phases that add up all paths of one narrow band."""
    xp, d = problem.bs_to_dl.estimate.__array_namespace__(), problem.bs_to_dl.estimate
    beams = xp.ones(d.shape, d.dtype) * xp.sqrt(problem.power_bs)
    if problem.subcarriers:
        return irs.Design(dl_precoders=beams, theta=problem.fixed_theta)
    paths = problem.irs_to_dl.estimate[0, 0] * problem.bs_to_irs.estimate[:, 0]
    return irs.Design(dl_precoders=beams, theta=xp.exp(1j * xp.angle(d[0, 0] / paths)))


@pytest.mark.parametrize("solver", [aligned, irs.NumpySolver(aligned)])
def test_phases_for_the_centre_serve_the_whole_band(solver):
    scenario = replace(BAND, bs_tx_antennas=1, subcarriers=15, noise_dbm=-120, noise_figure_db=0)
    results = irs.simulate(scenario, schemes="Centre-IRS", solver=solver, drops=4)
    links = irs.draw_problem(scenario, 4).links
    d, b, g = (np.asarray(x.estimate, complex).reshape(4, 15, -1) for x in links.values())
    theta = np.exp(1j * np.angle(d / (g * b)))[:, 7:8]
    rates = np.log2(1 + abs(d[..., 0] + np.sum(g * theta * b, -1)) ** 2 / 1e-15)
    found = results.summary.query("metric == 'simulated'")["mean"].item()
    assert found == pytest.approx(rates.mean(), rel=1e-5)
