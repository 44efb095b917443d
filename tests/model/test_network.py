"""The core alone, on a network that no `Problem` describes: three cells, and a listener."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import irsfd_jax as irs
from irsfd_jax.core.flows import Flow
from irsfd_jax.core.goal import Goal
from irsfd_jax.core.link import Link
from irsfd_jax.core.network import Network
from irsfd_jax.core.radios import Radios
from irsfd_jax.core.rates import user_bounds
from irsfd_jax.core.surfaces.elements import Ideal
from irsfd_jax.core.surfaces.surface import Surface
from irsfd_jax.core.surfaces.wiring import Wiring
from tests.helpers import gaussian

H = gaussian(np.random.default_rng(0), 4, 3, 2)  # receiver, transmitter, its antenna
SENDERS, RECEIVERS = (2, 0, 1), (3, 1, 0)  # receiver 2 has no flow


def network(channels):
    flows = [Flow(t, r, 1, 1, True) for t, r in zip(SENDERS, RECEIVERS, strict=True)]
    flows[0] = flows[0]._replace(cancelled_at=1)
    direct = tuple(tuple(Link(x[None, None, None]) for x in row) for row in channels)
    powers, noises = (jnp.ones(1),) * 3, (jnp.full(1, 0.1),) * 4
    surface = Surface(Wiring(Ideal(), jnp.int32(0)))
    return Network(
        tuple(flows), direct, ((None,) * 3,) * 4, (), (), powers, noises, surface, Radios(), 0
    )


def rates(beams):
    heard = np.abs(np.sum(H[np.ix_(RECEIVERS, SENDERS)] * beams[None], axis=-1)) ** 2
    heard[1, 0] = 0
    return np.log2(1 + np.diag(heard) / (0.1 + heard.sum(1) - np.diag(heard)))


def test_a_solver_takes_any_table_of_flows():
    def lost(x):
        beams = (x[:6] + 1j * x[6:]).reshape(3, 2)
        return -rates(beams / np.maximum(np.linalg.norm(beams, axis=1, keepdims=True), 1)).sum()

    @jax.jit
    def designed(channels):
        beams = irs.Accelerated().optimise(network(channels), Goal(jnp.ones(3))).beams
        return jnp.concatenate(beams)[:, 0], user_bounds(network(channels), beams, None)

    beams, bounds = designed(H)
    np.testing.assert_allclose(bounds, rates(np.asarray(beams)), 1e-4, 1e-5)
    assert np.linalg.norm(beams, axis=1).max() <= 1 + 1e-5
    starts = np.random.default_rng(1).standard_normal((10, 12))
    assert bounds.sum() >= -0.999 * min(minimize(lost, x).fun for x in starts)
