"""The MMSE filters and the folded network, against the plain equations."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.core.covariance import Covariance
from irsfd_jax.core.folding import folded
from irsfd_jax.core.mmse import combiners, mmse_filter
from irsfd_jax.core.rates import user_bounds
from irsfd_jax.model.objectives import weights_of
from irsfd_jax.model.translation import network_at, network_of
from irsfd_jax.solvers.eigenbasis import diagonalise, rotate
from tests.helpers import KINDS, drop, gaussian, random_design, random_problem


@pytest.mark.parametrize("function", [mmse_filter, combiners])
@pytest.mark.parametrize(("streams", "antennas"), [(2, 4), (5, 3)])
def test_a_filter_and_its_gradient_are_those_of_the_inverse(double, function, streams, antennas):
    rng = np.random.default_rng(0)
    signals, probe = gaussian(rng, 1, streams, antennas), gaussian(rng, 1, 2, antennas)

    def ours(rows, noise):
        return jnp.sum(probe * function(rows, Covariance.scaled(noise), 2)).real

    def plain(rows, noise):
        inverse = jnp.linalg.inv(rows.mT @ rows.conj() + noise[0] * jnp.eye(antennas)[None])
        return jnp.sum(probe * (rows[:, -2:].conj() @ inverse)).real

    point = jnp.asarray(signals), jnp.array([0.3])
    found, wanted = (jax.jit(jax.value_and_grad(x, (0, 1)))(*point) for x in (ours, plain))
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, 1e-9), found, wanted)


@pytest.mark.parametrize(
    ("exact", "hardware"),
    [
        ((), {}),
        (("ul_to_irs", "irs_to_dl"), {"cancel_si": True}),
        (("irs",), {"tx_distortion_db": -12, "rx_distortion_db": -15, "cancel_si": True}),
    ],
)
def test_folding_the_irs_into_the_channel_changes_no_bound(double, exact, hardware):
    problem = random_problem(**KINDS["crowded"]).map_links(
        lambda name, x: replace(x, error_var=None) if any(y in name for y in exact) else x
    )
    problem = replace(problem, hardware=irs.Hardware(**hardware))
    design = random_design(problem)

    @jax.jit
    def bound(problem, design):
        network, rotations = diagonalise(network_of(problem, allowed_theta=True))
        _, beams, theta = network_at(problem, design)
        network = folded(network, theta)
        assert network.mean is not None
        return weights_of(problem) @ user_bounds(network, rotate(beams, rotations), theta)

    wanted = reference.combiners_and_bound(drop(problem, 0), drop(design, 0))[1]
    np.testing.assert_allclose(bound(drop(problem, 0), drop(design, 0)), wanted, 1e-9)


@pytest.mark.parametrize(("snr_db", "in_double"), [(40, False), (70, False), (85, True)])
def test_on_an_exact_channel_of_rank_one_the_solver_reaches_its_capacity(snr_db, in_double):
    with jax.enable_x64(in_double):
        problem = rank_one_link(snr_db)
        rates = irs.rate_bound(problem, irs.solve(problem))
    np.testing.assert_allclose(rates, np.log2(1 + 10 ** (snr_db / 10)), 1e-3)


@pytest.mark.parametrize("snr_db", [40, 70, 85])
def test_on_an_exact_channel_of_rank_one_all_metrics_are_the_designs_rate(snr_db):
    problem, snr = rank_one_link(snr_db), 10 ** (snr_db / 10)
    design = irs.solve(problem).design
    arriving = np.asarray(problem.bs_to_dl.estimate, complex) @ np.asarray(design.dl_precoders)
    expected = np.log2(1 + snr * np.sum(np.abs(arriving) ** 2, axis=(1, 2, 3)))
    metrics = irs.evaluate(problem, design)
    for rates in (metrics.bound, metrics.simulated, metrics.ideal_receiver):
        np.testing.assert_allclose(rates, expected, 1e-4)
    assert np.all(expected > 0.99 * np.log2(1 + snr))


def rank_one_link(snr_db):
    rng = np.random.default_rng(0)
    u, v = (np.exp(2j * np.pi * rng.random((4, size))) / np.sqrt(size) for size in (4, 16))
    channel = (u[:, :, None] * v[:, None])[:, None]
    snr = 10 ** (snr_db / 10)
    return irs.make_problem(bs_to_dl=channel, power_bs=1, noise_dl=1 / snr, streams_dl=4)
