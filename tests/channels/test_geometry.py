"""The geometry and the physical units, held to physics."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import irsfd_jax as irs
from tests.helpers import USERS_LINKS

SIZES = {"irs_size": "2x3", "bs_tx_antennas": 3, "bs_rx_antennas": 2, "ul_antennas": 2}
SIZES |= {"dl_antennas": 2, "dl_users": 2}
UNITS = {"power_bs_dbm": 30, "power_ul_dbm": 20, "noise_dbm": -90}
PLACES = {"bs_position": [1, 2, 3], "irs_position": [4, 3, 1], "ul_positions": [[-2, 5, 0]]}
PLACES |= {"dl_positions": [[6, -1, 2], [3, 7, -4]]}
AXES = {"bs_axis": [1, 1, 0], "user_axis": [0, 1, 2]}
AXES |= {"irs_row_axis": [2, 0, 1], "irs_column_axis": [0, 3, 0]}
SIGHT = {"rician": dict.fromkeys(USERS_LINKS, np.inf), "line_of_sight": "spherical"}
SIGHT |= {"carrier_ghz": 0.5}
OVER_THE_AIR = [name for name in USERS_LINKS if name != "bs_to_bs"]


def draw(drops=1, **settings):
    return jax.device_get(irs.draw_problem(irs.Scenario(**SIZES | settings), drops))


def fading(problem, link):
    channel = problem.links[link].estimate
    return channel / np.abs(channel)


def antennas(node, axis, wavelength, places):
    def line(count, direction):
        unit = np.divide(AXES[direction], np.linalg.norm(AXES[direction]))
        return np.outer(np.arange(count) - (count - 1) / 2, unit) * wavelength / 2

    offsets = line(3 if axis == "bs_tx" else 2, "bs_axis" if node == "bs" else "user_axis")
    if node == "irs":
        offsets = (line(2, "irs_row_axis")[:, None] + line(3, "irs_column_axis")).reshape(6, 3)
    centres = np.array(places.get(f"{node}_positions") or [places[f"{node}_position"]], float)
    return centres[:, None] + offsets


@pytest.mark.parametrize(("scale", "carrier_ghz"), [(1, 0.5), (300, 100)])
def test_spherical_waves_follow_the_exact_distances_even_in_single_precision(scale, carrier_ghz):
    places = {key: (scale * np.array(x)).tolist() for key, x in PLACES.items()}
    problem = draw(**places, **AXES, **SIGHT | {"carrier_ghz": carrier_ghz})
    wavelength = 299_792_458 / (carrier_ghz * 1e9)
    for link in OVER_THE_AIR:
        rx, tx = (
            antennas(node, axis, wavelength, places)
            for node, axis in zip(link.split("_to_")[::-1], USERS_LINKS[link][-2:], strict=True)
        )
        distances = np.linalg.norm(rx[:, None, :, None] - tx[None, :, None], axis=-1)
        expected = np.exp(-2j * np.pi * distances / wavelength)
        np.testing.assert_allclose(fading(problem, link).ravel(), expected.ravel(), atol=1e-4)


def test_spherical_waves_tend_to_plane_ones_with_distance():
    def gap(scale):
        places = {key: scale * np.array(x) for key, x in PLACES.items()}
        curved = draw(**places, **AXES, **SIGHT)
        flat = draw(**places, **AXES, rician=SIGHT["rician"], line_of_sight="plane_wave")
        turns = [fading(curved, x) / fading(flat, x) for x in OVER_THE_AIR]
        return max(np.abs(x / x[..., :1, :1] - 1).max() for x in turns)

    assert gap(1) > 0.1
    assert gap(100) == pytest.approx(gap(10) / 10, rel=0.1) and gap(10_000) < 1e-4


@pytest.mark.parametrize("sight", [{}, {"line_of_sight": "plane_wave", "carrier_ghz": None}])
def test_turning_and_moving_the_whole_scene_changes_no_channel_and_so_no_rate(sight):
    turn = Rotation.from_rotvec([0.3, -1.1, 2.0]).apply
    turned = {
        key: turn(x) + np.array([50, -7, 9]) * (key in PLACES) * np.ones(np.shape(x))
        for key, x in (PLACES | AXES).items()
    }
    settings = SIGHT | sight | UNITS | {"rician": dict.fromkeys(USERS_LINKS, 3), "nmse_db": -20}
    settings |= {"gain_db": {"bs_to_bs": -100}}
    before, after = (draw(3, **x, **settings) for x in (PLACES | AXES, turned))
    for ours, theirs in zip(*map(jax.tree.leaves, (before, after)), strict=True):
        np.testing.assert_allclose(ours, theirs, 0, 1e-4 * np.abs(ours).max())


def test_a_users_wave_comes_from_where_its_gain_says_it_stands():
    box = {"dl_centre": [20, 0, -20], "dl_box": [30, 70, 10], "irs_position": [0, 0, 0]}
    law = {"gain_db": {"irs_to_dl": 0}, "exponent": {"irs_to_dl": 2}}
    channel = draw(
        3000, **box, **law, **UNITS, rician=SIGHT["rician"], line_of_sight="plane_wave"
    ).irs_to_dl.estimate.reshape(-1, 2, 2, 3)
    first = channel[:, 0, 0, 0]
    steps = [first / channel[:, 1, 0, 0], channel[:, 0, 1, 0] / first, channel[:, 0, 0, 1] / first]
    places = np.angle(steps).T / np.pi / np.abs(first)[:, None]
    shares = (places - box["dl_centre"]) / box["dl_box"] + 0.5
    levels = [0, 0.25, 0.5, 0.75, 1]
    np.testing.assert_allclose(np.quantile(shares, levels, axis=0).T, [levels] * 3, atol=0.02)
    np.testing.assert_allclose(np.corrcoef(shares.T), np.eye(3), atol=0.05)


def test_nodes_in_one_place_give_finite_channels():
    together = {"irs_position": [0, 0, 0], "dl_positions": [[0, 0, 0]] * 2}
    for sight in ({}, {"line_of_sight": "plane_wave", "carrier_ghz": None}):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(draw(**together, **SIGHT | sight)))


def test_each_link_has_its_own_law_and_error_level_in_watts():
    gains, exponents, nmse = (
        dict(zip(USERS_LINKS, values.tolist(), strict=True))
        for values in (-30 - np.arange(8), 2 + np.arange(8) / 4, -10 - np.arange(8))
    )
    del exponents["bs_to_bs"]
    problem = draw(**PLACES, **SIGHT, **UNITS, gain_db=gains, exponent=exponents, nmse_db=nmse)
    for name, link in problem.links.items():
        rx, tx = (antennas(x, "", 0, PLACES)[:, 0] for x in name.split("_to_")[::-1])
        distance = np.linalg.norm(rx[:, None] - tx, axis=-1).ravel()
        gain = 10 ** (gains[name] / 10) * distance ** -exponents.get(name, 0)
        np.testing.assert_allclose(np.abs(link.estimate[..., 0, 0].ravel()) ** 2, gain, 1e-4)
        np.testing.assert_allclose(link.error_var.ravel(), gain * 10 ** (nmse[name] / 10), 1e-4)
    levels = [problem.power_bs, problem.power_ul, problem.noise_bs, problem.noise_dl]
    np.testing.assert_allclose([x.mean() for x in levels], [1, 0.1, 1e-12, 1e-12], 1e-5)


def test_physical_units_are_the_normalised_scenario_at_the_same_snr():
    g0 = 1e-3 * np.hypot(20, 30) ** -3.75
    real = draw(2, **SIGHT, power_bs_dbm=30, power_ul_dbm=30, noise_dbm=-70, si_db=5)
    plain = draw(2, **SIGHT, snr_db=100 + 10 * np.log10(g0), si_db=5)
    for name, link in plain.links.items():
        unit = np.sqrt(g0) if "irs" in name else g0
        ours = real.links[name]
        np.testing.assert_allclose(ours.estimate, np.sqrt(unit) * link.estimate, 1e-4)
        np.testing.assert_allclose(ours.error_var, unit * link.error_var, 1e-4)


def test_one_error_level_serves_the_links_that_have_none():
    problem = draw(**SIGHT, nmse_db={"all": -10, "bs_to_bs": "-inf"})
    for name, link in problem.links.items():
        share = link.error_var / np.abs(link.estimate[..., 0, 0]) ** 2
        np.testing.assert_allclose(share, 0.1 * (name != "bs_to_bs"), 1e-4)
    assert irs.Scenario(nmse_db=-10) == irs.Scenario(nmse_db={"all": -10})


def test_the_new_numbers_compile_nothing(compilations):
    draw(**SIGHT)
    compilations.clear()
    draw(**SIGHT, **UNITS, **PLACES, **AXES, gain_db={"bs_to_bs": -90}, nmse_db={"ul_to_dl": 0})
    draw(
        rician=SIGHT["rician"],
        line_of_sight="plane_wave",
        dl_box=[1, 2, 3],
        exponent={"bs_to_dl": 2},
    )
    assert not compilations


@pytest.mark.parametrize(
    ("factor", "expected"), [(np.inf, 16**2), (0, 16 + 16 * 15 * np.pi**2 / 16)]
)
def test_aligned_elements_give_the_closed_forms(factor, expected):
    hops = ("bs_to_irs", "irs_to_dl")
    scenario = irs.Scenario(
        irs_size=16, ul_users=0, bs_tx_antennas=1, dl_antennas=1, streams_dl=1, rho=0,
        power_bs_dbm=30, noise_dbm=-90, line_of_sight="plane_wave", direct_loss_db=200,
        rician=dict.fromkeys(hops, factor), exponent=dict.fromkeys(hops, 0),
        gain_db=dict.fromkeys(hops, -60),
    )  # fmt: skip
    problem = irs.draw_problem(scenario, 2000)
    gains = 2 ** np.asarray(irs.rate_bound(problem, irs.solve(problem)), float) - 1
    assert gains.mean() == pytest.approx(
        expected, abs=3 * gains.std() / 2000**0.5 + 1e-3 * expected
    )
    (budget,) = irs.describe(scenario).paths.aligned_irs_snr_db
    assert budget == pytest.approx(10 * np.log10(expected))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (UNITS | {"snr_db": 30}, "snr_db and power_ul_dbm contradict"),
        ({"power_bs_dbm": 30}, "power_bs_dbm needs noise_dbm"),
        ({"power_bs_dbm": 30, "noise_dbm": -90}, "needs power_ul_dbm.*ul_users=0"),
        ({"line_of_sight": "spherical"}, "needs carrier_ghz"),
        ({"dl_positions": [[0, 0, 1]], "dl_box": [1, 1, 1]}, "dl_positions and dl_box"),
        ({"dl_positions": [0, 0, 1], "dl_centre": [1, 1, 1]}, "dl_positions and dl_centre"),
        ({"ul_positions": [[0, 0, 1]] * 2}, "2 places, but ul_users=1"),
        ({"irs_row_axis": [0, 0, 2]}, "irs_row_axis.*irs_column_axis.*right angle"),
        ({"bs_axis": [0, 0, 0]}, "bs_axis=.* points nowhere"),
        ({"ul_box": [1, -1, 1]}, "ul_box=-1"),
        ({"si_db": 10, "gain_db": {"bs_to_bs": -90}}, "si_db and gain_db.bs_to_bs"),
        ({"rho": 1, "nmse_db": -10}, "rho and nmse_db"),
        ({"gain_db": -30}, "Name a link"),
        ({"exponent": {"bs_to_ris": 2}}, "Did you mean bs_to_irs"),
        ({"snr_db": None}, "snr_db=None"),
    ],
)
def test_contradictions_are_refused_by_name(settings, message):
    with pytest.raises(irs.InputError, match=message):
        irs.Scenario(**settings)


def test_replace_moves_a_scenario_into_units_and_within_them():
    scenario = replace(replace(irs.Scenario(), **UNITS), power_bs_dbm=40)
    assert scenario == irs.Scenario(**UNITS | {"power_bs_dbm": 40}) and scenario.snr_db is None
    with pytest.raises(irs.InputError, match="contradict"):
        replace(irs.Scenario(snr_db=10), **UNITS)


@pytest.mark.parametrize(
    "idle", [{"bs_axis": [0, 1, 0]}, {"carrier_ghz": 28}, {"exponent": {"bs_to_bs": 2}}]
)
def test_a_setting_with_no_effect_is_noted(idle):
    with pytest.warns(irs.InputWarning, match=f"scenario.{next(iter(idle))}.* has no effect"):
        irs.describe(irs.Scenario(**idle))
