"""Run a function of one drop over many drops, in the way that suits the device."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from irsfd_jax.thread_settings import ThreadSettings

Task = TypeVar("Task")
Result = TypeVar("Result")

# A CPU is fastest with a chunk that stays in cache; a GPU needs thousands of drops at once.
_CPU_CHUNK = {"drops": 32, "bytes": 2**22}
_GPU_CHUNK = {"drops": 4096, "bytes": 2**28}
# SciPy's OpenBLAS, which JAX calls, is built for 64 threads, and too many callers crash it.
_MOST_THREADS = 32


def on_cpu() -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def _devices() -> list[Any]:
    """All local devices, unless the user has chosen one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return list(jax.local_devices()) if chosen is None else [chosen]


def worker_count() -> int:
    """A thread for each core that we may use: one small XLA program keeps only one busy."""
    if not on_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _MOST_THREADS]
    if (allotted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():  # not always enforced
        limits.append(int(allotted))
    return max(1, min(limits) // len(_devices()))


def bytes_of(arrays: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays))


def default_chunk_size(one_drop: Any, drops: int) -> int:
    """The chunk size, over all devices, for drops that hold the arrays (or shapes) `one_drop`.

    On a CPU it does not depend on `drops`, so another number of drops compiles nothing.
    """
    limit = _CPU_CHUNK if on_cpu() else _GPU_CHUNK
    size = len(_devices()) * max(1, min(limit["drops"], limit["bytes"] // bytes_of(one_drop)))
    return size if on_cpu() else min(size, drops)


def spread_evenly(size: int) -> int:
    """The next chunk size that gives each device an equal share."""
    return size + -size % len(_devices())


def over_chunk(shared: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn a function of one drop into a compiled one of a chunk, sharded over the devices.

    The first `shared` arguments serve all drops. The others, and the result, gain a drop axis.
    """

    def decorate(one_drop: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(one_drop)
        def batched(*arguments: Any) -> Any:
            return jax.vmap(partial(one_drop, *arguments[:shared]))(*arguments[shared:])

        @wraps(one_drop)
        def sharded(*arguments: Any) -> Any:
            # Each device runs its own loops to their end, with no communication.
            split = PartitionSpec("drop")
            specs = (PartitionSpec(),) * shared + (split,) * (len(arguments) - shared)
            return jax.shard_map(
                batched, mesh=_mesh(), in_specs=specs, out_specs=split, check_vma=False
            )(*arguments)

        on_one_device, on_all_devices = jax.jit(batched), jax.jit(sharded)

        @wraps(one_drop)
        def kernel(*arguments: Any) -> Any:
            devices, drops = len(_devices()), len(jax.tree.leaves(arguments[shared:])[0])
            if devices == 1 or drops % devices or _is_traced(arguments):
                return on_one_device(*arguments)
            return on_all_devices(*arguments)

        return kernel

    return decorate


def _mesh() -> Mesh:
    return Mesh(np.array(_devices()), ("drop",))


def _is_traced(arrays: Any) -> bool:
    # Inside a user's `jit`, even a new constant is traced.
    probe = jax.device_put(np.int32(0))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in (probe, *jax.tree.leaves(arrays)))


def chunks_of(drops: range, size: int) -> list[range]:
    return [drops[start : start + size] for start in range(0, len(drops), size)]


def padded(chunk: range, size: int) -> np.ndarray:
    """The chunk's drops with its last one repeated, so that every chunk has one shape."""
    return np.minimum(np.arange(chunk.start, chunk.start + size), chunk.stop - 1)


def in_threads(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """`map(work, tasks)` on `worker_count()` threads, with few results waiting at a time."""
    settings = ThreadSettings()

    def run(task: Task) -> Result:
        with settings.applied():
            return work(task)

    workers = worker_count()
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        if not pool.submit(settings.reach_this_thread).result():
            yield from map(work, tasks)
            return
        for task in tasks:
            pending.append(pool.submit(run, task))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def map_drops(kernel: Callable[[Any], Result], batch: Any, chunk_size: int | None = None) -> Result:
    """Apply a `kernel` from `over_chunk` to `batch`, a chunk of its first axis at a time."""
    if _is_traced(batch):
        return kernel(batch)
    drops = len(jax.tree.leaves(batch)[0])
    batch = jax.tree.map(np.asarray, batch)
    one_drop = jax.tree.map(lambda x: x[0], batch)
    size = spread_evenly(
        min(chunk_size, drops) if chunk_size else default_chunk_size(one_drop, drops)
    )

    def run(chunk: range) -> Any:
        rows = slice(chunk.start, chunk.stop) if len(chunk) == size else padded(chunk, size)
        result = kernel(jax.tree.map(lambda x: x[rows], batch))
        return jax.tree.map(lambda x: np.asarray(x)[: len(chunk)], result)

    parts = list(in_threads(run, chunks_of(range(drops), size)))
    result: Result = jax.device_put(jax.tree.map(lambda *xs: np.concatenate(xs), *parts))
    return result
