"""Each user's rate over many draws of the errors: its quantiles, and its outage."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from irsfd_jax.core.band import mean_over_band
from irsfd_jax.core.flows import BandBeams, Beams
from irsfd_jax.core.goal import ForEachUser
from irsfd_jax.core.network import Network
from irsfd_jax.core.rates import rates_of_a_draw
from irsfd_jax.core.surfaces.elements import Phases

Summary = TypeVar("Summary")
Rates = Float[Array, "user place"]  # the places after the last draw hold ∞

_BLOCK_ENTRIES = 2**16  # the draws that are made at once stay in a CPU's cache
_MOST_AT_ONCE = 256
_HALVINGS = 28


def over_draws(
    summary: Callable[[Rates, Rates], Summary],
    network: Network,
    design: tuple[BandBeams, Phases, BandBeams],
    key: PRNGKeyArray,
    draws: int | Array,
    places: int,
) -> Summary:
    """Of the rates with the design's combiners, and with ideal ones. `draws` is at most `places`.

    The draws are those of `rates_on_draws`.
    """
    beams, theta, filters = design
    block = min(max(_BLOCK_ENTRIES // entries_of_a_draw(network), 1), _MOST_AT_ONCE, places)

    def at_one(network: Network, beams: Beams, filters: Beams) -> Summary:
        rates_of = jax.vmap(rates_of_a_draw(network, network, (beams, theta, filters), key)[1])

        def add_block(n: Array, each: tuple[Rates, Rates]) -> Any:
            drawn = n * block + jnp.arange(block)
            new = (jnp.where(drawn[None] < draws, x.T, jnp.inf) for x in rates_of(drawn)[:2])
            pairs = zip(each, new, strict=True)
            return tuple(lax.dynamic_update_slice_in_dim(*x, n * block, 1) for x in pairs)

        users = sum(flow.users for flow in network.flows)
        empty = jnp.full((users, places + -places % block), jnp.inf, float)
        return summary(*lax.fori_loop(0, (draws + block - 1) // block, add_block, (empty, empty)))

    return mean_over_band(at_one, network, beams, filters)  # type: ignore[no-any-return]


def entries_of_a_draw(network: Network) -> int:
    """Roughly."""
    streams = sum(flow.users * flow.streams for flow in network.flows)
    return (network.subcarriers or 1) * streams * (network.ports + streams)


def quantiles(rates: Rates, share: ArrayLike, deviations: float = 0.0) -> ForEachUser:
    """The highest rate that at most this share of the draws are below.

    `deviations` moves the share by so many of its standard errors, for a confidence limit.
    """
    is_drawn = rates != jnp.inf
    draws = is_drawn[0].sum()
    below = jnp.maximum(share * draws + deviations * jnp.sqrt(share * (1 - share) * draws), 0)

    def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = jnp.sum(rates <= middle[:, None], axis=1) <= below * (1 + 1e-6)
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    # A CPU takes ten times as long to sort them.
    highest = lax.stop_gradient(jnp.where(is_drawn, rates, 0).max(axis=1))
    low, _ = lax.fori_loop(0, _HALVINGS, halved, (-highest - 1e-30, highest))
    return jnp.where(rates <= low[:, None], jnp.inf, rates).min(axis=1) + 0 * highest  # or NaN


def share_below(rates: Rates, levels: ForEachUser) -> ForEachUser:
    return jnp.sum(rates < levels[:, None], axis=1) / jnp.sum(rates != jnp.inf, axis=1)
