"""One smooth function for the ascent, from an objective's terms and the least rates.

It is an augmented Lagrangian. A least rate is a constraint on the logarithm of the user's SINR,
which grows with that of its power at one pace, however low or high the rate is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.model.constraints import shortfall
from irsfd_jax.model.network import Network, by_direction
from irsfd_jax.model.objective_settings import RATE_TOLERANCE
from irsfd_jax.model.objectives import (
    ForEachUser,
    Terms,
    Usage,
    min_rates_of,
    over_weights,
    terms_of,
)
from irsfd_jax.model.problem import Problem

MARGIN = 1e-4  # the solver aims this share above each least rate, and so ends on the safe side
_FIRST_STIFFNESS, _URGENT_STIFFNESS = 1.5, 24
_LEAST_RATE = 1e-20
_LEAST_LOG_SHARE = -7.0
_KNEE, _MOST_SIZE = 1e-3, 100
_MOST_PRICE = 1e4
_RUNGS_DB = np.arange(-60, 200, 3.0)
_AS_GOOD = 1e-3


class Prices(NamedTuple):
    """The multipliers. `scale` is what the objective changes if SINRs and powers grow e times."""

    log_shares: Terms
    of_rates: ForEachUser  # over `scale`
    scale: Float[Array, ""]
    stiffness: Float[Array, ""]
    size: Float[Array, ""]  # of the objective, over `scale`

    @property
    def knee(self) -> Float[Array, ""]:
        return _KNEE * self.scale

    @property
    def sharpness(self) -> Float[Array, ""]:
        """Of the smooth minimum."""
        return self.stiffness * jnp.clip(self.size, 1, _MOST_SIZE)

    def for_new_starts(self) -> "Prices":
        return self._replace(stiffness=jnp.array(_FIRST_STIFFNESS, float))


@dataclass(frozen=True, eq=False)
class Merit:
    terms: Callable[[Usage], Terms]
    min_rates: ForEachUser
    streams: Int[np.ndarray, " user"]

    @staticmethod
    def of(problem: Problem) -> "Merit":
        users = [problem.sizes[f"{name}_user"] for name in problem.directions]
        streams = np.repeat(problem.streams, users)
        return Merit(partial(terms_of, problem), min_rates_of(problem), streams)

    def or_min_rates(self, is_wanted: ArrayLike) -> "Merit":
        """If so, max-min of each rate over its least one, which is then no constraint."""

        def terms(usage: Usage) -> Terms:
            shares, own = over_weights(self.min_rates, usage.rates), self.terms(usage)
            shape = max(shares.shape, own.shape)
            return jnp.where(is_wanted, jnp.resize(shares, shape), jnp.resize(own, shape))

        return Merit(terms, jnp.where(is_wanted, 0, self.min_rates), self.streams)

    def with_spare(self, share: ForEachUser) -> "Merit":
        """Each least rate needs so much more SINR."""
        more = jnp.log1p(-share * jnp.expm1(-self.min_rates * (math.log(2) / self.streams)))
        return replace(self, min_rates=self.min_rates + more * (self.streams / math.log(2)))

    def __call__(self, prices: Prices, usage: Usage) -> Float[Array, ""]:
        before, after = prices.of_rates, self._pressures(prices, usage)
        penalty = jnp.sum((after - before) * (after + before)) / (2 * prices.stiffness)
        total, push = self._common_push(prices, usage)
        penalty -= push * (total + push / (2 * prices.stiffness))
        least, exponents = self._exponents(prices, usage)
        rise = -jax.nn.logsumexp(exponents) / prices.sharpness
        smooth = least * jnp.cosh(rise) + jnp.hypot(least, prices.knee) * jnp.sinh(rise)
        return smooth - prices.scale * penalty

    def first_prices(self, usage: Usage) -> Prices:
        """A least rate's price is what the objective would gain if its user had less power."""
        terms = self.terms(usage)
        log_shares = _normalised(jnp.where(jnp.isfinite(terms), 0.0, -jnp.inf))
        scale = _scale(slopes := self._slopes(log_shares, usage), 1.0)
        of_rates = jnp.where(self.min_rates > 0, jnp.maximum(-slopes.sum(axis=0) / scale, 0), 0)
        return Prices(log_shares, of_rates, scale, jnp.array(_FIRST_STIFFNESS, float), jnp.ones(()))

    def stiff_prices(self, usage: Usage) -> Prices:
        """With which an ascent stays near the least rates."""
        return self.first_prices(usage)._replace(stiffness=jnp.array(_URGENT_STIFFNESS, float))

    def updated(self, prices: Prices, usage: Usage, stiffness: Float[Array, ""]) -> Prices:
        """The method of multipliers' step."""
        exponents = _normalised(self._exponents(prices, usage)[1])
        revived = jnp.maximum(exponents, _LEAST_LOG_SHARE)  # or it would take long to count again
        log_shares = _normalised(jnp.where(jnp.isfinite(prices.log_shares), revived, -jnp.inf))
        scale = _scale(self._slopes(log_shares, usage), prices.scale)
        common = self._common_push(prices, usage)[1] * prices.of_rates
        of_rates = (self._pressures(prices, usage) + common) * (prices.scale / scale)
        of_rates = jnp.clip(of_rates, 0, _MOST_PRICE)
        return Prices(log_shares, of_rates, scale, stiffness, jnp.abs(self.value(usage)) / scale)

    def value(self, usage: Usage) -> Float[Array, ""]:
        return self.terms(usage).min()

    def shortfall(self, usage: Usage) -> Float[Array, ""]:
        return shortfall(usage.rates, self.min_rates)

    def is_feasible(self, usage: Usage) -> Bool[Array, ""]:
        return self.shortfall(usage) <= RATE_TOLERANCE / 2

    def gap(self, prices: Prices, usage: Usage) -> Float[Array, ""]:
        """What the value could still gain from the terms and rates that are higher than needed."""
        terms, shares = self.terms(usage), jax.nn.softmax(self._exponents(prices, usage)[1])
        uneven = jnp.sum(jnp.where(shares > 0, shares * (terms - terms.min()), 0))
        spare = self._pressures(prices, usage) * jnp.maximum(self._slack(usage), 0)
        return uneven + prices.scale * spare.sum()

    def first_usage(self, gains: ForEachUser, within_limits: Callable[[Array], Array]) -> Usage:
        """The best of some powers, if the SINR of each stream were its user's power times `gains`.

        It sets out from the noise, so a limit that is far away changes nothing.
        """
        needed = jnp.where(self.min_rates > 0, self._log_sinr(self.min_rates), -jnp.inf)

        def at(log_sinr: Float[Array, ""]) -> Usage:
            powers = within_limits(jnp.exp(jnp.maximum(log_sinr, needed) - jnp.log(gains)))
            return Usage(self.streams * jnp.log1p(powers * gains) / math.log(2), powers, None)

        rungs = jnp.asarray(_RUNGS_DB * math.log(10) / 10, float)
        values = jnp.nan_to_num(jax.vmap(lambda x: self.value(at(x)))(rungs), nan=-jnp.inf)
        is_good = values >= values.max() - _AS_GOOD * jnp.abs(values.max())
        return at(jnp.max(jnp.where(is_good, rungs, rungs[0])))

    def _exponents(self, prices: Prices, usage: Usage) -> tuple[Float[Array, ""], Terms]:
        """The least term, and the exponents of a smooth minimum of `asinh(term / knee)`.

        That is a logarithm for either sign, so no gain of the others makes up for a term of 0.
        """
        terms = self.terms(usage)
        least = lax.stop_gradient(terms.min())
        above = jnp.arcsinh(terms / prices.knee) - jnp.arcsinh(least / prices.knee)
        return least, prices.log_shares - prices.sharpness * above

    def _pressures(self, prices: Prices, usage: Usage) -> ForEachUser:
        return jnp.maximum(prices.of_rates - prices.stiffness * self._slack(usage), 0)

    def _common_push(self, prices: Prices, usage: Usage) -> tuple[Array, Array]:
        """The priced sum of the slacks, and the share by which its own penalty moves all prices.

        Where users interfere, more power for all hardly raises a SINR. A stiffness that mended
        that for each user would leave the ascent in a narrow valley.
        """
        total = jnp.sum(prices.of_rates * self._slack(usage))
        return total, jnp.maximum(-prices.stiffness * total, -1)

    def _slack(self, usage: Usage) -> ForEachUser:
        slack = self._log_sinr(usage.rates) - self._log_sinr(self.min_rates * (1 + MARGIN))
        return jnp.where(self.min_rates > 0, slack, 0)

    def _log_sinr(self, rates: ForEachUser) -> ForEachUser:
        """Of equal streams."""
        nats = jnp.maximum(rates, _LEAST_RATE) * (math.log(2) / self.streams)
        return nats + jnp.log(-jnp.expm1(-nats))

    def _slopes(self, log_shares: Terms, usage: Usage) -> Float[Array, "2 user"]:
        """The objective's, over the logarithm of each SINR, and over that of each power."""
        slope = jax.vjp(self.terms, usage)[1](jnp.exp(log_shares))[0]
        bits = self.streams / math.log(2)
        per_sinr = -jnp.expm1(-usage.rates / bits) * bits
        return jnp.nan_to_num(jnp.stack([slope.rates * per_sinr, slope.powers * usage.powers]))


def weighing_all_served(network: Network, merit: Merit | None) -> Network:
    """The starts and the stages pass over users of weight 0, who may yet have a least rate."""
    if merit is None:
        return network
    weights = jnp.concatenate(network.weight)
    usual = jnp.where(weights.any(), weights.max(), 1)
    weights = jnp.where((weights == 0) & (merit.min_rates > 0), usual, weights)
    return replace(network, weight=tuple(by_direction(network, weights)))


def _scale(slopes: Float[Array, "2 user"], otherwise: ArrayLike) -> Float[Array, ""]:
    scale = jnp.abs(slopes).sum()
    return jnp.where(jnp.isfinite(scale) & (scale > 1e-30), scale, otherwise)


def _normalised(log_shares: Terms) -> Terms:
    return log_shares - jax.nn.logsumexp(log_shares)
