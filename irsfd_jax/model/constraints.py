"""The power limits and the unit modulus of the phases."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.model.covariance import power_into
from irsfd_jax.model.problem import Design, Problem

# Far above the round-off of a design stored in single precision, far below any useful gain.
TOLERANCE = 1e-4


def user_powers(problem: Problem, design: Design) -> Float[Array, " user"]:
    """`Tr(P Pᴴ)` of each user, uplink users first."""
    precoders = [getattr(design, f"{name}_precoders") for name in problem.directions]
    return jnp.concatenate([power_into(each.mT, None) for each in precoders])


def violations(problem: Problem, design: Design) -> dict[str, Float[Array, ""]]:
    """The largest relative excess over each kind of constraint. At most 0 where it holds."""
    powers, uplink_users = user_powers(problem, design), problem.sizes.get("ul_user", 0)
    excess = {}
    if problem.power_ul is not None:
        excess["power_ul"] = jnp.max(powers[:uplink_users] / problem.power_ul) - 1
    if problem.power_bs is not None:
        excess["power_bs"] = powers[uplink_users:].sum() / problem.power_bs - 1
    if "element" in problem.sizes and design.theta is not None:
        excess["theta"] = jnp.max(jnp.abs(jnp.abs(design.theta) - 1))
    return excess
