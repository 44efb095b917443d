"""Coordinates in which the precoders' nulls follow θ.

Each stream has a unit beam `a` at its receiver, a dual power q and a power of its own. Its precoder
points along the MMSE filter of the reciprocal network, in which the receivers send `√q a`:

    p ∝ (Σ_r E[H_rtᴴ Y_r H_rt] + λ_t I)⁻¹ H̄ᴴ a,    Y_r = Σ q a aᴴ over r's streams

Every stationary point of the bound has this form. In a band, each subcarrier has all of these.
"""

import math
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from irsfd_jax.model.band import band_mean, mean_over_band, over_band
from irsfd_jax.model.covariance import Covariance
from irsfd_jax.model.folding import arrivals, folded
from irsfd_jax.model.linalg import abs2, rsqrt_or_zero
from irsfd_jax.model.mmse import listen, mmse_filter
from irsfd_jax.model.network import Network, by_direction
from irsfd_jax.model.objectives import ForEachUser, Usage, usage_of
from irsfd_jax.model.propagation import incident_on_irs
from irsfd_jax.model.radios import Beams, first_streams
from irsfd_jax.model.rates import user_bounds
from irsfd_jax.model.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated.coordinates import Amplitudes, Coordinates, Held
from irsfd_jax.solvers.accelerated.merit import Merit
from irsfd_jax.solvers.accelerated.packing import BEAMS, Parts, Vector
from irsfd_jax.solvers.eigenbasis import diagonalise
from irsfd_jax.solvers.start import (
    PERTURBATION,
    generic_beams,
    generic_turns,
    own_channels,
    receive_modes,
)

Shares = Float[Array, "_node _stream"]  # of a node's power limit

_MOST_SHARE = 0.98  # at full power, the power would have no gradient
_LEAST_SHARE = 1e-30
_LEAST_DUAL = 1e-9
_DRIFT_COST = 3e-5  # of the scale of the objective, for the square of a logarithm
_SPREAD = 0.3  # of the logarithms of the starts' powers
_SHARPNESS = 64  # of the smooth minimum


class Direction(NamedTuple):
    """One direction's coordinates. All but the beams are logarithms of amplitudes."""

    levels: Float[Array, " stream"]
    duals: Float[Array, " stream"]
    multipliers: Float[Array, " node"]
    beams: Float[Array, "stream 2 antenna"]


class Dual(Coordinates):
    def __init__(
        self, given: Network, merit: Merit | None, streams: tuple[int, ...], theta: Phases
    ) -> None:
        network, self.rotations = over_band(diagonalise, given)
        self.network = network
        self._reciprocal, self.streams = over_band(Network.reciprocal, network), streams
        if merit:
            self._first_gains = mean_over_band(lambda x: self._gains(x, theta), network)
            self.first_usage = merit.first_usage(self._first_gains, self._within_limits)
        any_beams = generic_beams(self._reciprocal, streams)
        own = self.on_each(lambda x: x._directions(any_beams, jnp.ones(len(streams)), jnp.int32(0)))
        super().__init__(network, merit, streams, self._parts(own, theta))

    def aiming_at(self, merit: Merit) -> "Dual":
        """A position means the same design to both."""
        other = copy(self)
        other.merit = merit
        other.first_usage = merit.first_usage(self._first_gains, self._within_limits)
        return other

    def _gains(self, network: Network, theta: Phases) -> ForEachUser:
        """Each stream's SNR for a unit of its user's power, if all modes were equal."""
        each = []
        for n, (noise, streams) in enumerate(zip(network.noise, self.streams, strict=True)):
            channels = own_channels(network, n, theta) * lax.rsqrt(noise)[:, None, None]
            each.append(abs2(channels).sum(axis=(1, 2)) / (streams * min(channels.shape[1:])))
        return jnp.concatenate(each)

    def _user_shares(self, powers: ForEachUser) -> list[Shares]:
        pairs = zip(by_direction(self.network, powers), self.network.power, strict=True)
        return [own.reshape(len(limit), -1) / limit[:, None] for own, limit in pairs]

    def _within_limits(self, powers: ForEachUser) -> ForEachUser:
        each = []
        for shares, limit in zip(self._user_shares(powers), self.network.power, strict=True):
            shares = jnp.clip(shares, _LEAST_SHARE, 1)
            shares /= jnp.maximum(shares.sum(axis=1, keepdims=True), 1)
            each.append((shares * limit[:, None]).ravel())
        return jnp.concatenate(each)

    def start_amplitudes(self) -> Float[Array, "start 2"]:
        return jnp.array([(1, 1), (0.1, 1), (1, 0.1), (1, 1), (0.01, 1), (1, 0.01)])

    def start(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array, steps: Array
    ) -> tuple[Vector, Int[Array, ""]]:
        own = self.on_each(lambda x: x._first_directions(theta, amplitudes, variant))
        return self.vector_of(self._parts(own, theta)), jnp.int32(0)

    def restarted(
        self, position: Vector, held: Held | None, amplitudes: Amplitudes, variant: Array
    ) -> Vector:
        """A start's precoders, at this position's θ."""
        parts = self.parts_at(position)
        theta = self.shaped_at(parts, held)
        own = self.on_each(lambda x: x._first_directions(theta, amplitudes, variant))
        return self.vector_of(parts | {BEAMS: own})

    def _first_directions(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array
    ) -> list[Direction]:
        """Each receiver listens along its strongest eigenmodes, at about the first powers.

        Those are equal for the sum rate, and at the limits.
        """
        beams = receive_modes(self.network, self.streams, theta, variant)
        return self._directions(beams, amplitudes, variant)

    def _directions(self, beams: Beams, amplitudes: Amplitudes, variant: Array) -> list[Direction]:
        directions = []
        for n, (rows, power) in enumerate(zip(beams, self.network.power, strict=True)):
            rows = rows.reshape(-1, rows.shape[-1])
            # Equal users would share for ever, where one should get all.
            spread = jnp.where(variant == 0, PERTURBATION, _SPREAD)
            shares = jnp.exp(spread * generic_turns((len(rows),), 9, variant + 1).real)
            shares = shares.reshape(len(power), -1) * len(power) / shares.sum()
            unit, multipliers = math.sqrt(len(rows)), jnp.zeros_like(power)
            if self.first_usage:
                first = self._user_shares(self.first_usage.powers)[n]
                shares *= jnp.repeat(first, self.streams[n], axis=1) * first.shape[1]
                # The nulls are those of a node whose limit is this power.
                multipliers = -jnp.log(first.sum(axis=1)) / (2 * unit)
            duals = jnp.repeat(multipliers, shares.shape[1])
            pairs = jnp.stack([rows.real, rows.imag], axis=1) / unit
            levels = _levels(amplitudes[n] ** 2 * shares)
            directions.append(Direction(levels, duals, multipliers, pairs))
        return directions

    def _parts(self, directions: list[Direction], theta: Phases) -> Parts:
        surface = self.network.surface
        parts = {BEAMS: directions, "surface": surface.coordinates(theta)}
        return parts | ({"load": jnp.zeros(2)} if surface.has_power_limit else {})

    def mixed(
        self,
        position: Vector,
        takes_first: Bool[Array, " subcarrier"],
        first: Vector,
        second: Vector,
    ) -> Vector:
        """At this position's θ, each subcarrier with the precoders that it has in one of two."""

        def at_one(_: Any, is_first: Array, *both: list[Direction]) -> list[Direction]:
            pairs = ((own, shares_of(own)) for own in both)
            return with_shares(*jax.tree.map(lambda x, y: jnp.where(is_first, x, y), *pairs))

        own = self.on_each(at_one, takes_first, *(self.parts_at(x)[BEAMS] for x in (first, second)))
        return self.vector_of(self.parts_at(position) | {BEAMS: own})

    def drift(self, parts: Parts) -> Float[Array, ""]:
        """A dual power of no use early on would else stay at 0 when its price has risen."""
        each = (_unit(x) * jnp.concatenate([x.duals, x.multipliers]) for x in parts[BEAMS])
        return _DRIFT_COST * jnp.stack([jnp.sum((x - x.mean()) ** 2) for x in each]).sum()

    def usage_of(self, parts: Parts, shaped: Phases) -> Usage:
        network = folded(self.network, shaped)
        if network.mean is None and network.to_irs:
            return super().usage_of(parts, shaped)
        beams = self._precoders(network.reciprocal(), parts[BEAMS], shaped)
        return usage_of(network, beams, shaped, user_bounds(network, beams, shaped))

    def design_of(self, parts: Parts, shaped: Phases) -> tuple[Beams, Phases]:
        network, directions = self.network, parts[BEAMS]
        reciprocal = replace(self._reciprocal, radios=network.radios.reciprocal())
        if not (surface := network.surface).has_power_limit:
            return self._precoders(reciprocal, directions, shaped), shaped
        # The gain and the precoders depend on each other. So the gain comes from a guess of the
        # load, and what the precoders then exceed is taken from their power, which keeps the nulls.
        guess, multiplier = jnp.exp(parts["load"])
        pairs = zip(generic_beams(network, self.streams), directions, strict=True)
        lit = tuple(guess * rows * _over_equal(x).reshape(*rows.shape[:2], 1) for rows, x in pairs)
        theta = surface.driven(parts["surface"], shaped, incident_on_irs(network, lit))
        assert theta is not None
        reciprocal = replace(reciprocal, surface=surface.reciprocal(multiplier**2))
        beams = self._precoders(reciprocal, directions, theta)
        excess = -_SHARPNESS * jnp.log(surface.back_off(theta, incident_on_irs(network, beams)))
        factor = jnp.exp(-jnp.logaddexp(0, excess) / _SHARPNESS)  # under both the back-off and 1
        return tuple(factor * rows for rows in beams), theta

    def _precoders(self, reciprocal: Network, directions: list[Direction], theta: Phases) -> Beams:
        sent = tuple(map(_dual_beams, directions, self.network.noise, self.streams))
        arriving = reciprocal.radios.digitised(sent, arrivals(reciprocal, sent, theta))
        powers = self.network.power
        groups = zip(arriving, first_streams(sent), directions, powers, self.streams, strict=True)
        beams = []
        for arrival, first, own, power, streams in groups:
            rows = (_amplitudes(own) * jnp.sqrt(power)[:, None])[..., None] + 0j
            nodes, count, _ = rows.shape
            if arrival.signals.shape[-1] > 1:
                heard = listen(arrival, first, nodes, count)
                multiplier = count * jnp.exp(2 * _unit(own) * own.multipliers) / power
                noise = heard.scatter + Covariance.scaled(multiplier)
                rows *= _of_length_one(mmse_filter(heard.signals, noise, count))
            beams.append(rows.reshape(-1, streams, rows.shape[-1]))
        return tuple(beams)


def shares_of(directions: list[Direction]) -> list[Shares]:
    return [_amplitudes(each) ** 2 for each in directions]


def with_shares(directions: list[Direction], shares: list[Shares]) -> list[Direction]:
    return [x._replace(levels=_levels(own)) for x, own in zip(directions, shares, strict=True)]


def _unit(own: Direction) -> float:
    """A unit step changes each stream by about as much, however many there are."""
    return math.sqrt(len(own.levels))


def _amplitudes(own: Direction) -> Shares:
    """`2 e / (1 + ‖e‖²)`: full power at ‖e‖ = 1, and logarithmic far below it."""
    e = jnp.exp(_unit(own) * own.levels).reshape(len(own.multipliers), -1)
    return 2 * e / (1 + band_mean(jnp.sum(e**2, axis=1, keepdims=True)))


def _over_equal(own: Direction) -> Float[Array, " stream"]:
    """Each amplitude, over that of an equal share."""
    amplitudes = _amplitudes(own)
    return amplitudes.reshape(-1) * math.sqrt(amplitudes.shape[1])


def _levels(shares: Shares) -> Float[Array, " stream"]:
    """The inverse of `_amplitudes`. Shares that add up to more than the limit are scaled down."""
    shares = shares / jnp.maximum(band_mean(shares.sum(axis=1, keepdims=True)) / _MOST_SHARE, 1)
    e = jnp.sqrt(jnp.maximum(shares, _LEAST_SHARE))
    e /= 1 + jnp.sqrt(1 - band_mean(shares.sum(axis=1, keepdims=True)))
    return jnp.log(e).reshape(-1) / math.sqrt(shares.size)


def _dual_beams(
    own: Direction, noise: Float[Array, " _node"], streams: int
) -> Complex[Array, "user stream antenna"]:
    """`√q a`. q is in proportion to the stream's power, so that a silent stream needs no null."""
    root = _over_equal(own) + _LEAST_DUAL
    root *= jnp.exp(_unit(own) * own.duals) * lax.rsqrt(jnp.sum(own.beams**2, axis=(1, 2)))
    rows = lax.complex(own.beams[:, 0], own.beams[:, 1]) * root[:, None]
    return rows.reshape(-1, streams, rows.shape[-1]) * lax.rsqrt(noise)[:, None, None]


def _of_length_one(rows: Complex[Array, "node stream n"]) -> Complex[Array, "node stream n"]:
    largest = lax.stop_gradient((jnp.abs(rows.real) + jnp.abs(rows.imag)).max(-1, keepdims=True))
    rows *= jnp.where(largest > 1e-30, 1 / largest, 0)  # their squares may be out of range
    return rows * rsqrt_or_zero(abs2(rows).sum(axis=-1, keepdims=True), 0.0)
