"""The stages that choose among the local optima of the precoders and the streams' powers."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.core.flows import contenders, for_users, places
from irsfd_jax.core.network import Network
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.continuation import Continuation, Weakening
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.dual import Dual, Streams
from irsfd_jax.solvers.accelerated.packing import BEAMS, Vector
from irsfd_jax.solvers.accelerated.search import Attempt, Candidate, Progress, Search, Stage, choose
from irsfd_jax.solvers.start import aligned_phases, generic_angles

Rates = Float[Array, " stream"]
Chosen = Bool[Array, " stream"]
Pairs = Bool[Array, "stream stream"]  # the one that comes, and any other one that goes

# If one flow has this share of the bound, the balance of the flows gets one more start.
_LOPSIDED = 0.9
_PROBE_STEPS = 3  # the fewest with which L-BFGS uses curvature
# A search goes on while its starts promise this share of the incumbent. Probed ones vary less.
_STARTED_SHARE, _PROBED_SHARE = 0.9, 0.95
_SILENT = 0.01  # a stream's rate, over the best stream's
# Several streams of one user need a weak start, and few elements a strong one.
_FIRST_INRS_DB, _REVIVING_INR_DB = (5.0, 15.0), 10.0


class StartPhases(NamedTuple):
    """What the starts' phases are made of. It is computed once, outside the search."""

    given: Network
    aligned: Phases
    alone: list[Phases]  # aligned for each of the flows that share a slot
    angles: Float[Array, " element"] | None  # by which each start turns them further

    @staticmethod
    def of(given: Network) -> "StartPhases":
        aligned, count = aligned_phases(given), contenders(given.flows)
        if aligned is None or given.surface.fixed is not None:
            return StartPhases(given, aligned, [], None)
        each = [np.flatnonzero(places(given.flows) == n).tolist() for n in range(count)]
        alone = [aligned_phases(given, flows) for flows in each] if count > 1 else []
        return StartPhases(given, aligned, alone, generic_angles(given))

    @property
    def suggested(self) -> Phases:
        return self.given.surface.suggested

    def turned(self, theta: Phases, variant: Int[Array, ""]) -> Phases:
        if theta is None or self.angles is None:
            return theta
        return self.given.wiring.turned(theta, jnp.exp(1j * (variant * self.angles)))


@dataclass(frozen=True, eq=False)
class Starts(Stage):
    """A multistart. The first start has the aligned phases, and each other turns them anew.

    Suggested phases get a further start, the second.

    With `favourites`, each user also gets a start whose phases serve that user alone. With
    `probes`, all flows together get a quarter fewer starts and steps. Each flow then
    gets a few steps alone, which show whether it deserves a search. In that search, a start ends
    as soon as it is hopeless.
    """

    coordinates: Coordinates
    phases: StartPhases
    count: ArrayLike
    steps: ArrayLike
    favourites: bool
    probes: bool

    @property
    def pruning_threshold(self) -> float:
        return _PROBED_SHARE if self.probes else _STARTED_SHARE

    def _shortened(self, search: Search, number: ArrayLike) -> Int[Array, ""]:
        return number - (self.probes & search.sending.all()) * (jnp.int32(number) // 4)

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        count = self._shortened(search, self.count) + (self.phases.suggested is not None)
        if (flows := contenders(self.phases.given.flows)) > 1:
            is_lopsided = now.peaks.max() >= _LOPSIDED * now.lead.sum_rate
            count += search.sending.all() * (flows if self.probes else is_lopsided)
        has_time = (now.allowance >= count - now.attempts) & jnp.greater(self.steps, 0)
        return (now.attempts == 0) | ((now.attempts < count) & has_time & ~search.is_warm_up)

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        variant, count = now.attempts, self._shortened(search, self.count)
        if self.phases.suggested is not None:
            variant = jnp.maximum(variant - 1, 0)
        share = now.allowance // jnp.maximum(count - variant, 1)
        steps = jnp.minimum(self._shortened(search, self.steps), share)
        if self.probes:
            alone = variant - count == jnp.asarray(places(self.phases.given.flows))
            search = search._replace(sending=jnp.where(alone.any(), alone, search.sending))
            steps = jnp.where(alone.any(), jnp.minimum(steps, _PROBE_STEPS), steps)
            variant = jnp.where(alone.any(), 0, variant)
        amplitudes = self.coordinates.start_amplitudes(search.sending, variant)
        theta = self._phases(search, variant)
        if self.phases.suggested is not None:
            theta = choose(now.attempts == 1, self.phases.suggested, theta)
        position, taken = self.coordinates.start(theta, amplitudes, variant, steps)
        point = now.lead.started(position)
        least = (
            lbfgs.improved(search.incumbent, self.pruning_threshold) if self.probes else -jnp.inf
        )
        return Attempt(point, steps - taken, now.attempts == 0, taken, least), memory

    def _phases(self, search: Search, variant: Int[Array, ""]) -> Phases:
        given, theta, alone, angles = self.phases
        if theta is None or angles is None:
            return theta
        for n, own in enumerate(alone):
            theta = choose(search.sending[n] & ~search.sending.all(), own, theta)
        theta = self.phases.turned(theta, variant + search.shift)
        if not self.favourites:
            return theta
        weights = self.coordinates.goal.weights * _for_users(given, search.sending)
        users, user = jnp.sum(weights > 0), jnp.argsort(-weights)[(variant - 1) % len(weights)]
        has_turn = (variant >= 1) & (variant <= users) & (self.count > users + 1)
        return choose(
            has_turn, aligned_phases(given, None, jnp.arange(len(weights)) == user), theta
        )


@dataclass(frozen=True, eq=False)
class StartAt(Stage):
    """One more start, at a position that is known beforehand."""

    position: Vector
    steps: ArrayLike
    pruning_threshold = 0.0

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0) & ~search.is_warm_up
        return (now.attempts == 0) & has_time & search.sending.all()

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        return Attempt(now.lead.started(self.position), self.steps), memory


def _for_users(network: Network, of_flows: Bool[Array, " flow"]) -> Bool[Array, " user"]:
    return jnp.repeat(of_flows, np.array([flow.users for flow in network.flows]))


@dataclass(frozen=True, eq=False)
class ContinuationStarts(Stage):
    """Starts with all streams on, each for a `Continuation`. Every second one is fair.

    Where the IRS cannot null, the beams may still have to align first. With a strong IRS, starts go
    on while they gain. With a weak one, a few short ones do.
    """

    continuation: Continuation
    phases: StartPhases
    starts: ArrayLike
    steps: ArrayLike

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        own, most = self.continuation, jnp.where(search.is_warm_up, 1, 3 * self.starts)
        has_time = own.fits(self.steps, now.allowance) & jnp.greater(self.steps, 0)
        rates, weights = now.lead.ascent.details.rates, own.coordinates.goal.weights
        has_silent = jnp.any((rates < _SILENT * rates.max()) & (weights > 0))
        few = (1 + has_silent) * (jnp.int32(self.starts + 3) // 4)
        may_align = jnp.where(own.is_short, now.attempts < few, now.misses < self.starts)
        is_wanted = own.may_null | (may_align & (own.inr.max() > 1))
        return search.sending.all() & has_time & is_wanted & (now.attempts < most)

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        variant, inrs = now.attempts, jnp.array(_FIRST_INRS_DB)
        theta = self.phases.turned(self.phases.aligned, variant + search.shift)
        amplitudes = jnp.ones(len(search.sending))
        position, _ = self.continuation.coordinates.start(theta, amplitudes, variant, jnp.int32(0))
        weakening = Weakening(inrs[(variant + 1) // 2 % len(inrs)], variant % 2 == 1)
        return Attempt(now.lead.started(position), self.steps, weakening=weakening), memory


class _Activity(NamedTuple):
    rates: Rates  # weighted
    is_on: Chosen
    is_silent: Chosen  # and could be on


@dataclass(frozen=True, eq=False)
class _AmongStreams(Stage):
    """A local search on which streams are on. In a band, each subcarrier makes its own choice."""

    coordinates: Dual
    patience: ArrayLike
    steps: ArrayLike
    may_null: ArrayLike  # a revived stream then gets a `Continuation`
    pruning_threshold = 0.96  # it allows for the gain of another choice of streams
    _axes: ClassVar[int]  # of what has had its turn

    def _has_untried(self, streams: _Activity, tried: Array) -> Bool[Array, ""]:
        raise NotImplementedError

    def _choice(
        self, streams: _Activity, tried: Array, attempts: Array
    ) -> tuple[Chosen, Chosen, Array]:
        """The streams to keep and those to revive, and what has then had its turn."""
        raise NotImplementedError

    def memory(self, lead: Candidate) -> Any:
        shape = self._by_stream(lead.ascent.details.rates).shape * self._axes
        return self.coordinates.on_each(lambda _: jnp.zeros(shape, bool))

    def is_unfinished(self, search: Search, now: Progress, tried: Array) -> Bool[Array, ""]:
        def at_one(_: Dual, own: list[Streams], rates: Array, tried: Array) -> Bool[Array, ""]:
            return self._has_untried(self._streams(search, own, rates), tried)

        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0) & ~search.is_warm_up
        may_go_on = has_time & (now.misses < self.patience) & (now.attempts < 2 * self.patience)
        return may_go_on & jnp.any(self.coordinates.on_each(at_one, *self._of(now.lead), tried))

    def propose(self, search: Search, now: Progress, tried: Array) -> tuple[Attempt, Array]:
        def at_one(
            _: Dual, own: list[Streams], rates: Array, tried: Array
        ) -> tuple[list[Streams], Chosen, Array]:
            streams = self._streams(search, own, rates)
            kept, revived, tried = self._choice(streams, tried, now.attempts)
            return _switched(self.coordinates, own, kept, revived), revived, tried

        coordinates, lead = self.coordinates, now.lead
        own, revived, tried = coordinates.on_each(at_one, *self._of(lead), tried)
        position = coordinates.vector_of(coordinates.parts_at(lead.position) | {BEAMS: own})
        needs_null = revived.any() & search.sending.all() & self.may_null
        weakening = Weakening(jnp.where(needs_null, _REVIVING_INR_DB, jnp.inf))
        return Attempt(lead.moved(position, lead.held), self.steps, weakening=weakening), tried

    def _of(self, lead: Candidate) -> tuple[list[Streams], Array]:
        """The precoders' coordinates, and the users' weighted rates."""
        details, weights = lead.ascent.details, self.coordinates.goal.weights
        rates = details.rates if details.band is None else weights[None] * details.band.rates
        if details.decoded:  # a share of a common stream does not show that a stream is on
            rates = jnp.broadcast_to(weights, rates.shape) * details.decoded.private_rates
        return self.coordinates.parts_at(lead.position)[BEAMS], rates

    def _by_stream(self, of_users: Array) -> Array:
        counts = for_users(self.coordinates.network.flows, "streams")
        return of_users[np.repeat(np.arange(len(counts)), counts)]

    def _streams(self, search: Search, own: list[Streams], user_rates: Array) -> _Activity:
        network, weights = self.coordinates.network, self.coordinates.goal.weights
        pairs = zip(self.coordinates.shares_of(own), network.flows, strict=True)
        by_user = [shares.reshape(-1, flow.streams) for shares, flow in pairs]
        # A user's rate is split over its streams as their powers are.
        split = jnp.concatenate([(x / x.sum(1, keepdims=True)).ravel() for x in by_user])
        rates = split * self._by_stream(user_rates)
        wanted = (weights > 0) & _for_users(network, search.sending)
        is_on = rates > _SILENT * rates.max()
        return _Activity(rates, is_on, ~is_on & self._by_stream(wanted))


def _of_flows(network: Network, *chosen: Chosen) -> list[tuple[Bool[Array, " _stream"], ...]]:
    """For each flow, its part of each of these."""
    ends = np.cumsum([flow.users * flow.streams for flow in network.flows])[:-1]
    return list(zip(*(jnp.split(x, ends) for x in chosen), strict=True))


def _switched(dual: Dual, own: list[Streams], kept: Chosen, revived: Chosen) -> list[Streams]:
    """The revived streams get an equal share of their node's power, and the rest none."""
    shares = dual.shares_of(own)
    new = [
        jnp.where(is_new.reshape(x.shape), 1 / x.shape[1], x * stays.reshape(x.shape))
        for x, (stays, is_new) in zip(shares, _of_flows(dual.network, kept, revived), strict=True)
    ]
    return dual.with_first_duals(dual.with_shares(own, new))


class Swaps(_AmongStreams):
    """Drop and add: one stream is silenced, the weakest first, and all silent ones are revived."""

    _axes = 1

    def _has_untried(self, streams: _Activity, tried: Chosen) -> Bool[Array, ""]:
        return ~tried.all()

    def _choice(
        self, streams: _Activity, tried: Chosen, attempts: Array
    ) -> tuple[Chosen, Chosen, Array]:
        rates, is_on, is_silent = streams
        candidates = is_on & ~tried
        weakest = jnp.arange(len(rates)) == jnp.argmin(jnp.where(candidates, rates, jnp.inf))
        only_revives = (attempts == 0) & is_silent.any()
        silenced = weakest & ~only_revives
        tried = jnp.where((candidates & ~silenced).any(), tried | silenced, True)
        return is_on & ~silenced, is_silent, tried


class Exchanges(_AmongStreams):
    """One silent stream takes the place of one that is on: a high weight for a low rate first.

    Where an antenna is to spare, it may also take nobody's place. The first attempt keeps the
    streams that are on, since those that are nearly silent can stall an ascent.
    """

    _axes = 2

    def _possible(self, streams: _Activity) -> Pairs:
        network, may_join = self.coordinates.network, []
        each = _of_flows(network, streams.is_on, streams.is_silent)
        for n, (is_on, is_silent) in enumerate(each):
            spare = network.antennas(n)[1] - is_on.sum()
            # If all silent streams fit, `Swaps` has tried them together.
            may_join.append(is_silent & (spare > 0) & (spare < is_silent.sum()))
        joins = np.eye(len(streams.rates), dtype=bool) & jnp.concatenate(may_join)[None]
        return jnp.outer(streams.is_silent, streams.is_on) | joins

    def _has_untried(self, streams: _Activity, tried: Pairs) -> Bool[Array, ""]:
        return (self._possible(streams) & ~tried).any()

    def _choice(
        self, streams: _Activity, tried: Pairs, attempts: Array
    ) -> tuple[Chosen, Chosen, Array]:
        rates, is_on, _ = streams
        weights = self._by_stream(self.coordinates.goal.weights)
        # Joining ranks just before taking the place of the best stream.
        loss = jnp.where(is_on, rates / rates.max(), 1 - _SILENT)
        promise = (weights / weights.max())[:, None] - loss[None]
        is_open = self._possible(streams) & ~tried & (attempts > 0)
        best = jnp.argmax(jnp.where(is_open, promise, -jnp.inf))
        pair = (jnp.arange(promise.size) == best).reshape(promise.shape) & is_open
        return is_on & ~pair.any(axis=0), pair.any(axis=1), tried | pair


@dataclass(frozen=True, eq=False)
class TopUp(Stage):
    """Stations that send jointly try to fill their limits. Earlier, that would blur the nulls."""

    coordinates: Coordinates
    steps: ArrayLike

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        return (now.attempts == 0) & (now.allowance >= self.steps) & jnp.greater(self.steps, 0)

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        parts = self.coordinates.parts_at(now.lead.position)
        own = [
            x._replace(of_stations=x.of_stations and x.of_stations.topped_up())
            for x in parts[BEAMS]
        ]
        position = self.coordinates.vector_of(parts | {BEAMS: own})
        return Attempt(now.lead.moved(position, now.lead.held), self.steps), memory
