"""The loop of our solvers, and what they return."""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.core.decoding import Decoding
from irsfd_jax.core.flows import BandBeams, by_flow
from irsfd_jax.core.goal import Goal
from irsfd_jax.core.network import Network
from irsfd_jax.core.rates import user_bounds
from irsfd_jax.core.surfaces.elements import Phases


class Status(IntEnum):
    """Why the solver stopped in a drop.

    Attributes:
        CONVERGED: It met its tolerance.
        ITERATION_LIMIT: It used all its iterations, or did not say why it stopped.
        FAILED: A value is not finite, or the design breaks a constraint.
        INFEASIBLE: No design was found that meets the minimum rates and your constraints.
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    FAILED = 2
    INFEASIBLE = 3


class Optimised(NamedTuple):
    beams: BandBeams
    theta: Phases
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    time_shares: Float[Array, " slot"] | None = None  # if the solver chose them
    decodings: dict[int, Decoding] | None = None  # with their orders and shares

    def applied_to(self, network: Network) -> Network:
        return replace(network.with_time_shares(self.time_shares), decodings=self.decodings or {})

    def with_best_time(self, network: Network, goal: Goal) -> "Optimised":
        """The sum rate is linear in the shares, so of slots that trade their time, one gets all."""
        if goal.terms or (slots := network.slots) is None or slots.pooled == 1:
            return self
        equal = self._replace(time_shares=None).applied_to(network)
        rates = by_flow(network.flows, goal.weights * user_bounds(equal, self.beams, self.theta))
        of_slots = jnp.stack([x.sum() for x in rates]).reshape(len(slots.shares), -1).sum(axis=1)
        best = jax.nn.one_hot(of_slots.reshape(-1, slots.pooled).argmax(axis=1), slots.pooled)
        whole = slots.shares.reshape(best.shape).sum(axis=1, keepdims=True)
        return self._replace(time_shares=jnp.ravel(best * whole))


class Progress(Protocol):
    @property
    def value(self) -> Float[Array, ""]: ...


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
        return ~done & (count < max_iterations) & jnp.isfinite(state.value)

    def advance(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        before, _, count = carry
        after = step(before)
        return after, converged(before, after), count + 1

    state, done, count = while_loop(running, advance, (state, jnp.array(False), jnp.int32(first)))
    status = jnp.where(done, Status.CONVERGED.value, Status.ITERATION_LIMIT.value)
    status = jnp.where(jnp.isfinite(state.value), status, Status.FAILED.value)
    return state, status.astype(jnp.int32), count
