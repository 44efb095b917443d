"""The loop that iterative solvers share, and what a solver returns."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.model.problem import Design
from irsfd_jax.pytree import pytree


class Status(IntEnum):
    """Why a drop's solver stopped."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    FAILED = 2


@pytree
@dataclass(frozen=True)
class Solution:
    """A design with, for each drop, a `Status` and the number of iterations run."""

    design: Design
    status: Int[Array, "*drop"]
    iterations: Int[Array, "*drop"]


class Progress(Protocol):
    @property
    def bound(self) -> Float[Array, ""]: ...


State = TypeVar("State", bound=Progress)


def iterate(
    step: Callable[[State], State],
    converged: Callable[[State, State], Bool[Array, ""]],
    state: State,
    max_iterations: ArrayLike,
    first: int = 0,
    while_loop: Callable[..., Any] = lax.while_loop,
) -> tuple[State, Int[Array, ""], Int[Array, ""]]:
    """Step until `converged(before, after)` or the limit: the state, status and iterations.

    They are counted from `first`.
    """

    def running(carry: tuple[State, Array, Array]) -> Array:
        state, done, count = carry
        return ~done & (count < max_iterations) & jnp.isfinite(state.bound)

    def advance(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        before, _, count = carry
        after = step(before)
        return after, converged(before, after), count + 1

    state, done, count = while_loop(running, advance, (state, jnp.array(False), jnp.int32(first)))
    status = jnp.where(done, Status.CONVERGED.value, Status.ITERATION_LIMIT.value)
    status = jnp.where(jnp.isfinite(state.bound), status, Status.FAILED.value)
    return state, status.astype(jnp.int32), count
