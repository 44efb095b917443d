"""Coordinates in which the precoders' nulls follow θ.

Each stream has a unit beam `a` at its receiver, a dual power q and a power of its own. Its precoder
points along the MMSE filter of the reciprocal network, in which the receivers send `√q a`:

    p ∝ (Σ_r E[H_rtᴴ Y_r H_rt] + λ_t I)⁻¹ H̄ᴴ a,    Y_r = Σ q a aᴴ over r's streams

By uplink-downlink duality, every stationary point of the bound has this form. A worst case, a
quantile or a goal that reads the covariances may want power elsewhere. There each direction also
gets a free offset.

Stations each have their own λ: see `station_limits.py`. For listeners and extra streams, see
`listening.py`, and for successive decoding `successive.py`. In a band,
each subcarrier has all of these.
"""

import math
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import band_mean, mean_over_band, over_band
from irsfd_jax.core.covariance import Arrival, Covariance
from irsfd_jax.core.flows import Beams, by_flow, first_streams, for_users, places
from irsfd_jax.core.folding import arrivals, folded
from irsfd_jax.core.goal import ForEachUser, Goal, Outcome, ratio, with_design
from irsfd_jax.core.linalg import abs2, of_length_one
from irsfd_jax.core.listeners import received_powers
from irsfd_jax.core.mmse import listen, mmse_filter
from irsfd_jax.core.network import Network
from irsfd_jax.core.propagation import leaving_irs
from irsfd_jax.core.stations import Rows
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated.coordinates import TIME, Amplitudes, Coordinates, Evaluated, Held
from irsfd_jax.solvers.accelerated.lagrangian import Lagrangian
from irsfd_jax.solvers.accelerated.listening import (
    Avoided,
    Extras,
    ListenerDuals,
    with_offsets,
    without_eavesdroppers,
)
from irsfd_jax.solvers.accelerated.packing import BEAMS, Parts, Vector
from irsfd_jax.solvers.accelerated.station_limits import OfStations, StationLimits, station_gains
from irsfd_jax.solvers.eigenbasis import Rotations, diagonalise
from irsfd_jax.solvers.start import (
    PERTURBATION,
    generic_beams,
    generic_turns,
    own_channels,
    receive_modes,
)

Shares = Float[Array, "_node _stream"]  # of a node's power limit

_MOST_SHARE = 0.98  # at full power, the power would have no gradient
_LEAST_SHARE = 1e-30  # of a silent stream, whose logarithm must be finite
_LEAST_DUAL = 1e-9  # an amplitude, so that a silent stream's filter keeps a direction
_DRIFT_COST = 3e-5  # of the scale of the objective, for the square of a logarithm
_SPREAD = 0.3  # of the logarithms of the starts' powers: enough to favour other users each time
_LEAST_LOG_SINR = 2.0  # of a first dual one
_COST_OF_A_RATE, _LEAST_COST = 4, 3e-3  # times its share of the power, with nulls; and at least
_COARSER = 5  # times the tolerance, where the value is a power: a rate is about its logarithm
_SHARPNESS = 64  # of the smooth minimum of a back-off and 1, which it then misses by 1 %


class Streams(NamedTuple):
    """One flow's coordinates. The first three are logarithms of amplitudes."""

    levels: Float[Array, " stream"]
    duals: Float[Array, " stream"]
    multipliers: Float[Array, " node"]
    beams: Float[Array, "stream 2 antenna"]
    offsets: Float[Array, "stream 2 _tx"] | None
    of_stations: OfStations | None
    extras: Extras | None = None  # of its transmitter
    listeners: ListenerDuals | None = None  # of its slot, if it is the first flow there
    of_decoding: Any = None


class Dual(Coordinates):
    _START_AMPLITUDES: ClassVar = [(1, 1), (0.1, 1), (1, 0.1), (1, 1), (0.01, 1), (1, 0.01)]
    _avoided: Avoided | None = None
    _first_duals: ForEachUser | None = None  # logarithms of amplitudes, where they are not 0

    def __init__(
        self, given: Network, goal: Goal, lagrangian: Lagrangian | None, theta: Phases
    ) -> None:
        network, rotations = (given, ()) if goal.reads_design else over_band(diagonalise, given)
        self.rotations: Rotations = rotations
        self.network, self.goal, self._first_theta = network, goal, theta
        self._reciprocal = over_band(Network.reciprocal, network)
        self._stations = [_station_limits(network, n, theta) for n in range(len(network.flows))]
        self._listens = bool(lagrangian and (network.listeners or network.extras))
        if lagrangian:
            self._first_gains = mean_over_band(lambda x: stream_gains(x, theta), network)
            if network.listeners:
                self._listen_at(theta)
            self._aim_at(lagrangian)
        any_beams = generic_beams(self._reciprocal)
        own = self.on_each(lambda x: x._any_streams(any_beams))
        super().__init__(network, goal, lagrangian, self._parts(own, theta))

    def _any_streams(self, beams: Beams) -> list[Streams]:
        return self._streams(beams, jnp.ones(len(beams)), jnp.int32(0))

    def aiming_at(self, lagrangian: Lagrangian) -> "Dual":
        """A position means the same design to both."""
        other = copy(self)
        other._aim_at(lagrangian)
        return other

    def _listen_at(self, theta: Phases) -> None:
        """What each listener gets for a unit of power in any direction, but for those in a null."""
        network = self.network
        whole = mean_over_band(lambda x: received_powers(x, generic_beams(x), theta), network)
        self._overheard = ratio(whole, jnp.concatenate(network.limits).sum())
        loudest = self._rough_outcome(jnp.log(self._first_gains * self._most_powers))
        self._avoided = Avoided.of(self.goal, loudest, network.noise[network.listeners[0]])
        self._overheard *= self._avoided.by_extras == 0

    def _aim_at(self, lagrangian: Lagrangian) -> None:
        log_sinrs = lagrangian.first_log_sinrs(self._rough_outcome, self.network.time_shares)
        self.lagrangian, self.first_powers = lagrangian, self._powers_for(log_sinrs)
        self.first_outcome = self._rough_outcome(log_sinrs)
        if not self._listens:
            return
        reached = jnp.log(self.first_powers * self._first_gains + _LEAST_SHARE)
        needed, is_valued = (
            lagrangian.needed_log_sinrs(),
            lagrangian.values_rates(self.first_outcome),
        )
        # An ascent deepens a null easily, but hardly opens one that is too deep.
        shallow = jnp.minimum(jnp.maximum(needed, _LEAST_LOG_SINR) - reached, 0) / 2
        self._first_duals = shallow if lagrangian.constraints else jnp.where(is_valued, 0, shallow)
        # A minimum rate that takes little of the power has a small multiplier. Its penalty must be
        # as small, or it would be a wall along which the ascent can only creep.
        cost = jnp.clip(_COST_OF_A_RATE * jnp.exp(needed - reached), _LEAST_COST, 1)
        self.lagrangian = replace(lagrangian, softness=jnp.where(is_valued, 1, jnp.sqrt(cost)))
        self.coarseness = jnp.where(is_valued.any(), 1, _COARSER)

    def _powers_for(self, log_sinrs: ForEachUser) -> ForEachUser:
        return self._within_limits(jnp.exp(log_sinrs - jnp.log(self._first_gains)))

    def _rough_outcome(self, log_sinrs: ForEachUser) -> Outcome:
        """If users did not interfere, and sent alike in all directions."""
        network, powers = self.network, self._powers_for(log_sinrs)
        streams, slots = for_users(network.flows, "streams"), network.slots
        rates = streams * jnp.log1p(powers * self._first_gains) / math.log(2)
        outcome = Outcome(rates, powers, jnp.zeros(()) if network.surface.amplifiers else None)
        if slots and (shares := network.time_shares) is not None:
            powers, shares = powers * slots.is_served, shares * slots.is_served
            outcome = outcome._replace(rates=shares * rates, powers=shares * powers)
        if network.extras:
            outcome = outcome._replace(extra_power=jnp.zeros(()))
        if network.listeners:
            received = self._overheard * outcome.sent_power
            leaks = jnp.zeros((len(rates), len(received))) if self.goal.reads_leaks else None
            outcome = outcome._replace(received=received, leaks=leaks)
        if not self.goal.reads_design:
            return outcome
        sizes = (network.link(n, n).estimate.shape[-1] for n in range(len(network.flows)))
        pairs = zip(by_flow(network.flows, powers), sizes, strict=True)
        beams = tuple(jnp.sqrt(own / n)[:, None, None] * jnp.eye(n)[None] + 0j for own, n in pairs)
        return with_design(outcome, network, beams, self._first_theta)

    @property
    def _user_limits(self) -> list[Float[Array, "_node _user"]]:
        """The power of a user whose share is 1."""
        pairs = zip(self.network.limits, self._stations, strict=True)
        return [x[:, None] / own.user_costs[None] if own else x[:, None] for x, own in pairs]

    @property
    def _most_powers(self) -> ForEachUser:
        pairs = zip(self.network.limits, self.network.flows, strict=True)
        return jnp.concatenate([jnp.broadcast_to(x, flow.users) for x, flow in pairs])

    def _user_shares(self, powers: ForEachUser) -> list[Shares]:
        pairs = zip(by_flow(self.network.flows, powers), self._user_limits, strict=True)
        return [own.reshape(len(limit), -1) / limit for own, limit in pairs]

    def _within_limits(self, powers: ForEachUser) -> ForEachUser:
        each = []
        for shares, limit in zip(self._user_shares(powers), self._user_limits, strict=True):
            shares = jnp.clip(shares, _LEAST_SHARE, 1)
            shares /= jnp.maximum(shares.sum(axis=1, keepdims=True), 1)
            each.append((shares * limit).ravel())
        return jnp.concatenate(each)

    def start(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array, steps: Array
    ) -> tuple[Vector, Int[Array, ""]]:
        own = self.on_each(lambda x: x._first_streams(theta, amplitudes, variant))
        return self.vector_of(self._parts(own, theta)), jnp.int32(0)

    def restarted(
        self, position: Vector, held: Held | None, amplitudes: Amplitudes, variant: Array
    ) -> Vector:
        """A start's precoders, at this position's θ."""
        parts = self.parts_at(position)
        theta = self.shaped_at(parts, held)
        own = self.on_each(lambda x: x._first_streams(theta, amplitudes, variant))
        return self.vector_of(parts | {BEAMS: own})

    def _first_streams(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array
    ) -> list[Streams]:
        """Each receiver listens along its strongest eigenmodes, at about the first powers.

        Those are equal for the sum rate, and at the limits.
        """
        beams = receive_modes(self.network, theta, variant)
        return self._streams(beams, amplitudes, variant)

    def _streams(self, beams: Beams, amplitudes: Amplitudes, variant: Array) -> list[Streams]:
        flows, slots, each = self.network.flows, self.network.slots, []
        for n, (rows, power) in enumerate(zip(beams, self.network.limits, strict=True)):
            rows = rows.reshape(-1, rows.shape[-1])
            # Equal users would share for ever, where one should get all.
            spread = jnp.where(variant == 0, PERTURBATION, _SPREAD)
            shares = jnp.exp(spread * generic_turns((len(rows),), 9, variant + 1).real)
            shares = shares.reshape(len(power), -1) * len(power) / shares.sum()
            unit, multipliers = math.sqrt(len(rows)), jnp.zeros_like(power)
            if self.first_powers is not None:
                first = self._user_shares(self.first_powers)[n]
                shares *= jnp.repeat(first, flows[n].streams, axis=1) * first.shape[1]
                # The nulls are those of a node whose limit is this power.
                multipliers = -jnp.log(first.sum(axis=1)) / (2 * unit)
            if slots:
                is_served = by_flow(flows, slots.is_served)[n]
                shares *= jnp.repeat(is_served, flows[n].streams).reshape(shares.shape)
            duals = jnp.repeat(multipliers, shares.shape[1])
            if self._first_duals is not None:
                duals += jnp.repeat(by_flow(flows, self._first_duals)[n], flows[n].streams) / unit
            pairs = jnp.stack([rows.real, rows.imag], axis=1) / unit
            levels = _levels(amplitudes[n] ** 2 * shares, own := self._stations[n])
            each.append(Streams(levels, duals, multipliers, pairs, None, own and own.first()))
            if self._listens:
                each[-1] = self._with_listeners(n, each[-1], shares.sum(), variant)
        has_offsets = self.goal.reads_design or self.network.radii or self._listens
        return self._with_offsets(each) if has_offsets else each

    def _with_listeners(self, n: int, own: Streams, share: Array, variant: Array) -> Streams:
        network, flow = self.network, self.network.flows[n]
        for extra in filter(flow.shares_sender, network.extras):
            antennas = network.link(n, n).estimate.shape[-1]
            own = own._replace(extras=Extras.first(extra.streams, antennas, share, variant))
        if network.listeners and places(network.flows)[n] == 0:
            duals = self._reciprocal.extras[flow.slot]
            own = own._replace(listeners=ListenerDuals.first(duals.users, duals.streams, variant))
        return own

    def _with_offsets(self, flows: list[Streams]) -> list[Streams]:
        def of(n: int, own: Streams) -> Streams:
            shape = *own.beams.shape[:-1], self.network.link(n, n).estimate.shape[-1]
            return own._replace(offsets=jnp.zeros(shape)) if own.offsets is None else own

        return [of(*each) for each in enumerate(flows)]

    def freed(self, position: Vector) -> tuple[Coordinates, Float[Array, " longer"]]:
        parts, other = self.parts_at(position), copy(self)
        parts[BEAMS] = self._with_offsets(parts[BEAMS])
        Coordinates.__init__(other, self.network, self.goal, self.lagrangian, parts)
        return other, other.position

    def _parts(self, flows: list[Streams], theta: Phases) -> Parts:
        surface, slots = self.network.surface, self.network.slots
        parts: Parts = {BEAMS: flows, "surface": surface.coordinates(theta)}
        if surface.amplifiers:
            parts["load"] = jnp.zeros(1 + len(surface.amplifiers.power))
        if slots and slots.pooled > 1 and self.goal.terms:
            parts[TIME] = jnp.ones_like(slots.shares).reshape(-1, slots.pooled)
        return parts

    def mixed(
        self,
        position: Vector,
        takes_first: Bool[Array, " subcarrier"],
        first: Vector,
        second: Vector,
    ) -> Vector:
        """At this position's θ, each subcarrier with the precoders that it has in one of two."""

        def at_one(_: Coordinates, is_first: Array, *both: list[Streams]) -> list[Streams]:
            pairs = ((own, self.shares_of(own)) for own in both)
            return self.with_shares(*jax.tree.map(lambda x, y: jnp.where(is_first, x, y), *pairs))

        own = self.on_each(at_one, takes_first, *(self.parts_at(x)[BEAMS] for x in (first, second)))
        return self.vector_of(self.parts_at(position) | {BEAMS: own})

    def shares_of(self, flows: list[Streams]) -> list[Shares]:
        return [x**2 for x in map(_amplitudes, flows, self._stations)]

    def with_shares(self, flows: list[Streams], shares: list[Shares]) -> list[Streams]:
        each = zip(flows, map(_levels, shares, self._stations), strict=True)
        return [own._replace(levels=levels) for own, levels in each]

    def with_first_duals(self, flows: list[Streams]) -> list[Streams]:
        """Those that suited other streams can leave a new one with no null.

        Other goals than the sum rate keep theirs, which hold the users' weights.
        """
        if self.first_powers is not None:
            return flows
        return [x._replace(duals=0 * x.duals, multipliers=0 * x.multipliers) for x in flows]

    def drift(self, parts: Parts) -> Float[Array, ""]:
        """A dual power of no use early on would else stay at 0 when its multiplier has risen."""
        each = [_unit(x) * jnp.concatenate([x.duals, x.multipliers]) for x in parts[BEAMS]]
        of_stations = (x.of_stations.multipliers for x in parts[BEAMS] if x.of_stations)
        each += [math.sqrt(len(x)) * x for x in of_stations]
        return _DRIFT_COST * jnp.stack([jnp.sum((x - x.mean()) ** 2) for x in each]).sum()

    def outcome_of(self, parts: Parts, shaped: Phases) -> Evaluated:
        network = folded(self.network, shaped)
        if network.mean is None and network.to_irs:
            return Coordinates.outcome_of(self._at(shaped), parts, shaped)
        beams = self._precoders(network.reciprocal(), parts[BEAMS], shaped)
        return self._outcome(network, parts, beams, shaped)

    def _at(self, theta: Phases) -> "Dual":
        """With paths between elements, both of its networks then share one inverse."""
        if not self.network.surface.coupling:
            return self
        surface = self.network.at(theta).surface
        return self._with(
            network=replace(self.network, surface=surface),
            _reciprocal=replace(self._reciprocal, surface=surface.reciprocal()),
        )

    def design_of(self, parts: Parts, shaped: Phases) -> tuple[Beams, Phases]:
        network, flows = self.network, parts[BEAMS]
        reciprocal = replace(self._reciprocal, radios=network.radios.reciprocal())
        if not (surface := network.surface).amplifiers:
            return self._precoders(reciprocal, flows, shaped), shaped
        # The gain and the precoders depend on each other. So the gain comes from a guess of the
        # load, and what the precoders then exceed is taken from their power, which keeps the nulls.
        guess, multipliers = jnp.exp(parts["load"][0]), jnp.exp(2 * parts["load"][1:])
        pairs = zip(generic_beams(network), map(_over_equal, flows, self._stations), strict=True)
        lit = tuple(guess * rows * x.reshape(*rows.shape[:2], 1) for rows, x in pairs)
        theta = surface.driven(parts["surface"], shaped, leaving_irs(network, lit))
        assert theta is not None
        reciprocal = replace(reciprocal, surface=surface.reciprocal(multipliers))
        beams = self._precoders(reciprocal, flows, theta)
        excess = -_SHARPNESS * jnp.log(surface.back_off(theta, leaving_irs(network, beams)))
        factors = jnp.exp(-jnp.logaddexp(0, excess) / _SHARPNESS)  # under both the back-off and 1
        return tuple(
            factors[x.slot] * rows for x, rows in zip(network.senders_of(beams), beams, strict=True)
        ), theta

    def _precoders(self, reciprocal: Network, flows: list[Streams], theta: Phases) -> Beams:
        streams = [flow.streams for flow in reciprocal.flows]
        duals = starmap(self._dual_streams, enumerate(flows))
        sent = tuple(map(_dual_beams, duals, self._stations, self.network.noises, streams))
        if self._avoided:
            sent += tuple(x.listeners.beams(self._avoided) for x in flows if x.listeners)
        arriving, firsts = (
            reciprocal.digitised(sent, arrivals(reciprocal, sent, theta)),
            first_streams(sent),
        )
        beams, extras = [], []
        for n, (own, limits) in enumerate(zip(flows, self._stations, strict=True)):
            power = self.network.limits[n]
            arrival = _with_multipliers(
                self._to_avoid(n, own, arriving[n], sent), own, limits, power
            )
            along = _directions(reciprocal, n, arrival, firsts[n], own, limits, self._listens)
            beams.append(self._messages(n, own, along))
            if own.extras:
                if self._avoided:
                    at = len(flows) + reciprocal.flows[n].slot
                    arrival = without_eavesdroppers(
                        arrival, firsts[at], sent[at].shape[1], self._avoided
                    )
                along = with_offsets(arrival, 0, irs_rows.to_complex(own.extras.offsets)[None])[1]
                stations = limits and limits.stations
                beams[n], rows = own.extras.beside(beams[n], along, power, stations)
                extras.append(rows)
        users = [flow.users for flow in reciprocal.flows]
        commons = [beams[n][users[n] :] for n in self.network.splittings]
        return (
            *(rows[:count] for rows, count in zip(beams, users, strict=True)),
            *commons,
            *extras,
        )

    def _dual_streams(self, n: int, own: Streams) -> Streams:
        """The coordinates from which the dual powers of flow n follow."""
        return own

    def _to_avoid(self, n: int, own: Streams, arrival: Arrival, sent: Beams) -> Arrival:
        """Of the dual streams that were `sent`, what counts for the precoders of flow n."""
        return arrival

    def _messages(self, n: int, own: Streams, along: Rows) -> Rows:
        """The precoders of flow n, and then any common ones, from the linear directions."""
        return _with_powers(along, own, self._stations[n], self.network.limits[n])


def _with_multipliers(
    arrival: Arrival, own: Streams, limits: StationLimits | None, power: Float[Array, " node"]
) -> Arrival:
    """λ is the noise of the reciprocal network."""
    count, antennas = _raw_amplitudes(own).shape[1], arrival.signals.shape[-1]
    noise = Covariance.scaled(count * jnp.exp(2 * _unit(own) * own.multipliers) / power)
    if limits and own.of_stations:
        noise = Covariance(noise.diagonal * limits.multipliers(own.of_stations, antennas))
    return Arrival(arrival.signals, arrival.scattered + noise)


def _directions(
    reciprocal: Network,
    n: int,
    arrival: Arrival,
    first: int,
    own: Streams,
    limits: StationLimits | None,
    keeps_nulls: bool,
) -> Rows:
    """Of flow n, whose streams start at `first`. `keeps_nulls` is about its offsets."""
    streams, among_cells = reciprocal.flows[n].streams, partial(reciprocal.among_cells, n, first)
    (nodes, count), antennas = _raw_amplitudes(own).shape, arrival.signals.shape[-1]
    offsets = None if own.offsets is None else _unit(own) * irs_rows.to_complex(own.offsets)
    inner = offsets if keeps_nulls else None
    if limits and limits.stations.serving is not None:
        arrival = among_cells(limits.stations.in_clusters(arrival))
        along = limits.stations.from_clusters(
            _filters(arrival, first, count // streams, streams, inner)
        )
    else:
        along = _filters(among_cells(arrival), first, nodes, count, inner)
    along = along.reshape(-1, streams, antennas)
    if offsets is None or keeps_nulls or antennas == 1:
        return along
    offsets = offsets.reshape(along.shape)
    return of_length_one(along + (limits.stations.served(offsets) if limits else offsets))


def _filters(
    arrival: Arrival, first: int, nodes: int, own: int, offsets: Complex[Array, "all _tx"] | None
) -> Complex[Array, "node stream antenna"]:
    if (antennas := arrival.signals.shape[-1]) == 1:
        return jnp.ones((nodes, own, 1), complex)
    heard = listen(arrival, first, nodes, own)
    if offsets is None:
        return of_length_one(mmse_filter(heard.signals, heard.scattered, own))
    filters, moves = with_offsets(heard, own, offsets[:, :antennas].reshape(nodes, own, antennas))
    return of_length_one(of_length_one(filters) + moves)


def _with_powers(
    along: Rows, own: Streams, limits: StationLimits | None, power: Float[Array, " node"]
) -> Rows:
    shape = -1, along.shape[1], 1
    if limits and own.of_stations:
        rows = _raw_amplitudes(own).reshape(shape) * along
        return jnp.sqrt(power[0]) * limits.within_limits(own.of_stations, rows)
    return (_amplitudes(own, None) * jnp.sqrt(power)[:, None]).reshape(shape) * along


def _station_limits(network: Network, n: int, theta: Phases) -> StationLimits | None:
    if not (stations := network.stations.get(n)) or stations.shares is None:
        return None
    gains = mean_over_band(lambda x: station_gains(stations, own_channels(x, n, theta)), network)
    return StationLimits.of(stations, gains, network.flows[n].streams)


def stream_gains(network: Network, theta: Phases) -> ForEachUser:
    """Each stream's SNR for a unit of its user's power, if all modes were equal."""
    each = []
    for n, (flow, noise) in enumerate(zip(network.flows, network.noises, strict=True)):
        channels = own_channels(network, n, theta) * lax.rsqrt(noise)[:, None, None]
        each.append(abs2(channels).sum(axis=(1, 2)) / (flow.streams * min(channels.shape[1:])))
    return jnp.concatenate(each)


def _unit(own: Streams) -> float:
    """A unit step changes each stream by about as much, however many there are."""
    return math.sqrt(len(own.levels))


def _raw_amplitudes(own: Streams) -> Shares:
    return jnp.exp(_unit(own) * own.levels).reshape(len(own.multipliers), -1)


def _loads(shares: Shares, limits: StationLimits | None) -> Float[Array, "_node _stream"]:
    """Of each stream's node. With stations, it is a guess that knows no directions."""
    each = jnp.sum(limits.coupling * shares, axis=1)[None] if limits else shares.sum(1)[:, None]
    loads: Array = band_mean(each)
    return loads


def _amplitudes(own: Streams, limits: StationLimits | None) -> Shares:
    """`2 e / (1 + ‖e‖²)`: full power at ‖e‖ = 1, and logarithmic far below it."""
    e = _raw_amplitudes(own)
    return 2 * e / (1 + _loads(e**2, limits))


def _over_equal(own: Streams, limits: StationLimits | None) -> Float[Array, " stream"]:
    """Each amplitude, over that of an equal share."""
    amplitudes = _amplitudes(own, limits)
    return amplitudes.reshape(-1) * math.sqrt(amplitudes.shape[1])


def _levels(shares: Shares, limits: StationLimits | None) -> Float[Array, " stream"]:
    """The inverse of `_amplitudes`. Shares that add up to more than the limit are scaled down."""
    excess = jnp.maximum((loads := _loads(shares, limits)) / _MOST_SHARE, 1)
    e = jnp.sqrt(jnp.maximum(shares / excess, _LEAST_SHARE)) / (1 + jnp.sqrt(1 - loads / excess))
    return jnp.log(e).reshape(-1) / math.sqrt(shares.size)


def _dual_beams(
    own: Streams, limits: StationLimits | None, noise: Float[Array, " _node"], streams: int
) -> Complex[Array, "user stream antenna"]:
    """`√q a`. q is in proportion to the stream's power, so that a silent stream needs no null."""
    root = _over_equal(own, limits) + _LEAST_DUAL
    root *= jnp.exp(_unit(own) * own.duals) * lax.rsqrt(jnp.sum(own.beams**2, axis=(1, 2)))
    rows = lax.complex(own.beams[:, 0], own.beams[:, 1]) * root[:, None]
    return rows.reshape(-1, streams, rows.shape[-1]) * lax.rsqrt(noise)[:, None, None]
