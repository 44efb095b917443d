"""Work on several threads, each with the JAX settings of the caller's `with` blocks."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import jax
from jax._src.config import config_states, trace_context  # JAX has no public list of them

from irsfd_jax.engine.devices import worker_count

Task = TypeVar("Task")
Result = TypeVar("Result")


class ThreadSettings:
    """Those of the thread that makes it."""

    def __init__(self) -> None:
        self._values = jax.config.values
        self._trace_context = trace_context()

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, value in jax.config.values.items():
                if name in config_states and value != self._values.get(name, value):
                    stack.enter_context(config_states[name](self._values[name]))
            yield

    def reach_this_thread(self) -> bool:
        """Not if one has no name to set it by: a mesh, or a context of the user's own."""
        with self.applied():
            return bool(trace_context() == self._trace_context)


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
