"""From a `Problem` to its named arrays."""

from typing import Any

import jax
import numpy as np

from irsfd_jax.errors import InputError
from irsfd_jax.files.keys import (
    AS_GIVEN,
    CASCADE_OF,
    CASCADES,
    ERROR_PARTS,
    IRS_COUNT,
    OBJECTIVE,
    SUBCARRIERS,
    TRUE,
)
from irsfd_jax.model import layout
from irsfd_jax.model.problem import Problem


def arrays_of(problem: Problem) -> dict[str, Any]:
    """The inverse of `host_problem`. What all drops share loses its drop axis where it may."""
    problem = problem.without_idle_sides()  # or releases without STAR could not read a drawn one
    if not problem.drop_shape:
        problem = jax.tree.map(lambda array: array[None], problem)
    arrays: dict[str, Any] = {SUBCARRIERS: problem.subcarriers} if problem.subcarriers else {}
    for name, link in problem.links.items():
        arrays[name] = np.asarray(link.estimate)
        for part in ERROR_PARTS:
            if (value := getattr(link, part)) is not None:
                shared_axes = len(link.users_shape)
                arrays[f"{name}_{part}"] = _without_repeats(np.asarray(value), shared_axes)
    for direction in problem.directions:
        *numbers, streams = layout.DIRECTION_KEYS[direction]
        arrays |= {key: _without_repeats(np.asarray(getattr(problem, key)), 1) for key in numbers}
        arrays[streams] = getattr(problem, streams)
    for key, value in problem.hardware.given.items():
        arrays[key] = (
            value if isinstance(value, int | str) else _without_repeats(np.asarray(value), 1)
        )
    if callable(problem.objective.kind):
        raise InputError(
            "A file cannot hold your own objective. Save the drops with none (in Python, "
            "replace(problem, objective=None)), and give the function again with them."
        )
    for name, value in problem.objective.given.items():
        is_kind = isinstance(value, str)
        arrays |= {OBJECTIVE: value} if is_kind else {name: _without_repeats(np.asarray(value), 1)}
    if problem.data_share is not None:
        arrays["data_share"] = _without_repeats(np.asarray(problem.data_share), 1)
    if truth := problem.truth:
        arrays |= {TRUE + key: x for key, x in _true_arrays(truth).items()}
    return arrays | (_surface_arrays(problem) if "element" in problem.sizes else {})


def _true_arrays(truth: Problem) -> dict[str, np.ndarray]:
    """With any cascade there are no hops, since those may be a mere fit."""
    if not truth.has_cascades:
        return {name: np.asarray(link.estimate) for name, link in truth.links.items()}
    truth = truth.with_all_direct_links()
    direct = {name: np.asarray(x.estimate) for name, x in truth.links.items() if name in CASCADE_OF}
    return direct | {CASCADE_OF[name]: np.asarray(truth.whole_cascade(name)) for name in direct}


def _surface_arrays(problem: Problem) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name, link in problem.links.items():
        if link.cascade is not None:
            arrays |= {
                CASCADE_OF[name]: np.asarray(problem.whole_cascade(name)),
                CASCADES: AS_GIVEN,
            }
        if link.cascaded_error_var is not None:
            variance = np.asarray(link.cascaded_error_var)
            arrays[f"{CASCADE_OF[name]}_error_var"] = _without_repeats(variance, variance.ndim)
        if link.cascaded_error_cov is not None:
            arrays[f"{CASCADE_OF[name]}_error_cov"] = _without_repeats(
                np.asarray(link.cascaded_error_cov), 1
            )
    for key in (*layout.FIXED, "start_theta", *problem.side_shapes):
        if (value := getattr(problem, key)) is not None:
            arrays[key] = np.asarray(value, bool if key in problem.side_shapes else None)
    return arrays | ({IRS_COUNT: problem.irs_count} if problem.irs_count > 1 else {})


def _without_repeats(array: np.ndarray, axes: int) -> np.ndarray:
    first = array[(0,) * axes]
    return first if (array == first).all() else array
