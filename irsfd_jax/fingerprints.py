"""Users' functions, as JAX traces them."""

import hashlib
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from irsfd_jax.jax_private import hoisted_constants


def program_of(function: Callable[..., Any], *shapes: Any) -> bytes:
    """Equal only for functions that compute the same. Where that is unknown, new each time."""
    lowered = jax.jit(lambda *x: function(*x)).lower(*shapes)  # a new function
    text, hoisted = lowered.as_text(), hoisted_constants(lowered)
    if hoisted is None or "_callback" in text:  # the program does not show all that it does
        return uuid.uuid4().bytes
    return text.encode() + b"".join(np.asarray(x).tobytes() for x in hoisted)


def hash_of(program: bytes) -> str:
    return hashlib.sha256(program).hexdigest()[:16]


def is_untraceable(error: Exception) -> bool:
    """Whether it comes from NumPy, or a Python `if`, on traced values."""
    kinds = jax.errors.JAXTypeError, jax.errors.JAXIndexError
    is_jaxs = any(isinstance(x, kinds) for x in (error, error.__cause__))
    return is_jaxs or "JAX arrays are immutable" in str(error)
