"""What a design must keep: the power limits, the surface's own constraints, and the least rates."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.model.design import Design
from irsfd_jax.model.network import beams_of, network_of
from irsfd_jax.model.objective_settings import RATE_TOLERANCE
from irsfd_jax.model.objectives import ForEachUser, min_rates_of, user_powers
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.propagation import incident_on_irs
from irsfd_jax.model.rates import user_bounds

MIN_RATE = "min_rate"
# Far above the round-off of a design stored in single precision, far below any useful gain.
TOLERANCE = 1e-4


def tolerance_of(constraint: str) -> float:
    return RATE_TOLERANCE if constraint == MIN_RATE else TOLERANCE


def shortfall(rates: ForEachUser, min_rates: ForEachUser) -> Float[Array, ""]:
    """The largest share of its least rate that a user lacks. It is −1 if none has any."""
    has_one = min_rates > 0
    return jnp.max(jnp.where(has_one, 1 - rates / jnp.where(has_one, min_rates, 1), -1))


def violations(problem: Problem, design: Design) -> dict[str, Float[Array, ""]]:
    """The largest relative excess over each kind of constraint. At most 0 where it holds."""
    network, (beams, theta) = network_of(problem), beams_of(problem, design)
    powers, uplink_users = user_powers(beams), problem.sizes.get("ul_user", 0)
    excess = {} if theta is None else network.surface.excess(theta, incident_on_irs(network, beams))
    if problem.power_ul is not None:
        excess["power_ul"] = jnp.max(powers[:uplink_users] / problem.power_ul) - 1
    if problem.power_bs is not None:
        excess["power_bs"] = powers[uplink_users:].sum() / problem.power_bs - 1
    if problem.objective.has_min_rates:
        excess[MIN_RATE] = shortfall(user_bounds(network, beams, theta), min_rates_of(problem))
    return excess
