"""The stages that choose among the local optima of the precoders and the streams' powers."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from irsfd_jax.model import wide
from irsfd_jax.model.network import Network, Phases
from irsfd_jax.solvers.coordinates import Coordinates
from irsfd_jax.solvers.dual import Dual
from irsfd_jax.solvers.search import Attempt, Goal, Point, Progress, Stage, choose
from irsfd_jax.solvers.start import aligned_phases, generic_turns

_SILENT = 0.01  # a stream's rate, over the best stream's


@dataclass(frozen=True, eq=False)
class Starts(Stage):
    """The first start has the aligned phases, and each other turns them anew.

    With `favourites`, each user also gets a start whose phases serve that user alone.
    """

    coordinates: Coordinates
    given: Network
    count: ArrayLike
    steps: ArrayLike
    favourites: bool
    least_share = 0.9

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        has_time = (now.allowance >= self.count - now.attempts) & jnp.greater(self.steps, 0)
        return (now.attempts == 0) | ((now.attempts < self.count) & has_time)

    def propose(self, goal: Goal, now: Progress, memory: Any) -> tuple[Attempt, Any]:
        variant = now.attempts
        steps = jnp.minimum(self.steps, now.allowance // (self.count - variant))
        amplitudes = goal.sending * 1.0
        if len(amplitudes) == 2:
            table = self.coordinates.start_amplitudes()
            amplitudes = jnp.where(goal.sending.all(), table[variant % len(table)], amplitudes)
        theta = self._phases(goal, variant)
        position, taken = self.coordinates.start(theta, amplitudes, variant, steps)
        held = now.lead.held and now.lead.held._replace(mask=jnp.zeros_like(now.lead.held.mask))
        return Attempt(now.lead.moved(position, held), steps - taken, variant == 0, taken), memory

    def _phases(self, goal: Goal, variant: Int[Array, ""]) -> Phases:
        given, theta = self.given, aligned_phases(self.given)
        if theta is None or given.fixed_theta is not None:
            return theta
        if len(goal.sending) == 2:
            alone: Any = choose(goal.sending[0], *(aligned_phases(given, [n]) for n in (0, 1)))
            theta = jnp.where(goal.sending.all(), theta, alone)
        theta = wide.multiply(theta, wide.from_complex(generic_turns(theta.shape[1:], 8, variant)))
        if not self.favourites:
            return theta
        pairs = zip(given.weight, goal.sending, strict=True)
        weights = jnp.concatenate([jnp.where(is_on, weight, 0) for weight, is_on in pairs])
        users, user = jnp.sum(weights > 0), jnp.argsort(-weights)[(variant - 1) % len(weights)]
        has_turn = (variant >= 1) & (variant <= users) & (self.count > users + 1)
        return choose(
            has_turn, aligned_phases(given, None, jnp.arange(len(weights)) == user), theta
        )


@dataclass(frozen=True, eq=False)
class Swaps(Stage):
    """Each attempt silences one stream, weakest first, and lets the silent ones compete again."""

    coordinates: Dual
    patience: ArrayLike
    steps: ArrayLike
    least_share = 0.96

    def memory(self, lead: Point) -> Bool[Array, " stream"]:
        """The streams that have had their turn."""
        return jnp.zeros(sum(x.size for x in self.coordinates.shares_at(lead.position)), bool)

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0)
        is_patient = (now.misses < self.patience) & (now.attempts < 2 * self.patience)
        return has_time & is_patient & ~memory.all()

    def propose(self, goal: Goal, now: Progress, tried: Any) -> tuple[Attempt, Any]:
        coordinates, lead = self.coordinates, now.lead
        shares = coordinates.shares_at(lead.position)
        sizes = [x.size for x in shares]
        sending = jnp.repeat(goal.sending, np.array(sizes), total_repeat_length=sum(sizes))
        equal = jnp.concatenate([jnp.full(x.size, 1 / x.shape[1]) for x in shares])
        flat = jnp.concatenate([x.ravel() for x in shares])
        # A user's rate, split over its streams as their powers are.
        by_user = [x.reshape(-1, n) for x, n in zip(shares, coordinates.streams, strict=True)]
        split = jnp.concatenate([(x / x.sum(1, keepdims=True)).ravel() for x in by_user])
        users = np.concatenate([np.full(len(x), x.shape[1]) for x in by_user])
        rates = split * jnp.repeat(lead.ascent.details.rates, users, total_repeat_length=sum(sizes))
        is_on = rates > _SILENT * rates.max()
        candidates = is_on & ~tried
        weakest = jnp.arange(len(rates)) == jnp.argmin(jnp.where(candidates, rates, jnp.inf))
        only_revives = (now.attempts == 0) & (sending & ~is_on).any()
        silenced = weakest & ~only_revives
        new = jnp.where(silenced | ~sending, 0, jnp.where(is_on, flat, equal))
        parts = jnp.split(new, np.cumsum(sizes)[:-1])
        new_shares = [x.reshape(old.shape) for x, old in zip(parts, shares, strict=True)]
        position = coordinates.with_shares(lead.position, new_shares)
        tried = jnp.where((candidates & ~silenced).any(), tried | silenced, True)
        return Attempt(lead.moved(position, lead.held), self.steps), tried
