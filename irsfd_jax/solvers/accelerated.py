"""A short climb from each of several starts to find the best basin, then L-BFGS to its top."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from irsfd_jax.errors import as_count, as_number
from irsfd_jax.model import wide
from irsfd_jax.model.constraints import at_budget
from irsfd_jax.model.network import Beams, Network, Phases, design_of, network_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.rates import network_bound
from irsfd_jax.model.surfaces import States
from irsfd_jax.pytree import check_settings, pytree, setting
from irsfd_jax.solvers import lbfgs
from irsfd_jax.solvers.alternation import improve_precoders
from irsfd_jax.solvers.coordinates import Coordinates
from irsfd_jax.solvers.eigenbasis import diagonalise, rotate, rotate_back
from irsfd_jax.solvers.loop import Solution, iterate
from irsfd_jax.solvers.rounding import settle
from irsfd_jax.solvers.start import NUDGE, aligned_phases, eigenmodes, generic_beams, generic_turns

# The uplink's and the downlink's amplitude at each start: either may have to yield.
_AMPLITUDES = ((1, 1), (1e-3, 1), (0.02, 1), (1, 1e-3), (0.15, 1))
_PRECODER_STEPS = 3


@pytree
@dataclass(frozen=True)
class Accelerated:
    """The converged answer, in less time than `EWMMSE` takes to stop short of it.

    Each start gets `warm_up` iterations, or twice that with several users in a direction or real
    hardware, and the best goes on. `max_iterations` limits their total, of which the starts get at
    most half. A drop has converged when its recent iterations gained at most `tolerance` times the
    bound each.
    """

    max_iterations: int = setting(400, as_count, 0)
    warm_up: int = setting(10, as_count, 0)
    tolerance: float = setting(2e-5, as_number, 0)
    starts: int = setting(4, as_count, 1)

    takes_shared_correlation: ClassVar[bool] = True
    has_many_short_sums: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_settings(self)

    def __call__(self, problem: Problem) -> Solution:
        """Solve one drop."""
        given = network_of(problem, allowed_theta=True)
        network, rotations = diagonalise(given)
        aligned = aligned_phases(given)
        rounds = isinstance(network.surface, States) and network.fixed_theta is None
        first_limit = self.max_iterations * 2 // 3 if rounds else self.max_iterations
        # Users that compete take longer to show which start is best. So does real hardware,
        # but for bits: before they are rounded, they are an ideal surface.
        is_real = bool(problem.used_hardware.given.keys() - {"phase_bits"})
        wanted = self.warm_up * (2 if is_real or max(map(len, network.weight)) > 1 else 1)
        planned = self.starts + is_real * (self.starts // 4)
        warm_up = jnp.minimum(wanted, first_limit // 2 // planned)
        starts = jnp.where(warm_up > 0, planned, 1)
        precoder_steps = jnp.minimum(warm_up // 2, _PRECODER_STEPS)

        any_beams = generic_beams(network, problem.streams)
        coordinates = Coordinates(network, any_beams, aligned)
        design_at, blocks = coordinates.design_at, coordinates.blocks
        step = partial(lbfgs.step, lambda x: network_bound(network, *design_at(x)), blocks)

        def converged(_: lbfgs.State, now: lbfgs.State) -> Bool[Array, ""]:
            return (self.tolerance > 0) & (now.recent_gain <= self.tolerance * now.bound)

        # The last round continues the best start. One loop for all compiles each step once.
        def climb(index: Array, carry: tuple[lbfgs.State, Array, Array]) -> tuple:
            best, _, spent = carry
            last = index == starts
            beams, theta = _start(given, problem.streams, aligned, index)
            steps = jnp.where(last, 0, precoder_steps)
            beams = improve_precoders(network, rotate(beams, rotations), theta, steps)
            fresh = lbfgs.init(Coordinates(network, beams, theta).position, blocks)
            state, status, climbed = iterate(
                step,
                lambda before, after: last & converged(before, after),
                jax.tree.map(partial(jnp.where, last), best, fresh),
                jnp.where(last, first_limit - starts * warm_up, warm_up - steps),
            )
            keep = last | (state.bound > best.bound)
            best = jax.tree.map(partial(jnp.where, keep), state, best)
            return best, status, spent + climbed + steps.astype(jnp.int32)

        nothing = lbfgs.init(coordinates.position, blocks), jnp.int32(0), jnp.int32(0)
        state, status, iterations = lax.fori_loop(0, starts + 1, climb, nothing)
        held = None
        if rounds:
            end = settle(network, coordinates, state, converged, self.max_iterations - iterations)
            state, held, status = end.state, end.held, end.status
            iterations += end.iterations
        beams, theta = design_at(state.position, held)
        design = design_of(problem, rotate_back(beams, rotations), theta)
        return Solution(design, status, iterations)


def _start(
    network: Network, streams: tuple[int, ...], aligned: Phases, index: Int[Array, ""]
) -> tuple[Beams, Phases]:
    """Nudged eigenmodes. The first start has the aligned phases, and each other turns them anew."""
    theta = aligned
    if theta is not None and network.fixed_theta is None:
        theta = wide.multiply(theta, wide.from_complex(generic_turns(theta.shape[1:], 8, index)))
    beams = eigenmodes(network, streams, theta, NUDGE, index)
    if len(beams) == 2:
        amplitudes: Float[Array, " 2"] = jnp.array(_AMPLITUDES)[index % len(_AMPLITUDES)]
        beams = tuple(each * rows for each, rows in zip(amplitudes, beams, strict=True))
    if theta is not None and network.irs_power is not None:
        theta = at_budget(network, beams, theta)
    return beams, theta
