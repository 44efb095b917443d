"""One smooth function for the ascent, from a goal's terms and its constraints.

It is the augmented Lagrangian of Powell, Hestenes and Rockafellar, and the minimum of the terms is
smoothed as in the exponential method of multipliers. A minimum rate is a constraint on the
logarithm of the user's SINR, which grows with that of its power at one pace, whatever the rate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.core.flows import Flows, for_users
from irsfd_jax.core.goal import Excesses, ForEachUser, Goal, Outcome, Terms, over_weights, shortfall

ForEachConstraint = Float[Array, " _constraint"]  # each user's minimum rate, and then the others

MARGIN = 1e-4  # the solver aims this share inside each constraint, and so ends on the safe side
_FEASIBLE = 5e-4  # a shortfall: half of what users are promised, with room for round-off
_FIRST_PENALTY = 1.5  # of the order of the objective's scale, so that starts can still move far
_HIGH_PENALTY = 24  # four doublings on: an ascent from a feasible point then stays near it
_LEAST_RATE = 1e-20  # keeps the logarithm of a silent user's SINR finite
_LEAST_LOG_SHARE = -7.0  # of a term's multiplier, or it would take long to count again
_KNEE = 1e-3  # of `scale`: terms are compared by their ratios above it, and linearly below
_MOST_SIZE = 100  # a sharper minimum would be a kink
_MOST_MULTIPLIER = 1e4  # of a constraint that cannot be met, which would grow for ever
_FIRST_SINRS_DB = np.arange(-60, 200, 3.0)  # all that single precision can hold
_AS_GOOD = 1e-3  # of such first SINRs, the highest wins: it has the clearest gradients


class Multipliers(NamedTuple):
    """`scale` is what the objective changes if SINRs and powers grow e times."""

    log_shares: Terms
    of_constraints: ForEachConstraint  # over `scale`
    scale: Float[Array, ""]
    penalty: Float[Array, ""]  # the penalty parameter
    size: Float[Array, ""]  # of the objective, over `scale`

    @property
    def knee(self) -> Float[Array, ""]:
        return _KNEE * self.scale

    @property
    def sharpness(self) -> Float[Array, ""]:
        """Of the smooth minimum."""
        return self.penalty * jnp.clip(self.size, 1, _MOST_SIZE)

    def for_new_starts(self) -> "Multipliers":
        return self._replace(penalty=jnp.array(_FIRST_PENALTY, float))

    def exchanged(self, partners: Int[Array, " user"]) -> "Multipliers":
        """For users who exchange their parts. The first terms are most often those of the users."""

        def of(values: Array) -> Array:
            others = values.at[: len(partners)].set(values[partners][: len(values)])
            return jnp.where(jnp.all(jnp.isfinite(others) == jnp.isfinite(values)), others, values)

        shares, own = _normalised(of(self.log_shares)), of(self.of_constraints)
        return self.for_new_starts()._replace(log_shares=shares, of_constraints=own)

    def for_feasible_start(self) -> "Multipliers":
        return self._replace(penalty=jnp.array(_HIGH_PENALTY, float))


@dataclass(frozen=True, eq=False)
class Lagrangian:
    terms: Callable[[Outcome], Terms]
    min_rates: ForEachUser
    constraints: Callable[[Outcome], Excesses] | None
    streams: Int[np.ndarray, " user"]
    softness: ForEachUser | None = None  # a factor on the slack of each minimum rate

    @staticmethod
    def of(goal: Goal, flows: Flows) -> "Lagrangian | None":
        """The plain sum rate needs none."""
        if goal.terms is None or goal.min_rates is None:
            return None
        return Lagrangian(goal.terms, goal.min_rates, goal.constraints, for_users(flows, "streams"))

    def or_feasibility(self, is_wanted: ArrayLike) -> "Lagrangian":
        """If so, a phase I: max-min of each rate over its minimum, and the same for constraints."""

        def terms(outcome: Outcome) -> Terms:
            shares, own = over_weights(self.min_rates, outcome.rates), self.terms(outcome)
            if self.constraints:
                others = jnp.exp(-jnp.arcsinh(self.constraints(outcome)))
                shares = jnp.append(jnp.where(self.min_rates > 0, shares, jnp.inf), others)
            shape = max(shares.shape, own.shape)
            return jnp.where(is_wanted, jnp.resize(shares, shape), jnp.resize(own, shape))

        def constraints(outcome: Outcome) -> Excesses:
            assert self.constraints
            return jnp.where(is_wanted, -1, self.constraints(outcome))

        min_rates = jnp.where(is_wanted, 0, self.min_rates)
        return Lagrangian(terms, min_rates, self.constraints and constraints, self.streams)

    def with_spare(self, share: ForEachUser) -> "Lagrangian":
        """Each minimum rate needs so much more SINR."""
        more = jnp.log1p(-share * jnp.expm1(-self.min_rates * (math.log(2) / self.streams)))
        return replace(self, min_rates=self.min_rates + more * (self.streams / math.log(2)))

    def __call__(self, multipliers: Multipliers, outcome: Outcome) -> Float[Array, ""]:
        before, after = multipliers.of_constraints, self._next(multipliers, outcome)
        cost = jnp.sum((after - before) * (after + before)) / (2 * multipliers.penalty)
        total, push = self._common_push(multipliers, outcome)
        cost -= push * (total + push / (2 * multipliers.penalty))
        least, exponents = self._exponents(multipliers, outcome)
        rise = -jax.nn.logsumexp(exponents) / multipliers.sharpness
        smooth = least * jnp.cosh(rise) + jnp.hypot(least, multipliers.knee) * jnp.sinh(rise)
        return smooth - multipliers.scale * cost

    def first_multipliers(self, outcome: Outcome) -> Multipliers:
        """A minimum rate's is what the objective would gain if its user had less power."""
        log_shares = _normalised(jnp.where(jnp.isfinite(self.terms(outcome)), 0.0, -jnp.inf))
        of_users, scale = self._elasticities(log_shares, outcome, 1.0)
        own = jnp.where(self.min_rates > 0, jnp.maximum(-of_users / scale, 0), 0)
        own = jnp.pad(own, (0, len(self._slack(outcome)) - len(own))) if self.constraints else own
        return Multipliers(log_shares, own, scale, jnp.array(_FIRST_PENALTY, float), jnp.ones(()))

    def updated(self, old: Multipliers, outcome: Outcome, penalty: Float[Array, ""]) -> Multipliers:
        """The method of multipliers' step."""
        revived = jnp.maximum(_normalised(self._exponents(old, outcome)[1]), _LEAST_LOG_SHARE)
        log_shares = _normalised(jnp.where(jnp.isfinite(old.log_shares), revived, -jnp.inf))
        _, scale = self._elasticities(log_shares, outcome, old.scale)
        common = self._common_push(old, outcome)[1] * old.of_constraints
        own = (self._next(old, outcome) + common) * (old.scale / scale)
        size = jnp.abs(self.value(outcome)) / scale
        return Multipliers(log_shares, jnp.clip(own, 0, _MOST_MULTIPLIER), scale, penalty, size)

    def value(self, outcome: Outcome) -> Float[Array, ""]:
        return self.terms(outcome).min()

    def shortfall(self, outcome: Outcome) -> Float[Array, ""]:
        of_rates = shortfall(outcome.rates, self.min_rates)
        return (
            jnp.append(self.constraints(outcome), of_rates).max() if self.constraints else of_rates
        )

    def is_feasible(self, outcome: Outcome) -> Bool[Array, ""]:
        return self.shortfall(outcome) <= _FEASIBLE

    def gap(self, multipliers: Multipliers, outcome: Outcome) -> Float[Array, ""]:
        """What the value could still gain from terms and slacks that are higher than needed."""
        terms, shares = (
            self.terms(outcome),
            jax.nn.softmax(self._exponents(multipliers, outcome)[1]),
        )
        uneven = jnp.sum(jnp.where(shares > 0, shares * (terms - terms.min()), 0))
        spare = self._next(multipliers, outcome) * jnp.maximum(self._slack(outcome), 0)
        return uneven + multipliers.scale * spare.sum()

    def first_log_sinrs(
        self, outcome_at: Callable[[ForEachUser], Outcome], time_shares: ForEachUser | None
    ) -> ForEachUser:
        """One for all streams but those that need more, by a grid search on a rough `outcome_at`.

        It sets out from the noise, so a limit that is far away changes nothing.
        """
        rates = self.min_rates if time_shares is None else self.min_rates / (time_shares + 1e-9)
        needed = jnp.where(self.min_rates > 0, self._log_sinr(rates), -jnp.inf)
        grid = jnp.asarray(_FIRST_SINRS_DB * math.log(10) / 10, float)
        each = jax.vmap(lambda x: outcome_at(jnp.maximum(x, needed)))(grid)
        values = jnp.nan_to_num(jax.vmap(self.value)(each), nan=-jnp.inf)
        if self.constraints:
            excess = jnp.maximum(jax.vmap(self.constraints)(each).max(axis=1), 0)
            values = jnp.where(excess <= jnp.nanmin(excess) * (1 + _AS_GOOD), values, -jnp.inf)
        is_good = values >= values.max() - _AS_GOOD * jnp.abs(values.max())
        return jnp.maximum(jnp.max(jnp.where(is_good, grid, grid[0])), needed)

    def needed_log_sinrs(self) -> ForEachUser:
        return jnp.where(self.min_rates > 0, self._log_sinr(self.min_rates), -jnp.inf)

    def values_rates(self, outcome: Outcome) -> Bool[Array, " user"]:
        """Whether the objective gains from a higher rate."""

        def worth(rates: ForEachUser) -> Float[Array, ""]:
            return jnp.nan_to_num(self.terms(outcome._replace(rates=rates)), posinf=0).sum()

        return jax.grad(worth)(outcome.rates) > 0  # type: ignore[no-any-return]

    def _exponents(self, multipliers: Multipliers, outcome: Outcome) -> tuple[Array, Terms]:
        """The least term, and the exponents of a smooth minimum of `asinh(term / knee)`.

        That is a logarithm for either sign, so no gain of the others makes up for a term of 0.
        """
        terms = self.terms(outcome)
        least = lax.stop_gradient(terms.min())
        above = jnp.arcsinh(terms / multipliers.knee) - jnp.arcsinh(least / multipliers.knee)
        return least, multipliers.log_shares - multipliers.sharpness * above

    def _next(self, multipliers: Multipliers, outcome: Outcome) -> ForEachConstraint:
        """`max(0, λ − penalty · slack)`."""
        return jnp.maximum(
            multipliers.of_constraints - multipliers.penalty * self._slack(outcome), 0
        )

    def _common_push(self, multipliers: Multipliers, outcome: Outcome) -> tuple[Array, Array]:
        """The surrogate constraint `Σ λ · slack`, and the share by which its penalty moves all λ.

        Where users interfere, more power for all hardly raises a SINR. A penalty that mended that
        for each user would leave the ascent in a narrow valley.
        """
        total = jnp.sum(multipliers.of_constraints * self._slack(outcome))
        return total, jnp.maximum(-multipliers.penalty * total, -1)

    def _slack(self, outcome: Outcome) -> ForEachConstraint:
        slack = self._log_sinr(outcome.rates) - self._log_sinr(self.min_rates * (1 + MARGIN))
        slack = jnp.where(self.min_rates > 0, slack, 0)
        slack = slack if self.softness is None else self.softness * slack
        if not self.constraints:
            return slack
        return jnp.append(slack, -jnp.arcsinh(self.constraints(outcome) + MARGIN))

    def _log_sinr(self, rates: ForEachUser) -> ForEachUser:
        return log_sinr(rates, self.streams)

    def _elasticities(
        self, log_shares: Terms, outcome: Outcome, otherwise: ArrayLike
    ) -> tuple[ForEachUser, Float[Array, ""]]:
        """The objective's change as each user's SINR and power grow e times, and the `scale`."""
        gradient = jax.vjp(self.terms, outcome)[1](jnp.exp(log_shares))[0]
        bits = self.streams / math.log(2)
        per_sinr = -jnp.expm1(-outcome.rates / bits) * bits
        each = jnp.nan_to_num(
            jnp.stack([gradient.rates * per_sinr, gradient.powers * outcome.powers])
        )
        scale = jnp.abs(each).sum()
        for x, y in zip(*(jax.tree.leaves(z[3:]) for z in (gradient, outcome)), strict=True):
            scale += jnp.abs(x * y).sum()  # the covariances, θ and the listeners
        return each.sum(axis=0), jnp.where(jnp.isfinite(scale) & (scale > 1e-30), scale, otherwise)


def log_sinr(rates: Float[Array, " each"], streams: ArrayLike) -> Float[Array, " each"]:
    """Of equal streams."""
    nats = jnp.maximum(rates, _LEAST_RATE) * (math.log(2) / streams)
    return nats + jnp.log(-jnp.expm1(-nats))


def _normalised(log_shares: Terms) -> Terms:
    return log_shares - jax.nn.logsumexp(log_shares)
