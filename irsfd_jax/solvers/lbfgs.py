"""L-BFGS ascent with one evaluation a step, which suits `vmap` better than a line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

Vector = Float[Array, " coordinate"]
Objective = Callable[[Vector], Float[Array, ""]]

_PRECONDITIONER = optax.scale_by_lbfgs(memory_size=6)
_FIRST_STEP = 0.05
_LONGEST_STEP = 1.0
# The gain is averaged over about five steps, since a rejected step gains nothing.
_GAIN_MEMORY = 0.8


class State(NamedTuple):
    """The best point so far, and the next point to try."""

    position: Vector
    bound: Float[Array, ""]
    slope: Vector  # of the negated objective, which optax minimises
    trial: Vector
    step_size: Float[Array, ""]
    recent_gain: Float[Array, ""]
    memory: optax.ScaleByLBFGSState


def init(objective: Objective, position: Vector) -> State:
    bound, gradient = jax.value_and_grad(objective)(position)
    memory = _PRECONDITIONER.init(position)._replace(count=jnp.int32(1))
    trial = position + _capped(gradient, _FIRST_STEP)
    return State(position, bound, -gradient, trial, jnp.ones_like(bound), 0.01 * bound, memory)


def step(objective: Objective, state: State) -> State:
    """Try a point, keep it if it is better, and learn the curvature from it either way."""
    tried, gradient = jax.value_and_grad(objective)(state.trial)
    valid = jnp.isfinite(tried) & jnp.isfinite(gradient).all()
    better = valid & (tried > state.bound)
    position = jnp.where(better, state.trial, state.position)
    slope = jnp.where(better, -gradient, state.slope)
    bound = jnp.where(better, tried, state.bound)

    moved = state.trial - state.position
    turned = jnp.where(valid, -gradient - state.slope, 0)
    # Mirror negative curvature, so that the next direction still ascends.
    curvature = jnp.sum(moved * turned)
    turned -= jnp.where(curvature < 0, 2 * curvature / jnp.sum(moved**2), 0) * moved
    memory = state.memory._replace(params=position - moved, updates=slope - turned)
    descent, memory = _PRECONDITIONER.update(slope, memory, position)

    step_size = jnp.where(better, jnp.minimum(4 * state.step_size, 1), state.step_size / 2)
    trial = position - step_size * _capped(descent, _LONGEST_STEP)
    gain = _GAIN_MEMORY * state.recent_gain + (1 - _GAIN_MEMORY) * (bound - state.bound)
    return State(position, bound, slope, trial, step_size, gain, memory)


def _capped(vector: Vector, length: float) -> Vector:
    return vector * (length / jnp.maximum(jnp.linalg.norm(vector), length))
