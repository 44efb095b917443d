"""The default solver with several users, against closed forms and methods that share no code."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import irsfd_jax as irs
from irsfd_jax.benchmark import race
from irsfd_jax.benchmark.race_problems import problem_of
from tests.helpers import gaussian, random_arrays, water_filling

DROPS = 8


def solved(problem, solver=None):
    solution = irs.solve(problem, solver)
    assert np.all(solution.status == irs.Status.CONVERGED)
    assert all(x.max() <= 1e-5 for x in irs.constraint_excess(problem, solution).values())
    return np.asarray(irs.rate_bound(problem, solution), float)


def water_filled(gains, weights):
    """The best weighted sum rate of separate channels that share a power of 1."""
    return weights @ np.log2(1 + gains * water_filling(gains, weights))


def zero_forcing_gains(channel):
    return 1 / np.diag(np.linalg.inv(channel @ channel.conj().T)).real


def downlink(channels, snr, weights, scale=1.0):
    return irs.make_problem(
        bs_to_dl=scale * channels[:, :, None],
        power_bs=1,
        noise_dl=scale**2 / snr,
        weight_dl=weights,
        streams_dl=1,
    )


WEIGHTS = np.array([1, 0.3, 0.9, 0.5, 0.7, 0.2])
HARD_DROPS = [20, 68, 92, 386, 452, 637, 702, 729]


@pytest.mark.parametrize(("snr", "scale"), [(1, 1), (1e3, 1e-6), (1e6, 1)])
def test_of_users_on_two_orthogonal_channels_the_best_pair_gets_water_filling(snr, scale):
    gains = np.random.default_rng(0).uniform(0.1, 2, (DROPS, 6))
    channels = np.sqrt(gains)[..., None] * np.array([[0.6, 0.8j], [0.8, -0.6j]] * 3)
    pairs = [[a, b] for a in (0, 2, 4) for b in (1, 3, 5)]
    best = [max(water_filled(snr * own[x], WEIGHTS[x]) for x in pairs) for own in gains]
    np.testing.assert_allclose(solved(downlink(channels, snr, WEIGHTS, scale)), best, 1e-3)


@pytest.mark.parametrize("snr", [10, 1e3, 1e5])
def test_it_chooses_users_as_well_as_zero_forcing_on_every_subset(snr):
    """In the later drops, a plain exchange of streams ends 5 to 37 % short."""
    many = gaussian(np.random.default_rng(1), 1024, 6, 2)
    for channels in (gaussian(np.random.default_rng(1), DROPS, 6, 2), many[HARD_DROPS]):
        assert_as_good_as_every_subset(channels, snr)


def assert_as_good_as_every_subset(channels, snr):
    subsets = [list(x) for size in (1, 2) for x in itertools.combinations(range(6), size)]
    best = [
        max(water_filled(snr * zero_forcing_gains(own[x]), WEIGHTS[x]) for x in subsets)
        for own in channels
    ]
    assert np.all(solved(downlink(channels, snr, WEIGHTS)) >= 0.995 * np.array(best))


def square_downlink(snr, **hardware):
    rng = np.random.default_rng(2)
    g, b = gaussian(rng, DROPS, 4, 16), gaussian(rng, DROPS, 16, 4)
    levels = {"power_bs": 1, "noise_dl": 1 / snr, "streams_dl": 1}
    return irs.make_problem(irs_to_dl=g[:, :, None], bs_to_irs=b, **levels, **hardware), g, b


@pytest.mark.parametrize("snr", [10, 1e3, 1e5])
def test_with_as_many_users_as_antennas_it_beats_zero_forcing_on_searched_phases(snr):
    problem, *hops = square_downlink(snr)

    def loss(phases, g, b):
        return -np.log2(1 + snr / 4 * zero_forcing_gains(g * np.exp(1j * phases) @ b)).sum()

    theirs = [
        -minimize(loss, np.zeros(16), x, method="L-BFGS-B").fun for x in zip(*hops, strict=True)
    ]
    ours = solved(problem)
    assert ours.mean() >= np.mean(theirs) and np.all(ours >= 0.99 * np.array(theirs))


def test_a_converged_drop_has_nothing_left_to_gain():
    problem, *_ = square_downlink(1e5)
    endless = irs.solve(problem, irs.Accelerated(2000, tolerance=0))
    assert np.all(solved(problem) >= 0.998 * irs.rate_bound(problem, endless))


def test_continuous_phases_never_lose_to_one_bit():
    continuous, one_bit = (solved(square_downlink(1e4, **x)[0]) for x in ({}, {"phase_bits": 1}))
    assert np.all(continuous >= 0.995 * one_bit)


@pytest.mark.parametrize("settings", [{"si_db": 20}, {"si_db": 60, "direct_loss_db": 30}])
def test_full_duplex_never_loses_to_one_direction_alone(settings):
    problem = irs.draw_problem(irs.Scenario(**settings), 32)
    alone = np.maximum(*(solved(problem.only(name)) for name in problem.directions))
    assert np.all(solved(problem) >= 0.995 * alone)


def test_strong_self_interference_does_not_hide_a_better_uplink():
    sizes = {"ul_user": 2, "ul_antenna": 1, "dl_antenna": 1, "bs_tx": 4, "bs_rx": 3, "element": 0}
    arrays = random_arrays(drops=DROPS, streams=(1, 1), noise=1e-3, **sizes)
    problem = irs.make_problem(**arrays | {"bs_to_bs_error_var": 1e6, "weight_dl": 0.2})
    assert np.all(solved(problem) >= 0.995 * solved(problem.only("ul")))


@pytest.mark.parametrize("seed", [13, 15, 31])
def test_no_scenario_of_a_slice_of_the_race_is_lost(seed):
    problem = problem_of(seed, scenarios=4)
    ours = race.our_rates(problem).mean(axis=1)
    for peer in race.PEERS.values():
        theirs = race.peer_rates(problem, peer)[0].mean(axis=1)
        assert np.all(ours >= 0.99 * theirs)
        assert theirs.mean() >= 0.75 * ours.mean(), "a peer must really optimise"


@pytest.mark.parametrize(
    "hardware",
    [
        pytest.param({"phase_bits": 2, "min_amplitude": 0.2}, marks=pytest.mark.batched),
        {"surface_states": [1, -0.8, 0.5j], "phase_noise_deg": 10},
        {"surface_response": np.exp(2j * np.linspace(0, 1, 9)), "tx_distortion_db": -30},
        {"min_amplitude": 0.2, "rx_distortion_db": -30},
        pytest.param({"power_irs": 5.0, "noise_irs": 0.01}, marks=pytest.mark.batched),
    ],
    ids=lambda x: "+".join(x),
)
def test_each_kind_of_hardware_gives_one_rate_in_both_precisions(hardware):
    sizes = {"ul_user": 0, "dl_user": 2, "dl_antenna": 1, "bs_tx": 3, "element": 4}
    arrays, rates = random_arrays(drops=DROPS, streams=(1, 1), **sizes), []
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            problem = replace(irs.make_problem(**arrays), hardware=irs.Hardware(**hardware))
            rates.append(solved(problem))
    np.testing.assert_allclose(*rates, 2e-3)
