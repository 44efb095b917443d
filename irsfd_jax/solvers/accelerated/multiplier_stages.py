"""The method of multipliers: short ascents, between which the multipliers move.

They are those of a `Lagrangian`, and of any `Ties`.
"""

from dataclasses import dataclass
from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from irsfd_jax.core.decoding import Sic
from irsfd_jax.core.goal import ratio, sum_rate
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.lagrangian import MARGIN
from irsfd_jax.solvers.accelerated.search import Attempt, Candidate, Progress, Search, Stage, choose
from irsfd_jax.solvers.iteration import Status

_STEPS = 30  # between two updates. The method needs no exact maximum in between.
_FIRST_UPDATES = 3  # they need only give the multipliers the right size
_GAP, _LEAST_GAP = 20, 2e-5  # times the tolerance, and what single precision can reach
_GROWTH = 2  # of the penalty: slow, since each ascent keeps the curvature of the last
_MOST_PENALTY = 1000  # a shortfall of `MARGIN` then moves a multiplier by a tenth
_LEAST_PROGRESS = 0.9  # of the error. With less, at that penalty, the constraints are out of reach.
_PATIENCE = 3  # ascents that have not converged, after which the penalty grows anyway
_LONGEST = 16  # ascents for ties alone, after which they too must make that progress
_GAP_OF_A_RATE = 3 * MARGIN  # of a minimum rate: with any shortfall, it stays within the promise


@dataclass(frozen=True, eq=False)
class FirstUpdates(Stage):
    """A few at the first penalty, so that a jump of θ can be judged by the Lagrangian."""

    coordinates: Coordinates

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        return (now.attempts < _FIRST_UPDATES) & (now.allowance > 1)

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        return Attempt(_updated(self.coordinates, now.lead, 1), _STEPS, is_forced=True), None


@dataclass(frozen=True, eq=False)
class MethodOfMultipliers(Stage):
    """With a growing penalty, until the constraints hold and no term is left behind."""

    coordinates: Coordinates
    tolerance: ArrayLike

    def memory(self, lead: Candidate) -> Float[Array, ""]:
        """The error before the last ascent."""
        return jnp.array(jnp.inf, float)

    def _error(self, lead: Candidate) -> Float[Array, ""]:
        """At most 1 when the multipliers are right."""
        share, lagrangian = (
            jnp.maximum(_GAP * self.tolerance, _LEAST_GAP),
            self.coordinates.lagrangian,
        )
        errors = []
        if lagrangian and lead.multipliers:
            gap = lagrangian.gap(lead.multipliers, lead.outcome)
            errors += [1 + lagrangian.shortfall(lead.outcome) / MARGIN]
            errors += [gap / (share * lbfgs.size_of(lead.value))]
        if lead.ascent.details.decoded:
            gaps = lead.ascent.details.gaps
            errors += [ratio(sum_rate(self.coordinates.goal.weights, gaps), share * lead.sum_rate)]
            errors += (
                [ratio(gaps, _GAP_OF_A_RATE * lagrangian.min_rates).max()] if lagrangian else []
            )
        return reduce(jnp.maximum, errors)

    def is_unfinished(self, search: Search, now: Progress, before: Array) -> Bool[Array, ""]:
        error, multipliers = self._error(now.lead), now.lead.multipliers
        is_highest = (
            multipliers.penalty >= _MOST_PENALTY if multipliers else now.attempts >= _LONGEST
        )
        is_stuck = is_highest & (error > _LEAST_PROGRESS * before)
        is_over = jnp.where(error <= 1, now.lead.status == Status.CONVERGED, is_stuck)
        return ~is_over & (now.allowance > 1) & (now.lead.status != Status.FAILED)

    def propose(self, search: Search, now: Progress, before: Array) -> tuple[Attempt, Array]:
        error = self._error(now.lead)
        # An ascent that has not converged would only be slower with a higher penalty.
        is_due = (now.lead.status == Status.CONVERGED) | (now.attempts % _PATIENCE == 0)
        updated = _updated(self.coordinates, now.lead, jnp.where(is_due, _GROWTH, 1))
        return Attempt(choose(error > 1, updated, now.lead), _STEPS, is_forced=True), error


def _updated(coordinates: Coordinates, lead: Candidate, growth: ArrayLike) -> Candidate:
    position, multipliers = lead.position, lead.multipliers
    if coordinates.lagrangian and multipliers:
        penalty = jnp.minimum(growth * multipliers.penalty, _MOST_PENALTY)
        multipliers = coordinates.lagrangian.updated(multipliers, lead.outcome, penalty)
    if lead.ascent.details.decoded:  # without a value, those details are of another point
        tied = coordinates.with_next_ties(position, lead.ascent.details, growth)
        position = jnp.where(lead.ascent.has_value, tied, position)
    return lead.moved(position, lead.held, is_near=True)._replace(multipliers=multipliers)


def last_stage(coordinates: Coordinates, tolerance: ArrayLike) -> Stage:
    """The one that converges."""
    has_ties = any(not isinstance(x, Sic) for x in coordinates.network.decodings.values())
    is_plain = not (coordinates.lagrangian or has_ties)
    return Stage() if is_plain else MethodOfMultipliers(coordinates, tolerance)
