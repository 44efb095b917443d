from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from tests.helpers import random_design, random_problem

pytestmark = pytest.mark.filterwarnings("error::irsfd_jax.InputWarning")


@pytest.fixture(scope="module")
def problem():
    return random_problem(dl_user=0)


def solved(problem, design):
    """The design with the combiners that `solve` adds."""
    first = jax.tree.map(lambda x: x[0], design)
    return irs.solve(problem, lambda _: first).design


def test_combiners_of_other_phases_are_pointed_out(problem):
    design = solved(problem, random_design(problem))
    theta = -design.theta
    fresh = irs.evaluate(problem, irs.Design(ul_precoders=design.ul_precoders, theta=theta))
    np.testing.assert_array_equal(irs.evaluate(problem, design.updated(theta=theta)), fresh)
    with pytest.warns(irs.InputWarning, match=f"give {fresh.simulated.mean():.2f}.*updated"):
        stale = irs.evaluate(problem, replace(design, theta=theta))
    assert np.all(stale.simulated < fresh.simulated)


def test_robust_and_non_robust_combiners_pass_without_a_word(problem):
    design = random_design(problem)
    robust, naive = (
        irs.evaluate(problem, solved(x, design), 64) for x in (problem, problem.without_errors())
    )
    assert naive.simulated.mean() < robust.simulated.mean()


def test_fixed_phases_replace_a_solvers_own_with_their_combiners(problem):
    design = solved(problem, random_design(problem))
    fixed = replace(problem, fixed_theta=-design.theta)
    expected = solved(problem, design.updated(theta=-design.theta))
    np.testing.assert_allclose(solved(fixed, design).ul_combiners, expected.ul_combiners, atol=1e-5)
    own = replace(expected, ul_combiners=2 * expected.ul_combiners)
    np.testing.assert_array_equal(solved(fixed, own).ul_combiners[0], own.ul_combiners[0])


@pytest.mark.parametrize(("chosen", "seen"), [(None, "highest"), ("bfloat16", "bfloat16")])
def test_a_users_products_are_exact_unless_they_choose_otherwise(problem, chosen, seen):
    precisions = []

    def solver(drop):
        precisions.append(jax.config.jax_default_matmul_precision)
        return irs.Design(ul_precoders=0.1 * jnp.eye(4, 2)[None], theta=jnp.ones(12))

    with jax.default_matmul_precision(chosen):
        irs.solve(problem, solver)
    assert precisions == [seen]
