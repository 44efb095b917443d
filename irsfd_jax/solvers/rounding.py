"""From a design between a surface's states to one on them.

Rounding all elements at once breaks the nulls that the design has formed. So those nearest a state
are held first, while the others and the precoders climb again to make up for them. Then elements
try other states, where the gradient promises most, and keep them if the bound rises.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from irsfd_jax.model import wide
from irsfd_jax.model.network import Network
from irsfd_jax.model.rates import network_bound
from irsfd_jax.model.surfaces import States, Theta
from irsfd_jax.solvers import lbfgs
from irsfd_jax.solvers.coordinates import Coordinates, Held
from irsfd_jax.solvers.loop import Status, iterate

# The share of the elements that is still free after each round.
_FREE = (0.6, 0.4, 0.25, 0.15, 0.08, 0.03, 0)
_ROUND_STEPS = 12
_TRIALS = 12
_TRIAL_STEPS = 3


class Settled(NamedTuple):
    state: lbfgs.State
    held: Held
    refused: Bool[Array, " element"]  # those whose own trial failed, since the last success
    batch: Int[Array, ""]  # how many elements the next trial may change
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def settle(
    network: Network,
    coordinates: Coordinates,
    state: lbfgs.State,
    converged: Callable[[lbfgs.State, lbfgs.State], Bool[Array, ""]],
    max_iterations: Int[Array, ""],
) -> Settled:
    """One loop for the rounds, the trials and a last climb compiles the step once."""
    surface, theta = network.surface, coordinates.response_at(state.position)
    assert isinstance(surface, States) and theta is not None
    elements, rounds = theta.shape[-1], len(_FREE)
    free_counts = jnp.array([int(share * elements + 0.5) for share in _FREE])
    round_steps = jnp.minimum(_ROUND_STEPS, max_iterations // (2 * rounds))
    trials = jnp.where(
        round_steps > 0, jnp.minimum(_TRIALS, max_iterations // (4 * _TRIAL_STEPS)), 0
    )

    def bound(held: Held, position: lbfgs.Vector) -> Float[Array, ""]:
        return network_bound(network, *coordinates.design_at(position, held))

    def advance(index: Array, now: Settled) -> Settled:
        is_round, is_last = index < rounds, index == rounds + trials
        is_trial, position = ~is_round & ~is_last, now.state.position
        free = coordinates.response_at(position)
        assert free is not None
        rounded = _with_nearest_held(
            surface, now.held, free, free_counts[jnp.minimum(index, rounds - 1)]
        )
        slope = jax.grad(lambda x: bound(Held(rounded.mask, x), position))(rounded.theta)
        others, promise = surface.best_other(rounded.theta, slope)
        promise = jnp.where(now.refused, -jnp.inf, promise)
        count = jnp.clip(jnp.sum(promise > 0), 1, now.batch)
        changed = is_trial & (_rank_from_top(promise) < count)
        held = Held(rounded.mask, jnp.where(changed[None], others, rounded.theta))

        fresh = lbfgs.init(position, coordinates.blocks)
        keeps_curvature = partial(jnp.where, ~is_round)  # a round takes coordinates away
        curvature = jax.tree.map(keeps_curvature, now.state.curvature, fresh.curvature)
        limit = jnp.where(is_round, round_steps, _TRIAL_STEPS)
        state, status, climbed = iterate(
            partial(lbfgs.step, partial(bound, held), coordinates.blocks),
            converged,
            fresh._replace(curvature=curvature),
            jnp.where(is_last, max_iterations - now.iterations, limit),
        )
        spent = now.iterations + climbed
        kept = Settled(
            state,
            held,
            jnp.zeros_like(changed),
            jnp.where(is_trial, 2 * count, elements),
            status,
            spent,
        )
        undone = now._replace(
            refused=now.refused | (changed & (count == 1)), batch=(count + 1) // 2, iterations=spent
        )
        failed = is_trial & ~(state.bound > now.state.bound)
        return jax.tree.map(lambda x, y: jnp.where(failed, x, y).astype(x.dtype), undone, kept)

    none, zero = jnp.zeros(elements, bool), jnp.int32(0)
    start = Settled(
        state, Held(none, theta), none, zero + elements, zero + Status.ITERATION_LIMIT, zero
    )
    settled: Settled = lax.fori_loop(0, rounds + trials + 1, advance, start)
    return settled


def _with_nearest_held(surface: States, held: Held, free: Theta, left: Int[Array, ""]) -> Held:
    nearest = surface.nearest(free)
    distance = jnp.where(held.mask, -1, wide.abs2(free - nearest))
    mask = held.mask | (_rank_from_top(distance) >= left)
    return Held(mask, jnp.where(held.mask[None], held.theta, nearest))


def _rank_from_top(values: Float[Array, " element"]) -> Int[Array, " element"]:
    places = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.zeros_like(places).at[jnp.argsort(-values)].set(places)
