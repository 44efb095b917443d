"""What a solver maximises, from the users' rates and powers, and under which constraints."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.model.covariance import power_into
from irsfd_jax.model.network import beams_of, network_of
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.model.propagation import incident_on_irs
from irsfd_jax.model.radios import Beams

ForEachUser = Float[Array, " user"]
Objective = Callable[[ForEachUser, ForEachUser], Float[Array, ""]]  # it may have either sign

# Far above the round-off of a design stored in single precision, far below any useful gain.
TOLERANCE = 1e-4


def sum_rate(weights: ForEachUser, rates: ForEachUser) -> Float[Array, ""]:
    return jnp.sum(weights * rates)


def objective_of(problem: Problem) -> Objective:
    return lambda rates, powers: sum_rate(weights_of(problem), rates)


def weights_of(problem: Problem) -> ForEachUser:
    return jnp.concatenate([getattr(problem, f"weight_{name}") for name in problem.directions])


def user_powers(beams: Beams) -> Float[Array, " user"]:
    """`Tr(P Pᴴ)` of each user, uplink users first."""
    return jnp.concatenate([power_into(rows, None) for rows in beams])


def violations(problem: Problem, design: Design) -> dict[str, Float[Array, ""]]:
    """The largest relative excess over each kind of constraint. At most 0 where it holds."""
    network, (beams, theta) = network_of(problem), beams_of(problem, design)
    powers, uplink_users = user_powers(beams), problem.sizes.get("ul_user", 0)
    excess = {} if theta is None else network.surface.excess(theta, incident_on_irs(network, beams))
    if problem.power_ul is not None:
        excess["power_ul"] = jnp.max(powers[:uplink_users] / problem.power_ul) - 1
    if problem.power_bs is not None:
        excess["power_bs"] = powers[uplink_users:].sum() / problem.power_bs - 1
    return excess
