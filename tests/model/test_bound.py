from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.model.evaluation import with_combiners
from tests.helpers import (
    KINDS,
    drop,
    problem_from_arrays,
    random_arrays,
    random_design,
    random_problem,
)

pytestmark = pytest.mark.usefixtures("double")


def assert_matches_dense(problem, design):
    expected = [
        reference.combiners_and_bound(drop(problem, i), drop(design, i))[1] for i in range(4)
    ]
    np.testing.assert_allclose(irs.rate_bound(problem, design), expected, rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_bound_equals_the_dense_equations(kind):
    problem = random_problem(**KINDS[kind])
    assert_matches_dense(problem, random_design(problem))


@pytest.mark.parametrize("seed", range(4))
def test_bound_equals_the_dense_equations_on_random_shapes(seed):
    rng = np.random.default_rng(seed)
    sizes = {axis: int(rng.integers(1, 5)) for axis in ("ul_user", "dl_user", "element")}
    antennas = {x: int(rng.integers(1, 7)) for x in ("ul_antenna", "bs_rx", "dl_antenna", "bs_tx")}
    counts = list(antennas.values())
    streams = rng.integers(1, min(counts[:2]) + 1), rng.integers(1, min(counts[2:]) + 1)
    errors = ["white", "kronecker", "mixed", None][seed]
    problem = random_problem(seed, errors=errors, streams=streams, **sizes, **antennas)
    assert_matches_dense(problem, random_design(problem, seed))


def test_a_link_left_out_is_zero():
    arrays = random_arrays()
    kept = {
        k: v for k, v in arrays.items() if not k.startswith(("ul_to_bs", "bs_to_bs", "irs_to_dl"))
    }
    zeroed = {key: kept.get(key, 0 * value) for key, value in arrays.items()}
    design = random_design(problem_from_arrays(arrays))
    np.testing.assert_allclose(
        irs.rate_bound(problem_from_arrays(kept), design),
        irs.rate_bound(problem_from_arrays(zeroed), design),
        rtol=1e-12,
    )


def test_combiners_equal_the_dense_equations():
    problem = random_problem(**KINDS["kronecker"])
    problem, design = drop(problem, 0), drop(random_design(problem), 0)
    filled = jax.jit(with_combiners)(*jax.device_put((problem, design)))
    expected, _ = reference.combiners_and_bound(problem, design)
    for ours, theirs in zip([*filled.ul_combiners, *filled.dl_combiners], expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_bound_has_the_right_gradient_inside_a_users_jit():
    problem = random_problem()
    design = random_design(problem)

    def total(angles):
        theta = design.theta * jax.numpy.exp(1j * angles)
        return irs.rate_bound(
            problem, irs.Design(design.ul_precoders, design.dl_precoders, theta)
        ).sum()

    direction = np.random.default_rng(0).standard_normal(design.theta.shape)
    slope = np.sum(jax.jit(jax.grad(total))(0 * direction) * direction)
    difference = (total(1e-6 * direction) - total(-1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(slope, difference, rtol=1e-6)


def test_a_design_of_the_wrong_shape_is_named():
    problem = random_problem()
    design = random_design(problem)
    with pytest.raises(irs.InputError, match=r"theta has shape \(4, 11\).*\(4, 12\)"):
        irs.rate_bound(
            problem, irs.Design(design.ul_precoders, design.dl_precoders, design.theta[:, 1:])
        )
    with pytest.raises(irs.InputError, match="dl_precoders is missing"):
        irs.rate_bound(problem, irs.Design(design.ul_precoders, theta=design.theta))


@pytest.mark.parametrize("kind", ["paper_like", "kronecker", "mixed_downlink"])
def test_bound_is_exact_for_any_modulus(kind):
    problem = random_problem(**KINDS[kind])
    design = random_design(problem)
    moduli = np.random.default_rng(1).uniform(0, 3, design.theta.shape)
    moduli[0], moduli[1, 0] = 0, 0
    assert_matches_dense(problem, design.updated(theta=moduli * design.theta))


def test_cascaded_errors_are_a_direct_error_that_grows_with_theta():
    problem = random_problem()
    design = random_design(problem)
    design = design.updated(theta=design.theta * np.linspace(0.2, 1.5, 12))
    variance, link = np.full((4, 1), 0.02), problem.bs_to_dl
    further = variance * np.sum(np.abs(design.theta) ** 2, axis=1, keepdims=True)
    cascaded = replace(problem, bs_to_dl=replace(link, cascaded_error_var=variance))
    folded = replace(problem, bs_to_dl=replace(link, error_var=link.error_var + further))
    ours, expected = (irs.evaluate(each, design, error_draws=500) for each in (cascaded, folded))
    np.testing.assert_allclose(ours.bound, expected.bound, rtol=1e-12)
    np.testing.assert_allclose(ours.simulated, expected.simulated, rtol=0.02)
    assert np.all(ours.bound < 0.97 * irs.rate_bound(problem, design))
