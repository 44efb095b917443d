"""The accelerated solver with listeners: against closed forms, SLSQP and its other designs."""

from dataclasses import replace

import numpy as np
import pytest

import irsfd_jax as irs
from tests.helpers import drop
from tests.listeners.general_solver import best_value, downlink, random_links
from tests.listeners.systems import OTHERS, SYSTEMS, problem_of

DROPS = 4


def values_of(problem):
    solution = irs.solve(problem)
    assert np.all(solution.status < irs.Status.FAILED)
    assert max(x.max() for x in irs.constraint_excess(problem, solution).values()) < 1e-3
    return np.array(irs.objective_value(problem, solution)), solution


def at_fixed_theta(users, listeners):
    """With physical gains. Returns the links and the rows of the whole channels."""
    links = random_links(3, DROPS, users, listeners, spread_db=20)
    links = {name: x * (1e-3 if "irs" in name else 1e-6) for name, x in links.items()}
    rows = (
        links[f"bs_to_{x}"] + links[f"irs_to_{x}"] @ links["bs_to_irs"][:, None]
        for x in ("dl", "listener")
    )
    return links | {"fixed_theta": np.ones((DROPS, 6))}, *(x[:, :, 0] for x in rows)


@pytest.mark.parametrize("snr_db", [-10, 10, 30, 50, 70])
def test_secrecy_at_a_fixed_theta_is_the_closed_form(snr_db):
    (links, user, listener), noise = at_fixed_theta(1, 1), 1e-12 * 10 ** (-snr_db / 10)
    a, b = ((abs(x) ** 2).sum(axis=(1, 2)) / noise for x in (user, listener))
    c = abs((user * listener.conj()).sum(axis=(1, 2))) ** 2 / noise**2
    middle = 2 + a + b + a * b - c
    root = (middle + np.sqrt(middle**2 - 4 * (1 + a) * (1 + b))) / (2 * (1 + b))
    found, _ = values_of(downlink(links, noise, objective="secrecy_rate"))
    np.testing.assert_allclose(found, np.log2(root), rtol=5e-4)


@pytest.mark.parametrize("snr_db", [-10, 30, 70])
def test_the_most_harvested_power_is_the_top_eigenvalue(snr_db):
    (links, _, rows), weights = at_fixed_theta(2, 2), np.array([1, 0.3])
    expected = np.linalg.eigvalsh((rows.conj().mT * weights) @ rows)[:, -1]
    noise, kind = 1e-12 * 10 ** (-snr_db / 10), "harvested_power"
    found, _ = values_of(downlink(links, noise, objective=kind, weight_listener=weights))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


# The objective, the extra streams, and the limits at a noise of 1 or below.
GOALS = {
    "secrecy": ("secrecy_rate", 0, lambda _: {}),
    "artificial noise": ("secrecy_rate", 2, lambda _: {}),
    "harvesting": ("harvested_power", 0, lambda noise: {"min_rate_dl": 0.2 if noise > 0.1 else 3}),
    "sensing": ("beampattern_gain", 2, lambda noise: {"min_rate_dl": 0.2 if noise > 0.1 else 3}),
    "protection": ("sum_rate", 0, lambda noise: {"max_received": noise / 3}),
    "energy": ("sum_rate", 0, lambda _: {"min_received": 0.7}),
    "least power": ("least_power", 2, lambda _: {"min_rate_dl": 0.2, "min_received": 0.01}),
}


@pytest.mark.parametrize("name", GOALS)
def test_slsqp_finds_no_better_design(name):
    (kind, extras, limits_at), shares = GOALS[name], []
    for seed, noise in enumerate([1, 1e-2, 1e-4]):
        links, limits = random_links(10 + seed, DROPS, spread_db=10), limits_at(noise)
        problem = downlink(links, noise, objective=kind, extra_streams=extras, **limits)
        found, solution = values_of(problem)
        for n, value in enumerate(found):
            best = best_value(
                drop(links, n), noise, kind, extras, limits, 2, drop(solution.design, n)
            )
            shares.append(best / value if kind == "least_power" else value / best)
    assert np.mean(shares) > 0.995 and min(shares) > 0.97


@pytest.mark.parametrize("name", [*SYSTEMS, *OTHERS])
def test_each_objective_beats_the_designs_for_the_others(name, unstored):
    problem = problem_of(name)
    kinds = ("secrecy_rate", "harvested_power", "beampattern_gain", "max_min")
    problems = [replace(problem, objective=kind) for kind in kinds]
    values, solutions = zip(*map(values_of, problems), strict=True)
    for own, value in zip(problems[:3], values, strict=False):
        for other in solutions:
            assert np.mean(value / np.maximum(value, irs.objective_value(own, other))) > 0.99


@pytest.mark.parametrize("name", ["full duplex", "cell-free", "subcarriers"])
def test_limits_on_the_listeners_hold_beside_minimum_rates(name):
    problem = problem_of(name)
    heard = np.array(irs.received_powers(problem, irs.solve(problem)))
    limits = {"min_received": heard * [1.1, 0], "max_received": heard * [1e6, 0.5]}
    _, solution = values_of(replace(problem, objective=irs.Objective(**limits, min_rate_dl=0.1)))
    shares = np.array(irs.received_powers(problem, solution)) / heard
    assert shares[:, 0].min() > 1.099 and shares[:, 1].max() < 0.5005


def test_a_limit_out_of_reach_is_infeasible():
    problem = downlink(random_links(0, DROPS), 0.01, min_received=1e3)
    assert np.all(irs.solve(problem).status == irs.Status.INFEASIBLE)


def test_an_outage_target_goes_with_secrecy():
    problem = problem_of("no IRS")
    for_mean = irs.solve(replace(problem, objective="secrecy_rate"))
    problem = replace(problem, objective=irs.Objective("secrecy_rate", max_outage=0.1))
    assert values_of(problem)[0].mean() > 0.995 * irs.objective_value(problem, for_mean).mean() > 0


@pytest.mark.parametrize("solver", [irs.Accelerated(), irs.EWMMSE()])
def test_the_plain_sum_rate_ignores_listeners_and_sends_no_extra_stream(solver):
    problem = problem_of("full duplex")
    found, expected = (irs.solve(x, solver).design for x in (problem, problem.without_listeners()))
    np.testing.assert_allclose(found.theta, expected.theta, atol=1e-3)
    assert found.extra_precoders.shape == (3, 4, 1) and not found.extra_precoders.any()


def test_listeners_that_hear_nothing_or_weigh_nothing_do_no_harm():
    links = random_links(0, DROPS)
    deaf = links | {name: 0 * x for name, x in links.items() if "listener" in name}
    rates = irs.rate_bound(plain := downlink(deaf, 0.01), irs.solve(plain))
    found, _ = values_of(downlink(deaf, 0.01, objective="secrecy_rate"))
    assert np.all(found > 0.995 * np.array(rates))
    for kind in ("harvested_power", "beampattern_gain"):
        assert not values_of(downlink(deaf, 0.01, objective=kind, min_rate_dl=1))[0].any()
        assert not values_of(downlink(links, 0.01, objective=kind, weight_listener=0))[0].any()


def test_an_own_objective_reads_the_listeners():
    def second_listener(outcome):
        return outcome.received[1]

    links = random_links(0, DROPS)
    ours, _ = values_of(downlink(links, 0.01, objective="harvested_power", weight_listener=[0, 1]))
    found, _ = values_of(downlink(links, 0.01, objective=second_listener))
    np.testing.assert_allclose(found, ours, rtol=5e-3)
