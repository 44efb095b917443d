"""Draw drops from a scenario, and differentiate the bound in your own code."""

import jax
import jax.numpy as jnp

import irsfd_jax as irs

scenario = irs.Scenario(snr_db=20, irs_size="4x4", ul_users=0, dl_users=2, direct_loss_db=10)
problem = irs.draw_problem(scenario, drops=16, seed=1)
design = irs.solve(problem, irs.EWMMSE(max_iterations=5)).design


def mean_bound(turn: jax.Array) -> jax.Array:
    return irs.rate_bound(problem, design.updated(theta=design.theta * jnp.exp(1j * turn))).mean()


value_and_slope = jax.jit(jax.value_and_grad(mean_bound))
before, slope = value_and_slope(jnp.zeros(design.theta.shape))
after, _ = value_and_slope(10 * slope)
print(f"one gradient step on the phases: {before:.2f} to {after:.2f} bit/s/Hz")
