"""A loop that, under `vmap`, spends no steps on drops that have finished.

JAX's own loop steps all drops until the slowest ends. Here a CPU steps a few at a time, and a drop
that ends gives its lane to the next.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import repeat
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from irsfd_jax.model.linalg import by_platform

State = TypeVar("State")

_LEAST_LANES = 4
# A step has a fixed cost too, so small drops need more lanes to share it.
_LEAST_BYTES = 2**17


def while_loop(
    running: Callable[[State], Bool[Array, ""]], advance: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`."""
    leaves, structure = jax.tree.flatten(state)
    rebuilt = partial(jax.tree.unflatten, structure)
    test, of_test = _opened(lambda *x: [running(rebuilt(x))], leaves)
    step, of_step = _opened(lambda *x: jax.tree.leaves(advance(rebuilt(x))), leaves)

    def alone(of_test: list[Array], of_step: list[Array], leaves: list[Array]) -> list[Array]:
        return lax.while_loop(lambda x: test(of_test, x)[0], partial(step, of_step), leaves)

    loop = jax.custom_batching.custom_vmap(alone)

    @loop.def_vmap
    def together(drops: int, is_batched: list[list[bool]], *arguments: list[Array]) -> Any:
        of_test, of_step, leaves = jax.tree.map(jnp.asarray, arguments)
        test_axes, step_axes = ([0 if x else None for x in each] for each in is_batched[:2])
        pairs = zip(leaves, is_batched[2], strict=True)
        leaves = [x if own else jnp.broadcast_to(x, (drops, *x.shape)) for x, own in pairs]
        own_bytes = sum(x.size * x.dtype.itemsize for x in of_step + leaves)
        lanes = max(_LEAST_LANES, drops * _LEAST_BYTES // own_bytes)
        tests = jax.vmap(lambda *x: test(*x)[0], (test_axes, 0))
        steps = jax.vmap(step, (step_axes, 0))
        in_step = partial(jax.vmap(alone, (test_axes, step_axes, 0)), of_test, of_step)

        def until_a_lane_is_free(leaves: list[Array]) -> list[Array]:
            waiting = tests(of_test, leaves)
            chosen = jnp.argsort(~waiting)[:lanes]
            own_test, own_step, own = map(
                partial(_rows, chosen), (of_test, of_step, leaves), (*is_batched[:2], repeat(True))
            )
            least_busy = jnp.where(waiting.sum() > lanes, lanes, 1)

            def step_lanes(now: list[Array]) -> list[Array]:
                where_busy: Any = partial(jax.vmap(jnp.where), tests(own_test, now))
                return list(map(where_busy, steps(own_step, now), now))

            ends = lax.while_loop(lambda x: tests(own_test, x).sum() >= least_busy, step_lanes, own)
            pairs = zip(leaves, ends, strict=True)
            return [x.at[chosen].set(end, unique_indices=True) for x, end in pairs]

        in_lanes = partial(lax.while_loop, lambda x: tests(of_test, x).any(), until_a_lane_is_free)
        ends = by_platform(in_lanes, in_step, leaves) if 2 * lanes <= drops else in_step(leaves)
        return ends, [True] * len(ends)

    return rebuilt(loop(of_test, of_step, leaves))


def cond(is_wanted: Bool[Array, ""], compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` where it is wanted."""
    start = is_wanted, otherwise
    return while_loop(lambda x: x[0], lambda _: (jnp.bool(False), compute()), start)[1]


def _rows(
    chosen: Int[Array, " lane"], arrays: list[Array], is_batched: Iterable[bool]
) -> list[Array]:
    return [x[chosen] if own else x for x, own in zip(arrays, is_batched, strict=False)]


def _opened(
    function: Callable[..., list[Array]], arguments: list[Array]
) -> tuple[Callable[[list[Array], list[Array]], list[Array]], list[Array]]:
    """The function, with the arrays that it closes over as a first argument, and those arrays."""
    traced = jax.make_jaxpr(function)(*arguments)
    return lambda consts, x: jax.core.eval_jaxpr(traced.jaxpr, consts, *x), list(traced.consts)
