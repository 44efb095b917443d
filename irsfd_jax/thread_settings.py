"""Carry to another thread the JAX settings that a `with` block makes for one thread alone."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax
from jax._src.config import config_states, trace_context  # JAX has no public list of them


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
