"""Check what a user passes to a kernel, before a wrong shape can become a wrong number."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from irsfd_jax.channels.limits import check_hardware, check_streams
from irsfd_jax.errors import InputError, as_count, check_type
from irsfd_jax.model.problem import DIRECTION_AXES, LINK_AXES, Design, Link, Problem

Shape = tuple[int, ...]


def in_current_precision(array: Any) -> Array:
    return jnp.asarray(array, complex if jnp.iscomplexobj(array) else float)


def check_solver(solver: object) -> None:
    if isinstance(solver, type) or not callable(solver):
        raise InputError(
            f"The solver is {solver!r}. Give an instance, such as EWMMSE(), or a function."
        )


def checked_problem(problem: Problem) -> Problem:
    """The problem in JAX's current precision."""
    checked: Problem = jax.tree.map(in_current_precision, consistent_problem(problem))
    return checked


def consistent_problem(problem: Problem) -> Problem:
    """`dataclasses.replace` can put anything into a problem."""
    check_type("problem", problem, Problem, "See draw_problem, load_problem and make_problem.")
    for name, link in problem.links.items():
        remedy = f"To change its channel, give replace(problem.{name}, estimate=...)."
        check_type(f"problem's {name}", link, Link, remedy)
        check_type(
            f"problem's {name}.estimate", link.estimate, np.ndarray | jax.Array, "Give an array."
        )
        if link.estimate.ndim - len(LINK_AXES[name]) not in (0, 1):
            raise InputError(
                f"The problem's {name} has shape {link.estimate.shape}. Give it the axes "
                f"(drop, {', '.join(LINK_AXES[name])})."
            )
    if not problem.directions:
        raise InputError("The problem has no link to or from a user. Add ul_to_bs or bs_to_dl.")
    if 0 in problem.drop_shape:
        raise InputError("The problem has no drops. Keep at least one.")
    check_hardware(problem)
    problem, sizes, drops = problem.only(*problem.directions), problem.sizes, problem.drop_shape
    fields: dict[str, Any] = {"fixed_theta": None}
    for name in problem.directions:
        if unknown := [axis for axis in DIRECTION_AXES[name] if axis not in sizes]:
            raise InputError(f"No link of the problem gives the size of {unknown[0]}. Add one.")
        key = f"streams_{name}"
        fields[key] = as_count(key, getattr(problem, key))
        check_streams(name, fields[key], sizes)
    for name, link in problem.links.items():
        fields[name] = _link(name, link, drops, tuple(sizes[axis] for axis in LINK_AXES[name]))
    for key, shape in problem.number_shapes.items():
        fields[key] = _level(key, getattr(problem, key), shape)
    if problem.fixed_theta is not None and "element" in sizes:
        fields["fixed_theta"] = _complex(
            "fixed_theta", problem.fixed_theta, drops, sizes["element"]
        )
    return replace(problem, **fields)


def _link(name: str, link: Link, drops: Shape, axes: Shape) -> Link:
    *users, rx, tx = axes
    parts = {"estimate": _complex(name, link.estimate, drops, *axes)}
    for part in ("error_var", "cascaded_error_var"):
        if (value := getattr(link, part)) is not None:
            parts[part] = _level(f"{name}.{part}", value, (*drops, *users))
    for part, size in (("error_tx", tx), ("error_rx", rx)):
        if (value := getattr(link, part)) is not None:
            parts[part] = _complex(f"{name}.{part}", value, (*drops, *users), size, size)
    return Link(**parts)


def _numbers(name: str, value: Any, kinds: str) -> Any:
    try:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in kinds:
        found = "is missing" if value is None else f"holds values of type {array.dtype}"
        raise InputError(
            f"The problem's {name} {found}. Give {'' if 'c' in kinds else 'real '}numbers."
        )
    return array


def _complex(name: str, value: Any, shared: Shape, *own: int) -> Any:
    """Along the `shared` axes, one value may serve all."""
    array, shape = _numbers(name, value, "iufc"), (*shared, *own)
    if array.shape not in (shape, own, (1,) * len(shared) + own):
        raise InputError(f"The problem's {name} has shape {array.shape}. Give it shape {shape}.")
    array = array if array.dtype.kind == "c" else array + 0j
    return array if array.shape == shape else _spread(array, shape)


def _level(name: str, value: Any, shape: Shape) -> Any:
    array = _numbers(name, value, "iuf")
    if array.ndim != len(shape) or any(
        x not in (1, y) for x, y in zip(array.shape, shape, strict=True)
    ):
        raise InputError(
            f"The problem's {name} has shape {array.shape}. Give one number, or shape {shape}."
        )
    if not isinstance(array, jax.core.Tracer) and np.any(np.asarray(array) < 0):
        raise InputError(f"The problem's {name} is negative. Give linear values, not dB.")
    return array if array.shape == shape else _spread(array, shape)


def _spread(array: Any, shape: Shape) -> Any:
    return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)


def fitted_design(problem: Problem, design: Design) -> Design:
    """The parts of the design that the problem has a use for, checked against its shapes."""
    sizes = problem.sizes
    expected: dict[str, tuple[str, ...]] = {"theta": ("element",)} if "element" in sizes else {}
    for name in problem.directions:
        user, tx, rx = DIRECTION_AXES[name]
        precoders = getattr(design, f"{name}_precoders")
        sizes[f"{name}_stream"] = (np.shape(precoders) or [getattr(problem, f"streams_{name}")])[-1]
        expected[f"{name}_precoders"] = (user, tx, f"{name}_stream")
        if getattr(design, f"{name}_combiners") is not None:
            expected[f"{name}_combiners"] = (user, f"{name}_stream", rx)
    for key, axes in expected.items():
        value, shape = getattr(design, key), (*problem.drop_shape, *(sizes[x] for x in axes))
        if np.shape(value) != shape:
            found = "is missing" if value is None else f"has shape {np.shape(value)}"
            names = ", ".join(("drop",) * len(problem.drop_shape) + axes)
            raise InputError(f"The design's {key} {found}. Give it shape {shape}: ({names}).")
    return Design(**{key: jnp.asarray(getattr(design, key), complex) for key in expected})
