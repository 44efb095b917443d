"""The stages that move the multipliers, until the least rates hold and no term is left behind."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.merit import MARGIN, Merit
from irsfd_jax.solvers.accelerated.search import Attempt, Candidate, Goal, Progress, Stage, choose
from irsfd_jax.solvers.interface import Status

_STEPS = 30  # between two moves
_ROUGH_MOVES = 3
_GAP, _LEAST_GAP = 20, 2e-5  # times the tolerance, and what single precision can reach
_STIFFENING, _MOST_STIFFNESS = 2, 1000
_LEAST_PROGRESS = 0.9
_PATIENCE = 3  # ascents, after which the penalty stiffens anyway


@dataclass(frozen=True, eq=False)
class Pricing(Stage):
    """A few moves at the first stiffness, which lets a jump of θ be judged by its price."""

    merit: Merit

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        return (now.attempts < _ROUGH_MOVES) & (now.allowance > 1)

    def propose(self, goal: Goal, now: Progress, memory: Any) -> tuple[Attempt, Any]:
        return Attempt(_repriced(self.merit, now.lead, 1), _STEPS, is_forced=True), memory


@dataclass(frozen=True, eq=False)
class Settling(Stage):
    """Short ascents, each with new multipliers and a stiffer penalty.

    If it is stiffest and the least rates come no nearer, they are out of reach.
    """

    merit: Merit
    tolerance: ArrayLike

    def memory(self, lead: Candidate) -> Float[Array, ""]:
        """The error before the last ascent."""
        return jnp.array(jnp.inf, float)

    def _error(self, lead: Candidate) -> Float[Array, ""]:
        """At most 1 when the prices are right."""
        assert lead.prices is not None
        allowed = jnp.maximum(_GAP * self.tolerance, _LEAST_GAP) * lbfgs.size_of(lead.value)
        gap = self.merit.gap(lead.prices, lead.usage)
        return jnp.maximum(1 + self.merit.shortfall(lead.usage) / MARGIN, gap / allowed)

    def is_unfinished(self, goal: Goal, now: Progress, before: Any) -> Bool[Array, ""]:
        assert now.lead.prices is not None
        error, is_stiffest = self._error(now.lead), now.lead.prices.stiffness >= _MOST_STIFFNESS
        is_stuck = is_stiffest & (error > _LEAST_PROGRESS * before)
        is_over = jnp.where(error <= 1, now.lead.status == Status.CONVERGED, is_stuck)
        return ~is_over & (now.allowance > 1) & (now.lead.status != Status.FAILED)

    def propose(self, goal: Goal, now: Progress, before: Any) -> tuple[Attempt, Any]:
        error = self._error(now.lead)
        # An ascent that has not converged would only be slower with a stiffer penalty.
        is_due = (now.lead.status == Status.CONVERGED) | (now.attempts % _PATIENCE == 0)
        repriced = _repriced(self.merit, now.lead, jnp.where(is_due, _STIFFENING, 1))
        point = choose(error > 1, repriced, now.lead)
        return Attempt(point, _STEPS, is_forced=True), error


def _repriced(merit: Merit, lead: Candidate, stiffening: ArrayLike) -> Candidate:
    assert lead.prices is not None
    stiffness = jnp.minimum(stiffening * lead.prices.stiffness, _MOST_STIFFNESS)
    prices = merit.updated(lead.prices, lead.usage, stiffness)
    return lead.moved(lead.position, lead.held, is_near=True)._replace(prices=prices)
