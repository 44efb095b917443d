"""Downlink precoders in closed form. θ climbs the bound, and the precoders follow each step."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from irsfd_jax.core.band import over_band
from irsfd_jax.core.covariance import Covariance
from irsfd_jax.core.flows import Beams, by_flow
from irsfd_jax.core.goal import Goal, ratio
from irsfd_jax.core.linalg import abs2, of_length_one, rsqrt_or_zero
from irsfd_jax.core.mmse import mmse
from irsfd_jax.core.network import Network
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.errors import InputError
from irsfd_jax.pytree import frozen_pytree
from irsfd_jax.solvers.baselines.gradient import GradientMethod, bound_of, phase_blocks, theta_of
from irsfd_jax.solvers.iteration import Optimised, Status
from irsfd_jax.solvers.start import own_channels

Rows = Complex[Array, "stream antenna"]
ForEach = Float[Array, " stream"]


class LinearPrecoding(GradientMethod):
    """Each antenna of a user has one stream."""

    def precoders(self, channels: Rows, weights: ForEach) -> tuple[Rows, ForEach]:
        """Beams of length 1, and their shares of the power. The noise and the power are 1."""
        raise NotImplementedError

    def check_sizes(self, sizes: Mapping[str, int], streams_dl: int) -> None:
        if "ul_user" in sizes:
            raise InputError(
                f"{self.name} is made for a downlink alone. Give no uplink users, or use wmmse."
            )
        if streams_dl != (antennas := sizes["dl_antenna"]):
            raise InputError(
                f"{self.name} sends a stream to each antenna of a user. Give streams_dl="
                f"{antennas}, or use wmmse."
            )

    def optimise(self, network: Network, goal: Goal) -> Optimised:
        """The method itself, in the terms of the core."""

        def design(*chosen: Array) -> tuple[Beams, Phases]:
            theta = theta_of(network, [*chosen])
            return over_band(partial(self._beams, goal, theta), network), theta

        if not (blocks := phase_blocks(network)):
            return Optimised(*design(), jnp.int32(Status.CONVERGED), jnp.int32(0))
        found, status, iterations = self.ascend(
            lambda x: bound_of(network, goal, *design(x)), blocks
        )
        return Optimised(*design(*found), status, iterations)

    def _beams(self, goal: Goal, theta: Phases, network: Network) -> Beams:
        def of(n: int, weights: Array) -> Array:
            amplitude, channels = jnp.sqrt(network.limits[n][0]), own_channels(network, n, theta)
            channels *= (amplitude / jnp.sqrt(network.noises[n]))[:, None, None]
            rows = channels.reshape(-1, channels.shape[-1])
            beams, shares = self.precoders(rows, jnp.repeat(weights, channels.shape[1]))
            amplitudes = amplitude * shares * rsqrt_or_zero(shares, 0.0)  # √ has no slope at 0
            return (amplitudes[:, None] * beams).reshape(channels.shape)

        return tuple(of(*each) for each in enumerate(by_flow(network.flows, goal.weights)))


@frozen_pytree
class MatchedFilter(LinearPrecoding):
    """`p_k ∝ h_kᴴ` at equal powers: Lo, IEEE Trans. Commun. 47(10), 1999."""

    name: ClassVar[str] = "matched_filter"

    def precoders(self, channels: Rows, weights: ForEach) -> tuple[Rows, ForEach]:
        return _unit(channels.conj()), _equal(weights)


@frozen_pytree
class RegularisedZeroForcing(LinearPrecoding):
    """`P ∝ Hᴴ (H Hᴴ + K I)⁻¹` for K streams, at equal powers.

    Peel, Hochwald and Swindlehurst, IEEE Trans. Commun. 53(1), 2005.
    """

    name: ClassVar[str] = "regularised_zero_forcing"

    def precoders(self, channels: Rows, weights: ForEach) -> tuple[Rows, ForEach]:
        return _inverse(channels, float(len(channels))), _equal(weights)


@frozen_pytree
class ZeroForcing(LinearPrecoding):
    """`P ∝ Hᴴ (H Hᴴ)⁻¹` with water-filling.

    Caire and Shamai, IEEE Trans. Inf. Theory 49(7), 2003.
    """

    name: ClassVar[str] = "zero_forcing"

    def check_sizes(self, sizes: Mapping[str, int], streams_dl: int) -> None:
        super().check_sizes(sizes, streams_dl)
        streams = sizes["dl_user"] * streams_dl
        if streams > (antennas := sizes["bs_tx"]):
            raise InputError(
                f"{self.name} needs an antenna at the BS for each stream, and has {antennas} for "
                f"{streams}. Give more antennas, or use regularised_zero_forcing."
            )

    def precoders(self, channels: Rows, weights: ForEach) -> tuple[Rows, ForEach]:
        round_off = float(jnp.finfo(weights.dtype).eps)  # so that a channel of zeros has a beam
        beams = _inverse(_unit(channels), round_off**2)
        return beams, water_filling(abs2(jnp.sum(channels * beams, axis=1)), weights)


def water_filling(gains: ForEach, weights: ForEach) -> ForEach:
    """`p = max(0, w μ − 1 / gain)` with `Σ p = 1`.

    μ is the least of the levels at which only the streams down to some one get power.
    """
    merits = weights * gains
    is_on = (merits[None] >= merits[:, None]) & (merits[None] > 0)
    # Heights are counted from the best stream's floor, or a low SNR would lose p in round-off.
    floors = ratio(ratio(merits.max() - merits, merits.max()), merits)
    heights, widths = (jnp.sum(is_on * x[None], axis=1) for x in (weights * floors, weights))
    level = ratio(1 + heights, widths).min()
    return jnp.where(merits > 0, weights * jnp.maximum(level - floors, 0), 0)


def _inverse(channels: Rows, loading: float) -> Rows:
    """The directions of `Hᴴ (H Hᴴ + loading · I)⁻¹`: the MMSE filters of the reciprocal network."""
    noise = Covariance.scaled(jnp.full(1, loading, float))
    return _unit(mmse(channels[None], noise, len(channels)).filter()[0])


def _unit(rows: Rows) -> Rows:
    return of_length_one(rows[None])[0]


def _equal(weights: ForEach) -> ForEach:
    return jnp.full_like(weights, 1 / len(weights))
