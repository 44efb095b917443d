"""Several stations in scenarios, sweeps and results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.store.estimates import around_percentile, estimate

PLACES = np.array([[0, 0, 0], [200, 0, 0], [100, 150, 0]])
USERS, IRSS = [[30, 0, 0], [150, 20, 0]], [[100, 10, 0], [60, 60, 0]]
FIXED = {
    "bs_positions": PLACES.tolist(),
    "dl_centres": USERS,
    "ul_centres": USERS[::-1],
    "disc_radius": 0,
    "dl_users": 2,
    "ul_users": 2,
    "power_ul_dbm": 20,
    "bs_tx_antennas": 2,
    "bs_rx_antennas": 1,
    "ul_antennas": 1,
    "streams_ul": 1,
    "irs_size": 2,
    "irs_positions": IRSS,
    "nmse_db": -10,
    "rician": "inf",
    "line_of_sight": "plane_wave",
}


def gains(ends, exponent):
    """(end, station)."""
    return 1e-3 * np.linalg.norm(np.array(ends)[:, None] - PLACES, axis=-1).clip(1) ** -exponent


def test_each_station_has_its_own_gains_lines_of_sight_and_errors(double):
    scenario = irs.Scenario.cells(**FIXED, gain_db={"bs_to_bs": -70})
    p = jax.tree.map(lambda x: np.asarray(x)[0], irs.draw_problem(scenario, 1))
    between = np.where(np.eye(3), 1e-7, gains(PLACES, 3.75))
    direct, hops = gains(USERS, 3.75), gains(IRSS, 2.2)
    np.testing.assert_allclose(abs(p.bs_to_dl.estimate[:, 0]) ** 2, direct.repeat(2, 1))
    np.testing.assert_allclose(abs(p.ul_to_bs.estimate[..., 0]) ** 2, direct[::-1])
    np.testing.assert_allclose(abs(p.bs_to_bs.estimate) ** 2, between.repeat(2, 1))
    np.testing.assert_allclose(abs(p.irs_to_bs.estimate) ** 2, hops.T.repeat(2, 1))
    expected = {"bs_to_dl": direct, "ul_to_bs": direct[::-1], "bs_to_bs": between}
    for name, gain in (expected | {"bs_to_irs": hops.T, "irs_to_bs": hops.T}).items():
        link = p.links[name]
        variance = np.expand_dims(link.error_var, -1) * link.error_by_station
        profile = 1 if link.error_profile is None else link.error_profile
        np.testing.assert_allclose(variance * profile, 0.1 * gain)
    spans = np.array(USERS)[:, None] - PLACES
    turns = p.bs_to_dl.estimate[:, 0, 1::2] / p.bs_to_dl.estimate[:, 0, ::2]
    np.testing.assert_allclose(
        turns, np.exp(1j * np.pi * spans[..., 0] / np.hypot.reduce(spans, -1))
    )
    np.testing.assert_array_equal(p.dl_serving, np.eye(3)[[0, 1]])
    np.testing.assert_array_equal(p.ul_serving, np.eye(3)[[1, 0]])
    shapes = jax.tree.map(lambda x: x.shape, (p, RandomDrops(scenario).one_drop_shapes()))
    assert shapes[0] == shapes[1]

    described = irs.describe(scenario)
    rows = described.links.query("link == 'bs_to_dl'").set_index("users").gain_db
    np.testing.assert_allclose(rows["dl1 bs2"], 10 * np.log10(direct[1, 2]))
    assert list(described.paths.station) == ["bs1", "bs0", "bs0", "bs1"]
    assert "3 stations" in repr(described)
    assert {"3 BSs", "serves"} <= {*described.plot().get_legend_handles_labels()[1]}


def test_the_strongest_station_follows_each_drop_and_pairs_do_not():
    moving = {"rician": "inf", "irs_size": 0, "bs_disc_radius": 150, "dl_users": 3}
    strongest, paired = (
        irs.draw_problem(irs.Scenario.cells(**moving, **x), 32)
        for x in ({}, {"serving": "paired", "intercell_gain_db": -6})
    )
    own, other = (np.abs(x.bs_to_dl.estimate[:, :, 0, ::4]) ** 2 for x in (strongest, paired))
    np.testing.assert_array_equal(strongest.dl_serving, np.eye(2)[own.argmax(axis=-1)])
    assert np.ptp(strongest.dl_serving, axis=0).all()
    serving = np.eye(2)[None, [0, 1, 0]]
    assert np.all(paired.dl_serving == serving)
    served = (own * serving).sum(axis=-1, keepdims=True)
    np.testing.assert_allclose(other, served * np.where(serving, 1, 10**-0.6), rtol=1e-4)


def test_one_place_in_the_list_gives_the_drops_of_one_bs():
    one, listed = (
        irs.draw_problem(irs.Scenario(irs_size=2, **x), 2)
        for x in ({"bs_position": [1, 2]}, {"bs_positions": [[1, 2]]})
    )
    jax.tree.map(np.testing.assert_array_equal, one, listed)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"pilot_frames": 4}, "pilot_frames has no model with several stations"),
        ({"dl_antennas": 6, "streams_dl": 5}, "more than bs_tx_antennas=4"),
        ({"bs_tx_antennas": 1000}, "2000 antennas in all"),
        ({"serving": "nearest"}, "serving"),
    ],
)
def test_what_a_scenario_refuses(changes, message):
    with pytest.raises(irs.InputError, match=message):
        irs.Scenario.cells(**changes)


def matched(problem):
    """Half of the first station's limit, and a tenth of the second's, for each of its users."""
    rows = problem.bs_to_dl.estimate.conj().mT * jnp.repeat(problem.dl_serving, 4, 1)[..., None]
    powers = problem.dl_serving @ (problem.power_bs * jnp.array([0.5, 0.1]))
    scale = jnp.sqrt(powers) / jnp.linalg.norm(rows, axis=(1, 2))
    return irs.Design(dl_precoders=rows * scale[:, None, None])


def test_results_show_each_cell_and_all_users():
    scenario = irs.Scenario.cells(irs_size=0, serving="paired")
    results = irs.simulate(scenario, drops=64, schemes="No-IRS", solver=matched)
    means, drops = results.summary.set_index("metric")["mean"], results.drops.squeeze()
    rates = drops.user_simulated.values
    np.testing.assert_allclose(means["cell_2"], rates[:, 1::2].sum(axis=1).mean(), rtol=1e-5)
    np.testing.assert_allclose(means[["cell_1_power_dbm", "cell_2_power_dbm"]], [30, 23.01], 1e-4)
    np.testing.assert_allclose(drops.station_power, [[1, 0.2]] * 64, rtol=1e-5)
    np.testing.assert_allclose(drops.cell_rate.sum("station"), rates.sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(means["user_rate"], rates.mean(), rtol=1e-5)
    low = results.quantiles.set_index("metric").p5["user_rate"]
    np.testing.assert_allclose([low, means["user_rate_p5"]], np.percentile(rates, 5), rtol=1e-5)
    assert "Rate of a user" in results.plot(x="rate", metric="user_rate").get_xlabel()


def test_a_percentiles_interval_holds_where_a_drops_users_are_alike():
    rng = np.random.default_rng(0)
    each = rng.normal(size=(400, 300, 1)) * 0.8 + rng.normal(size=(400, 300, 6)) * 0.6
    means, widths = np.transpose([estimate(around_percentile(x, 5)) for x in each])
    assert 0.92 < np.mean(np.abs(means + 1.6449) < widths) < 0.985
