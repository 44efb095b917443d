"""An objective of your own: the sum rate against the Cramér-Rao bound of two radar targets.

The system is that of arXiv:2503.09489. The bound follows from the covariance that the BS sends.
"""

import jax
import jax.numpy as jnp
import numpy as np

import irsfd_jax as irs

# For each target: two angles, and the real and imaginary parts of its echo's gain.
TARGETS = jnp.array(
    [[-0.739833, -0.657095, 0.087020, 0.000063], [-0.853804, -0.323457, -0.039921, 0.117000]]
)


def steering(t: jax.Array, f: jax.Array, across: int, up: int) -> jax.Array:
    x, y = np.divmod(np.arange(across * up), up)
    return jnp.exp(1j * jnp.pi * (x * jnp.sin(t) * jnp.sin(f) + y * jnp.cos(f))) / len(x) ** 0.5


def echo(targets: jax.Array) -> jax.Array:
    return sum(
        (re + 1j * im) * jnp.outer(steering(t, f, 5, 4), steering(t, f, 4, 4).conj())
        for t, f, re, im in targets
    )


SLOPES = jax.jacfwd(echo)(TARGETS).reshape(20, 16, 8)


def cramer_rao(covariance: jax.Array) -> jax.Array:
    fisher = 60 * jnp.einsum("rai,ab,rbj->ij", SLOPES, covariance, SLOPES.conj()).real
    return jnp.trace(jnp.linalg.inv(fisher))


rng = np.random.default_rng(0)
h = (rng.normal(size=(50, 4, 1, 16)) + 1j * rng.normal(size=(50, 4, 1, 16))) / 2**0.5
system = {"bs_to_dl": h, "power_bs": 10, "noise_dl": 1, "streams_dl": 1, "extra_streams": 16}
for weight in (0.1, 1, 10):

    def trade_off(outcome: irs.Outcome, weight: float = weight) -> jax.Array:
        return weight * np.log(2) * outcome.rates.sum() - cramer_rao(outcome.covariances[-1])

    problem = irs.make_problem(**system, objective=trade_off)
    design = irs.solve(problem).design
    nats = np.log(2) * irs.rate_bound(problem, design).mean()
    bound = irs.make_problem(**system, objective=lambda x: cramer_rao(x.covariances[-1]))
    print(
        f"weight {weight}: {nats:.3f} nats, bound {irs.objective_value(bound, design).mean():.3f}"
    )
