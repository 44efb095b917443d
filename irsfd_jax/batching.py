"""Run a function of one drop over many drops, in the way that suits the device."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

Task = TypeVar("Task")
Result = TypeVar("Result")

# A CPU is fastest with a chunk that stays in cache; a GPU needs thousands of drops at once.
_CPU_CHUNK = {"drops": 32, "bytes": 2**22}
_GPU_CHUNK = {"drops": 4096, "bytes": 2**28}


def on_cpu() -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def worker_count() -> int:
    """A thread for each core that we may use: one small XLA program keeps only one busy."""
    if not on_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_chunk_size(one_drop: Any, drops: int) -> int:
    """The chunk size for drops that hold the arrays (or shapes) `one_drop`.

    On a CPU it does not depend on `drops`, so another number of drops compiles nothing.
    """
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one_drop))
    limit = _CPU_CHUNK if on_cpu() else _GPU_CHUNK
    fits = max(1, min(limit["drops"], limit["bytes"] // size))
    return fits if on_cpu() else min(fits, drops)


def chunks_of(drops: int, size: int) -> list[range]:
    return [range(start, min(start + size, drops)) for start in range(0, drops, size)]


def padded(chunk: range, size: int) -> np.ndarray:
    """The chunk's drops with its last one repeated, so that every chunk has one shape."""
    return np.minimum(np.arange(chunk.start, chunk.start + size), chunk.stop - 1)


def in_threads(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """`map(work, tasks)` on `worker_count()` threads, with few results waiting at a time."""
    # JAX keeps these per thread when they are set by a `with` block.
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(task: Task) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(task)

    workers = worker_count()
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(run, task))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def map_drops(kernel: Callable[[Any], Result], batch: Any, chunk_size: int | None = None) -> Result:
    """Apply a jitted, vmapped `kernel` to `batch`, a chunk of its first axis at a time."""
    leaves = jax.tree.leaves(batch)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return kernel(batch)
    drops = len(leaves[0])
    batch = jax.tree.map(np.asarray, batch)
    size = chunk_size or default_chunk_size(jax.tree.map(lambda x: x[0], batch), drops)

    def run(chunk: range) -> Any:
        rows = slice(chunk.start, chunk.stop) if len(chunk) == size else padded(chunk, size)
        result = kernel(jax.tree.map(lambda x: x[rows], batch))
        return jax.tree.map(lambda x: np.asarray(x)[: len(chunk)], result)

    parts = list(in_threads(run, chunks_of(drops, size)))
    result: Result = jax.device_put(jax.tree.map(lambda *xs: np.concatenate(xs), *parts))
    return result
