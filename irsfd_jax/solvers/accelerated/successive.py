"""The dual coordinates of successive decoding.

With SIC, a user's precoder needs no null for the users who cancel it. A message that several
receivers decode is sent along a mixture of their linear precoders. For users of one antenna, every
stationary point has that form. With more antennas than streams, it also gets a free offset.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import band_mean
from irsfd_jax.core.covariance import Arrival
from irsfd_jax.core.decoding import Decoding, Noma, Ordered, RateSplitting, Sic
from irsfd_jax.core.flows import Beams, by_flow, first_streams
from irsfd_jax.core.goal import ForEachUser, ratio
from irsfd_jax.core.linalg import abs2, of_length_one, product
from irsfd_jax.core.network import Network
from irsfd_jax.core.rates import OfDecodings
from irsfd_jax.core.stations import Rows
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated.coordinates import Amplitudes, Decoded, Details, Held
from irsfd_jax.solvers.accelerated.dual import Dual, Shares, Streams, stream_gains
from irsfd_jax.solvers.accelerated.packing import BEAMS, Parts, Vector
from irsfd_jax.solvers.accelerated.ties import Tied, Ties
from irsfd_jax.solvers.start import PERTURBATION, generic, generic_turns

Messages = Complex[Array, "message stream antenna"]

_FIRST_COMMON = (1.0, 10.0, 0.2, 50.0)  # its power over that of the users' streams, at each start
_LEAST_ROOT = 0.03  # of a share, over the largest: at 0 it would have no gradient
_SHUFFLE = 0.5  # of the logarithms of the users' SNRs, so that starts have different orders
_TIE_BREAK = 1e-4  # among equal weights, the strongest user is decoded first


class Mixture(NamedTuple):
    """The directions of some messages, from those of the flow's linear precoders."""

    weights: Float[Array, "row 2 stream"]
    offsets: Float[Array, "row 2 antenna"] | None

    def of(self, along: Rows, reaches: Float[Array, "message user"]) -> Messages:
        streams, weights = along.shape[1], irs_rows.to_complex(self.weights)
        weights *= reaches.repeat(streams, 0).repeat(streams, 1)
        rows = product(weights, along.reshape(-1, along.shape[-1]))
        rows = rows if self.offsets is None else rows + irs_rows.to_complex(self.offsets)
        return rows.reshape(-1, *along.shape[1:])


class OfDecoding(NamedTuple):
    """What one flow's coordinates gain. In a band, places and shares are means over it."""

    places: Float[Array, "1 user"] | None = None  # they have no gradient
    roots: Float[Array, "1 user"] | None = None  # of the shares, in proportion
    levels: Float[Array, " cell"] | None = None  # logarithms of the common streams' amplitudes
    mixture: Mixture | None = None
    ties: Ties | None = None

    def decoding(self, given: Decoding) -> Decoding:
        if isinstance(given, Ordered):
            assert self.places is not None
            return replace(given, places=band_mean(lax.stop_gradient(self.places[0])))
        assert self.roots is not None
        squares = band_mean(self.roots[0] ** 2)[:, None] * given.cells
        totals = jnp.where(given.cells.any(axis=0), squares.sum(axis=0), 1)
        return replace(given, shares=jnp.sum(squares / totals[None], axis=1))


class Successive(Dual):
    def _first_streams(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array
    ) -> list[Streams]:
        linear = super()._first_streams(theta, amplitudes, variant)
        return self.with_decodings(linear, theta, variant)

    def _any_streams(self, beams: Beams) -> list[Streams]:
        return self.with_decodings(super()._any_streams(beams), self._first_theta, jnp.int32(0))

    def with_decodings(self, flows: list[Streams], theta: Phases, variant: Array) -> list[Streams]:
        """A start for those flows that have the coordinates of a linear one. At one subcarrier."""
        network, shares, flows = self.network, self.shares_of(flows), list(flows)
        powers = self._most_powers if self.first_powers is None else self.first_powers
        gains = band_mean(stream_gains(network, theta))
        snrs, reached = (by_flow(network.flows, gains * x) for x in (self._most_powers, powers))
        for n, given in (x for x in network.decodings.items() if not flows[x[0]].of_decoding):
            own = self._first(n, given, snrs[n], shares[n], variant)
            if isinstance(decoding := own.decoding(given), Noma):
                shares[n] = _in_layers(decoding, shares[n], reached[n].mean())
                flows[n] = self.with_shares(flows, shares)[n]
            flows[n] = flows[n]._replace(of_decoding=own)
        return flows

    def _first(
        self, n: int, given: Decoding, snrs: ForEachUser, shares: Array, variant: Array
    ) -> OfDecoding:
        weights, users = by_flow(self.network.flows, self.goal.weights)[n], len(snrs)
        if isinstance(given, RateSplitting):
            power = jnp.array(_FIRST_COMMON)[variant % len(_FIRST_COMMON)]
            power *= jnp.clip(band_mean(shares.sum()), 1e-30, 1)
            levels = jnp.full(given.cells.shape[1], jnp.log(power) / 2)
            mixture = self._first_mixture(n, given.cells.T, variant)
            roots = jnp.full((1, users), users**-0.5)
            return OfDecoding(None, roots, levels, mixture, Ties.first(2 * users))
        rates = jnp.log1p(snrs)
        if isinstance(given, Noma):
            shuffled = snrs * jnp.exp(_SHUFFLE * generic_turns((users,), 14, variant // 2).imag)
            given = replace(given, places=jnp.where(weights > 0, shuffled, -1))
            mixture = self._first_mixture(n, given.earlier.T + jnp.eye(users), variant)
            places = _ranks(given.places)[None]
            return OfDecoding(places, mixture=mixture, ties=Ties.first(users**2))
        # The rates form a polymatroid, so their weighted sum is best with the highest weight last.
        keys = ratio(weights, weights.max()) - _TIE_BREAK * ratio(rates, rates.max())
        return OfDecoding(_ranks(ratio(weights, rates) if self.goal.terms else keys)[None])

    def _first_mixture(
        self, n: int, reaches: Float[Array, "message user"], variant: Array
    ) -> Mixture | None:
        """Each message goes to all who decode it, stream by stream."""
        streams, (own, antennas) = self.network.flows[n].streams, self.network.antennas(n)
        if antennas == 1:
            return None
        turns = generic_turns((1, reaches.shape[1]), 12, variant)
        weights = of_length_one(jnp.kron(reaches * turns, jnp.eye(streams))[None])[0]
        weights += PERTURBATION * generic(weights.shape, 13) / math.sqrt(2 * weights.shape[1])
        offsets = jnp.zeros((len(weights), 2, antennas)) if own > streams else None
        return Mixture(irs_rows.from_complex(weights) / math.sqrt(len(weights)), offsets)

    def decodings(self, flows: list[Streams]) -> dict[int, Decoding]:
        return {n: flows[n].of_decoding.decoding(x) for n, x in self.network.decodings.items()}

    def _user_rates(
        self, network: Network, flows: list[Streams], rates: OfDecodings
    ) -> tuple[ForEachUser, Decoded]:
        own = [x[: flow.users] for x, flow in zip(rates, network.flows, strict=True)]
        each, tied = list(own), {}
        for n, decoding in network.decodings.items():
            if ties := flows[n].of_decoding.ties:
                streams = network.flows[n].streams
                each[n], tied[n] = ties.user_rates(decoding.table(), rates[n], streams)
        gaps = [tied[n].gaps if n in tied else 0 * x for n, x in enumerate(own)]
        smooth, private, gap = (network.over_time(jnp.concatenate(x)) for x in (each, own, gaps))
        return smooth, Decoded(private, gap, tied)

    def no_decoded(self) -> Decoded:
        def at_one(_: Dual, flows: list[Streams]) -> Decoded:
            each = {n: flows[n].of_decoding.ties for n in self.network.decodings}
            users = by_flow(self.network.flows, zeros := jnp.zeros_like(self.goal.weights))
            tied = {n: Tied(x.log_shares[0], users[n]) for n, x in each.items() if x}
            return Decoded(zeros, zeros, tied)

        return self.on_each(at_one, self.parts_at(self.position)[BEAMS])  # type: ignore[no-any-return]

    def _dual_streams(self, n: int, own: Streams) -> Streams:
        """A NOMA user's receiver serves all layers, whatever the power of its own."""
        if not isinstance(self.network.decodings.get(n), Noma):
            return own
        unit = 2 * math.sqrt(len(own.levels))
        mean = jax.nn.logsumexp(unit * own.levels, b=1 / len(own.levels)) / unit
        return own._replace(levels=jnp.full_like(own.levels, mean))

    def _to_avoid(self, n: int, own: Streams, arrival: Arrival, sent: Beams) -> Arrival:
        if not isinstance(given := self.network.decodings.get(n), Sic):
            return arrival
        kept = 1 - own.of_decoding.decoding(given).earlier.T.repeat(sent[n].shape[1], axis=1)
        first = first_streams(sent)[n]
        later = arrival.signals.shape[1] - first - kept.shape[1]
        kept = jnp.pad(kept, [(0, 0), (first, later)], constant_values=1)
        return Arrival(arrival.signals * kept[..., None], arrival.scattered)

    def _messages(self, n: int, own: Streams, along: Rows) -> Messages:
        given, stations = self.network.decodings.get(n), self.network.stations.get(n)
        if isinstance(given, RateSplitting):
            return self._with_commons(n, own.of_decoding, along, super()._messages(n, own, along))
        if isinstance(given, Noma) and (mixture := own.of_decoding.mixture):
            rows = mixture.of(along, 1.0 * given.peers)
            along = of_length_one(stations.served(rows) if stations else rows)
        return super()._messages(n, own, along)

    def _with_commons(self, n: int, own: OfDecoding, along: Rows, private: Rows) -> Messages:
        """A cell's powers are a weighted mean of two that each keep the limit."""
        assert own.levels is not None
        cells, stations = self.network.splittings[n].cells, self.network.stations.get(n)
        limits, power = self._stations[n], self.network.limits[n]
        rows = own.mixture.of(along, cells.T) if own.mixture else jnp.ones_like(along[:1])
        if stations and stations.serving is not None:
            stations = stations.cells()[1]
        rows = (stations.served(rows) if stations else rows) * cells.any(axis=0)[:, None, None]
        rows = of_length_one(rows.reshape(len(rows), 1, -1)).reshape(rows.shape)
        rows *= jnp.exp(own.levels)[:, None, None]
        if limits and stations:
            rows, scales = limits.beside(private * lax.rsqrt(power[0]), rows, stations)
        else:
            scales = lax.rsqrt(1 + band_mean(abs2(rows).sum(axis=(1, 2))))
        of_users = jnp.sum(cells * scales[None], axis=1)
        common = jnp.sqrt(power[0]) * scales[:, None, None] * rows
        return jnp.concatenate([of_users[:, None, None] * private, common])

    def with_next_ties(self, position: Vector, details: Details, growth: ArrayLike) -> Vector:
        def of(n: int, own: Streams, found: Decoded) -> Streams:
            old = own.of_decoding
            new = old._replace(ties=old.ties and old.ties.updated(found.tied[n], growth))
            if old.roots is not None:
                roots = jnp.abs(old.roots)
                new = new._replace(roots=jnp.maximum(roots, _LEAST_ROOT * roots.max()))
            return own._replace(of_decoding=new)

        def at_one(_: Dual, flows: list[Streams], found: Decoded) -> list[Streams]:
            return [of(n, x, found) if x.of_decoding else x for n, x in enumerate(flows)]

        parts = self.parts_at(position)
        return self.vector_of(parts | {BEAMS: self.on_each(at_one, parts[BEAMS], details.decoded)})

    def with_first_duals(self, flows: list[Streams]) -> list[Streams]:
        """Users whose streams are switched off need their shares."""

        def of(own: Streams) -> Streams:
            if not own.of_decoding or (roots := own.of_decoding.roots) is None:
                return own
            equal = jnp.full_like(roots, roots.size**-0.5)
            return own._replace(of_decoding=own.of_decoding._replace(roots=equal))

        return list(map(of, super().with_first_duals(flows)))

    def start_near(self, parts: Parts, held: Held | None) -> Vector:
        """A start near the design for a simpler access that has these coordinates."""
        theta = self.shaped_at(parts, held)
        own = self.on_each(lambda x, y: x.with_decodings(y, theta, jnp.int32(0)), parts[BEAMS])
        return self.vector_of(parts | {BEAMS: own})


def dual_coordinates(network: Network) -> type[Dual]:
    return Successive if network.decodings else Dual


def _in_layers(noma: Noma, shares: Shares, snr: Float[Array, ""]) -> Shares:
    """Each cell's power, split so that its messages have about the same SINR."""
    parts = jnp.exp(-jnp.log1p(snr) * noma.earlier.sum(axis=1) / noma.peers.sum(axis=1))
    parts /= jnp.sum(noma.peers * parts[None], axis=1)
    totals = jnp.sum(noma.peers[..., None] * shares.reshape(1, len(parts), -1), axis=1)
    return (parts[:, None] * totals).reshape(shares.shape)


def _ranks(keys: Float[Array, " user"]) -> Float[Array, " user"]:
    """0 for the lowest."""
    return Sic(jnp.ones((len(keys),) * 2, bool), keys).earlier.sum(axis=1)
