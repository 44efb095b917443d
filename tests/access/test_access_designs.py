"""The accelerated solver with successive decoding: against closed forms, SLSQP and linear ones."""

from dataclasses import replace

import numpy as np
import pytest

import irsfd_jax as irs
from tests.access import general_solver
from tests.access.systems import problem_of

LEAST_POWER = irs.Objective("least_power", min_rate_dl=1.5)


def values_of(problem):
    """Higher is better."""
    solution = irs.solve(problem)
    assert np.all(solution.status < irs.Status.FAILED)
    assert max(x.max() for x in irs.constraint_excess(problem, solution).values()) < 1e-3
    values = np.array(irs.objective_value(problem, solution))
    return 1 / values if problem.objective.kind == "least_power" else values


def test_the_sum_rates_of_mao_clerckx_and_li():
    """From arXiv:1710.11018."""
    h = np.exp(1j * np.outer([0, np.pi / 9], np.arange(4)))[None, :, None]
    numbers = {"power_bs": 100, "noise_dl": 1, "streams_dl": 1}
    for access, rate in (("noma", 8.6475), ("rsma", 11.6864)):
        found = values_of(irs.make_problem(bs_to_dl=h, **numbers, access_dl=access))
        assert found.item() == pytest.approx(rate, abs=1e-3)


@pytest.mark.parametrize("access", ["sic", "noma"])
def test_single_antennas_need_the_powers_of_the_closed_form(access):
    """At physical scales, with gains 40 dB apart, and five users."""
    links = general_solver.random_links(0, 4, 5, 1, 0, spread_db=40, snr_db=130)
    links["d"] *= 1e-3
    problem = general_solver.problem_of(links, access, "least_power", least=1.5)
    gains, sinr = np.sort(np.abs(links["d"][..., 0]) ** 2) / 1e-13, 2**1.5 - 1
    # In both directions, the weakest user's power is raised least by the others.
    least = np.sum(sinr * (1 + sinr) ** np.arange(5)[None] / gains, axis=1)
    np.testing.assert_allclose(1 / values_of(problem), least, rtol=0.005)


@pytest.mark.parametrize("access", ["sic", "noma", "rsma"])
def test_slsqp_on_every_order_finds_no_better_design(access):
    links = general_solver.random_links(1, 3, 3, 2, 4, spread_db=10, error=0.01, snr_db=20)
    links["weights"] = np.random.default_rng(0).uniform(0.7, 1.4, (3, 3))
    goals = ("sum_rate", 0.5), ("max_min", 0.0), ("proportional_fair", 0.0), ("least_power", 0.6)
    for kind, least in goals:
        ours = values_of(general_solver.problem_of(links, access, kind, least))
        drops = ({key: x[n] for key, x in links.items()} for n in range(3))
        starts = 4 if access == "rsma" else 1
        best = np.array([general_solver.best_value(x, access, kind, least, starts) for x in drops])
        shares = ours * best if kind == "least_power" else ours / best
        assert shares.mean() > 0.99 and shares.min() > 0.98, kind


def test_sic_decodes_the_highest_weight_last():
    links = general_solver.random_links(2, 3, 3, 2, 4, spread_db=10, error=0.01)
    links["weights"] = np.array([[1, 2, 3], [3, 2, 1], [2, 3, 1]])
    order = irs.solve(general_solver.problem_of(links, "sic")).design.ul_order
    assert order.dtype == np.int32 and order.tolist() == [[0, 1, 2], [2, 1, 0], [2, 0, 1]]


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("several antennas", "sum_rate"),
        ("distortion", "proportional_fair"),
        ("active groups", irs.Objective("energy_efficiency", static_power=0.3, min_rate_dl=0.5)),
        ("cell-free, STAR", LEAST_POWER),
        ("cells", "max_min"),
        ("sides in turn", "proportional_fair"),
        ("subcarriers", "sum_rate"),
        ("worst case", "max_min"),
        ("listeners", irs.Objective("harvested_power", min_rate_dl=1)),
        ("downlink", irs.Objective("max_min", max_outage=0.1)),
    ],
)
def test_rate_splitting_and_sic_gain_and_never_lose(name, objective, unstored):
    linear, ours = (values_of(problem_of(name, x, objective=objective)) for x in ("linear", "rsma"))
    assert np.all(ours >= linear * (1 - 1e-5)) and ours.mean() > 1.005 * linear.mean()


@pytest.mark.parametrize("name", ["several antennas", "cells", "subcarriers", "sides in turn"])
def test_no_noma_design_for_another_objective_is_better(name, unstored):
    kinds = "max_min", "proportional_fair", irs.Objective(min_rate_dl=1e-3)
    problems = [problem_of(name, "noma", objective=kind) for kind in kinds]
    designs = [irs.solve(problem).design for problem in problems]
    for n, problem in enumerate(problems):
        values = np.array([irs.objective_value(problem, design) for design in designs])
        assert np.all(values[n] >= 0.99 * values.max(axis=0))


def test_combiners_for_another_order_get_a_note():
    problem = general_solver.problem_of(
        general_solver.random_links(1, 3, 3, 2, 4, error=0.01), "noma", "max_min"
    )
    design = irs.solve(problem).design
    with pytest.warns(irs.InputWarning, match="leave the combiners out"):
        irs.evaluate(problem, replace(design, sic_combiners=design.sic_combiners[:, :, ::-1]))


def test_degenerate_problems_have_sound_designs():
    """Equal users, a user with no channel, one of weight 0, and a very low and a very high SNR."""
    links = general_solver.random_links(1, 3, 3, 2, 4, error=0.01)
    for key in ("d", "g", "error"):
        links[key][0, 1], links[key][1, 1] = links[key][0, 0], 0
    links["weights"][1:, 1] = 0
    for noise in (1e4, 1e-8):
        links["noise"][:] = noise
        for access in ("sic", "noma", "rsma"):
            problem = general_solver.problem_of(links, access, "max_min")
            assert np.all(values_of(problem) > min(0.1 / noise, 1))


def test_a_short_search_keeps_its_limit_and_the_linear_design():
    links = general_solver.random_links(1, 3, 3, 2, 4, error=0.01)
    problem = general_solver.problem_of(links, "rsma", "max_min")
    for limit in (0, 40, 300):
        solver = irs.Accelerated(max_iterations=limit)
        pair = problem, replace(problem, access_dl="linear")
        ours, linear = (irs.solve(x, solver) for x in pair)
        assert np.all(ours.iterations <= limit) and np.all(ours.status < irs.Status.FAILED)
        least = (1 - 1e-5) * irs.objective_value(pair[1], linear)
        assert np.all(irs.objective_value(problem, ours) >= least)
