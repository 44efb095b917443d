"""The paper's Algorithm 2, from the paper's start."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from irsfd_jax.declarations import count, number
from irsfd_jax.errors import InputError
from irsfd_jax.model import irs_rows
from irsfd_jax.model.band import band_least, band_mean, over_band
from irsfd_jax.model.hardware import KNOWN_TO_ALL, Hardware
from irsfd_jax.model.linalg import HAS_GPU_COMPILER, abs2, orthonormalise, product
from irsfd_jax.model.network import Network, design_of, network_of
from irsfd_jax.model.objective_settings import SUM_RATE, Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.radios import Beams
from irsfd_jax.model.surfaces.elements import Phases
from irsfd_jax.pytree import frozen_pytree
from irsfd_jax.solvers.eigenbasis import diagonalise, rotate_back
from irsfd_jax.solvers.ewmmse.alternation import State, init, step
from irsfd_jax.solvers.interface import BuiltIn, Solution, iterate, keyed_setting
from irsfd_jax.solvers.start import (
    PERTURBATION,
    aligned_phases,
    eigenmodes,
    generic,
    generic_beams,
    own_channels,
    unit_phases,
)

_SILENCED = 1e-3
_HIGH_SINR = 1e3

# Round-off of channels that were stored in single precision, with a margin.
_COINCIDENCE = 2e-5
_HIDDEN = 1e-4


@frozen_pytree
class EWMMSE(BuiltIn):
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

    stalls_after: ClassVar[float] = 100
    is_precise_in_large_errors: ClassVar[bool] = True

    def check_hardware(self, hardware: Hardware, has_free_phases: bool) -> None:
        """The precoder step knows every passive surface, and the phase step only ideal hardware."""
        unknown = hardware.effects if has_free_phases else hardware.only("power_irs").effects
        if unknown:
            other = "" if unknown[0] in KNOWN_TO_ALL else ", or hardware.aware=false"
            raise InputError(
                f"EWMMSE has no step for hardware.{unknown[0]}. Use the accelerated solver{other}."
            )

    def check_objective(self, objective: Objective) -> None:
        """Its weights are those of the sum rate."""
        if not objective.is_sum_rate:
            what = "least rates" if objective.kind == SUM_RATE else "any objective but sum_rate"
            raise InputError(f"EWMMSE has no step for {what}. Use the accelerated solver.")

    def __call__(self, problem: Problem) -> Solution:
        """Solve one drop, whose arrays have no drop axis. `solve` does so for many."""
        has_free_phases = "element" in problem.sizes and problem.fixed_surface is None
        self.check_hardware(problem.used_hardware, has_free_phases)
        self.check_objective(problem.objective)
        network, rotations = over_band(diagonalise, network_of(problem, allowed_theta=True))
        best = over_band(partial(self._best, problem.streams, aligned_phases(network)), network)
        beams = over_band(lambda _, *x: rotate_back(*x), network, best.beams, rotations)
        shared = best.theta, best.status, best.iterations
        theta, *others = jax.tree.map(lambda x: x[0], shared) if problem.subcarriers else shared
        return Solution(design_of(problem, beams, theta), *others)

    def _best(self, streams: tuple[int, ...], aligned: Phases, network: Network) -> "_Outcome":
        attempts = 2 - band_least(jnp.int32(~is_symmetric(network, streams)))

        def attempt(index: Array, best: _Outcome) -> _Outcome:
            start = init(network, *_start(network, streams, aligned, index > 0))
            advance = partial(step, network, mm_steps=self.mm_steps)
            converged = partial(_converged, network, self.tolerance)
            state, status, iterations = iterate(advance, converged, start, self.max_iterations, -1)
            outcome = _Outcome(state.beams, state.theta, state.value, status, iterations)
            better = (index == 0) | (outcome.bound > best.bound)
            return jax.tree.map(partial(jnp.where, better), outcome, best)

        beams, zero = generic_beams(network, streams), jnp.int32(0)
        nothing = _Outcome(beams, unit_phases(network), jnp.zeros(()), zero, zero)
        best: _Outcome = lax.fori_loop(0, attempts, attempt, nothing)
        return best


class _Outcome(NamedTuple):
    beams: Beams
    theta: Phases
    bound: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def _start(
    network: Network, streams: tuple[int, ...], aligned: Phases, again: Bool[Array, ""]
) -> tuple[Beams, Phases]:
    """The paper's start or, `again`, aligned phases, perturbed beams and no equal users."""
    theta = jax.tree.map(partial(jnp.where, again), aligned, unit_phases(network))
    beams = eigenmodes(network, streams, theta, again * PERTURBATION)
    amplitudes = jnp.where(again & repeated_users(network), _SILENCED, 1.0)
    by_direction = jnp.split(amplitudes, [len(beams[0])])
    return tuple(map(_reshared, beams, by_direction, network.power)), theta


def _reshared(
    beams: Complex[Array, "user stream antenna"],
    amplitudes: Float[Array, " user"],
    power: Float[Array, " node"],
) -> Complex[Array, "user stream antenna"]:
    """Users that share a transmitter take up the power that the silenced ones leave."""
    if len(power) < len(amplitudes):
        amplitudes *= lax.rsqrt(jnp.mean(amplitudes**2))
    return beams * amplitudes[:, None, None]


def _converged(network: Network, tolerance: float, before: State, after: State) -> Bool[Array, ""]:
    """Steps shrink as 1 / SINR, so past a high SINR a small gain is a stall and no optimum."""
    weighted = band_mean(jnp.stack([abs2(roots).max() for roots in after.receivers.roots]).max())
    sinr = weighted / jnp.maximum(jnp.concatenate(network.weight).max(), 1e-30)
    gain = after.value - before.value
    resolved = jnp.maximum(gain, jnp.finfo(gain.dtype).eps * after.value)
    scaled = jnp.where(sinr > _HIGH_SINR, resolved * sinr / _HIGH_SINR, gain)
    stepped = (before.value >= 0) & ~after.retrying
    return (tolerance > 0) & stepped & (scaled <= tolerance * after.value)


def is_symmetric(network: Network, streams: tuple[int, ...]) -> Bool[Array, ""]:
    """Every step keeps a symmetry that the start shares with the problem, and so may stay there.

    Random drops have none, and textbook channels often do. A false alarm costs time alone.
    """
    theta = unit_phases(network)
    channels = [own_channels(network, index, theta) for index in range(len(streams))]
    ties = repeated_users(network)
    found = [ties.any()]
    found += [_hides_a_stream(network, i, channels[i], count) for i, count in enumerate(streams)]
    if network.to_irs and network.surface.fixed is None:
        found += [_is_mirrored(network, i, channel) for i, channel in enumerate(channels)]
    elif len(ties) > 1 or (network.ports and network.surface.fixed is None):
        found += [jnp.all(channel.imag == 0) for channel in channels]
    return jnp.stack(found).any()


def repeated_users(network: Network) -> Bool[Array, " user"]:
    """Users as strong as an earlier one: they share for ever, where one should get all."""
    theta, directions = unit_phases(network), range(len(network.weight))
    gains = jnp.concatenate([abs2(own_channels(network, i, theta)).sum((1, 2)) for i in directions])
    ties = jnp.abs(gains[:, None] - gains[None]) < _COINCIDENCE * gains[None]
    return jnp.triu(ties, 1).any(axis=0)


def _hides_a_stream(
    network: Network, direction: int, channel: Complex[Array, "user rx tx"], count: int
) -> Bool[Array, ""]:
    """Paths that cancel at θ = 1 leave a stream with no signal, and so with no gradient."""
    if not network.to_irs:
        return jnp.array(False)
    g, b = (irs_rows.abs2(hop[direction].rows).sum(1) for hop in (network.from_irs, network.to_irs))
    typical = jnp.sqrt(jnp.sum(g * b, axis=-1))
    received = product(generic((1, count, channel.shape[-1]), 0), channel.mT)
    strengths = jnp.diagonal(orthonormalise(received)[1], axis1=1, axis2=2).real
    return ~jnp.all(strengths > _HIDDEN * typical[:, None])


def _is_mirrored(
    network: Network, direction: int, channel: Complex[Array, "user rx tx"]
) -> Bool[Array, ""]:
    """Conjugation, with the elements in any order, leaves the problem as it is.

    The slopes of `‖H̄‖²` in the phases then come in opposite pairs. For real channels all are 0.
    """
    g, b = network.from_irs[direction].rows, network.to_irs[direction].rows
    users = len(channel)
    through = irs_rows.combine(channel.conj(), jnp.broadcast_to(b, (users, *b.shape[1:])))
    pull = irs_rows.multiply(g, through).sum(axis=(0, 1))
    slopes = pull[1] / jnp.max(jnp.abs(pull))
    moments = jnp.stack([slopes.mean(), jnp.mean(slopes**3)])
    return jnp.all(jnp.abs(moments) < _COINCIDENCE * 0.1)
