"""The power limits, and the values that the surface allows."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.model import wide
from irsfd_jax.model.covariance import power_into
from irsfd_jax.model.network import Beams, Network, beams_of, network_of
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.model.propagation import illuminate, incident_power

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
    network, (beams, theta) = network_of(problem), beams_of(problem, design)
    if theta is None:
        return excess
    if network.irs_power is not None:
        excess["power_irs"] = budget_share(network, beams, theta) - 1
        gains = jnp.sqrt(wide.abs2(theta))[None]
        theta = jnp.where(gains > 0, theta / gains, network.surface.nearest(theta))
    excess["theta"] = jnp.sqrt(wide.abs2(theta - network.surface.nearest(theta)).max())
    return excess


def budget_share(
    network: Network, beams: Beams, theta: Float[Array, "2 element"]
) -> Float[Array, ""]:
    """`Tr(Θ T Θᴴ) / power_irs`, of an active surface."""
    field = illuminate(network, beams)
    assert field is not None and network.irs_power is not None and network.irs_noise is not None
    amplified = (incident_power(network, field) + network.irs_noise) / network.irs_power
    return jnp.sum(wide.abs2(theta) * amplified)


def at_budget(
    network: Network, beams: Beams, theta: Float[Array, "2 element"]
) -> Float[Array, "2 element"]:
    """θ, times the one gain that uses the whole budget. If nothing reaches the IRS, as it is."""
    share = budget_share(network, beams, theta)
    return theta * jnp.where(share > 0, share, 1) ** -0.5


def back_off(network: Network, beams: Beams, theta: Float[Array, "2 element"]) -> Float[Array, ""]:
    """The factor on all precoders at which an active surface uses just its budget."""
    field = illuminate(network, beams)
    assert field is not None and network.irs_power is not None and network.irs_noise is not None
    gains = wide.abs2(theta) / network.irs_power
    signals, noise = (
        jnp.sum(gains * incident_power(network, field)),
        gains.sum() * network.irs_noise,
    )
    return jnp.sqrt(jnp.maximum(1 - noise, 1e-12) / jnp.maximum(signals, 1e-12))
