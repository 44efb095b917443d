"""A user's function is read as it is at each call, as in a training loop."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from tests.helpers import random_problem
from tests.toy_solvers import fixed

STATE = {}
QUIET = {"schemes": "FD-IRS-RB", "progress": False, "compilation_cache": None}


def turned(problem, angles):
    return fixed(problem).updated(theta=jnp.exp(1j * angles) * jnp.ones(problem.sizes["element"]))


def from_a_global(problem):
    return turned(problem, STATE["angles"])


def step(_, angles):
    return angles + STATE["angles"]


def inside_a_loop(problem):
    return turned(problem, jax.lax.fori_loop(0, 1, step, jnp.zeros(12)))


class Net:
    def __call__(self, problem):
        return turned(problem, STATE["angles"])


PYTREE = jax.tree_util.Partial(lambda gain, x: turned(x, gain * STATE["angles"]), jnp.ones(()))


@pytest.mark.parametrize("kind", [float, partial(np.full, 12), partial(jnp.full, 12)])
@pytest.mark.parametrize(
    "solver", [from_a_global, inside_a_loop, Net(), PYTREE, jax.jit(from_a_global)]
)
def test_solve_sees_new_weights(solver, kind):
    problem = random_problem(ul_user=0)
    for angle in (0.25, 1.0, 1.0001):
        STATE["angles"] = kind(angle)
        theta = irs.solve(problem, solver).design.theta
        np.testing.assert_allclose(np.angle(theta), angle, atol=1e-6)


def current_angles():
    return np.asarray(STATE["angles"], np.float32)


def by_a_callback(problem):
    return turned(problem, jax.pure_callback(current_angles, jax.ShapeDtypeStruct((12,), "f4")))


@pytest.mark.parametrize("solver", [from_a_global, by_a_callback])
def test_new_values_of_its_arrays_compile_nothing(solver, compilations):
    problem, each = random_problem(ul_user=0), [jnp.full(12, x) for x in (0.5, 2.0)]
    for STATE["angles"] in each:
        compilations.clear()
        solution = irs.solve(problem, solver)
    assert not compilations
    np.testing.assert_allclose(np.angle(solution.design.theta), 2, atol=1e-6)


def test_the_gradient_reaches_the_weights():
    problem, angles = random_problem(ul_user=0), jnp.linspace(0, 1, 12)

    def through_solve(x):
        return irs.rate_bound(problem, irs.solve(problem, lambda p: turned(p, x))).sum()

    def direct(x):
        return irs.rate_bound(problem, jax.vmap(lambda p: turned(p, x))(problem)).sum()

    for gradient in (jax.grad(through_solve), jax.jit(jax.grad(through_solve))):
        np.testing.assert_allclose(gradient(angles), jax.jit(jax.grad(direct))(angles), 1e-4)


def test_the_other_functions_see_them_too():
    @jax.jit
    def scaled(rates, powers):
        return STATE["angles"] * rates.sum()

    problem = random_problem(ul_user=0)
    own, host = replace(problem, objective=scaled), irs.NumpySolver(from_a_global)
    for STATE["angles"] in (1.0, 2.0):
        design = irs.solve(problem, host).design
        np.testing.assert_allclose(np.angle(design.theta), STATE["angles"], atol=1e-6)
        value = STATE["angles"] * irs.user_bounds(problem, design).sum(axis=1)
        np.testing.assert_allclose(irs.objective_value(own, design), value, 1e-5)
        results = irs.simulate(problem, solver=inside_a_loop, objective=scaled, **QUIET)
        np.testing.assert_allclose(results.drops.objective.values.ravel(), value, 1e-5)
