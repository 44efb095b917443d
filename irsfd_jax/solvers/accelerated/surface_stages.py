"""The stages for a surface that has states, or a response with more than one peak."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.core import irs_rows
from irsfd_jax.core.surfaces.elements import Choices, Theta
from irsfd_jax.solvers.accelerated.coordinates import Coordinates, Held
from irsfd_jax.solvers.accelerated.search import Attempt, Candidate, Progress, Search, Stage

# The share of the elements that is still free after each round.
_FREE = (0.6, 0.4, 0.25, 0.15, 0.08, 0.03, 0)
_TURN_STEPS = 3  # after a large move: the fewest with which L-BFGS uses curvature
_FAR = 0.7  # of the longest move. A shorter one stays within the same peak of the response.
_REST_SHARE, _LONGEST_REST = 0.15, 12  # the tabu tenure: a share of the elements, and its most
_GOLDEN_SHARE = (3 - math.sqrt(5)) / 2  # its multiples spread most evenly over a turn


@dataclass(frozen=True, eq=False)
class SuccessiveRounding(Stage):
    """Relax and fix: rounding all elements at once would break the nulls of the design.

    So those nearest a state are held first, while the others and the precoders make up for them.
    """

    coordinates: Coordinates
    steps: int
    pruning_threshold = 0.0

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        # Rounding only loses, so a lead that is behind the incumbent is given up.
        has_begun = (now.attempts > 0) | (now.lead.value >= search.incumbent)
        return has_begun & (now.attempts < len(_FREE))

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        lead, held = now.lead, now.lead.held
        assert held is not None
        free = self.coordinates.response_at(lead.position, None)
        left = jnp.array([int(share * free.shape[-1] + 0.5) for share in _FREE])[now.attempts]
        nearest = self.coordinates.network.wiring.controlled.nearest(free)
        distance = jnp.where(held.mask, -1, irs_rows.abs2(free - nearest))
        mask = held.mask | (_rank_from_top(distance) >= left)
        held = Held(mask, jnp.where(held.mask[None], held.theta, nearest))
        steps = jnp.minimum(self.steps, now.allowance // (len(_FREE) - now.attempts))
        return Attempt(lead.moved(lead.position, held), steps, is_forced=True), memory


class _AmongChoices(Stage):
    pruning_threshold = 0.9  # moves win back a part of what rounding lost
    needs_allowed_lead = True


@dataclass(frozen=True, eq=False)
class PhaseRotations(_AmongChoices):
    """Nearest-point projection: each element's best choice for the gradient, after a common turn.

    With one antenna at each end, the optimum is among these designs.
    """

    coordinates: Coordinates
    count: ArrayLike

    def memory(self, lead: Candidate) -> Theta:
        return lead.ascent.details.theta_gradient

    def is_unfinished(self, search: Search, now: Progress, memory: Array) -> Bool[Array, ""]:
        return (now.attempts < self.count) & (now.allowance > 0)

    def propose(self, search: Search, now: Progress, gradient: Theta) -> tuple[Attempt, Theta]:
        assert self.coordinates.choices is not None
        turned = irs_rows.to_complex(gradient) * jnp.exp(
            2j * math.pi * _GOLDEN_SHARE * now.attempts
        )
        nowhere = jnp.full_like(gradient, 2)
        best, _ = self.coordinates.choices.uphill(nowhere, irs_rows.from_complex(turned))
        every = jnp.ones(gradient.shape[-1], bool)
        return Attempt(_jumped(self.coordinates, now.lead, every, best), _TURN_STEPS), gradient


class _Tried(NamedTuple):
    elements: Bool[Array, " element"]  # those that have jumped alone
    width: Int[Array, ""]  # the elements in the last jump


@dataclass(frozen=True, eq=False)
class GreedyMoves(_AmongChoices):
    """A block coordinate ascent on the elements that promise most: fewer after each miss."""

    coordinates: Coordinates
    patience: ArrayLike
    steps: ArrayLike

    def memory(self, lead: Candidate) -> _Tried:
        elements = lead.ascent.details.theta_gradient.shape[-1]
        return _Tried(jnp.zeros(elements, bool), jnp.int32(elements))

    def is_unfinished(self, search: Search, now: Progress, tried: _Tried) -> Bool[Array, ""]:
        patience = jnp.minimum(self.patience, 2 * len(tried.elements))
        return (now.misses < patience) & (now.allowance > 0)

    def propose(self, search: Search, now: Progress, tried: _Tried) -> tuple[Attempt, _Tried]:
        assert self.coordinates.choices is not None
        lead = now.lead
        theta = self.coordinates.response_at(lead.position, lead.held)
        others, promise = self.coordinates.choices.uphill(theta, lead.ascent.details.theta_gradient)
        is_stale = tried.elements.sum() >= jnp.minimum(self.patience, len(promise))
        resting = tried.elements & ~is_stale
        promise = jnp.where(resting, -jnp.inf, promise)
        most = jnp.where(now.misses == 0, 2 * tried.width, (tried.width + 1) // 2)
        count = jnp.clip(jnp.sum(promise > 0), 1, most).astype(jnp.int32)
        changed = _rank_from_top(promise) < count
        attempt = Attempt(_jumped(self.coordinates, lead, changed, others), self.steps)
        return attempt, _Tried(resting | (changed & (count == 1)), count)


@dataclass(frozen=True, eq=False)
class TabuSearch(_AmongChoices):
    """The element whose gradient promises most moves, even downhill, and then rests."""

    coordinates: Coordinates
    count: ArrayLike
    reads_last = True

    def memory(self, lead: Candidate) -> Int[Array, " element"]:
        """The attempt at which each element may move again."""
        return jnp.zeros(lead.ascent.details.theta_gradient.shape[-1], jnp.int32)

    def is_unfinished(self, search: Search, now: Progress, memory: Array) -> Bool[Array, ""]:
        return (now.attempts < self.count) & (now.allowance > 0)

    def propose(
        self, search: Search, now: Progress, free_from: Int[Array, " element"]
    ) -> tuple[Attempt, Array]:
        here, choices, elements = now.last, self.coordinates.choices, len(free_from)
        assert here is not None and choices is not None
        theta = self.coordinates.response_at(here.position, here.held)
        # On a continuous response, the ascent would only undo a short move.
        reach, steps = (_FAR, _TURN_STEPS) if here.held is None else (0.0, 1)
        others, promise = choices.uphill(theta, here.ascent.details.theta_gradient, reach)
        promise = jnp.where(free_from > now.attempts, -jnp.inf, promise)
        moved = jnp.arange(elements) == jnp.argmax(promise)
        # With rests of one length, the walk would go round in a circle.
        rest = min(_REST_SHARE * elements, _LONGEST_REST) * (0.5 + now.attempts * _GOLDEN_SHARE % 1)
        free_from = jnp.where(moved, now.attempts + 2 + rest.astype(jnp.int32), free_from)
        return Attempt(_jumped(self.coordinates, here, moved, others), steps), free_from


def _jumped(
    coordinates: Coordinates, lead: Candidate, changed: Bool[Array, " element"], to: Choices
) -> Candidate:
    position, held = coordinates.with_controls(lead.position, changed, to.controls[None]), lead.held
    if held:
        theta = jnp.where(changed[None], irs_rows.from_complex(to.values), held.theta)
        held = held._replace(theta=theta)
    return lead.moved(position, held, is_near=True)


def _rank_from_top(values: Float[Array, " element"]) -> Int[Array, " element"]:
    places = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.zeros_like(places).at[jnp.argsort(-values)].set(places)
