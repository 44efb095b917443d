from itertools import islice

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.solvers.ewmmse import solver as ewmmse
from tests.helpers import (
    KINDS,
    assert_feasible,
    drop,
    problem_from_arrays,
    random_arrays,
    random_problem,
)

pytestmark = pytest.mark.usefixtures("double")


def bound_after(problem, iterations, mm_steps=10):
    solution = irs.solve(problem, irs.EWMMSE(iterations, mm_steps, tolerance=0))
    assert np.all(solution.iterations == iterations)
    assert np.all(solution.status == irs.Status.ITERATION_LIMIT)
    assert_feasible(problem, solution.design, slack=1e-12)
    return np.asarray(irs.rate_bound(problem, solution.design))


def dense_bound_after(problem, iterations, mm_steps=10):
    runs = [
        reference.algorithm_2(reference.system_of(drop(problem, i)), mm_steps)
        for i in range(*problem.drop_shape)
    ]
    return np.array([next(islice(run, iterations, None)) for run in runs])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "noise"), [(0, 10.0), (1, 0.05), (2, 1e-4)])
def test_the_bound_never_falls_and_the_constraints_hold(kind, seed, noise):
    problem = random_problem(seed, noise=noise, drops=16, **KINDS[kind])
    history = np.array([bound_after(problem, count) for count in range(15)])
    assert np.all(np.diff(history, axis=0) >= -1e-9)
    assert np.all(history[-1] > history[0])


def test_a_phase_step_that_overshoots_is_not_taken_for_convergence(monkeypatch):
    problem = random_problem(drops=8)
    monkeypatch.setattr(ewmmse, "update_phases", lambda theta, mode, *_: (0 * theta, mode))
    design = irs.solve(problem, lambda drop: irs.EWMMSE(400)(drop)).design  # steps lose the IRS
    monkeypatch.undo()
    at_first_phases = bound_after(problem, 200, mm_steps=0)
    kept = np.abs(design.theta).all(axis=-1)
    assert kept.any()
    found = irs.rate_bound(problem, design)
    np.testing.assert_allclose(found[kept], at_first_phases[kept], rtol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_start_and_precoder_step_equal_the_dense_equations(kind):
    problem = random_problem(**KINDS[kind])
    np.testing.assert_allclose(bound_after(problem, 0), dense_bound_after(problem, 0), rtol=1e-10)
    # The last Newton step for λ is taken to first order.
    np.testing.assert_allclose(
        bound_after(problem, 3, 0), dense_bound_after(problem, 3, 0), rtol=1e-4
    )


@pytest.mark.parametrize("kind", KINDS)
def test_it_reaches_the_rate_of_the_dense_equations(kind):
    problem = random_problem(drops=8, **KINDS[kind])
    expected = dense_bound_after(problem, 40).mean()
    assert bound_after(problem, 40).mean() == pytest.approx(expected, rel=3e-3)


def test_zero_errors_leak_no_power_into_the_null_space():
    problem = irs.draw_problem(irs.Scenario(rho=0), 4)
    expected = dense_bound_after(problem, 30).mean()
    assert bound_after(problem, 30).mean() == pytest.approx(expected, rel=1e-4)
    with jax.enable_x64(False):
        design = irs.solve(problem, irs.EWMMSE(30, tolerance=0)).design
        assert irs.rate_bound(problem, design).mean() == pytest.approx(expected, rel=1e-4)


def test_it_stops_at_the_first_gain_below_the_tolerance():
    problem = random_problem()
    solution = irs.solve(problem, irs.EWMMSE(tolerance=1e-2))
    history = np.array([bound_after(problem, count) for count in range(20)])
    expected = 1 + np.argmax(np.diff(history, axis=0) <= 1e-2 * history[1:], axis=0)
    np.testing.assert_array_equal(solution.iterations, expected)
    assert np.all(solution.status == irs.Status.CONVERGED)


def test_a_user_with_no_channel_or_no_weight_is_switched_off():
    arrays = random_arrays(**KINDS["crowded"])
    arrays["bs_to_dl"][:, 0] = arrays["irs_to_dl"][:, 0] = 0
    arrays["weight_ul"][1] = 0
    problem = problem_from_arrays(arrays)
    design = irs.solve(problem, irs.EWMMSE()).design
    assert np.all(design.dl_precoders[:, 0] == 0) and np.all(design.ul_precoders[:, 1] == 0)
    assert np.all(irs.rate_bound(problem, design) > 5)


@pytest.mark.parametrize("bad", [{"max_iterations": -1}, {"mm_steps": 1.5}, {"tolerance": "tight"}])
def test_bad_settings_are_named(bad):
    with pytest.raises(irs.InputError, match=f"{next(iter(bad))}=.*Give"):
        irs.EWMMSE(**bad)
