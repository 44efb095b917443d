"""The projected gradient method, on the bound of any design."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import band_mean, over_band
from irsfd_jax.core.covariance import power_into
from irsfd_jax.core.flows import BandBeams, Beams, by_node
from irsfd_jax.core.goal import Goal, sum_rate
from irsfd_jax.core.linalg import phase_of
from irsfd_jax.core.network import Network
from irsfd_jax.core.rates import user_bounds
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.declarations import count, number
from irsfd_jax.pytree import frozen_pytree
from irsfd_jax.solvers.interface import SumRateMethod, keyed_setting
from irsfd_jax.solvers.iteration import Optimised, iterate
from irsfd_jax.solvers.start import PERTURBATION, aligned_phases, eigenmodes, generic_angles

# The largest change of any variable, before the projection. The variables are of size 1.
_FIRST_STEP, _LONGEST_STEP = 0.3, 100.0
_GROWTH, _SHRINKING = 1.5, 0.5
_MEMORY = 0.9  # of the recent gains: about ten iterations count


class _Ascent(NamedTuple):
    blocks: list[Any]
    gradients: list[Any]
    value: Float[Array, ""]
    steps: Float[Array, " block"]
    turn: Int[Array, ""]  # −1 before the start has its value
    recent_gain: Float[Array, ""]


class Block(NamedTuple):
    """Complex variables that move together, with a step size of their own."""

    start: Any
    project: Callable[[Any], Any]


@frozen_pytree
class GradientMethod(SumRateMethod):
    # fmt: off
    max_iterations: int = keyed_setting(
        5000, count(0, static=False), "Iterations", "The most for a drop. Each tries one step.")
    tolerance: float = keyed_setting(
        1e-5, number(0), "Tolerance",
        "It stops when the last iterations gain at most this share of the bound. 0 runs them all.")
    # fmt: on

    def ascend(
        self, value_of: Callable[..., Float[Array, ""]], blocks: list[Block]
    ) -> tuple[list[Any], Int[Array, ""], Int[Array, ""]]:
        """The blocks take turns. A step that gains is kept and grows, and any other is halved."""

        def step(now: _Ascent) -> _Ascent:
            is_turn, is_first = jnp.arange(len(blocks)) == now.turn, now.turn < 0
            tried = [
                _where(is_turn[n], block.project(_moved(x, slope, now.steps[n])), x)
                for n, (block, x, slope) in enumerate(zip(blocks, *now[:2], strict=True))
            ]
            value, gradients = jax.value_and_grad(lambda x: value_of(*x))(tried)
            gains = is_first | (value > now.value)
            steps = now.steps * jnp.where(is_turn, jnp.where(gains, _GROWTH, _SHRINKING), 1)
            gain = jnp.where(gains, value - now.value, 0)
            tried, gradients, value = _where(gains, (tried, gradients, value), now[:3])
            return _Ascent(
                tried,
                gradients,
                value,
                jnp.minimum(steps, _LONGEST_STEP),
                (now.turn + 1) % len(blocks),
                _MEMORY * now.recent_gain + gain,
            )

        def converged(before: _Ascent, after: _Ascent) -> Bool[Array, ""]:
            is_flat = after.recent_gain <= self.tolerance * after.value
            return (self.tolerance > 0) & (before.turn >= 0) & is_flat

        start, zero = [x.start for x in blocks], jnp.zeros(())
        steps = jnp.full(len(blocks), _FIRST_STEP, zero.dtype)
        first = _Ascent(start, start, zero, steps, jnp.int32(-1), zero)
        last, status, iterations = iterate(step, converged, first, self.max_iterations, -1)
        return last.blocks, status, iterations


def _moved(block: Any, gradient: Any, step: Float[Array, ""]) -> Any:
    """JAX's gradient is the conjugate of the direction of ascent."""
    largest = jnp.stack([jnp.abs(x).max() for x in jax.tree.leaves(gradient)]).max()
    scale = jnp.where(largest > 0, step / largest, 0)
    return jax.tree.map(lambda x, slope: x + scale * slope.conj(), block, gradient)


def _where(condition: Bool[Array, ""], chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), chosen, otherwise)


def phase_blocks(network: Network) -> list[Block]:
    """θ, unless there is none to choose. Its start has no symmetry that could hold it."""
    if network.surface.fixed is not None or (aligned := aligned_phases(network)) is None:
        return []
    turns = jnp.exp(1j * PERTURBATION * generic_angles(network))
    return [Block(irs_rows.to_complex(aligned) * turns, phase_of)]


def theta_of(network: Network, chosen: list[Array]) -> Phases:
    """From the values of `phase_blocks`."""
    return irs_rows.from_complex(chosen[0]) if chosen else network.surface.fixed


def bound_of(network: Network, goal: Goal, beams: BandBeams, theta: Phases) -> Float[Array, ""]:
    return sum_rate(goal.weights, user_bounds(network, beams, theta))


@frozen_pytree
class ProjectedGradient(GradientMethod):
    """After Perović, Tran, Di Renzo and Flanagan (arXiv:2008.09563).

    They move the covariance of one user. This moves the precoders, and so takes several users.
    """

    name: ClassVar[str] = "projected_gradient"

    def optimise(self, network: Network, goal: Goal) -> Optimised:
        """The method itself, in the terms of the core."""

        def scaled(power: float, network: Network, beams: Beams) -> Beams:
            pairs = zip(beams, network.limits, strict=True)
            return tuple(rows * limit[:, None, None] ** power for rows, limit in pairs)

        def start(theta: Phases, network: Network) -> Beams:
            return scaled(-0.5, network, eigenmodes(network, theta, PERTURBATION))

        def design(shares: BandBeams, *chosen: Array) -> tuple[BandBeams, Phases]:
            beams = over_band(partial(scaled, 0.5), network, shares)
            return beams, theta_of(network, [*chosen])

        phases = phase_blocks(network)
        first = over_band(partial(start, theta_of(network, [x.start for x in phases])), network)
        blocks = [Block(first, partial(over_band, _within_unit_power, network)), *phases]
        found, status, iterations = self.ascend(
            lambda *x: bound_of(network, goal, *design(*x)), blocks
        )
        return Optimised(*design(*found), status, iterations)


def _within_unit_power(network: Network, beams: Beams) -> Beams:
    used = (
        band_mean(power_into(by_node(x, len(y)), None))
        for x, y in zip(beams, network.limits, strict=True)
    )
    return tuple(
        x * lax.rsqrt(jnp.maximum(y, 1))[:, None, None] for x, y in zip(beams, used, strict=True)
    )
