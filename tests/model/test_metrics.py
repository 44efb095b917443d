from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.model.randomness import drop_key
from irsfd_jax.model.sampling import true_channel_sampler
from tests.helpers import KINDS, drop, gaussian, random_design, random_problem

pytestmark = pytest.mark.usefixtures("double")


def dense_simulated_rate(true, design):
    dense = reference.system_of(true)
    precoders = [*design.ul_precoders, *design.dl_precoders]
    combiners = [*design.ul_combiners, *design.dl_combiners]
    cascades = reference.reflected_paths(dense, design.theta)
    received = reference.received(dense, *reference.sent(dense, precoders), design.theta, cascades)
    rates = []
    for flow, p, f in zip(dense.flows, precoders, combiners, strict=True):
        gain = f @ (dense.D[flow.r, flow.t].hat + cascades[flow.r, flow.t]) @ p
        mse = f @ received[flow.r] @ f.conj().T - gain - gain.conj().T + np.eye(flow.streams)
        rates.append(-flow.weight * np.log2(np.linalg.det(mse).real))
    return np.array(rates)


def test_metrics_equal_the_dense_equations_on_the_same_draws():
    problem = random_problem(**KINDS["crowded"])
    design = random_design(problem)
    mmse = [reference.combiners_and_bound(drop(problem, i), drop(design, i))[0] for i in range(4)]
    design = replace(
        design,
        ul_combiners=np.array([each[:3] for each in mmse]),
        dl_combiners=np.array([each[3:] for each in mmse])
        + 0.3 * gaussian(np.random.default_rng(0), 4, 4, 2, 2),
    )
    metrics = drop(irs.evaluate(problem, design, error_draws=3, seed=5), 2)

    problem, design = drop(problem, 2), drop(design, 2)
    draw = jax.jit(true_channel_sampler(jax.device_put(problem)))
    draws = [draw(jax.random.fold_in(drop_key(5, 2, "errors"), i)) for i in range(3)]
    terms = np.array([dense_simulated_rate(true, design) for true in draws])
    assert terms.min() < 0 < terms.max(), "the clipping at zero must come into play"
    assert metrics.simulated == pytest.approx(terms.clip(0).sum() / 3, rel=1e-9)
    ideal = np.mean([reference.combiners_and_bound(true, design)[1] for true in draws])
    assert metrics.ideal_receiver == pytest.approx(ideal, rel=1e-9)
    assert metrics.bound == pytest.approx(
        reference.combiners_and_bound(problem, design)[1], rel=1e-9
    )
    exact = reference.combiners_and_bound(jax.device_put(problem).without_errors(), design)[1]
    assert metrics.perfect_csi == pytest.approx(exact, rel=1e-9)


def test_bound_lies_below_simulated_and_that_below_the_ideal_receiver():
    problem = random_problem(**KINDS["crowded"])
    design = irs.solve(problem, irs.EWMMSE()).design
    metrics = irs.evaluate(problem, design, error_draws=300)
    assert np.all(metrics.bound < metrics.simulated)
    assert np.all(metrics.simulated < metrics.ideal_receiver)
