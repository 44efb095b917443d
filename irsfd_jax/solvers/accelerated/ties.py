"""A smooth minimum over the receivers that must decode one message. At an optimum, they often tie.

It is the exponential method of multipliers on the logarithms of their SINRs, as in `lagrangian.py`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from irsfd_jax.core.decoding import ForEachDecoding, Table
from irsfd_jax.solvers.accelerated.lagrangian import log_sinr

_FIRST_SHARPNESS, _MOST_SHARPNESS = 4.0, 512.0
_LEAST_LOG_SHARE = -8.0  # of a multiplier, or it would take long to count again


class Tied(NamedTuple):
    """What an evaluation finds for one flow."""

    log_shares: ForEachDecoding  # the next multipliers
    gaps: Float[Array, " user"]  # by which the smooth rates are above the true ones


class Ties(NamedTuple):
    """The multipliers. They stand among the coordinates, but have no gradient."""

    log_shares: Float[Array, "1 decoding"]
    sharpness: Float[Array, " 1"]

    @staticmethod
    def first(decodings: int) -> "Ties":
        return Ties(jnp.zeros((1, decodings)), jnp.full(1, _FIRST_SHARPNESS))

    def moved(self, before: Int[Array, " decoding"]) -> "Ties":
        """Each decoding takes the multiplier of that one."""
        return Ties.first(len(before))._replace(log_shares=self.log_shares[:, before])

    def updated(self, found: Tied, growth: ArrayLike) -> "Ties":
        log_shares = jnp.maximum(found.log_shares, _LEAST_LOG_SHARE)[..., None, :]
        return Ties(log_shares, jnp.minimum(growth * self.sharpness, _MOST_SHARPNESS))

    def user_rates(
        self, table: Table, rates: ForEachDecoding, streams: int
    ) -> tuple[Float[Array, " user"], Tied]:
        def by_message(values: ForEachDecoding) -> Float[Array, " message"]:
            return jnp.sum(table.wanted * values[:, None], axis=0)

        def by_decoding(values: Float[Array, " message"]) -> ForEachDecoding:
            return jnp.sum(table.wanted * values[None], axis=1)

        (log_shares,), (sharpness,) = lax.stop_gradient(self)
        levels = log_sinr(rates, streams)
        least = table.least(lax.stop_gradient(levels))
        above = table.wanted.sum(axis=1) * (levels - by_decoding(least))
        exponents, is_decoded = log_shares - sharpness * above, table.wanted.any(axis=0)
        after, before = (
            jnp.log(jnp.where(is_decoded, by_message(jnp.exp(x)), 1))
            for x in (exponents, log_shares)
        )
        bits = streams / math.log(2) * is_decoded
        smooth = bits * jax.nn.softplus(least + (before - after) / sharpness)
        gaps = table.credited(smooth - bits * jax.nn.softplus(least))
        return table.credited(smooth), Tied(exponents - by_decoding(after), gaps)
