import jax
import numpy as np
import pytest

import irsfd_jax as irs
from tests.helpers import KINDS, assert_feasible, problem_from_arrays, random_arrays, random_problem


def bounds(problem, solver=None):
    solution = irs.solve(problem, solver)
    assert np.all(solution.status != irs.Status.FAILED)
    assert_feasible(problem, solution.design)
    return np.asarray(irs.rate_bound(problem, solution.design))


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("settings", "least_gain"),
    [
        ({}, 1.04),
        ({"snr_db": 45}, 1.07),
        ({"rho": 0}, 1.07),
        ({"si_db": 20}, 1.045),  # the widest search that we ran gains 5.1 %
        ({"rho": 10}, 1),
    ],
)
def test_the_default_solver_beats_the_papers_and_is_near_its_own_limit(settings, least_gain):
    problem = irs.draw_problem(irs.Scenario(**settings), 32)
    ours, papers = bounds(problem), bounds(problem, irs.EWMMSE())
    assert ours.mean() > least_gain * papers.mean()
    assert np.sum(ours < 0.995 * papers) <= 1
    assert ours.mean() > 0.999 * bounds(problem, irs.Accelerated(2000, 20, 0, 8)).mean()


@pytest.mark.parametrize("kind", ["kronecker", "crowded"])
def test_it_serves_correlated_errors_and_several_users(kind, double):
    problem = random_problem(drops=8, noise=0.005, **KINDS[kind])
    assert bounds(problem).mean() > bounds(problem, irs.EWMMSE()).mean()


def test_a_user_with_no_channel_stops_nobody(double):
    arrays = random_arrays(**KINDS["crowded"])
    arrays["ul_to_bs"][:, 0] = arrays["ul_to_irs"][:, 0] = 0
    assert np.all(bounds(problem_from_arrays(arrays)) > 5)


@pytest.mark.batched
def test_status_tells_the_truth():
    problem = irs.draw_problem(irs.Scenario(), 32)
    short = irs.solve(problem, irs.Accelerated(max_iterations=16))
    assert np.all(short.status == irs.Status.ITERATION_LIMIT) and np.all(short.iterations == 16)
    long = irs.solve(problem, irs.Accelerated(max_iterations=1000))
    assert np.all(long.status == irs.Status.CONVERGED) and np.all(long.iterations < 1000)
    limit = bounds(problem, irs.Accelerated(max_iterations=400, tolerance=0))
    assert np.mean(irs.rate_bound(problem, long.design)) > 0.9995 * limit.mean()
    broken = irs.solve(jax.tree.map(lambda x: x.at[0].set(np.nan), problem))
    assert (broken.status == irs.Status.FAILED).tolist() == [True] + [False] * 31
