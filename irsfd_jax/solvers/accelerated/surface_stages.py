"""The stages for a surface that has states, or a response with more than one peak."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.model import irs_rows
from irsfd_jax.model.surfaces.elements import Choices, Theta
from irsfd_jax.solvers.accelerated.coordinates import Coordinates, Held
from irsfd_jax.solvers.accelerated.search import Attempt, Candidate, Goal, Progress, Stage

# The share of the elements that is still free after each round.
_FREE = (0.6, 0.4, 0.25, 0.15, 0.08, 0.03, 0)
_TURN_STEPS = 3
_FAR = 0.7
_REST_SHARE, _LONGEST_REST = 0.15, 12
_GOLDEN_SHARE = (3 - math.sqrt(5)) / 2  # its multiples spread most evenly over a turn


@dataclass(frozen=True, eq=False)
class Rounds(Stage):
    """Rounding all elements at once would break the nulls that the design has formed.

    So those nearest a state are held first, while the others and the precoders make up for them.
    """

    coordinates: Coordinates
    steps: int
    least_share = 0.0

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        # Rounding only loses, so a lead that is behind the rival is given up.
        has_begun = (now.attempts > 0) | (now.lead.value >= goal.rival)
        return has_begun & (now.attempts < len(_FREE))

    def propose(self, goal: Goal, now: Progress, memory: Any) -> tuple[Attempt, Any]:
        lead, held = now.lead, now.lead.held
        assert held is not None
        free = self.coordinates.response_at(lead.position, None)
        left = jnp.array([int(share * free.shape[-1] + 0.5) for share in _FREE])[now.attempts]
        nearest = self.coordinates.network.surface.element.nearest(free)
        distance = jnp.where(held.mask, -1, irs_rows.abs2(free - nearest))
        mask = held.mask | (_rank_from_top(distance) >= left)
        held = Held(mask, jnp.where(held.mask[None], held.theta, nearest))
        steps = jnp.minimum(self.steps, now.allowance // (len(_FREE) - now.attempts))
        return Attempt(lead.moved(lead.position, held), steps, is_forced=True), memory


class _AmongChoices(Stage):
    least_share = 0.9
    needs_allowed_lead = True


@dataclass(frozen=True, eq=False)
class Turns(_AmongChoices):
    """All elements take their best choice for the slope, turned by one angle after another.

    With one antenna at each end, the optimum is among these designs.
    """

    coordinates: Coordinates
    count: ArrayLike

    def memory(self, lead: Candidate) -> Theta:
        return lead.ascent.details.theta_slope

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        return (now.attempts < self.count) & (now.allowance > 0)

    def propose(self, goal: Goal, now: Progress, slope: Theta) -> tuple[Attempt, Any]:
        assert self.coordinates.choices is not None
        turned = irs_rows.to_complex(slope) * jnp.exp(2j * math.pi * _GOLDEN_SHARE * now.attempts)
        nowhere = jnp.full_like(slope, 2)
        best, _ = self.coordinates.choices.uphill(nowhere, irs_rows.from_complex(turned))
        every = jnp.ones(slope.shape[-1], bool)
        return Attempt(_jumped(self.coordinates, now.lead, every, best), _TURN_STEPS), slope


class _Tried(NamedTuple):
    elements: Bool[Array, " element"]  # those that have jumped alone
    width: Int[Array, ""]  # the elements in the last jump


@dataclass(frozen=True, eq=False)
class Jumps(_AmongChoices):
    """The elements whose slope promises most take other choices: fewer after each miss."""

    coordinates: Coordinates
    patience: ArrayLike
    steps: ArrayLike

    def memory(self, lead: Candidate) -> _Tried:
        elements = lead.ascent.details.theta_slope.shape[-1]
        return _Tried(jnp.zeros(elements, bool), jnp.int32(elements))

    def is_unfinished(self, goal: Goal, now: Progress, tried: _Tried) -> Bool[Array, ""]:
        patience = jnp.minimum(self.patience, 2 * len(tried.elements))
        return (now.misses < patience) & (now.allowance > 0)

    def propose(self, goal: Goal, now: Progress, tried: _Tried) -> tuple[Attempt, Any]:
        assert self.coordinates.choices is not None
        lead = now.lead
        theta = self.coordinates.response_at(lead.position, lead.held)
        others, promise = self.coordinates.choices.uphill(theta, lead.ascent.details.theta_slope)
        is_stale = tried.elements.sum() >= jnp.minimum(self.patience, len(promise))
        resting = tried.elements & ~is_stale
        promise = jnp.where(resting, -jnp.inf, promise)
        most = jnp.where(now.misses == 0, 2 * tried.width, (tried.width + 1) // 2)
        count = jnp.clip(jnp.sum(promise > 0), 1, most).astype(jnp.int32)
        changed = _rank_from_top(promise) < count
        attempt = Attempt(_jumped(self.coordinates, lead, changed, others), self.steps)
        return attempt, _Tried(resting | (changed & (count == 1)), count)


@dataclass(frozen=True, eq=False)
class Walk(_AmongChoices):
    """A tabu search: the element whose slope promises most moves, even downhill, and then rests."""

    coordinates: Coordinates
    count: ArrayLike
    reads_last = True

    def memory(self, lead: Candidate) -> Int[Array, " element"]:
        """The attempt at which each element may move again."""
        return jnp.zeros(lead.ascent.details.theta_slope.shape[-1], jnp.int32)

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        return (now.attempts < self.count) & (now.allowance > 0)

    def propose(
        self, goal: Goal, now: Progress, free_from: Int[Array, " element"]
    ) -> tuple[Attempt, Any]:
        here, choices, elements = now.last, self.coordinates.choices, len(free_from)
        assert here is not None and choices is not None
        theta = self.coordinates.response_at(here.position, here.held)
        # On a continuous response, the ascent would only undo a short move.
        reach, steps = (_FAR, _TURN_STEPS) if here.held is None else (0.0, 1)
        others, promise = choices.uphill(theta, here.ascent.details.theta_slope, reach)
        promise = jnp.where(free_from > now.attempts, -jnp.inf, promise)
        moved = jnp.arange(elements) == jnp.argmax(promise)
        # With rests of one length, the walk would go round in a circle.
        rest = min(_REST_SHARE * elements, _LONGEST_REST) * (0.5 + now.attempts * _GOLDEN_SHARE % 1)
        free_from = jnp.where(moved, now.attempts + 2 + rest.astype(jnp.int32), free_from)
        return Attempt(_jumped(self.coordinates, here, moved, others), steps), free_from


def _jumped(
    coordinates: Coordinates, lead: Candidate, changed: Bool[Array, " element"], to: Choices
) -> Candidate:
    if lead.held is None:
        position = coordinates.with_controls(lead.position, changed, to.controls[None])
        return lead.moved(position, None, is_near=True)
    theta = jnp.where(changed[None], irs_rows.from_complex(to.values), lead.held.theta)
    return lead.moved(lead.position, lead.held._replace(theta=theta), is_near=True)


def _rank_from_top(values: Float[Array, " element"]) -> Int[Array, " element"]:
    places = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.zeros_like(places).at[jnp.argsort(-values)].set(places)
