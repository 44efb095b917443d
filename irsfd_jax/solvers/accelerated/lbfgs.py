"""L-BFGS ascent with one evaluation a step, which suits `vmap` better than a line search.

It is the compact form of Byrd, Nocedal and Schnabel (1994), with backtracking.

Powers, beams and phases differ in curvature by orders of magnitude, and by how much depends on
the drop. So each block of coordinates learns its own scale, which library versions do not allow.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.solvers.accelerated.packing import Packing, Vector

# The value, its gradient, and any details that the caller wants to know of the best point.
Evaluation = Callable[[Vector], tuple[Float[Array, ""], Vector, Any]]

_MEMORY = 4  # steps. A longer memory saves no time.
# Lengths in the coordinates, whose unit changes a design completely.
_FIRST_STEP = 0.1  # before any curvature is known
_LONGEST_STEP = 0.5  # beyond it, phases wrap and the quadratic model says nothing
# Forgetting factors: both look back about as far as the memory.
_SCALE_MEMORY = _GAIN_MEMORY = 0.6
_FLAT = 2  # a gradient, over the value and √tolerance: at unit curvature it gains the tolerance
_STILL_STEPS = 16  # four memories
_STEPS_AHEAD = 10  # at the recent gain, for an optimistic final value
_TINY = 1e-30  # its inverse still fits single precision
_NO_VALUE = -1e30  # every value beats it, and it is finite, or the drop would count as failed


class Curvature(NamedTuple):
    """The inverse Hessian `(I − Wᵀ Y) H₀ (I − Yᵀ W) + Wᵀ D W`, from the last steps s.

    Y holds their changes of gradient y, D each `s·y`, and `W = triu(S Yᵀ)⁻¹ S`.
    """

    w: Float[Array, "memory coordinate"]
    y: Float[Array, "memory coordinate"]
    d: Float[Array, " memory"]
    squares: Float[Array, "2 block"]  # of recent s and y. H₀ is the root of their ratio.


class State(NamedTuple):
    """The best point so far, and the next point to try."""

    position: Vector
    value: Float[Array, ""]
    gradient: Vector
    trial: Vector
    step_size: Float[Array, ""]
    recent_gain: Float[Array, ""]  # made, or promised by the next step
    milestone: Float[Array, ""]  # the value when it last rose by more than the tolerance
    steps_since: Int[Array, ""]
    curvature: Curvature
    details: Any

    @property
    def has_value(self) -> Bool[Array, ""]:
        return self.value > _NO_VALUE

    @property
    def has_curvature(self) -> Bool[Array, ""]:
        """Whether its memory is full. Before that, its gains say little about the next ones."""
        return self.curvature.d[0] > 0

    @property
    def prospect(self) -> Float[Array, ""]:
        """The factor by which the value may still improve. At a low SNR, ascents are long."""
        return 1 + _STEPS_AHEAD * self.recent_gain / size_of(self.value)

    def stays_below(self, value: ArrayLike) -> Bool[Array, ""]:
        return self.has_value & (improved(self.value, self.prospect) < value)


def size_of(value: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.maximum(jnp.abs(value), _TINY)


def improved(value: Float[Array, ""], factor: ArrayLike) -> Float[Array, ""]:
    """`value + (factor − 1) |value|`."""
    return value * jnp.where(value >= 0, factor, 2 - factor)


def init(position: Vector, blocks: int, details: Any) -> State:
    """A state whose first step evaluates `position`."""
    zero, rows = jnp.zeros((), position.dtype), jnp.zeros((_MEMORY, len(position)), position.dtype)
    unknown = Curvature(rows, rows, rows[:, 0], jnp.zeros((2, blocks), position.dtype))
    none, steps = zero + _NO_VALUE, jnp.int32(0)
    return State(position, none, rows[0], position, zero + 1, zero, none, steps, unknown, details)


def restart(state: State, position: Vector, keep_curvature: bool) -> State:
    fresh = init(position, state.curvature.squares.shape[1], state.details)
    return fresh._replace(curvature=state.curvature) if keep_curvature else fresh


def has_converged(state: State, tolerance: ArrayLike) -> Bool[Array, ""]:
    """Small gains alone prove nothing: in a narrow valley they add up for thousands of steps.

    So the gradient must be flat too, or else many steps together must have gained next to nothing.
    """
    is_flat = jnp.sum((state.gradient / size_of(state.value)) ** 2) <= _FLAT**2 * tolerance
    is_slow = state.recent_gain <= tolerance * size_of(state.value)
    return jnp.greater(tolerance, 0) & is_slow & (is_flat | (state.steps_since >= _STILL_STEPS))


def step(evaluate: Evaluation, packing: Packing, tolerance: ArrayLike, state: State) -> State:
    """Try a point, keep it if it is better, and learn the curvature from it either way."""
    tried, at_trial, details = evaluate(state.trial)
    first = ~state.has_value
    valid = jnp.isfinite(tried + jnp.sum(at_trial))
    better = first | (valid & (tried > state.value))
    position, value, gradient, details = jax.tree.map(
        partial(jnp.where, better),
        (state.trial, tried, at_trial, details),
        (state.position, state.value, state.gradient, state.details),
    )

    # In units of the value, the squares stay in range at any SNR and any weights.
    unit = 1 / size_of(value)
    turned = jnp.where(valid & ~first, state.gradient - at_trial, 0)
    curvature = _learn(state.curvature, state.trial - state.position, turned, unit, packing)
    direction = jnp.where(
        curvature.d[-1] > 0,
        _capped(_apply(curvature, gradient, unit, packing), _LONGEST_STEP),
        _capped(gradient * unit, _FIRST_STEP),
    )
    step_size = jnp.where(better, jnp.minimum(4 * state.step_size, 1), state.step_size / 2)
    gain = jnp.maximum(value - state.value, step_size * jnp.sum(gradient * direction))
    gain = jnp.where(
        first, 0.01 * jnp.abs(value), jnp.maximum(gain, _GAIN_MEMORY * state.recent_gain)
    )
    rose = value > improved(state.milestone, 1 + tolerance)
    still = jnp.where(rose, value, state.milestone), jnp.where(rose, 0, state.steps_since + 1)
    trial = position + step_size * direction
    return State(position, value, gradient, trial, step_size, gain, *still, curvature, details)


def _learn(old: Curvature, s: Vector, y: Vector, unit: Array, packing: Packing) -> Curvature:
    # Mirror negative curvature, so that the next direction still ascends.
    along = jnp.sum(s * y)
    y -= jnp.where(along < 0, 2 * along / jnp.sum(s**2), 0) * s
    along = jnp.abs(along)
    w = s * jnp.where(along > _TINY, 1 / along, 0)
    squares = packing.sums(jnp.stack([s, y * unit]) ** 2)
    return Curvature(
        jnp.concatenate([old.w[1:] - _times(old.w[1:], y)[:, None] * w[None], w[None]]),
        jnp.concatenate([old.y[1:], y[None]]),
        jnp.append(old.d[1:], along),
        _SCALE_MEMORY * old.squares + squares,
    )


def _apply(curvature: Curvature, gradient: Vector, unit: Array, packing: Packing) -> Vector:
    w, y, d, squares = curvature
    shares = squares / jnp.maximum(squares.sum(axis=1, keepdims=True), _TINY) + 1e-12
    scale = packing.spread(jnp.sqrt(shares[0] / shares[1])) * unit
    scale *= d[-1] / jnp.maximum(jnp.sum(scale * y[-1] * y[-1]), _TINY)
    alpha = _times(w, gradient)
    rest = scale * (gradient - _times(y.T, alpha))
    return rest + _times(w.T, d * alpha - _times(y, rest))


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)


def _capped(vector: Vector, length: float) -> Vector:
    return vector * (length / jnp.maximum(jnp.linalg.norm(vector), length))
