"""Designs for several stations, against closed forms, a global search and another method."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.benchmark import race, race_problems
from irsfd_jax.benchmark.station_wmmse import station_wmmse
from tests.helpers import gaussian

DROPS = 16


def solved(problem):
    solution = irs.solve(problem)
    assert np.all(solution.status < irs.Status.FAILED)
    excess = irs.constraint_excess(problem, solution)
    assert excess["power_bs"].max() < 1e-5 and not np.any(excess.get("dl_serving", 0))
    return np.asarray(irs.objective_value(problem, solution)), solution.design


@pytest.mark.parametrize("noise", [1e3, 1, 1e-7])
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_with_a_limit_on_each_antenna_the_amplitudes_add_up(noise, scale):
    rng = np.random.default_rng(0)
    h = gaussian(rng, DROPS, 1, 1, 6) * 10 ** rng.uniform(-1, 0, 6)
    limits = np.array([1, 2, 0.5, 1, 0.1, 1])
    levels = {"power_bs": limits, "noise_dl": noise * scale**2, "streams_dl": 1}
    problem = irs.make_problem(bs_to_dl=scale * h, bs_count=6, **levels)
    for on in (np.ones(6), np.arange(6) != 2):  # a user may switch a station off
        best = np.log2(1 + (np.abs(h[:, 0, 0]) @ np.sqrt(on * limits)) ** 2 / noise)
        np.testing.assert_allclose(solved(replace(problem, power_bs=on * limits))[0], best, 5e-4)


def test_pairs_reach_the_best_choice_of_links_that_are_on():
    h = gaussian(np.random.default_rng(0), 64, 8, 1, 8)
    keys = {"bs_count": 8, "dl_serving": np.eye(8), "streams_dl": 1}
    ours, _ = solved(irs.make_problem(bs_to_dl=h, power_bs=1, noise_dl=0.01, **keys))
    gains, on = np.abs(h[:, :, 0]) ** 2, np.array(list(itertools.product((0, 1), repeat=8))).T
    own = np.diagonal(gains, 0, 1, 2)[..., None] * on
    best = np.log2(1 + own / (0.01 + gains @ on - own)).sum(axis=1).max(axis=1)
    assert np.all(ours > 0.999 * best)


def test_a_strong_irs_nulls_the_links_between_cells(optimised):
    rng = np.random.default_rng(0)
    shapes = {"bs_to_dl": (3, 1, 3), "bs_to_irs": (24, 3), "irs_to_dl": (3, 1, 24)}
    links = {name: gaussian(rng, DROPS, *shape) for name, shape in shapes.items()}
    links["bs_to_irs"] /= 24**0.5
    keys = {"bs_count": 3, "dl_serving": np.eye(3), "streams_dl": 1, "power_bs": 1}
    low, high = (solved(irs.make_problem(**links, **keys, noise_dl=x))[0] for x in (1e-4, 1e-6))
    assert np.median(high - low) / np.log2(100) > 2.9, "all three links are free of interference"


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_no_scenario_of_a_slice_of_the_race_is_lost(seed, optimised):
    problem = race_problems.cells_problem(seed)
    ours = solved(problem)[0].reshape(-1, race.DROPS).mean(axis=1)
    assert np.max(irs.constraint_excess(problem, station_wmmse(problem))["power_bs"]) < 1e-5
    theirs = race.peer_rates(problem, station_wmmse)[0].mean(axis=1)
    assert np.all(ours > 0.995 * theirs)
    assert np.max(theirs / ours) > 0.95, "the peer must really optimise"


def test_other_objectives_keep_each_limit_and_far_limits_change_nothing():
    rng = np.random.default_rng(0)
    h = gaussian(rng, DROPS, 3, 1, 6)
    levels = {"bs_to_dl": h, "noise_dl": 1e-4, "streams_dl": 1, "objective": "max_min"}
    stations = irs.make_problem(**levels, bs_count=3, power_bs=1)
    fair, _ = solved(stations)
    inverse = np.linalg.pinv(h[:, :, 0])
    loads = (np.abs(inverse) ** 2).reshape(DROPS, 3, -1).sum(axis=-1).max(axis=1)
    assert np.all(fair > np.log2(1 + 1e4 / loads)), "zero forcing at equal rates"
    least = irs.Objective("least_power", min_rate_dl=4)
    duals = np.ones((DROPS, 3))
    for _ in range(200):  # the least power of one BS, by uplink-downlink duality
        heard = np.eye(6) + (h[:, :, 0].conj().mT * duals[:, None]) @ h[:, :, 0]
        gains = np.diagonal(h[:, :, 0] @ np.linalg.solve(heard, h[:, :, 0].conj().mT), 0, 1, 2).real
        duals = 15 * (1 / gains - duals)
    power, _ = solved(replace(stations, objective=least))
    np.testing.assert_allclose(power, 1e-4 * duals.sum(axis=1), rtol=5e-3)


def test_cells_that_do_not_hear_each_other_are_solved_as_if_apart():
    own = irs.draw_problem(
        irs.Scenario(
            **{"irs_size": 0, "bs_tx_antennas": 2, "bs_rx_antennas": 2, "rho": 0},
            **{"ul_antennas": 1, "dl_antennas": 1, "streams_ul": 1, "streams_dl": 1},
            **{"bandwidth_mhz": 20, "subcarriers": 2, "delay_spread_ns": 50},
        ),
        8,
    )
    one, eye = {k: np.asarray(x.estimate) for k, x in own.links.items()}, np.eye(2)
    links = {
        "bs_to_dl": np.kron(eye[:, None], one["bs_to_dl"]),
        "ul_to_bs": np.kron(eye[..., None], one["ul_to_bs"]),
        "bs_to_bs": np.kron(eye, one["bs_to_bs"]),
        "ul_to_dl": np.kron(eye[..., None, None], one["ul_to_dl"]),
    }
    levels = {"power_bs": 1, "power_ul": 1, "noise_bs": 1e-3, "noise_dl": 1e-3, "cancel_si": True}
    levels |= {"streams_ul": 1, "streams_dl": 1, "subcarriers": 2}
    both = irs.make_problem(**links, **levels, bs_count=2, ul_serving=eye, dl_serving=eye)
    alone = solved(irs.make_problem(**one, **levels))[0]
    np.testing.assert_allclose(solved(both)[0].mean(), 2 * alone.mean(), rtol=5e-3)


def test_ewmmse_refuses_stations():
    with pytest.raises(irs.InputError, match="EWMMSE has no step for several base stations"):
        irs.solve(race_problems.cells_problem(0), irs.EWMMSE())
