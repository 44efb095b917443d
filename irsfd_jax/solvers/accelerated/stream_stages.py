"""The stages that choose among the local optima of the precoders and the streams' powers."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from irsfd_jax.model import irs_rows
from irsfd_jax.model.network import Network
from irsfd_jax.model.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.continuation import Continuation, Weakening
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.dual import Direction, Dual, shares_of, with_shares
from irsfd_jax.solvers.accelerated.packing import BEAMS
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
# Several streams of one user need a weak start, and few elements a strong one.
_FIRST_INRS_DB, _REVIVING_INR_DB = (5.0, 15.0), 10.0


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

    def turned(self, theta: Phases, variant: Int[Array, ""]) -> Phases:
        if theta is None or self.angles is None:
            return theta
        return self.given.surface.turned(theta, jnp.exp(1j * (variant * self.angles)))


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
        point = now.lead.started(position)
        least = lbfgs.improved(goal.rival, self.least_share) if self.probes else -jnp.inf
        return Attempt(point, steps - taken, now.attempts == 0, taken, least), memory

    def _phases(self, goal: Goal, variant: Int[Array, ""]) -> Phases:
        given, theta, alone, angles, _ = self.phases
        if theta is None or angles is None:
            return theta
        if alone:
            theta = choose(goal.sending.all(), theta, choose(goal.sending[0], *alone))
        theta = self.phases.turned(theta, variant + goal.shift)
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
class NullingStarts(Stage):
    """Starts with all streams on, each for a `Continuation`. Every second one is fair.

    Where the IRS cannot null, the beams may still have to align first. With a strong IRS, starts go
    on while they gain. With a weak one, a few short ones do.
    """

    continuation: Continuation
    phases: StartPhases
    starts: ArrayLike
    steps: ArrayLike

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        own, most = self.continuation, jnp.where(goal.is_pilot, 1, 3 * self.starts)
        has_time = own.fits(self.steps, now.allowance) & jnp.greater(self.steps, 0)
        rates, weights = now.lead.ascent.details.rates, jnp.concatenate(self.phases.given.weight)
        has_silent = jnp.any((rates < _SILENT * rates.max()) & (weights > 0))
        few = (1 + has_silent) * (jnp.int32(self.starts + 3) // 4)
        may_align = jnp.where(own.is_short, now.attempts < few, now.misses < self.starts)
        is_wanted = own.may_null | (may_align & (own.inr.max() > 1))
        return goal.sending.all() & has_time & is_wanted & (now.attempts < most)

    def propose(self, goal: Goal, now: Progress, memory: Any) -> tuple[Attempt, Any]:
        variant, inrs = now.attempts, jnp.array(_FIRST_INRS_DB)
        theta = self.phases.turned(self.phases.aligned, variant + goal.shift)
        position, _ = self.continuation.coordinates.start(theta, jnp.ones(2), variant, jnp.int32(0))
        weakening = Weakening(inrs[(variant + 1) // 2 % len(inrs)], variant % 2 == 1)
        return Attempt(now.lead.started(position), self.steps, weakening=weakening), memory


class _Streams(NamedTuple):
    rates: Rates  # weighted
    is_on: Streams
    is_silent: Streams  # and could be on


@dataclass(frozen=True, eq=False)
class _AmongStreams(Stage):
    """In a band, each subcarrier makes its own choice."""

    coordinates: Dual
    patience: ArrayLike
    steps: ArrayLike
    may_null: ArrayLike  # a revived stream then gets a `Continuation`
    least_share = 0.96
    _axes: ClassVar[int]  # of what has had its turn

    def _has_untried(self, streams: _Streams, tried: Any) -> Bool[Array, ""]:
        raise NotImplementedError

    def _choice(
        self, streams: _Streams, tried: Any, attempts: Array
    ) -> tuple[Streams, Streams, Any]:
        """The streams to keep and those to revive, and what has then had its turn."""
        raise NotImplementedError

    def memory(self, lead: Candidate) -> Any:
        shape = self._by_stream(lead.ascent.details.rates).shape * self._axes
        return self.coordinates.on_each(lambda _: jnp.zeros(shape, bool))

    def is_unfinished(self, goal: Goal, now: Progress, tried: Any) -> Bool[Array, ""]:
        def at_one(_: Any, own: list[Direction], rates: Array, tried: Any) -> Bool[Array, ""]:
            return self._has_untried(self._streams(goal, own, rates), tried)

        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0) & ~goal.is_pilot
        may_go_on = has_time & (now.misses < self.patience) & (now.attempts < 2 * self.patience)
        return may_go_on & jnp.any(self.coordinates.on_each(at_one, *self._of(now.lead), tried))

    def propose(self, goal: Goal, now: Progress, tried: Any) -> tuple[Attempt, Any]:
        def at_one(_: Any, own: list[Direction], rates: Array, tried: Any) -> tuple[Any, ...]:
            streams = self._streams(goal, own, rates)
            kept, revived, tried = self._choice(streams, tried, now.attempts)
            return _switched(own, kept, revived), revived, tried

        coordinates, lead = self.coordinates, now.lead
        own, revived, tried = coordinates.on_each(at_one, *self._of(lead), tried)
        position = coordinates.vector_of(coordinates.parts_at(lead.position) | {BEAMS: own})
        needs_null = revived.any() & goal.sending.all() & self.may_null
        weakening = Weakening(jnp.where(needs_null, _REVIVING_INR_DB, jnp.inf))
        return Attempt(lead.moved(position, lead.held), self.steps, weakening=weakening), tried

    def _of(self, lead: Candidate) -> tuple[list[Direction], Array]:
        """The precoders' coordinates, and the users' weighted rates."""
        details, weights = lead.ascent.details, jnp.concatenate(self.coordinates.network.weight)
        rates = details.rates if details.band is None else weights[None] * details.band.rates
        return self.coordinates.parts_at(lead.position)[BEAMS], rates

    def _by_stream(self, of_users: Array) -> Array:
        counts = np.repeat(
            self.coordinates.streams, list(map(len, self.coordinates.network.weight))
        )
        return of_users[np.repeat(np.arange(len(counts)), counts)]

    def _streams(self, goal: Goal, own: list[Direction], user_rates: Array) -> _Streams:
        coordinates, weights = self.coordinates, self.coordinates.network.weight
        pairs = zip(shares_of(own), coordinates.streams, strict=True)
        by_user = [shares.reshape(-1, count) for shares, count in pairs]
        # A user's rate is split over its streams as their powers are.
        split = jnp.concatenate([(x / x.sum(1, keepdims=True)).ravel() for x in by_user])
        rates = split * self._by_stream(user_rates)
        wanted = [(x > 0) & is_on for x, is_on in zip(weights, goal.sending, strict=True)]
        is_on = rates > _SILENT * rates.max()
        return _Streams(rates, is_on, ~is_on & self._by_stream(jnp.concatenate(wanted)))


def _switched(own: list[Direction], kept: Streams, revived: Streams) -> list[Direction]:
    """The revived streams get an equal share of their node's power, and the rest none."""
    shares = shares_of(own)
    ends = np.cumsum([x.size for x in shares])[:-1]
    new = [
        jnp.where(is_new.reshape(x.shape), 1 / x.shape[1], x * stays.reshape(x.shape))
        for x, stays, is_new in zip(
            shares, jnp.split(kept, ends), jnp.split(revived, ends), strict=True
        )
    ]
    return with_shares(own, new)


class Swaps(_AmongStreams):
    """Each attempt silences one stream, weakest first, and lets all silent ones compete again."""

    _axes = 1

    def _has_untried(self, streams: _Streams, tried: Streams) -> Bool[Array, ""]:
        return ~tried.all()

    def _choice(
        self, streams: _Streams, tried: Streams, attempts: Array
    ) -> tuple[Streams, Streams, Any]:
        rates, is_on, is_silent = streams
        candidates = is_on & ~tried
        weakest = jnp.arange(len(rates)) == jnp.argmin(jnp.where(candidates, rates, jnp.inf))
        only_revives = (attempts == 0) & is_silent.any()
        silenced = weakest & ~only_revives
        tried = jnp.where((candidates & ~silenced).any(), tried | silenced, True)
        return is_on & ~silenced, is_silent, tried


class Exchanges(_AmongStreams):
    """One silent stream takes the place of one that is on: a high weight for a low rate first."""

    _axes = 2

    def _has_untried(self, streams: _Streams, tried: Pairs) -> Bool[Array, ""]:
        return (jnp.outer(streams.is_silent, streams.is_on) & ~tried).any()

    def _choice(
        self, streams: _Streams, tried: Pairs, attempts: Array
    ) -> tuple[Streams, Streams, Any]:
        rates, is_on, is_silent = streams
        weights = self._by_stream(jnp.concatenate(self.coordinates.network.weight))
        promise = (weights / weights.max())[:, None] - (rates / rates.max())[None]
        is_open = jnp.outer(is_silent, is_on) & ~tried
        best = jnp.argmax(jnp.where(is_open, promise, -jnp.inf))
        pair = (jnp.arange(promise.size) == best).reshape(promise.shape) & is_open
        return is_on & ~pair.any(axis=0), pair.any(axis=1), tried | pair
