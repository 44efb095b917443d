"""Run a function of one drop over many drops, in the way that suits the device."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import ContextVar, copy_context
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Int

from irsfd_jax.context import holding
from irsfd_jax.engine.devices import devices, on_cpu, worker_count
from irsfd_jax.engine.effort import gpu_options
from irsfd_jax.engine.programs import Function, StoredPrograms
from irsfd_jax.jax_private import SETTING_CONTEXTS, trace_context
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import bytes_of

# A CPU is fastest with a chunk that stays in cache; a GPU needs thousands of drops at once.
CPU_DROPS, GPU_DROPS = 32, 4096
_CPU_CHUNK = {"drops": CPU_DROPS, "bytes": 2**22}
_GPU_CHUNK = {"drops": GPU_DROPS, "bytes": 2**28}
_SMALL_GPU_CHUNK = 512

Indices = Int[np.ndarray, " drop"]
Task = TypeVar("Task")
Result = TypeVar("Result")

_NOT_PADDING = ContextVar("drops before the padding", default=np.iinfo(np.int32).max)
# A promise that in the chunks of this thread, all later rows repeat the last of so many drops.
padding_after = partial(holding, _NOT_PADDING)


def one_drop_of(problem: Problem) -> Problem:
    """The shapes of a problem's arrays, without the drop axis if it has one."""
    axes = len(problem.drop_shape)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[axes:], x.dtype), problem)


def default_chunk_size(one_drop: Any, for_a_gpu: bool = False) -> int:
    """The largest chunk, over all devices, of drops with the arrays (or shapes) `one_drop`."""
    limit = _CPU_CHUNK if on_cpu() and not for_a_gpu else _GPU_CHUNK
    parts = jax.tree.leaves(one_drop, is_leaf=lambda x: hasattr(x, "subcarriers"))
    band = max(getattr(x, "subcarriers", None) or 1 for x in parts)  # they are a batch already
    fitting = min(limit["drops"] // band, limit["bytes"] // bytes_of(one_drop))
    return len(devices()) * max(1, fitting)


def size_for(drops: int, largest: int) -> int:
    """One size on a CPU and two on a GPU, so that another count of drops compiles nothing."""
    small = len(devices()) * _SMALL_GPU_CHUNK
    return largest if on_cpu() or 2 * drops > largest else min(small, largest)


def spread_evenly(size: int) -> int:
    """The next chunk size that gives each device an equal share."""
    return size + -size % len(devices())


def over_chunk(shared: int, long_running: bool = False) -> Callable[[Function], Function]:
    """Turn a function of one drop into a compiled one of a chunk, sharded over the devices.

    The first `shared` arguments serve all drops. The others, and the result, gain a drop axis.
    Only a `long_running` function is worth the CPU compiler's whole effort.
    """

    def decorate(one_drop: Function) -> Function:
        @wraps(one_drop)
        def batched(*arguments: Any) -> Any:
            return _strong(jax.vmap(partial(one_drop, *arguments[:shared]))(*arguments[shared:]))

        def in_turn(count: Any, *arguments: Any) -> Any:
            def one(each: Any) -> Any:
                return _strong(one_drop(*arguments[:shared], *each))

            own = arguments[shared:]
            return _map_but_padding(one, own, count) if long_running else jax.lax.map(one, own)

        @wraps(one_drop)
        def sharded(*arguments: Any) -> Any:
            # Each device runs its own loops to their end, with no communication.
            mesh, split = Mesh(np.array(devices()), ("drop",)), PartitionSpec("drop")
            specs = (PartitionSpec(),) * shared + (split,) * (len(arguments) - shared)
            on_each = jax.shard_map(in_specs=specs, out_specs=split, mesh=mesh, check_vma=False)
            return on_each(batched)(*arguments)

        @cache
        def on_all_devices() -> Function:
            return jax.jit(sharded, compiler_options=None if on_cpu() else gpu_options())

        in_a_trace = jax.jit(batched)
        on_one_device = StoredPrograms(
            one_drop.__name__, lambda _, *x: batched(*x), long_running, in_turn
        )

        @wraps(one_drop)
        def kernel(*arguments: Any) -> Any:
            count, drops = len(devices()), len(jax.tree.leaves(arguments[shared:])[0])
            if is_traced(arguments):
                return in_a_trace(*arguments)
            if count == 1 or drops % count:
                return on_one_device(np.int32(_NOT_PADDING.get()), *arguments)
            return on_all_devices()(*arguments)

        return kernel

    return decorate


def _map_but_padding(function: Callable[[Any], Any], rows: Any, count: Any) -> Any:
    """`lax.map`, where the rows after the first `count` take the result of the one before."""
    function = jax.jit(function)  # so that it is traced once
    shapes = jax.eval_shape(function, jax.tree.map(lambda x: x[0], rows))

    def step(last: Any, row: tuple[Any, Any]) -> tuple[Any, Any]:
        result = jax.lax.cond(row[0] < count, function, lambda _: last, row[1])
        return result, result

    indices = jnp.arange(len(jax.tree.leaves(rows)[0]))
    return jax.lax.scan(step, jax.tree.map(jnp.zeros_like, shapes), (indices, rows))[1]


def _strong(arrays: Any) -> Any:
    """A weakly typed array would compile the next kernel a second time."""
    return jax.tree.map(lambda x: x.astype(x.dtype), arrays)


def is_traced(arrays: Any) -> bool:
    # Inside a user's `jit`, even a new constant is traced.
    probe = jax.device_put(np.int32(0))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in (probe, *jax.tree.leaves(arrays)))


def chunks_of(drops: range, size: int) -> list[range]:
    return [drops[start : start + size] for start in range(0, len(drops), size)]


def padded(chunk: range, size: int) -> Indices:
    """The chunk's drops with its last one repeated, so that every chunk has one shape."""
    return np.minimum(np.arange(chunk.start, chunk.start + size), chunk.stop - 1)


def map_drops(
    kernel: Callable[[Any], Result], batch: Any, chunk_size: int | None = None, parts: int = 1
) -> Result:
    """Apply a `kernel` from `over_chunk` to `batch`, a chunk of its first axis at a time.

    Few drops are still shared among that many `parts`, for a kernel that skips its padding.
    """
    if is_traced(batch):
        return kernel(batch)
    drops = len(jax.tree.leaves(batch)[0])
    # On a device, cutting and joining would compile anew for each count of drops.
    batch = jax.tree.map(np.asarray, batch)
    one_drop = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
    size = min(chunk_size, drops) if chunk_size else size_for(drops, default_chunk_size(one_drop))
    size = spread_evenly(size)

    def run(chunk: range) -> Any:
        rows = slice(chunk.start, chunk.stop) if len(chunk) == size else padded(chunk, size)
        with padding_after(len(chunk)):
            result = kernel(jax.tree.map(lambda x: x[rows], batch))
        return jax.tree.map(lambda x: np.asarray(x)[: len(chunk)], result)

    results = list(in_threads(run, chunks_of(range(drops), min(size, -(-drops // parts)))))
    return jax.device_put(jax.tree.map(lambda *xs: np.concatenate(xs), *results))


def in_threads(
    work: Callable[[Task], Result], tasks: Iterable[Task], workers: int | None = None
) -> Iterator[Result]:
    """`map(work, tasks)` on threads that have the settings of the caller's `with` blocks."""
    settings, context = jax.config.values, trace_context()

    def run(function: Function, *arguments: Task) -> Any:
        with ExitStack() as stack:
            for name, value in jax.config.values.items():
                if name in SETTING_CONTEXTS and value != settings.get(name, value):
                    stack.enter_context(SETTING_CONTEXTS[name](settings[name]))
            return function(*arguments)

    workers = workers or worker_count()
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        # A mesh, or a context of the user's own, has no name by which a thread could be given it.
        if context is None or pool.submit(run, trace_context).result() != context:
            yield from map(work, tasks)
            return
        for task in tasks:
            pending.append(pool.submit(copy_context().run, run, work, task))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
