"""The stages that choose among the local optima of the precoders and the streams' powers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from irsfd_jax.model import irs_rows
from irsfd_jax.model.network import Network
from irsfd_jax.model.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.search import Attempt, Candidate, Goal, Progress, Stage, choose
from irsfd_jax.solvers.start import aligned_phases, generic_angles

Rates = Float[Array, " stream"]
Streams = Bool[Array, " stream"]
Pairs = Bool[Array, "stream stream"]  # the one that comes, and the one that goes

# If one direction has this share of the bound, the balance of the two gets one more start.
_LOPSIDED = 0.9
_PROBE_STEPS = 3
# A search goes on while its starts promise this share of the rival. Probed ones vary less.
_STARTED_SHARE, _PROBED_SHARE = 0.9, 0.95
_SILENT = 0.01  # a stream's rate, over the best stream's


class StartPhases(NamedTuple):
    """What the starts' phases are made of. It is computed once, outside the search."""

    given: Network
    aligned: Phases
    alone: list[Any]  # aligned for each of two directions
    angles: Float[Array, " element"] | None  # by which each start turns them further
    suggested: Phases = None

    @staticmethod
    def of(given: Network, suggestion: Complex[Array, " _element"] | None) -> "StartPhases":
        aligned = aligned_phases(given)
        if aligned is None or given.surface.fixed is not None:
            return StartPhases(given, aligned, [], None)
        alone = [aligned_phases(given, [n]) for n in (0, 1)] if len(given.weight) == 2 else []
        suggested = None
        if suggestion is not None:
            phases = irs_rows.from_complex(given.surface.to_ports(jnp.asarray(suggestion)))
            suggested = given.surface.at_phases(phases)
        return StartPhases(given, aligned, alone, generic_angles(given), suggested)


@dataclass(frozen=True, eq=False)
class Starts(Stage):
    """The first start has the aligned phases, and each other turns them anew.

    Suggested phases get a further start, the second.

    With `favourites`, each user also gets a start whose phases serve that user alone. With
    `probes`, both directions together get a quarter fewer starts and steps. Each direction then
    gets a few steps alone, which show whether it deserves a search. In that search, a start ends
    as soon as it is hopeless.
    """

    coordinates: Coordinates
    phases: StartPhases
    count: ArrayLike
    steps: ArrayLike
    favourites: bool
    probes: bool

    def __post_init__(self) -> None:
        vars(self)["least_share"] = _PROBED_SHARE if self.probes else _STARTED_SHARE

    def _shortened(self, goal: Goal, number: ArrayLike) -> Int[Array, ""]:
        return number - (self.probes & goal.sending.all()) * (jnp.int32(number) // 4)

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        count = self._shortened(goal, self.count) + (self.phases.suggested is not None)
        if len(goal.sending) == 2:
            is_lopsided = now.peaks.max() >= _LOPSIDED * now.lead.sum_rate
            count += goal.sending.all() * (2 if self.probes else is_lopsided)
        has_time = (now.allowance >= count - now.attempts) & jnp.greater(self.steps, 0)
        return (now.attempts == 0) | ((now.attempts < count) & has_time & ~goal.is_pilot)

    def propose(self, goal: Goal, now: Progress, memory: Any) -> tuple[Attempt, Any]:
        variant, count = now.attempts, self._shortened(goal, self.count)
        if self.phases.suggested is not None:
            variant = jnp.maximum(variant - 1, 0)
        share = now.allowance // jnp.maximum(count - variant, 1)
        steps = jnp.minimum(self._shortened(goal, self.steps), share)
        if self.probes:
            alone = jnp.arange(2) == variant - count
            goal = goal._replace(sending=jnp.where(alone.any(), alone, goal.sending))
            steps = jnp.where(alone.any(), jnp.minimum(steps, _PROBE_STEPS), steps)
            variant = jnp.where(alone.any(), 0, variant)
        amplitudes = goal.sending * 1.0
        if len(amplitudes) == 2:
            table = self.coordinates.start_amplitudes()
            amplitudes = jnp.where(goal.sending.all(), table[variant % len(table)], amplitudes)
        theta = self._phases(goal, variant)
        if self.phases.suggested is not None:
            theta = choose(now.attempts == 1, self.phases.suggested, theta)
        position, taken = self.coordinates.start(theta, amplitudes, variant, steps)
        held = now.lead.held and now.lead.held._replace(mask=jnp.zeros_like(now.lead.held.mask))
        point = now.lead.moved(position, held)
        least = lbfgs.improved(goal.rival, self.least_share) if self.probes else -jnp.inf
        return Attempt(point, steps - taken, now.attempts == 0, taken, least), memory

    def _phases(self, goal: Goal, variant: Int[Array, ""]) -> Phases:
        given, theta, alone, angles, _ = self.phases
        if theta is None or angles is None:
            return theta
        if alone:
            theta = choose(goal.sending.all(), theta, choose(goal.sending[0], *alone))
        theta = given.surface.turned(theta, jnp.exp(1j * (variant * angles)))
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
class _AmongStreams(Stage):
    coordinates: Dual
    patience: ArrayLike
    steps: ArrayLike
    least_share = 0.96

    def _may_go_on(self, goal: Goal, now: Progress) -> Bool[Array, ""]:
        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0) & ~goal.is_pilot
        return has_time & (now.misses < self.patience) & (now.attempts < 2 * self.patience)

    def _by_stream(self, of_users: Array) -> Array:
        counts = np.repeat(
            self.coordinates.streams, list(map(len, self.coordinates.network.weight))
        )
        return of_users[np.repeat(np.arange(len(counts)), counts)]

    def _streams(self, goal: Goal, lead: Candidate) -> tuple[Rates, Streams, Streams]:
        """Each stream's weighted rate, which streams are on, and which others could be."""
        coordinates, weights = self.coordinates, self.coordinates.network.weight
        pairs = zip(coordinates.shares_at(lead.position), coordinates.streams, strict=True)
        by_user = [shares.reshape(-1, count) for shares, count in pairs]
        # A user's rate is split over its streams as their powers are.
        split = jnp.concatenate([(x / x.sum(1, keepdims=True)).ravel() for x in by_user])
        rates = split * self._by_stream(lead.ascent.details.rates)
        wanted = [(x > 0) & is_on for x, is_on in zip(weights, goal.sending, strict=True)]
        is_on = rates > _SILENT * rates.max()
        return rates, is_on, ~is_on & self._by_stream(jnp.concatenate(wanted))

    def _switched(self, lead: Candidate, kept: Streams, revived: Streams) -> Attempt:
        """The revived streams get an equal share of their node's power, and the rest none."""
        shares = self.coordinates.shares_at(lead.position)
        ends = np.cumsum([x.size for x in shares])[:-1]
        new = [
            jnp.where(is_new.reshape(x.shape), 1 / x.shape[1], x * stays.reshape(x.shape))
            for x, stays, is_new in zip(
                shares, jnp.split(kept, ends), jnp.split(revived, ends), strict=True
            )
        ]
        position = self.coordinates.with_shares(lead.position, new)
        return Attempt(lead.moved(position, lead.held), self.steps)


class Swaps(_AmongStreams):
    """Each attempt silences one stream, weakest first, and lets all silent ones compete again."""

    def memory(self, lead: Candidate) -> Streams:
        """The streams that have had their turn."""
        return jnp.zeros_like(self._by_stream(lead.ascent.details.rates), bool)

    def is_unfinished(self, goal: Goal, now: Progress, tried: Streams) -> Bool[Array, ""]:
        return self._may_go_on(goal, now) & ~tried.all()

    def propose(self, goal: Goal, now: Progress, tried: Streams) -> tuple[Attempt, Any]:
        rates, is_on, is_silent = self._streams(goal, now.lead)
        candidates = is_on & ~tried
        weakest = jnp.arange(len(rates)) == jnp.argmin(jnp.where(candidates, rates, jnp.inf))
        only_revives = (now.attempts == 0) & is_silent.any()
        silenced = weakest & ~only_revives
        tried = jnp.where((candidates & ~silenced).any(), tried | silenced, True)
        return self._switched(now.lead, is_on & ~silenced, is_silent), tried


class Exchanges(_AmongStreams):
    """One silent stream takes the place of one that is on: a high weight for a low rate first."""

    def memory(self, lead: Candidate) -> Pairs:
        """The pairs that have had their turn."""
        return jnp.zeros(self._by_stream(lead.ascent.details.rates).shape * 2, bool)

    def is_unfinished(self, goal: Goal, now: Progress, tried: Pairs) -> Bool[Array, ""]:
        _, is_on, is_silent = self._streams(goal, now.lead)
        return self._may_go_on(goal, now) & (jnp.outer(is_silent, is_on) & ~tried).any()

    def propose(self, goal: Goal, now: Progress, tried: Pairs) -> tuple[Attempt, Any]:
        rates, is_on, is_silent = self._streams(goal, now.lead)
        weights = self._by_stream(jnp.concatenate(self.coordinates.network.weight))
        promise = (weights / weights.max())[:, None] - (rates / rates.max())[None]
        promise = jnp.where(jnp.outer(is_silent, is_on) & ~tried, promise, -jnp.inf)
        pair = (jnp.arange(promise.size) == jnp.argmax(promise)).reshape(promise.shape)
        return self._switched(now.lead, is_on & ~pair.any(axis=0), pair.any(axis=1)), tried | pair
