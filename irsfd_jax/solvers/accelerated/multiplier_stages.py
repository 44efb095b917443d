"""The method of multipliers: short ascents, between which the multipliers move."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.lagrangian import MARGIN, Lagrangian
from irsfd_jax.solvers.accelerated.search import Attempt, Candidate, Progress, Search, Stage, choose
from irsfd_jax.solvers.iteration import Status

_STEPS = 30  # between two updates. The method needs no exact maximum in between.
_FIRST_UPDATES = 3  # they need only give the multipliers the right size
_GAP, _LEAST_GAP = 20, 2e-5  # times the tolerance, and what single precision can reach
_GROWTH = 2  # of the penalty: slow, since each ascent keeps the curvature of the last
_MOST_PENALTY = 1000  # a shortfall of `MARGIN` then moves a multiplier by a tenth
_LEAST_PROGRESS = 0.9  # of the error. With less, at that penalty, the constraints are out of reach.
_PATIENCE = 3  # ascents that have not converged, after which the penalty grows anyway


@dataclass(frozen=True, eq=False)
class FirstUpdates(Stage):
    """A few at the first penalty, so that a jump of θ can be judged by the Lagrangian."""

    lagrangian: Lagrangian

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        return (now.attempts < _FIRST_UPDATES) & (now.allowance > 1)

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        return Attempt(_updated(self.lagrangian, now.lead, 1), _STEPS, is_forced=True), None


@dataclass(frozen=True, eq=False)
class MethodOfMultipliers(Stage):
    """With a growing penalty, until the constraints hold and no term is left behind."""

    lagrangian: Lagrangian
    tolerance: ArrayLike

    def memory(self, lead: Candidate) -> Float[Array, ""]:
        """The error before the last ascent."""
        return jnp.array(jnp.inf, float)

    def _error(self, lead: Candidate) -> Float[Array, ""]:
        """At most 1 when the multipliers are right."""
        assert lead.multipliers is not None
        allowed = jnp.maximum(_GAP * self.tolerance, _LEAST_GAP) * lbfgs.size_of(lead.value)
        gap = self.lagrangian.gap(lead.multipliers, lead.outcome)
        return jnp.maximum(1 + self.lagrangian.shortfall(lead.outcome) / MARGIN, gap / allowed)

    def is_unfinished(self, search: Search, now: Progress, before: Array) -> Bool[Array, ""]:
        assert now.lead.multipliers is not None
        error, is_highest = self._error(now.lead), now.lead.multipliers.penalty >= _MOST_PENALTY
        is_stuck = is_highest & (error > _LEAST_PROGRESS * before)
        is_over = jnp.where(error <= 1, now.lead.status == Status.CONVERGED, is_stuck)
        return ~is_over & (now.allowance > 1) & (now.lead.status != Status.FAILED)

    def propose(self, search: Search, now: Progress, before: Array) -> tuple[Attempt, Array]:
        error = self._error(now.lead)
        # An ascent that has not converged would only be slower with a higher penalty.
        is_due = (now.lead.status == Status.CONVERGED) | (now.attempts % _PATIENCE == 0)
        updated = _updated(self.lagrangian, now.lead, jnp.where(is_due, _GROWTH, 1))
        return Attempt(choose(error > 1, updated, now.lead), _STEPS, is_forced=True), error


def _updated(lagrangian: Lagrangian, lead: Candidate, growth: ArrayLike) -> Candidate:
    assert lead.multipliers is not None
    penalty = jnp.minimum(growth * lead.multipliers.penalty, _MOST_PENALTY)
    multipliers = lagrangian.updated(lead.multipliers, lead.outcome, penalty)
    return lead.moved(lead.position, lead.held, is_near=True)._replace(multipliers=multipliers)
