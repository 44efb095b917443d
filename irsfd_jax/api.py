"""The functions that users call. Here alone, functions of one drop become batched kernels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from irsfd_jax.batching import map_drops, over_chunk
from irsfd_jax.channels.limits import MOST_DROPS
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.channels.synthetic import draw_drop, random_phases
from irsfd_jax.errors import InputError, as_count, note
from irsfd_jax.model import constraints, rates
from irsfd_jax.model.metrics import Metrics, user_metrics
from irsfd_jax.model.problem import DIRECTION_AXES, Design, Problem
from irsfd_jax.model.randomness import drop_key
from irsfd_jax.solvers.accelerated import Accelerated
from irsfd_jax.solvers.loop import Solution, Status

Solver = Callable[[Problem], Solution | Design]

_COMBINER_MISMATCH = 1e-2
_COMBINER_LOSS = 1e-3


def draw_problem(scenario: Scenario, drops: int, seed: int = 0) -> Problem:
    """The first `drops` random drops of a scenario: those that `irsfd` uses with this seed."""
    indices = np.arange(as_count("drops", drops, 1, MOST_DROPS))
    return map_drops(partial(draw_chunk, scenario, as_count("seed", seed, 0)), indices)


def solve(
    problem: Problem, solver: Solver | None = None, *, chunk_size: int | None = None
) -> Solution:
    """Design each drop's precoders, phases and combiners.

    The solver is `Accelerated()` unless given. Your own is any JAX function from one drop's
    `Problem` to its `Design` or `Solution`. Drops run `chunk_size` at a time; the default suits
    the device.
    """
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size)
    kernel = partial(solve_chunk, as_traceable(Accelerated() if solver is None else solver))
    return _over_drops(kernel, problem, chunk_size=chunk_size)


def rate_bound(problem: Problem, design: Design) -> Float[Array, "*drop"]:
    """The closed-form lower bound on each drop's ergodic weighted sum rate, in bit/s/Hz.

    It implies the robust MMSE combiners, whichever ones the design holds.
    """
    return _over_drops(_bound_chunk, problem, _fitted(problem, design.updated()))


def evaluate(problem: Problem, design: Design, error_draws: int = 8, seed: int = 0) -> Metrics:
    """Each drop's four weighted sum rates, over `error_draws` draws of its true channels.

    `simulated` uses the design's combiners, with an `InputWarning` if they suit another design.
    """
    draws, seed = as_count("error_draws", error_draws), as_count("seed", seed, 0)
    indices = np.arange(np.prod(problem.drop_shape, dtype=int)).reshape(problem.drop_shape)

    def metrics_of(design: Design) -> Metrics:
        return _over_drops(partial(evaluate_chunk, draws, seed), problem, design, indices)[0]

    design = _fitted(problem, design)
    metrics = metrics_of(design)
    if not isinstance(metrics.simulated, jax.core.Tracer) and _has_odd_combiners(problem, design):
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
    if design.ul_combiners is None and design.dl_combiners is None:
        return False
    return all(
        np.any(np.asarray(_over_drops(_mismatch_chunk, assumed, design)) > _COMBINER_MISMATCH)
        for assumed in (problem, problem.without_errors())
    )


def constraint_excess(problem: Problem, design: Design) -> dict[str, Float[Array, "*drop"]]:
    """Each drop's relative excess over "power_ul", "power_bs" and the modulus of "theta".

    A constraint holds where its excess is at most round-off; `solve` allows 1e-4.
    """
    excess: dict[str, Array] = _over_drops(_excess_chunk, problem, _fitted(problem, design))
    return excess


def as_traceable(solver: Solver) -> Solver:
    """The solver as an argument for `jit`: a pytree's numbers are data, any other is static."""
    if isinstance(solver, type) or not callable(solver):
        raise InputError(
            f"The solver is {solver!r}. Give an instance, such as EWMMSE(), or a function."
        )
    return jax.tree_util.Partial(solver) if jax.tree_util.all_leaves([solver]) else solver


draw_chunk = over_chunk(shared=2)(draw_drop)
phases_chunk = over_chunk(shared=1)(random_phases)
_excess_chunk = over_chunk(shared=0)(constraints.violations)
_bound_chunk = over_chunk(shared=0)(rates.bound)
_mismatch_chunk = over_chunk(shared=0)(rates.combiner_mismatch)


@over_chunk(shared=2)
def evaluate_chunk(
    error_draws: ArrayLike, seed: ArrayLike, problem: Problem, design: Design, index: ArrayLike
) -> tuple[Metrics, Metrics, Float[Array, " user"]]:
    """The weighted sum rates, each user's rates, and each user's transmit power."""
    users = user_metrics(problem, design, drop_key(seed, index, "errors"), error_draws)
    weights = jnp.concatenate([getattr(problem, f"weight_{x}") for x in problem.directions])
    sums = jax.tree.map(lambda rate: jnp.sum(weights * rate), users)
    return sums, users, constraints.user_powers(problem, design)


@over_chunk(shared=1)
def solve_chunk(solver: Solver, problem: Problem) -> Solution:
    """The solver's design with its combiners, marked as failed unless finite and feasible."""
    # NVIDIA GPUs would otherwise give a user's `@` TF32, with 10 bits of mantissa.
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        solution = solver(problem)
    if isinstance(solution, Design):  # it made no claim to have converged
        solution = Solution(solution, jnp.int32(Status.ITERATION_LIMIT), jnp.int32(0))
    if not isinstance(solution, Solution):
        raise InputError(
            f"The solver returned a {type(solution).__name__}. Return a Design or a Solution."
        )
    design = solution.design
    if problem.fixed_theta is not None:  # also for a user's solver that did not look
        design = _with_fixed_phases(problem, design)
    design = rates.with_combiners(problem, _fitted(problem, design))
    checks = [jnp.isfinite(array).all() for array in jax.tree.leaves(design)]
    excesses = constraints.violations(problem, design).values()
    checks += [excess <= constraints.TOLERANCE for excess in excesses]
    status = jnp.where(jnp.stack(checks).all(), jnp.int32(solution.status), Status.FAILED.value)
    return Solution(design, status, jnp.int32(solution.iterations))


def _with_fixed_phases(problem: Problem, design: Design) -> Design:
    """The design at `fixed_theta`. Its combiners stay only if they were made for those phases."""
    fixed = _fitted(problem, replace(design, theta=problem.fixed_theta))
    own = np.shape(design.theta) == np.shape(problem.fixed_theta)
    if not own or (design.ul_combiners is None and design.dl_combiners is None):
        return fixed.updated() if design.theta is not None else fixed
    looked = jnp.allclose(jnp.asarray(design.theta), jnp.asarray(problem.fixed_theta))
    kept, renewed = (rates.with_combiners(problem, x) for x in (fixed, fixed.updated()))
    chosen: Design = jax.tree.map(partial(jnp.where, looked), kept, renewed)
    return chosen


def _over_drops(
    kernel: Callable[..., Any], problem: Problem, *others: Any, chunk_size: int | None = None
) -> Any:
    """Run a batched kernel on a problem with a drop axis, or on one drop without."""
    if not isinstance(problem, Problem):
        raise InputError(f"Got a {type(problem).__name__} for the problem. See load_problem.")
    batch = (jax.tree.map(in_current_precision, problem), *others)
    if problem.drop_shape:
        return map_drops(lambda chunk: kernel(*chunk), batch, chunk_size)
    return jax.tree.map(lambda x: x[0], kernel(*jax.tree.map(lambda x: x[None], batch)))


def in_current_precision(array: Any) -> Array:
    return jnp.asarray(array, complex if jnp.iscomplexobj(array) else float)


def _fitted(problem: Problem, design: Design) -> Design:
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
