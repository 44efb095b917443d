"""The accelerated solver against duality, closed forms, exhaustive searches and SciPy."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import irsfd_jax as irs
from irsfd_jax import reference
from tests.helpers import drop, gaussian, random_arrays
from tests.objectives import equations

DROPS, NOISE, RNG = 4, 1e-13, np.random.default_rng(0)
# Physical gains, with users up to 30 dB apart.
CHANNELS = gaussian(RNG, DROPS, 4, 1, 4) * 10 ** RNG.uniform(-6.5, -5, (DROPS, 4, 1, 1))
HOPS = {"bs_to_irs": gaussian(RNG, DROPS, 6, 1), "irs_to_dl": gaussian(RNG, DROPS, 1, 1, 6)}
HOPS["bs_to_dl"] = gaussian(RNG, DROPS, 1, 1, 1)
PATHS = HOPS["bs_to_irs"][..., 0] * HOPS["irs_to_dl"][:, 0, 0]
ALIGNED_GAINS = (abs(HOPS["bs_to_dl"]).ravel() + abs(PATHS).sum(axis=1)) ** 2


def solved(problem):
    return irs.solve(problem, chunk_size=DROPS)


def downlink(channels=CHANNELS, **settings):
    return irs.make_problem(bs_to_dl=channels, noise_dl=NOISE, streams_dl=1, **settings)


def link(**settings):
    return irs.make_problem(**HOPS, **{"power_bs": 100, "noise_dl": 1, "streams_dl": 1} | settings)


def least_powers(rates, channels=CHANNELS):
    sinrs = 2 ** (np.ones(4) * rates) - 1
    return np.array([equations.least_downlink_power(x[:, 0] / NOISE**0.5, sinrs) for x in channels])


def found(problem):
    """The values of the solver's designs, which keep every constraint."""
    solution = solved(problem)
    np.testing.assert_array_equal(solution.status, irs.Status.CONVERGED)
    assert max(np.max(x) for x in irs.constraint_excess(problem, solution).values()) <= 1e-4
    return np.array(irs.objective_value(problem, solution))


@pytest.mark.parametrize("in_double", [False, True])
@pytest.mark.parametrize("rates", [0.01, 1, 6, 14, [0.1, 8, 0, 3]], ids=str)
@pytest.mark.parametrize("spare", [1.2, 1e8])
def test_the_least_power_is_that_of_duality_however_far_the_limit_is(rates, spare, in_double):
    exact = least_powers(np.array(rates))
    with jax.enable_x64(in_double):
        problem = downlink(power_bs=spare * exact, objective="least_power", min_rate_dl=rates)
        np.testing.assert_allclose(10 * np.log10(found(problem) / exact), 0, atol=0.02)


def test_users_that_outnumber_the_channels_rank_get_the_least_power_or_none():
    """Two antennas carry SINRs with `Σ γ / (1 + γ) < 2`, so four users less than 1 bit each."""
    narrow = CHANNELS * [1, 1, 0, 0]
    problem = downlink(narrow, power_bs=1e6, objective="least_power", min_rate_dl=0.8)
    power = irs.objective_value(problem, solved(problem))
    np.testing.assert_allclose(10 * np.log10(power / least_powers(0.8, narrow)), 0, atol=0.05)
    problem = replace(problem, objective=irs.Objective("least_power", min_rate_dl=1.02))
    np.testing.assert_array_equal(solved(problem).status, irs.Status.INFEASIBLE)


@pytest.mark.parametrize("kind", ["sum_rate", "max_min", "energy_efficiency", "least_power"])
def test_a_drop_is_infeasible_where_its_limit_is_below_the_least_power(kind):
    limits = least_powers(3) * [0.9, 1.1, 1e-6, 2]
    solution = solved(problem := downlink(power_bs=limits, objective=kind, min_rate_dl=3))
    np.testing.assert_array_equal(solution.status == irs.Status.INFEASIBLE, [1, 0, 1, 0])
    np.testing.assert_array_equal(np.isnan(irs.objective_value(problem, solution)), [1, 0, 1, 0])
    assert irs.user_bounds(problem, solution)[1::2].min() >= 3 * (1 - 1e-4)


@pytest.mark.parametrize("power", [1e-4, 1, 1e4])
def test_the_highest_least_rate_is_that_of_duality(power):
    weights = np.array([1, 2, 0, 0.5])
    exact = [equations.highest_common_rate(x[:, 0] / NOISE**0.5, weights, power) for x in CHANNELS]
    problem = downlink(power_bs=power, weight_dl=weights, objective="max_min")
    np.testing.assert_allclose(found(problem), exact, rtol=2e-3)


def test_a_user_of_weight_zero_gets_its_least_rate_and_no_more():
    problem = downlink(power_bs=10, weight_dl=[1, 1, 1, 0], min_rate_dl=[0, 0, 0, 2])
    np.testing.assert_allclose(irs.user_bounds(problem, solved(problem))[:, 3], 2, rtol=0.02)


@pytest.mark.filterwarnings("ignore:.*all zero")
@pytest.mark.parametrize("kind", ["max_min", "proportional_fair"])
def test_a_user_with_no_channel_makes_a_fair_value_zero_and_a_target_infeasible(kind):
    dead = CHANNELS * np.array([1, 1, 1, 0])[:, None, None]
    problem = downlink(dead, power_bs=1, objective=kind)
    np.testing.assert_array_equal(irs.objective_value(problem, solved(problem)), 0)
    problem = downlink(dead, power_bs=1, objective=kind, min_rate_dl=0.1)
    np.testing.assert_array_equal(solved(problem).status, irs.Status.INFEASIBLE)


@pytest.mark.parametrize("limit", [1e-3, 100, 1e12])
def test_the_efficiency_of_one_link_is_that_of_its_best_power(limit):
    def best(gain):
        def loss(log_power):
            return -np.log2(1 + gain * np.exp(log_power)) / (np.exp(log_power) / 0.5 + 0.4 + 0.6)

        return -minimize_scalar(loss, bounds=(-20, np.log(min(limit, 100)))).fun

    power_model = {"amplifier_efficiency": 0.5, "static_power": 0.4, "element_power": 0.1}
    problem = link(power_bs=limit, objective="energy_efficiency", **power_model)
    np.testing.assert_allclose(found(problem), list(map(best, ALIGNED_GAINS)), rtol=1e-3)


def test_your_own_objective_may_be_negative_and_have_least_rates():
    """The rate less a price on the power, whose optimum for single antennas is water-filling."""
    own = irs.Objective(lambda rates, powers: rates.sum() - 2 * powers.sum() - 10)
    for least, power in ((0, 1 / (2 * np.log(2)) - 1 / ALIGNED_GAINS), (8, 255 / ALIGNED_GAINS)):
        problem = link(objective=own, min_rate_dl=least)
        expected = np.log2(1 + ALIGNED_GAINS * power) - 2 * power - 10
        np.testing.assert_allclose(found(problem), expected, rtol=2e-3)
        design = irs.solve(problem, irs.Accelerated(tolerance=1e-6), chunk_size=DROPS).design
        np.testing.assert_allclose(equations.user_powers(design)[:, 0], power, rtol=0.02)
        turns = design.theta * np.exp(1j * np.angle(PATHS / HOPS["bs_to_dl"].reshape(-1, 1)))
        np.testing.assert_allclose(turns, 1, atol=0.03)


def test_the_least_power_with_one_bit_is_that_of_an_exhaustive_search():
    signs = np.array(list(itertools.product([1, -1], repeat=6)))
    gains = np.max(abs(HOPS["bs_to_dl"].reshape(-1, 1) + PATHS @ signs.T) ** 2, axis=1)
    problem = link(objective="least_power", min_sinr_dl_db=10, phase_bits=1)
    np.testing.assert_allclose(found(problem), 10 / gains, rtol=2e-3)


def test_an_active_surface_sends_only_what_pays():
    one, noise = np.ones((DROPS, 1, 1, 1)), np.array([0.01, 0.1, 1, 0.03])
    arrays = {"bs_to_irs": 0.1 * one[:, 0], "irs_to_dl": one, "power_irs": 1e3, "noise_irs": 0.01}
    arrays |= {"objective": "energy_efficiency", "static_power": 1}
    problem = irs.make_problem(**arrays, power_bs=1e3, noise_dl=noise[:, None], streams_dl=1)
    power, gain = np.meshgrid(*[np.logspace(-3, 3, 1500)] * 2)
    rates = np.log2(1 + 0.01 * power * gain / (noise[:, None, None] + 0.01 * gain))
    best = np.max(rates / (power + gain * (0.01 * power + 0.01) + 1), axis=(1, 2))
    np.testing.assert_allclose(found(problem), best, rtol=2e-3)


def duplex(**settings):
    sizes = {"ul_antenna": 1, "dl_antenna": 1, "bs_tx": 3, "bs_rx": 2, "element": 3}
    arrays = random_arrays(drops=DROPS, streams=(1, 1), **sizes)
    return irs.make_problem(**arrays | settings)


@pytest.mark.batched
@pytest.mark.parametrize(
    "objective",
    [
        irs.Objective(min_rate_ul=2, min_rate_dl=1.5),
        irs.Objective("max_min"),
        irs.Objective("proportional_fair"),
        irs.Objective("energy_efficiency", static_power=0.5, min_rate_ul=1, min_rate_dl=1),
        irs.Objective("least_power", min_rate_ul=1, min_rate_dl=1.5),
    ],
    ids=lambda x: x.kind,
)
def test_in_full_duplex_with_errors_slsqp_finds_nothing_better_nearby(objective):
    problem = duplex(objective=objective)
    ours, design = found(problem)[0], drop(solved(problem).design, 0)
    system = reference.system_of(one := drop(problem, 0))
    weights = np.r_[one.weight_ul, one.weight_dl].astype(float)
    sign = -1 if objective.kind == "least_power" else 1

    def margins(x):
        beams = np.split((x[:4] + 1j * x[4:8])[:, None], [1])
        paths = reference.reflected_paths(system, theta := np.exp(1j * x[8:11]))
        heard = reference.received(system, *reference.sent(system, beams), theta, paths)
        rates = np.log2(
            np.ravel(reference.combining(system, beams, heard, paths)[1]).real / weights
        )
        powers = np.array([np.sum(abs(each) ** 2) for each in beams])
        total = powers.sum()
        value = equations.value(objective.kind, rates[None], weights, total, total + 0.5)
        terms = rates / weights if objective.kind == "max_min" else sign * np.ravel(value)
        least = [objective.min_rate_ul, objective.min_rate_dl]
        return np.r_[
            terms / ours - x[11], rates - least, np.r_[one.power_ul, one.power_bs] - powers
        ]

    beams = np.r_[design.ul_precoders.ravel(), design.dl_precoders.ravel()]
    start = np.r_[beams.real, beams.imag, np.angle(design.theta), sign].astype(float)
    best = minimize(lambda x: -x[11], start, constraints={"type": "ineq", "fun": margins})
    assert best.success and best.x[11] == pytest.approx(sign, abs=2e-3)


@pytest.mark.batched
def test_the_least_rate_survives_self_interference_that_makes_the_sum_rate_give_it_up():
    problem = duplex(objective="max_min")
    si = problem.bs_to_bs
    loud = replace(problem, bs_to_bs=replace(si, error_var=jnp.full_like(si.error_var, 1e4)))
    fair = replace(loud, objective="proportional_fair")
    assert np.all(found(loud) >= irs.objective_value(loud, solved(fair)))
