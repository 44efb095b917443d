"""The paper's Algorithm 2, from the paper's start."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import band_least, band_mean, over_band
from irsfd_jax.core.flows import Beams, Flow, by_flow
from irsfd_jax.core.goal import ForEachUser, Goal
from irsfd_jax.core.linalg import HAS_GPU_COMPILER, abs2, orthonormalise, product
from irsfd_jax.core.network import Network
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.declarations import count, number
from irsfd_jax.pytree import frozen_pytree
from irsfd_jax.solvers.eigenbasis import diagonalise, rotate_back
from irsfd_jax.solvers.ewmmse.alternation import State, init, step
from irsfd_jax.solvers.ewmmse.phases import Quadratic, Vector, update_phases
from irsfd_jax.solvers.interface import SumRateMethod, keyed_setting
from irsfd_jax.solvers.iteration import Optimised, iterate
from irsfd_jax.solvers.start import (
    PERTURBATION,
    aligned_phases,
    eigenmodes,
    generic,
    generic_beams,
    own_channels,
    unit_phases,
)

_SILENCED = 1e-3  # an amplitude. At 0, a user could never come back.
_HIGH_SINR = 1e3  # above it, a gain within the tolerance is a stall

# Round-off of channels that were stored in single precision, with a margin.
_COINCIDENCE = 2e-5
_HIDDEN = 1e-4


class Alternating(SumRateMethod):
    """WMMSE's steps, with any step for the phases."""

    max_iterations: int
    tolerance: float

    is_precise_in_large_errors: ClassVar[bool] = True

    def phase_step(self, theta: Vector, mode: Vector, mse: Quadratic) -> tuple[Vector, Vector]:
        """A θ with a lower weighted MSE, and the `mode` for the next call."""
        raise NotImplementedError

    def optimise(self, network: Network, goal: Goal) -> Optimised:
        """The method itself, in the terms of the core."""
        network, rotations = over_band(diagonalise, network)
        best = over_band(partial(self._best, goal.weights, aligned_phases(network)), network)
        beams = over_band(lambda _, *x: rotate_back(*x), network, best.beams, rotations)
        shared = best[1:]
        shared = jax.tree.map(lambda x: x[0], shared) if network.subcarriers else shared
        return Optimised(beams, *shared)

    def _best(self, weights: ForEachUser, aligned: Phases, network: Network) -> Optimised:
        attempts = 2 - band_least(jnp.int32(~is_symmetric(network)))

        def attempt(index: Array, best: tuple[Array, Optimised]) -> tuple[Array, Optimised]:
            start = init(network, weights, *_start(network, aligned, index > 0))
            advance = partial(step, network, weights, phase_step=self.phase_step)
            converged = partial(_converged, weights, self.tolerance)
            state, status, iterations = iterate(advance, converged, start, self.max_iterations, -1)
            found = state.value, Optimised(state.beams, state.theta, status, iterations)
            better = (index == 0) | (state.value > best[0])
            return jax.tree.map(partial(jnp.where, better), found, best)  # type: ignore[no-any-return]

        zero = jnp.int32(0)
        nothing = jnp.zeros(()), Optimised(generic_beams(network), unit_phases(network), zero, zero)
        best: Optimised = lax.fori_loop(0, attempts, attempt, nothing)[1]
        return best


@frozen_pytree
class EWMMSE(Alternating):
    """Expected weighted minimum mean-square error: the algorithm of arXiv:2308.08016.

    No iteration lowers the bound, but it converges slowly at a high SNR. It designs the phases of
    an ideal surface only.
    """

    # fmt: off
    max_iterations: int = keyed_setting(
        100, count(0, static=False), "Iterations", "The most for a drop.")
    # A GPU waits for the host at each step of a loop whose length is data.
    mm_steps: int = keyed_setting(
        10, count(0, static=HAS_GPU_COMPILER), "MM steps", "Steps of the phases in each iteration.")
    tolerance: float = keyed_setting(
        1e-5, number(0), "Tolerance",
        "It stops when an iteration gains at most this share of the bound. 0 runs them all.")
    # fmt: on

    name: ClassVar[str] = "EWMMSE"
    stalls_after: ClassVar[float] = 100

    def phase_step(self, theta: Vector, mode: Vector, mse: Quadratic) -> tuple[Vector, Vector]:
        """The paper's Algorithm 1."""
        pull = band_mean(mse.own.pull)
        return update_phases(theta, mode, mse.gradient(), mse.offset, pull, self.mm_steps)


def _start(network: Network, aligned: Phases, again: Bool[Array, ""]) -> tuple[Beams, Phases]:
    """The paper's start or, `again`, aligned phases, perturbed beams and no equal users."""
    theta = jax.tree.map(partial(jnp.where, again), aligned, unit_phases(network))
    beams = eigenmodes(network, theta, again * PERTURBATION)
    amplitudes = by_flow(network.flows, jnp.where(again & repeated_users(network), _SILENCED, 1.0))
    return tuple(map(_reshared, beams, amplitudes, network.limits)), theta


def _reshared(
    beams: Complex[Array, "user stream antenna"],
    amplitudes: Float[Array, " user"],
    power: Float[Array, " node"],
) -> Complex[Array, "user stream antenna"]:
    """Users that share a transmitter take up the power that the silenced ones leave."""
    if len(power) < len(amplitudes):
        amplitudes *= lax.rsqrt(jnp.mean(amplitudes**2))
    return beams * amplitudes[:, None, None]


def _converged(
    weights: ForEachUser, tolerance: float, before: State, after: State
) -> Bool[Array, ""]:
    """Steps shrink as 1 / SINR, so past a high SINR a small gain is a stall and no optimum."""
    weighted = band_mean(jnp.stack([abs2(roots).max() for roots in after.receivers.roots]).max())
    sinr = weighted / jnp.maximum(weights.max(), 1e-30)
    gain = after.value - before.value
    resolved = jnp.maximum(gain, jnp.finfo(gain.dtype).eps * after.value)
    scaled = jnp.where(sinr > _HIGH_SINR, resolved * sinr / _HIGH_SINR, gain)
    stepped = (before.value >= 0) & ~after.retrying
    return (tolerance > 0) & stepped & (scaled <= tolerance * after.value)


def is_symmetric(network: Network) -> Bool[Array, ""]:
    """Every step keeps a symmetry that the start shares with the problem, and so may stay there.

    Random drops have none, and textbook channels often do. A false alarm costs time alone.
    """
    theta = unit_phases(network)
    channels = [own_channels(network, index, theta) for index in range(len(network.flows))]
    ties = repeated_users(network)
    found = [ties.any()]
    found += [_hides_a_stream(network, *x) for x in zip(network.flows, channels, strict=True)]
    if network.to_irs and network.surface.fixed is None:
        found += [_is_mirrored(network, *x) for x in zip(network.flows, channels, strict=True)]
    elif len(ties) > 1 or (network.ports and network.surface.fixed is None):
        found += [jnp.all(channel.imag == 0) for channel in channels]
    return jnp.stack(found).any()


def repeated_users(network: Network) -> Bool[Array, " user"]:
    """Users as strong as an earlier one: they share for ever, where one should get all."""
    theta, flows = unit_phases(network), range(len(network.flows))
    gains = jnp.concatenate([abs2(own_channels(network, i, theta)).sum((1, 2)) for i in flows])
    ties = jnp.abs(gains[:, None] - gains[None]) < _COINCIDENCE * gains[None]
    return jnp.triu(ties, 1).any(axis=0)


def _hides_a_stream(
    network: Network, flow: Flow, channel: Complex[Array, "user rx tx"]
) -> Bool[Array, ""]:
    """Paths that cancel at θ = 1 leave a stream with no signal, and so with no gradient."""
    if not network.to_irs:
        return jnp.array(False)
    hops = network.from_irs[flow.receiver], network.to_irs[flow.sender]
    g, b = (irs_rows.abs2(hop.rows).sum(1) for hop in hops)
    typical = jnp.sqrt(jnp.sum(g * b, axis=-1))
    received = product(generic((1, flow.streams, channel.shape[-1]), 0), channel.mT)
    strengths = jnp.diagonal(orthonormalise(received)[1], axis1=1, axis2=2).real
    return ~jnp.all(strengths > _HIDDEN * typical[:, None])


def _is_mirrored(
    network: Network, flow: Flow, channel: Complex[Array, "user rx tx"]
) -> Bool[Array, ""]:
    """Conjugation, with the elements in any order, leaves the problem as it is.

    The derivatives of `‖H̄‖²` in the phases then come in opposite pairs, or all are 0.
    """
    g, b = network.from_irs[flow.receiver].rows, network.to_irs[flow.sender].rows
    users = len(channel)
    through = irs_rows.combine(channel.conj(), jnp.broadcast_to(b, (users, *b.shape[1:])))
    pull = irs_rows.multiply(g, through).sum(axis=(0, 1))
    derivatives = pull[1] / jnp.max(jnp.abs(pull))
    moments = jnp.stack([derivatives.mean(), jnp.mean(derivatives**3)])
    return jnp.all(jnp.abs(moments) < _COINCIDENCE * 0.1)
