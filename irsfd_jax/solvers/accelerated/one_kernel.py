"""A solver's loop as one compiled function, for a CPU that takes one drop after another.

XLA would start each of a step's hundred kernels by itself, which takes as long as their arithmetic.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental import scheduling_groups
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from irsfd_jax.context import holding

State = TypeVar("State")

# XLA ends the process at what it cannot put into such a function. So only tested versions are used,
# and only tested operations: a user's objective may have any.
_IS_TESTED = jax.__version_info__[:2] <= (0, 12)
_CALL = getattr(scheduling_groups, "xla_metadata_call", None) if _IS_TESTED else None
_OPERATIONS = """
abs add add_any and argmax argmin asinh atan2 broadcast_in_dim clamp complex concatenate conj
convert_element_type copy cos cosh custom_jvp_call custom_vjp_call div dynamic_slice
dynamic_update_slice eq exp expm1 gather ge gt imag integer_pow iota is_finite jit le log log1p
logistic lt max min mul ne neg not optimization_barrier or pad platform_index pow psum real
reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n sign
sin sinh slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack while
"""
# Such a function calls no library. Only for real products of these sides does XLA write fast code.
_SHORT_SIDE, _LONG_SIDE = 32, 128
_MOST_SLOW_MULTIPLICATIONS = 2000

_MADE = ContextVar[list[None] | None]("kernels", default=None)


def in_one_kernel(made: list[None] | None) -> AbstractContextManager[None]:
    """For loops that are traced meanwhile. `made` grows with each that becomes one kernel.

    A program with such a kernel needs its own `compiler_options`.
    """
    return holding(_MADE, made)


def is_wanted() -> bool:
    return _MADE.get() is not None


def while_loop(
    running: Callable[[State], Any], advance: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`."""
    loop, made = partial(lax.while_loop, running, advance, state), _MADE.get()
    if made is None or _CALL is None:
        return loop()
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    given = {n: x for n, x in enumerate(traced.consts) if isinstance(x, jax.core.Tracer)}

    def kernel(given: dict[int, Any]) -> tuple[list[Any], dict[int, Any]]:
        consts = [given.get(n, x) for n, x in enumerate(traced.consts)]
        # XLA fails on an argument that nothing uses, so each is returned too.
        return jax.core.eval_jaxpr(traced.jaxpr, consts), given

    if _suits(traced.jaxpr):
        kernel = _CALL(kernel, inlineable="false", xla_cpu_small_call="true")
        made.append(None)
    return jax.tree.unflatten(jax.tree.structure(shapes), kernel(given)[0])  # type: ignore[no-any-return]


def _suits(jaxpr: Jaxpr) -> bool:
    inner = {id(y): y for x in jaxpr.eqns for y in jaxprs_in_params(x.params)}
    return all(map(_is_plain, jaxpr.eqns)) and all(map(_suits, inner.values()))


def _is_plain(operation: JaxprEqn) -> bool:
    if operation.primitive.name != "dot_general":
        # A choice among platforms is made before XLA sees it.
        is_choice = bool(operation.params.get("branches_platforms"))
        return is_choice or operation.primitive.name in _OPERATIONS.split()
    (summed, _), (batch, _) = operation.params["dimension_numbers"]
    factors: Any = [x.aval for x in operation.invars]
    k, count = (math.prod(factors[0].shape[x] for x in axes) for axes in (summed, batch))
    m, n = sorted(x.size // max(k * count, 1) for x in factors)
    is_small = m == 1 or (m <= _SHORT_SIDE and max(k, n) <= _LONG_SIDE)
    is_real = all(x.dtype.kind != "c" for x in factors)
    return (is_small and is_real) or count * m * k * n <= _MOST_SLOW_MULTIPLICATIONS
