"""The closed forms against averages over sampled channels, with complex J and K."""

import jax
import numpy as np
import pytest

from irsfd_jax.core.propagation import illuminate, propagate
from irsfd_jax.model.translation import network_at
from tests.helpers import drop, gaussian, random_design, random_problem, true_channels

pytestmark = pytest.mark.usefixtures("double")
OPTIONS = {"errors": "kronecker", "element": 5, "ul_antenna": 2, "dl_antenna": 3, "bs_tx": 3}


@pytest.fixture
def one_drop():
    problem = random_problem(**OPTIONS)
    problem = problem.map_links(
        lambda _, x: type(x)(x.estimate, 20 * x.error_var, x.error_tx, x.error_rx)
    )
    return jax.device_put((drop(problem, 0), drop(random_design(problem), 0)))


def sampled_channels(problem, theta, draws=100_000):
    """Each H_rt, by receiving and then transmitting direction."""
    true = true_channels(problem, draws)
    h = {name: x.reshape(draws, *x.shape[-2:]) for name, x in true.items()}
    g_bs, g_dl = h["irs_to_bs"] * np.asarray(theta), h["irs_to_dl"] * np.asarray(theta)
    return [
        [h["ul_to_bs"] + g_bs @ h["ul_to_irs"], h["bs_to_bs"] + g_bs @ h["bs_to_irs"]],
        [h["ul_to_dl"] + g_dl @ h["ul_to_irs"], h["bs_to_dl"] + g_dl @ h["bs_to_irs"]],
    ]


def expected_covariances(network, beams, theta):
    arrivals = jax.jit(lambda n, b, t: propagate(n, b, illuminate(n, b), t))(network, beams, theta)
    return [
        np.asarray(at.signals[0].T @ at.signals[0].conj() + at.scattered.dense[0])
        + np.eye(at.signals.shape[-1]) * np.asarray(at.scattered.diagonal[0])
        for at in arrivals
    ]


def assert_close(sampled, expected):
    assert np.linalg.norm(sampled - expected) < 0.012 * np.linalg.norm(expected)


def test_expected_covariances_match_sampled_ones_both_ways(one_drop):
    problem, design = one_drop
    channels = sampled_channels(problem, design.theta)
    network, beams, theta = network_at(problem, design)
    for row, expected in zip(channels, expected_covariances(network, beams, theta), strict=True):
        s = np.concatenate([h @ np.asarray(p[0]).T for h, p in zip(row, beams, strict=True)], -1)
        assert_close(np.mean(s @ s.conj().mT, axis=0), expected)

    rng = np.random.default_rng(1)
    filters = tuple(gaussian(rng, 1, 2, row[0].shape[1]) for row in channels)
    backward = expected_covariances(network.reciprocal(), jax.device_put(filters), theta)
    for column, expected in zip(zip(*channels, strict=True), backward, strict=True):
        a = np.concatenate([f @ h for f, h in zip(filters, column, strict=True)], axis=1)
        assert_close(np.mean(a.conj().mT @ a, axis=0), expected.T)
