"""EWMMSE from several starts to find the right basin, then L-BFGS on the bound to its top."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from irsfd_jax.errors import as_count, as_number
from irsfd_jax.model.network import Beams, Network, Phases, design_of, network_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.rates import network_bound
from irsfd_jax.pytree import check_settings, pytree, setting
from irsfd_jax.solvers import ewmmse, lbfgs
from irsfd_jax.solvers.coordinates import coordinates_of
from irsfd_jax.solvers.eigenbasis import diagonalise, rotate_back
from irsfd_jax.solvers.loop import Solution, iterate
from irsfd_jax.solvers.start import starting_point

_QUIET = 10 ** (-30 / 20)
_MM_STEPS = 10
# The full-power start climbs more slowly, so a quiet one must lead it by this much.
_LEAD = 0.015


@pytree
@dataclass(frozen=True)
class Accelerated:
    """The converged answer, in about the time that `EWMMSE` takes to stop short of it.

    Each start gets `warm_up` EWMMSE iterations, and the best goes on with L-BFGS. An iteration
    is one of either kind, and `max_iterations` limits their total. A drop has converged when
    its recent iterations gained at most `tolerance` times the bound each.
    """

    max_iterations: int = setting(100, as_count, 0)
    warm_up: int = setting(10, as_count, 0)
    tolerance: float = setting(1e-6, as_number, 0)

    def __post_init__(self) -> None:
        check_settings(self)

    def __call__(self, problem: Problem) -> Solution:
        """Solve one drop."""
        network, rotations = diagonalise(network_of(problem, unit_modulus=True))
        amplitudes = _start_amplitudes(len(problem.directions))
        # Under a low limit, the starts get a third of it.
        warm_up = jnp.minimum(self.warm_up, self.max_iterations // (3 * len(amplitudes)))
        spent = (warm_up * len(amplitudes)).astype(jnp.int32)
        start = _best_start(network, *starting_point(network, problem.streams), amplitudes, warm_up)
        position, design_at = coordinates_of(network, *start)

        def bound(coordinates: Array) -> Array:
            return network_bound(network, *design_at(coordinates))

        state, status, steps = iterate(
            lambda state: lbfgs.step(bound, state),
            lambda _, now: (self.tolerance > 0) & (now.recent_gain <= self.tolerance * now.bound),
            lbfgs.init(bound, position),
            self.max_iterations - spent,
        )
        beams, theta = design_at(state.position)
        return Solution(
            design_of(problem, rotate_back(beams, rotations), theta), status, spent + steps
        )


def _start_amplitudes(directions: int) -> Float[Array, "start direction"]:
    """Full power and, in full duplex, each direction 30 dB down: either may have to yield."""
    if directions == 1:
        return jnp.ones((1, 1))
    return jnp.array([[1, 1], [_QUIET, 1], [1, _QUIET]])


def _best_start(
    network: Network,
    beams: Beams,
    theta: Phases,
    amplitudes: Float[Array, "start direction"],
    iterations: ArrayLike,
) -> tuple[Beams, Phases]:
    def warm_up(amplitude: Float[Array, " direction"]) -> tuple[Array, tuple[Beams, Phases]]:
        scaled = tuple(each * rows for each, rows in zip(amplitude, beams, strict=True))
        state = ewmmse.init(network, scaled, theta)
        state = lax.fori_loop(0, iterations, lambda _, x: ewmmse.step(network, x, _MM_STEPS), state)
        return state.bound, (state.beams, state.theta)

    # One start after another keeps the chunk in cache.
    bounds, designs = lax.map(warm_up, amplitudes)
    winner = jnp.nanargmax(bounds.at[0].multiply(1 + _LEAD))
    best: tuple[Beams, Phases] = jax.tree.map(lambda x: x[winner], designs)
    return best
