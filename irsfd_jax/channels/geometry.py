"""Where the nodes stand, and each link's mean power gain."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from irsfd_jax.channels.scenario import Position, Scenario
from irsfd_jax.model.randomness import uniform_pairs


def from_db(decibels: ArrayLike) -> Float[Array, "..."]:
    return 10 ** (jnp.asarray(decibels, float) / 10)


def positions_in_disc(
    centre: Position | tuple[Array, ...], radius: ArrayLike, uniform: Float[Array, "2 user"]
) -> Float[Array, "user 3"]:
    """Uniform by area, in the x-z plane."""
    area, turn = uniform
    angle = 2 * jnp.pi * turn
    direction = jnp.stack([jnp.cos(angle), jnp.zeros_like(angle), jnp.sin(angle)], axis=-1)
    return jnp.array([centre]) + radius * jnp.sqrt(area)[:, None] * direction


def link_gains(scenario: Scenario, key: PRNGKeyArray) -> dict[str, Float[Array, "..."]]:
    """The gain of each link and user, relative to the gain g₀ to which the SNR refers."""
    users = {"ul_to_bs": (scenario.sizes["ul_user"],), "bs_to_dl": (scenario.sizes["dl_user"],)}
    uniform = uniform_pairs(key, users)
    ul = positions_in_disc(scenario.ul_centre, scenario.disc_radius, uniform["ul_to_bs"])
    dl = positions_in_disc(scenario.dl_centre, scenario.disc_radius, uniform["bs_to_dl"])
    bs, irs = jnp.array(scenario.bs_position), jnp.array(scenario.irs_position)

    def gain_db(start: Array, end: Array, exponent: ArrayLike) -> Array:
        distance = jnp.linalg.norm(jnp.subtract(*jnp.broadcast_arrays(start, end)), axis=-1)
        distance = jnp.maximum(distance, scenario.min_distance)
        return scenario.gain_at_1m_db - 10 * exponent * jnp.log10(distance)

    reference_db = (
        gain_db(bs, jnp.array(scenario.ul_centre), scenario.direct_exponent)
        if scenario.reference_gain_db is None
        else scenario.reference_gain_db
    )

    def direct(start: Array, end: Array) -> Array:
        return from_db(gain_db(start, end, scenario.direct_exponent) - reference_db)

    def hop(end: Array) -> Array:
        return from_db(gain_db(irs, end, scenario.irs_exponent) - reference_db / 2)

    return {
        "ul_to_bs": direct(ul, bs) * from_db(-scenario.direct_loss_db),
        "bs_to_dl": direct(bs, dl) * from_db(-scenario.direct_loss_db),
        "bs_to_bs": from_db(scenario.si_db),
        "ul_to_dl": direct(ul[None], dl[:, None]),
        "bs_to_irs": hop(bs),
        "irs_to_bs": hop(bs),
        "irs_to_dl": hop(dl),
        "ul_to_irs": hop(ul),
    }
