"""Users' functions, as JAX traces them."""

import hashlib
import inspect
import sys
import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from irsfd_jax.jax_private import hoisted_constants
from irsfd_jax.pytree import STATIC, frozen_pytree

# JAX keeps the trace of each jitted function and loop body, with the globals that it then read.
# Under a new value of this context it traces them again.
as_of = jax.make_user_context(default_value=None)


def program_of(function: Callable[..., Any], *shapes: Any, callbacks: Any = None) -> bytes:
    """Equal only for functions that compute the same. Where that is unknown, new each time.

    The text of `callbacks` tells apart the Python functions that it calls while it runs.
    """
    with as_of(uuid.uuid4()):
        lowered = jax.jit(lambda *x: function(*x)).lower(*shapes)
    text, hoisted = lowered.as_text(), hoisted_constants(lowered)
    if hoisted is None or ("_callback" in text and callbacks is None):
        return uuid.uuid4().bytes
    text += str(callbacks) if "_callback" in text else ""
    return text.encode() + b"".join(np.asarray(x).tobytes() for x in hoisted)


def hash_of(program: bytes) -> str:
    return hashlib.sha256(program).hexdigest()[:16]


def source_hash(name: str, target: Callable[..., Any]) -> str:
    """Of the file that an import path names, and of the one in which its `target` is written."""
    named = sys.modules.get(name.partition(":")[0] if ":" in name else name.rpartition(".")[0])
    files = [getattr(x, "__file__", None) for x in (named, inspect.getmodule(target))]
    return hash_of(b"".join(Path(file).read_bytes() for file in dict.fromkeys(files) if file))


@dataclass(frozen=True)
class Hashed:
    """A function that is known by its traced program, since it may read globals that change."""

    program_hash: Hashable
    function: Callable[..., Any] = field(compare=False)

    def __call__(self, *arguments: Any) -> Any:
        with as_of(self.program_hash):
            return self.function(*arguments)


@frozen_pytree
class Snapshot:
    """A function of one argument as it is now. New values of the arrays that it reads are data."""

    arrays: tuple[list[Any], list[Any]]  # those that it closes over, and its own leaves
    program: Hashed = field(metadata=STATIC)

    @staticmethod
    def of(function: Callable[[Any], Any], shapes: Any) -> "Snapshot":
        """`function` is a pytree."""
        with as_of(uuid.uuid4()):
            traced, result = jax.make_jaxpr(lambda f, x: f(x), return_shape=True)(function, shapes)
        jaxpr, arrays = traced.jaxpr, (list(traced.consts), jax.tree.leaves(function))
        structures: tuple[Any, Any] = jax.tree.structure(shapes), jax.tree.structure(result)

        def program(arrays: tuple[list[Any], list[Any]], argument: Any) -> Any:
            (closed_over, own), (taken, returned) = arrays, structures
            leaves = *own, *taken.flatten_up_to(argument)
            return returned.unflatten(jax.core.eval_jaxpr(jaxpr, closed_over, *leaves))

        text = program_of(program, arrays, shapes, callbacks=traced)
        return Snapshot(arrays, Hashed((hash_of(text), structures), program))

    def __call__(self, argument: Any) -> Any:
        return self.program(self.arrays, argument)


def is_untraceable(error: Exception) -> bool:
    """Whether it comes from NumPy, or a Python `if`, on traced values."""
    kinds = jax.errors.JAXTypeError, jax.errors.JAXIndexError
    is_jaxs = any(isinstance(x, kinds) for x in (error, error.__cause__))
    return is_jaxs or "JAX arrays are immutable" in str(error)
