"""A memory of the latest results, which threads share."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from irsfd_jax.pytree import bytes_of

Arrays = TypeVar("Arrays")


class Recent:
    """It keeps up to `count` results, within `most_bytes`, and always the last one."""

    def __init__(self, count: int, most_bytes: int) -> None:
        self._count, self._most_bytes, self._lock = count, most_bytes, threading.Lock()
        self._results: dict[Hashable, Any] = {}
        self._working: dict[Hashable, threading.Lock] = {}

    def of(self, key: Hashable, work: Callable[[], Arrays]) -> Arrays:
        with self._working.setdefault(key, threading.Lock()):  # one thread works, the others wait
            if (result := self._results.get(key)) is None:
                result = work()
            with self._lock:
                (kept := self._results)[key] = result
                while len(kept) > self._count or (len(kept) > 1 and self._is_too_large()):
                    del kept[oldest := next(iter(kept))]
                    self._working.pop(oldest, None)
        return result

    def _is_too_large(self) -> bool:
        return bytes_of([*self._results.values()]) > self._most_bytes
