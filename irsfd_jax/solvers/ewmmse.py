"""The paper's Algorithm 2, from the paper's start."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from irsfd_jax.errors import InputError, as_count, as_number
from irsfd_jax.model.network import Beams, Network, Phases, design_of, network_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.small import HAS_GPU_COMPILER, abs2
from irsfd_jax.pytree import check_settings, pytree, setting
from irsfd_jax.solvers.alternation import State, init, step
from irsfd_jax.solvers.eigenbasis import diagonalise, rotate_back
from irsfd_jax.solvers.loop import Solution, iterate
from irsfd_jax.solvers.start import (
    NUDGE,
    aligned_phases,
    eigenmodes,
    generic_beams,
    unit_phases,
)
from irsfd_jax.solvers.symmetry import is_symmetric, repeated_users

_HUSHED = 1e-3
_HIGH_SINR = 1e3


@pytree
@dataclass(frozen=True)
class EWMMSE:
    """Expected weighted MMSE, the algorithm of arXiv:2308.08016.

    No iteration lowers the bound. A drop stops after `max_iterations` iterations of
    `mm_steps` phase steps, or when one gains at most `tolerance` times the bound. A tolerance
    of 0 runs them all. A drop with a symmetry is run again from a start without, and keeps the
    better design.
    """

    max_iterations: int = setting(100, as_count, 0)
    # A GPU waits for the host at each step of a loop whose length is data.
    mm_steps: int = setting(10, as_count, 0, static=HAS_GPU_COMPILER)
    tolerance: float = setting(1e-5, as_number, 0)

    takes_shared_correlation: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_settings(self)

    def __call__(self, problem: Problem) -> Solution:
        """Solve one drop."""
        has_free_phases = "element" in problem.sizes and problem.fixed_theta is None
        check_steps_exist(problem.used_hardware.given, has_free_phases)
        network, rotations = diagonalise(network_of(problem, allowed_theta=True))
        attempts = 1 + is_symmetric(network, problem.streams)

        def attempt(index: Array, best: _Outcome) -> _Outcome:
            start = init(network, *_start(network, problem.streams, index > 0))
            state, status, iterations = iterate(
                lambda state: step(network, state, self.mm_steps),
                partial(_converged, network, self.tolerance),
                start,
                self.max_iterations,
                first=-1,
            )
            outcome = _Outcome(state.beams, state.theta, state.bound, status, iterations)
            better = (index == 0) | (outcome.bound > best.bound)
            return jax.tree.map(partial(jnp.where, better), outcome, best)

        beams, zero = generic_beams(network, problem.streams), jnp.int32(0)
        nothing = _Outcome(beams, unit_phases(network), jnp.zeros(()), zero, zero)
        best = lax.fori_loop(0, attempts, attempt, nothing)
        design = design_of(problem, rotate_back(best.beams, rotations), best.theta)
        return Solution(design, best.status, best.iterations)


def check_steps_exist(effects: Iterable[str], has_free_phases: bool) -> None:
    """The precoder step knows all but an active surface, and the phase step only ideal hardware."""
    if unknown := [key for key in effects if has_free_phases or key == "power_irs"]:
        raise InputError(
            f"EWMMSE has no step for hardware.{unknown[0]}. Use the accelerated solver"
            f"{', or hardware.aware=false' * (unknown[0] != 'cancel_si')}."
        )


class _Outcome(NamedTuple):
    beams: Beams
    theta: Phases
    bound: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def _start(
    network: Network, streams: tuple[int, ...], again: Bool[Array, ""]
) -> tuple[Beams, Phases]:
    """The paper's start or, `again`, one with aligned phases, nudged beams and no equal users."""
    theta = jax.tree.map(partial(jnp.where, again), aligned_phases(network), unit_phases(network))
    beams = eigenmodes(network, streams, theta, again * NUDGE)
    amplitudes = jnp.where(again & repeated_users(network), _HUSHED, 1.0)
    by_direction = jnp.split(amplitudes, [len(beams[0])])
    return tuple(map(_reshared, beams, by_direction, network.power)), theta


def _reshared(
    beams: Complex[Array, "user stream antenna"],
    amplitudes: Float[Array, " user"],
    power: Float[Array, " node"],
) -> Complex[Array, "user stream antenna"]:
    """Users that share a transmitter take up the power that the hushed ones leave."""
    if len(power) < len(amplitudes):
        amplitudes *= lax.rsqrt(jnp.mean(amplitudes**2))
    return beams * amplitudes[:, None, None]


def _converged(network: Network, tolerance: float, before: State, after: State) -> Bool[Array, ""]:
    """Steps shrink as 1 / SINR, so past a high SINR a small gain is a stall and no optimum."""
    weighted = jnp.stack([abs2(roots).max() for roots in after.receivers.roots]).max()
    sinr = weighted / jnp.maximum(jnp.concatenate(network.weight).max(), 1e-30)
    gain = after.bound - before.bound
    resolved = jnp.maximum(gain, jnp.finfo(gain.dtype).eps * after.bound)
    scaled = jnp.where(sinr > _HIGH_SINR, resolved * sinr / _HIGH_SINR, gain)
    stepped = (before.bound >= 0) & ~after.retrying
    return (tolerance > 0) & stepped & (scaled <= tolerance * after.bound)
