"""Batch compaction: a loop that, under `vmap`, spends few steps on drops that have finished.

JAX's own loop steps all drops until the slowest ends. Here each pass steps some lanes, and a drop
that ends gives its lane to the next. As the drops end, fewer lanes take over.
"""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from irsfd_jax.context import holding
from irsfd_jax.core.linalg import by_platform
from irsfd_jax.solvers.accelerated import one_kernel

State = TypeVar("State")
Arrays = list[Array]

_LEAST_LANES = 4  # fewer would share too little of a step's fixed cost
# A step has a fixed cost too, so small drops need more lanes to share it.
_LEAST_BYTES = 2**17
_CACHE_BYTES = 3 * 2**20  # drops that fit share a step's fixed cost best all together
_HANDOVER = 0.75  # the share of busy lanes at which fewer take over
# Each count of lanes compiles the step once more, which for a GPU takes longer than many chunks.
_GPU_DIVISOR, _LEAST_GPU_LANES = 8, 512


class Watch(NamedTuple):
    """For the benchmark, which counts steps."""

    on_pass: Callable[[str, int, Array], None]  # the kind of work, the lanes, and the busy ones
    as_on_a_gpu: bool


_WATCH = ContextVar[Watch | None]("watch", default=None)


watched = partial(holding, _WATCH)  # loops that are traced meanwhile will report each pass


def while_loop(
    running: Callable[[State], Bool[Array, ""]],
    advance: Callable[[State], State],
    state: State,
    is_one_pass: bool = False,
) -> State:
    """`lax.while_loop`. `is_one_pass` promises that no drop takes a second step."""
    if one_kernel.is_wanted():  # there are no other drops
        return (lax if is_one_pass else one_kernel).while_loop(running, advance, state)
    leaves, structure = jax.tree.flatten(state)
    rebuilt = partial(jax.tree.unflatten, structure)
    test, of_test = _opened(lambda *x: [running(rebuilt(x))], leaves)
    step, of_step = _opened(lambda *x: jax.tree.leaves(advance(rebuilt(x))), leaves)

    @jax.custom_batching.custom_vmap
    def loop(of_test: Arrays, of_step: Arrays, leaves: Arrays) -> Arrays:
        return lax.while_loop(lambda x: test(of_test, x)[0], partial(step, of_step), leaves)

    @loop.def_vmap
    def together(drops: int, is_batched: list[list[bool]], *arguments: Arrays) -> Any:
        of_test, of_step, leaves = jax.tree.map(jnp.asarray, arguments)
        pairs = zip(leaves, is_batched[2], strict=True)
        leaves = [x if own else jnp.broadcast_to(x, (drops, *x.shape)) for x, own in pairs]
        has_rows = tuple(map(tuple, is_batched[:2]))
        return in_lanes(has_rows, of_test, of_step, leaves), [True] * len(leaves)

    # Each loop around this one asks for the batched form again. With `jit`, it is traced once.
    in_lanes = jax.jit(partial(_in_lanes, is_one_pass, test, step), static_argnums=0)
    return rebuilt(loop(of_test, of_step, leaves))


def cond(is_wanted: Bool[Array, ""], compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` where it is wanted."""
    start = is_wanted, otherwise
    return while_loop(lambda x: x[0], lambda _: (jnp.bool(False), compute()), start, True)[1]


def _in_lanes(
    is_one_pass: bool,
    test: Callable[[Arrays, Arrays], Arrays],
    step: Callable[[Arrays, Arrays], Arrays],
    has_rows: tuple[tuple[bool, ...], ...],
    of_test: Arrays,
    of_step: Arrays,
    leaves: Arrays,
) -> Arrays:
    drops, watch = len(leaves[0]), _WATCH.get()
    test_axes, step_axes = ([0 if x else None for x in each] for each in has_rows)
    tests = jax.vmap(lambda *x: test(*x)[0], (test_axes, 0))

    def while_busy(least: Array | int, of_test: Arrays, of_step: Arrays, leaves: Arrays) -> Arrays:
        def one_pass(now: Arrays) -> Arrays:
            busy = tests(of_test, now)
            if watch:
                work = "proposals" if is_one_pass else "steps"
                jax.debug.callback(partial(watch.on_pass, work, len(busy)), busy.sum())
            stepped = jax.vmap(step, (step_axes, 0))(of_step, now)
            return _where(busy, stepped, now)

        return lax.while_loop(lambda x: tests(of_test, x).sum() >= least, one_pass, leaves)

    def until(left: int, lanes: int, leaves: Arrays) -> Arrays:
        """Step `lanes` drops at a time, until at most `left` are unfinished."""

        def until_lanes_are_free(leaves: Arrays) -> Arrays:
            waiting = tests(of_test, leaves)
            chosen = jnp.argsort(~waiting)[:lanes]
            own = map(partial(_rows, chosen), (of_test, of_step, leaves), (*has_rows, repeat(True)))
            ends = while_busy(jnp.where(waiting.sum() > lanes, lanes - lanes // 8, left + 1), *own)
            # On a CPU, a scatter would be a loop for each array.
            lane = jnp.full(drops, -1).at[chosen].set(jnp.arange(lanes), unique_indices=True)
            return _where(lane >= 0, _rows(lane, ends), leaves)

        if lanes == drops:
            return while_busy(left + 1, of_test, of_step, leaves)
        return lax.while_loop(
            lambda x: tests(of_test, x).sum() > left, until_lanes_are_free, leaves
        )

    def narrowing(counts: list[int], leaves: Arrays) -> Arrays:
        for lanes in counts[:-1]:
            leaves = until(int(_HANDOVER * lanes), lanes, leaves)
        return until(0, counts[-1], leaves)

    size = sum(x.size * x.dtype.itemsize for x in of_step + leaves)
    on_a_cpu = partial(narrowing, _cpu_lanes(drops, size, is_one_pass))
    on_a_gpu = partial(narrowing, _gpu_lanes(drops, is_one_pass))
    if watch:
        return (on_a_gpu if watch.as_on_a_gpu else on_a_cpu)(leaves)
    return by_platform(on_a_cpu, on_a_gpu, leaves)


def _cpu_lanes(drops: int, size: int, is_one_pass: bool) -> list[int]:
    """`size` is the bytes of all drops."""
    lanes = max(_LEAST_LANES, drops * _LEAST_BYTES // size)
    if 2 * lanes > drops:
        return [drops]
    return [drops, lanes] if size <= _CACHE_BYTES and not is_one_pass else [lanes]


def _gpu_lanes(drops: int, is_one_pass: bool) -> list[int]:
    fewer = drops // _GPU_DIVISOR
    return [drops] if is_one_pass or fewer < _LEAST_GPU_LANES else [drops, fewer]


def _where(is_new: Bool[Array, " lane"], new: Arrays, old: Arrays) -> Arrays:
    by_row: Any = jax.vmap(jnp.where)
    return list(map(partial(by_row, is_new), new, old))


def _rows(
    chosen: Int[Array, " lane"], arrays: Arrays, has_rows: Iterable[bool] = repeat(True)
) -> Arrays:
    return [x[chosen] if own else x for x, own in zip(arrays, has_rows, strict=False)]


def _opened(
    function: Callable[..., Arrays], arguments: Arrays
) -> tuple[Callable[[Arrays, Arrays], Arrays], Arrays]:
    """The function, with the arrays that it closes over as a first argument, and those arrays."""
    traced = jax.make_jaxpr(function)(*arguments)
    return lambda consts, x: jax.core.eval_jaxpr(traced.jaxpr, consts, *x), list(traced.consts)
