"""All that we use of JAX's private modules. Where a part is missing, only speed is lost."""

import pkgutil
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, suppress
from typing import Any


def _find(name: str) -> Any:
    with suppress(ImportError, AttributeError):
        return pkgutil.resolve_name(f"jax._src.{name}")
    return None


_cache = _find("compilation_cache")
_read_entry = _find("compilation_cache:get_executable_and_time")
_trace_context = _find("config:trace_context")

# By a setting's name, the `with` block that gives it a value in one thread.
SETTING_CONTEXTS: dict[str, Callable[[Any], AbstractContextManager[None]]] = (
    _find("config:config_states") or {}
)


def trace_context() -> Hashable | None:
    """All that changes a trace in this thread. None if that is unknown."""
    return _trace_context and _trace_context()


def hoisted_constants(lowered: object) -> list[Any] | None:
    """The arrays that a lowered function closes over and does not show. None if that is unknown."""
    return getattr(getattr(lowered, "_lowering", None), "const_args", None)


def reset_cache() -> None:
    """JAX reads its cache's settings at the first compilation, and never again."""
    if reset := _find("compilation_cache:reset_cache"):
        reset()


def on_damaged_cache_entry(remove: Callable[[str], None]) -> None:
    """JAX never writes over an entry, so one that a killed job left would fail for ever."""

    def read(key: str, *others: Any, **named: Any) -> Any:
        try:
            return _read_entry(key, *others, **named)
        except Exception:  # what is raised depends on which byte is damaged
            remove(key)
            return None, None

    if _read_entry:
        _cache.get_executable_and_time = read
