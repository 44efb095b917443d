"""The functions that users call on problems and designs. No inner module imports them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from irsfd_jax.channels.conflicts import note_idle_settings
from irsfd_jax.channels.correlation import (
    correlation_across_irs,
    with_correlated_antennas,
    with_matrices,
    without_matrices,
)
from irsfd_jax.channels.limits import MOST_DROPS
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.channels.scene import scene_of
from irsfd_jax.engine import kernels
from irsfd_jax.engine.batching import is_traced, map_drops
from irsfd_jax.engine.inputs import checked_problem, fitted_design
from irsfd_jax.errors import as_count, check_type, note
from irsfd_jax.model.metrics import Metrics
from irsfd_jax.model.problem import Design, Problem, as_design
from irsfd_jax.model.randomness import MOST_ERROR_DRAWS
from irsfd_jax.solvers.accelerated import Accelerated
from irsfd_jax.solvers.loop import Solution

_COMBINER_MISMATCH = 1e-2
_COMBINER_LOSS = 1e-3


@jax.tree_util.register_static
class _FixedCount(int):
    """A count that is compiled in: `jax.grad` cannot reverse a loop whose length is data."""


def draw_problem(scenario: Scenario, drops: int, seed: int = 0) -> Problem:
    """The first `drops` random drops of a scenario: those that `irsfd` uses with this seed."""
    check_type("scenario", scenario, Scenario, "Give one, as in Scenario(snr_db=20).")
    indices = np.arange(as_count("drops", drops, 1, MOST_DROPS))
    note_idle_settings([scenario])
    draw = partial(kernels.draw_chunk, scene_of(scenario), as_count("seed", seed, 0))
    white = map_drops(draw, indices)
    correlated = with_correlated_antennas(white, scenario.error_correlation)
    problem: Problem = jax.device_put(with_matrices(correlated, correlation_across_irs(scenario)))
    return problem


def solve(
    problem: Problem, solver: kernels.Solver | None = None, *, chunk_size: int | None = None
) -> Solution:
    """Design each drop's precoders, phases and combiners.

    The solver is `Accelerated()` unless given. Your own is any JAX function from one drop's
    `Problem` to its `Design` or `Solution`, or a `NumpySolver`. Drops run `chunk_size` at a time;
    the default suits the device.
    """
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size)
    kernel = partial(
        kernels.solve_chunk, kernels.as_traceable(Accelerated() if solver is None else solver)
    )
    problem = checked_problem(problem)
    return _over_drops(kernel, problem, _indices(problem), chunk_size=chunk_size)


def rate_bound(problem: Problem, design: Design | Solution) -> Float[Array, "*drop"]:
    """The closed-form lower bound on each drop's ergodic weighted sum rate, in bit/s/Hz.

    It implies the robust MMSE combiners, whichever ones the design holds.
    """
    problem, design = checked_problem(problem), as_design(design).updated()
    return _over_drops(kernels.bound_chunk, problem, fitted_design(problem, design))


def evaluate(
    problem: Problem, design: Design | Solution, error_draws: int = 8, seed: int = 0
) -> Metrics:
    """Each drop's four weighted sum rates, over `error_draws` draws of its true channels.

    `simulated` uses the design's combiners, with an `InputWarning` if they suit another design.
    """
    problem = checked_problem(problem)
    design = fitted_design(problem, as_design(design))
    draws, seed = (
        as_count("error_draws", error_draws, 1, MOST_ERROR_DRAWS),
        as_count("seed", seed, 0),
    )
    if traced := is_traced((problem, design)):
        draws = _FixedCount(draws)

    def metrics_of(design: Design) -> Metrics:
        kernel = partial(kernels.evaluate_chunk, draws, seed)
        return _over_drops(kernel, problem, design, _indices(problem))[0]

    metrics = metrics_of(design)
    if not traced and _has_odd_combiners(problem, design):
        kept, best = (np.nanmean(x.simulated) for x in (metrics, metrics_of(design.updated())))
        if kept < (1 - _COMBINER_LOSS) * best:
            note(
                f"The design's combiners give a simulated rate of {kept:.2f}, where MMSE ones "
                f"give {best:.2f}. If its phases or precoders were changed, leave the combiners "
                "out: design.updated(theta=...) does."
            )
    return metrics


def _has_odd_combiners(problem: Problem, design: Design) -> bool:
    """Whether they are neither the robust MMSE combiners nor the non-robust ones."""
    return design.has_combiners and all(
        np.any(
            np.asarray(_over_drops(kernels.mismatch_chunk, assumed, design)) > _COMBINER_MISMATCH
        )
        for assumed in (problem, problem.without_errors())
    )


def constraint_excess(
    problem: Problem, design: Design | Solution
) -> dict[str, Float[Array, "*drop"]]:
    """Each drop's relative excess over "power_ul", "power_bs" and an active surface's "power_irs",
    and the largest distance of "theta" from the values that the surface allows.

    A constraint holds where its excess is at most round-off; `solve` allows 1e-4.
    """
    problem = checked_problem(problem)
    design = fitted_design(problem, as_design(design))
    if "power_irs" not in problem.hardware.given:  # only that budget depends on the errors
        problem = problem.without_errors()
    excess: dict[str, Array] = _over_drops(kernels.excess_chunk, problem, design)
    return excess


def _indices(problem: Problem) -> np.ndarray:
    return np.arange(np.prod(problem.drop_shape, dtype=int)).reshape(problem.drop_shape)


def _over_drops(
    kernel: Callable[..., Any], problem: Problem, *others: Any, chunk_size: int | None = None
) -> Any:
    """Run a batched kernel on a problem with a drop axis, or on one drop without."""
    problem, shared = (problem, None) if is_traced(problem) else without_matrices(problem)
    batch, kernel = (problem, *others), partial(kernel, shared)
    if problem.drop_shape:
        return map_drops(lambda chunk: kernel(*chunk), batch, chunk_size)
    return jax.tree.map(lambda x: x[0], kernel(*jax.tree.map(lambda x: x[None], batch)))
