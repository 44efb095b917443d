"""The model's functions of one drop, as compiled functions of a chunk of drops."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from irsfd_jax.channels.correlation import with_matrices
from irsfd_jax.channels.synthetic import draw_drop, random_phases
from irsfd_jax.engine.batching import is_traced, over_chunk
from irsfd_jax.engine.inputs import check_solver, fitted_design
from irsfd_jax.errors import InputError
from irsfd_jax.model import constraints, rates
from irsfd_jax.model.correlation import SharedCorrelation
from irsfd_jax.model.metrics import Metrics, user_metrics
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.model.randomness import drop_key
from irsfd_jax.solvers import unaware
from irsfd_jax.solvers.loop import Solution, Status
from irsfd_jax.solvers.on_host import each_drop, explaining_untraceable_code, runs_on_host

Solver = Callable[[Problem], Solution | Design]
Shared = SharedCorrelation | None


def as_traceable(solver: Solver) -> Solver:
    """The solver as an argument for `jit`: a pytree's numbers are data, any other is static."""
    check_solver(solver)
    is_static = jax.tree_util.all_leaves([solver]) and not runs_on_host(solver)
    return jax.tree_util.Partial(solver) if is_static else solver


draw_chunk = over_chunk(shared=2)(draw_drop)
phases_chunk = over_chunk(shared=1)(random_phases)


@over_chunk(shared=1)
def excess_chunk(shared: Shared, problem: Problem, design: Design) -> dict[str, Float[Array, ""]]:
    return constraints.violations(replace(problem, irs_correlation=shared), design)


@over_chunk(shared=1)
def bound_chunk(shared: Shared, problem: Problem, design: Design) -> Float[Array, ""]:
    return rates.bound(replace(problem, irs_correlation=shared), design)


@over_chunk(shared=1)
def mismatch_chunk(shared: Shared, problem: Problem, design: Design) -> Float[Array, ""]:
    return rates.combiner_mismatch(replace(problem, irs_correlation=shared), design)


@over_chunk(shared=1)
def moved_chunk(shared: Shared, problem: Problem, design: Design) -> tuple[Problem, Array]:
    moved, gain = unaware.with_phases_moved(replace(problem, irs_correlation=shared), design)
    return replace(moved, irs_correlation=None), gain


@over_chunk(shared=1)
def within_budget_chunk(shared: Shared, problem: Problem, design: Design) -> Design:
    return unaware.within_budget(replace(problem, irs_correlation=shared), design)


@over_chunk(shared=3)
def evaluate_chunk(
    error_draws: ArrayLike,
    seed: ArrayLike,
    shared: Shared,
    problem: Problem,
    design: Design,
    index: ArrayLike,
) -> tuple[Metrics, Metrics, Float[Array, " user"]]:
    """The weighted sum rates, each user's rates, and each user's transmit power."""
    problem = replace(problem, irs_correlation=shared)
    users = user_metrics(problem, design, drop_key(seed, index, "errors"), error_draws)
    weights = jnp.concatenate([getattr(problem, f"weight_{x}") for x in problem.directions])
    sums = jax.tree.map(lambda rate: jnp.sum(weights * rate), users)
    return sums, users, constraints.user_powers(problem, design)


def solve_chunk(
    solver: Solver, shared: Shared, chunk: Problem, indices: Int[np.ndarray, " drop"] | None = None
) -> Solution:
    """The solver's designs with their combiners, marked as failed unless finite and feasible."""

    def on_host(problem: Problem) -> Solution:
        solution = _as_solution(solver(with_matrices(problem, shared)))
        design = solution.design
        if design.theta is None:
            design = replace(design, theta=problem.fixed_theta)
        return replace(solution, design=fitted_design(problem, design))

    if not runs_on_host(solver):
        solved: Solution = traced_chunk(solver, shared, chunk)
        return solved
    if is_traced(chunk):
        raise InputError("A NumpySolver cannot run inside jax.jit or jax.vmap. Call it outside.")
    solutions = each_drop(on_host, chunk, indices)
    if len({(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in solutions}) > 1:
        raise InputError("The solver's designs differ in shape. Give a silent stream zeros.")
    solved = checked_chunk(shared, chunk, jax.tree.map(lambda *x: np.stack(x), *solutions))
    return solved


@over_chunk(shared=2, long_running=True)
def traced_chunk(solver: Solver, shared: Shared, problem: Problem) -> Solution:
    plain, problem = problem, replace(problem, irs_correlation=shared)
    seen = problem if hasattr(solver, "takes_shared_correlation") else with_matrices(plain, shared)
    # NVIDIA GPUs would otherwise give a user's `@` TF32, with 10 bits of mantissa.
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"), explaining_untraceable_code():
        solution = _as_solution(solver(seen))
    return _checked(problem, solution)


@over_chunk(shared=1)
def checked_chunk(shared: Shared, problem: Problem, solution: Solution) -> Solution:
    return _checked(replace(problem, irs_correlation=shared), solution)


def _as_solution(solution: object) -> Solution:
    if isinstance(solution, Design):  # it made no claim to have converged
        solution = Solution(solution, jnp.int32(Status.ITERATION_LIMIT), jnp.int32(0))
    if not isinstance(solution, Solution):
        raise InputError(
            f"The solver returned a {type(solution).__name__}. Return a Design or a Solution."
        )
    return solution


def _checked(problem: Problem, solution: Solution) -> Solution:
    design = solution.design
    if problem.fixed_theta is not None:  # also for a user's solver that did not look
        design = _with_fixed_phases(problem, design)
    design = rates.with_combiners(problem, fitted_design(problem, design))
    checks = [jnp.isfinite(array).all() for array in jax.tree.leaves(design)]
    excesses = constraints.violations(problem, design).values()
    checks += [excess <= constraints.TOLERANCE for excess in excesses]
    status = jnp.where(jnp.stack(checks).all(), jnp.int32(solution.status), Status.FAILED.value)
    return Solution(design, status, jnp.int32(solution.iterations))


def _with_fixed_phases(problem: Problem, design: Design) -> Design:
    """The design at `fixed_theta`. Its combiners stay only if they were made for those phases."""
    theta = jnp.asarray(problem.fixed_theta)
    own = design.theta is not None and np.shape(design.theta) == (problem.sizes["element"],)
    if own and "power_irs" in problem.hardware.given:  # the solver chooses one gain for all
        theta *= jnp.linalg.norm(jnp.asarray(design.theta)) / jnp.linalg.norm(theta)
    fixed = fitted_design(problem, replace(design, theta=theta))
    if not own or not design.has_combiners:
        return fixed.updated() if design.theta is not None else fixed
    looked = jnp.allclose(jnp.asarray(design.theta), theta)
    kept, renewed = (rates.with_combiners(problem, x) for x in (fixed, fixed.updated()))
    either: Design = jax.tree.map(partial(jnp.where, looked), kept, renewed)
    return either
