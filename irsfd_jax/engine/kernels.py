"""The model's functions of one drop, as compiled functions of a chunk of drops."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from irsfd_jax.core.covariance import SharedCorrelation
from irsfd_jax.core.goal import Outcome, outcome_of, sum_rate, user_powers
from irsfd_jax.engine.batching import is_traced, one_drop_of, over_chunk
from irsfd_jax.errors import InputError, note
from irsfd_jax.files.advice import on_design
from irsfd_jax.files.surface_checks import fitted_design
from irsfd_jax.fingerprints import Snapshot
from irsfd_jax.model import evaluation, objectives
from irsfd_jax.model.correlation import with_covariances, with_matrices, without_covariances
from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import Metrics, ends
from irsfd_jax.model.listening import Overheard, overheard
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.randomness import drop_key
from irsfd_jax.model.translation import Translation
from irsfd_jax.model.true_channels import true_drop
from irsfd_jax.pytree import shapes_of
from irsfd_jax.scenario.distribution import Distribution
from irsfd_jax.scenario.draw import draw_drop, mean_drop, random_phases
from irsfd_jax.solvers.interface import (
    BuiltIn,
    Solution,
    Solver,
    Status,
    check_solver,
    each_drop,
    explaining_untraceable_code,
    runs_on_host,
    solved_together,
)
from irsfd_jax.solvers.statistical import Fading, statistical_phases

Shared = SharedCorrelation | None
TimeShares = Float[ArrayLike, " slot"] | None  # of the slots that are designed together


@jax.tree_util.register_static
class FixedCount(int):
    """A count that is compiled in: `jax.grad` cannot reverse a loop whose length is data."""


class Judged(NamedTuple):
    sums: Metrics  # weighted
    users: Metrics
    outcome: Outcome
    outages: Float[Array, "2 user"] | None  # as in `user_metrics`
    overheard: Overheard | None


jax.export.register_namedtuple_serialization(Judged, serialized_name=f"{__name__}.Judged")


def as_traceable(solver: Solver) -> Solver:
    """The solver as an argument for `jit`: a pytree's numbers are data, any other is static."""
    check_solver(solver)
    is_static = jax.tree_util.all_leaves([solver]) and not runs_on_host(solver)
    return jax.tree_util.Partial(solver) if is_static else solver


def as_it_is_now(solver: Solver, problem: Problem) -> Solver:
    """`as_traceable` for this problem. JAX would keep the globals of a function's first call."""
    solver = as_traceable(solver)
    if isinstance(solver, BuiltIn) or runs_on_host(solver):
        return solver
    with as_users_code():
        checked = jax.tree_util.Partial(lambda own, x: _as_solution(own(x)), solver)
        return Snapshot.of(checked, one_drop_of(problem))


@contextmanager
def as_users_code() -> Iterator[None]:
    # NVIDIA GPUs would otherwise give a user's `@` TF32, with 10 bits of mantissa.
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"), explaining_untraceable_code():
        yield


def on_problems(function: Callable[[Problem, Any], Any]) -> Callable[..., Any]:
    """A function of one drop's problem and one more argument, as a kernel that takes `Shared`."""

    @wraps(function)
    def one_drop(shared: Shared, problem: Problem, other: Any) -> Any:
        return function(replace(problem, irs_correlation=shared), other)

    return over_chunk(shared=1)(one_drop)


excess_chunk = on_problems(evaluation.violations)
bound_chunk = on_problems(evaluation.bound)
outcome_chunk = on_problems(evaluation.outcome)
whole_outcome_chunk = on_problems(evaluation.whole_outcome)
value_chunk = on_problems(objectives.value)
mismatch_chunk = on_problems(evaluation.combiner_mismatch)
draw_chunk = over_chunk(shared=2)(draw_drop)
truth_chunk = over_chunk(shared=2)(true_drop)
phases_chunk = over_chunk(shared=1)(random_phases)


def _together(shared: Shared, shares: TimeShares, slots: list[Problem]) -> Translation:
    each = [replace(slot, irs_correlation=shared) for slot in slots]
    return Translation(each, None if shares is None else jnp.asarray(shares, float))


@over_chunk(shared=2)
def slots_outcome_chunk(
    shared: Shared, shares: TimeShares, slots: list[Problem], designs: list[Design]
) -> Outcome:
    return evaluation.slots_outcome(_together(shared, shares, slots), designs, is_whole=True)


@over_chunk(shared=4, long_running=True)
def statistical_chunk(
    distribution: Distribution,
    seed: ArrayLike,
    shared: Shared,
    shares: TimeShares,
    slots: list[Problem],
    index: ArrayLike,
) -> list[Design]:
    """θ for the drop's places and lines of sight. Of the `slots`, no channel is looked at."""
    still = mean_drop(distribution, seed, index)
    means = still.links

    def with_estimates(drop: Problem, estimate_of: Callable[[str], Array]) -> Translation:
        each = [x.map_links(lambda k, link: replace(link, estimate=estimate_of(k))) for x in slots]
        each = [x if x.irs_to_irs is None else replace(x, irs_to_irs=drop.irs_to_irs) for x in each]
        return _together(shared, shares, each)

    def fading(n: Array) -> Fading:
        drawn = draw_drop(distribution, seed, index, n)

        def mirrored(signs: Float[Array, " 3"], name: str) -> Array:
            sign, mean = signs[(*ends(name)[::-1], "irs").index("irs")], means[name].estimate
            return mean + sign * (drawn.links[name].estimate - mean)

        return lambda signs: with_estimates(drawn, partial(mirrored, signs)).network(
            allowed_theta=True
        )

    mean = with_estimates(still, lambda name: means[name].estimate)
    theta = statistical_phases(mean.network(allowed_theta=True), objectives.goal_of(mean), fading)
    return [Design(**parts) for parts in mean.surfaces(theta)]


@over_chunk(shared=4)
def evaluate_chunk(
    live: ArrayLike | None,
    error_draws: ArrayLike,
    seed: ArrayLike,
    shared: Shared,
    problem: Problem,
    design: Design,
    index: ArrayLike,
) -> Judged:
    problem = replace(problem, irs_correlation=shared)
    key = drop_key(seed, index, "errors")
    users, outages = evaluation.user_metrics(problem, design, key, error_draws, live)
    sums = jax.tree.map(partial(sum_rate, objectives.weights_of(problem)), users)
    translation = Translation([problem])
    network, beams, theta = translation.at([design])
    data = beams[: len(network.flows)]  # the rates are known already, so powers stand in for them
    outcome = translation.outcome(outcome_of(network, beams, theta, user_powers(data)))
    heard = overheard(problem, design, key, error_draws) if problem.listeners else None
    return Judged(sums, users, outcome._replace(rates=users.bound), outages, heard)


@over_chunk(shared=4, long_running=True)
def quantile_chunk(
    places: FixedCount,
    least_draws: ArrayLike | None,
    seed: ArrayLike,
    shared: Shared,
    problem: Problem,
    design: Design,
    index: ArrayLike,
) -> evaluation.Quantiles:
    """With `least_draws`, on as many as the target needs. Otherwise on as many as `places`."""
    problem = replace(problem, irs_correlation=shared)
    draws: int | Array = int(places)
    if least_draws is not None:
        draws = jnp.clip(evaluation.draws_to_judge(problem), least_draws, draws)
    key = drop_key(seed, index, "errors")
    return evaluation.user_quantiles(problem, design, key, draws, int(places))


def solve_chunk(
    solver: Solver, shared: Shared, chunk: Problem, indices: Int[np.ndarray, " drop"] | None = None
) -> Solution:
    """The solver's designs with their combiners, each marked if it breaks a constraint."""
    solution = _solved(solver, shared, chunk, indices)
    if chunk.subcarriers and not isinstance(solver, BuiltIn) and not is_traced(solution):
        note(*on_design(chunk, solution.design))
    return solution


def _solved(
    solver: Solver, shared: Shared, chunk: Problem, indices: Int[np.ndarray, " drop"] | None
) -> Solution:
    def on_host(problem: Problem) -> Solution:
        solution = _as_solution(solver(with_matrices(problem, shared)))
        design = solution.design
        if (fixed := problem.fixed_surface) and design.surface.keys() < fixed.surface.keys():
            design = replace(design, **fixed.surface | design.surface)
        return replace(solution, design=fitted_design(problem, design))

    chunk = chunk.without_truth()
    if isinstance(solver, BuiltIn):
        solver.check_objective(chunk.objective)
        chunk = objectives.as_data(chunk.without_pilots())
    if not runs_on_host(solver):
        chunk, covariances = (chunk, {}) if is_traced(chunk) else without_covariances(chunk)
        return traced_chunk(solver, shared, covariances, chunk)
    if is_traced(chunk):
        raise InputError("A NumpySolver cannot run inside jax.jit or jax.vmap. Call it outside.")
    solutions = each_drop(on_host, chunk, indices)
    if len(set(map(shapes_of, solutions))) > 1:
        raise InputError("The solver's designs differ in shape. Give a silent stream zeros.")
    stacked = jax.tree.map(lambda *x: np.stack(x), *solutions)
    return checked_chunk(shared, objectives.as_data(chunk), stacked)


@over_chunk(shared=3, long_running=True)
def traced_chunk(
    solver: Solver, shared: Shared, covariances: dict[str, Any], problem: Problem
) -> Solution:
    plain = with_covariances(problem, covariances)
    problem = replace(plain, irs_correlation=shared)
    seen = problem if isinstance(solver, BuiltIn) else with_matrices(plain, shared)
    with as_users_code():
        solution = _as_solution(solver(seen))
    if isinstance(solver, BuiltIn) and problem.objective.has_outage:  # it has measured its targets
        return _checked(objectives.without_objective(problem), solution)
    return _checked(problem, solution)


@over_chunk(shared=3, long_running=True)
def together_chunk(
    solver: BuiltIn, shared: Shared, shares: TimeShares, slots: list[Problem]
) -> list[Solution]:
    """`solve_chunk` for the slots of half duplex, as one problem."""
    whole = _together(shared, shares, slots)
    with as_users_code():
        found = solved_together(solver, whole)
    solutions = list(map(_checked, map(objectives.without_objective, whole.problems), found))
    if whole.problems[0].objective.has_outage:
        return solutions
    unmet = evaluation.unmet_targets(whole, [x.design for x in solutions])
    return [replace(x, status=_with_targets(x.status, unmet)) for x in solutions]


def _with_targets(status: Array, excesses: dict[str, Array]) -> Array:
    for name in excesses.keys() & evaluation.TARGETS:
        is_met = excesses[name] <= evaluation.tolerance_of(name)
        status = jnp.where(is_met | (status == Status.FAILED), status, Status.INFEASIBLE.value)
    return status


def _as_solution(solution: object) -> Solution:
    if isinstance(solution, Design):  # it made no claim to have converged
        solution = Solution(solution, jnp.int32(Status.ITERATION_LIMIT), jnp.int32(0))
    if not isinstance(solution, Solution):
        raise InputError(
            f"The solver returned a {type(solution).__name__}. Return a Design or a Solution. For "
            "θ alone, give irs.two_step(solver)."
        )
    return solution


def _checked(problem: Problem, solution: Solution) -> Solution:
    design = solution.design
    if problem.fixed_surface is not None:  # also for a user's solver that did not look
        design = _with_fixed_phases(problem, design)
    design = evaluation.with_combiners(problem, fitted_design(problem, design))
    checks = [jnp.isfinite(array).all() for array in jax.tree.leaves(design)]
    excesses, status = evaluation.violations(problem, design), jnp.int32(solution.status)
    checks += [
        x <= evaluation.TOLERANCE for k, x in excesses.items() if k not in evaluation.TARGETS
    ]
    is_sound = jnp.stack(checks).all()
    if excesses.keys() & evaluation.TARGETS:  # a solver that finds no way need not give a design
        is_sound |= status == Status.INFEASIBLE
    status = jnp.where(is_sound, _with_targets(status, excesses), Status.FAILED.value)
    return Solution(design, status, jnp.int32(solution.iterations))


def _with_fixed_phases(problem: Problem, design: Design) -> Design:
    """The design at `fixed_theta`. Its combiners stay only if they were made for those phases."""
    translation = Translation([problem])
    given: Any = {name: jnp.asarray(x, complex) for name, x in design.surface.items()}
    theta: Any = translation.surface.fixed
    own = jax.tree.map(np.shape, given) == jax.tree.map(np.shape, translation.surfaces(theta)[0])
    if own:
        theta = translation.surface.kept_fixed(translation.theta([Design(**given)]))
    parts: Any = dict.fromkeys(given) | translation.surfaces(theta)[0]
    fixed = fitted_design(problem, replace(design, **parts))
    if not own or not design.has_combiners:
        return fixed.updated() if given else fixed
    looked = jnp.stack([jnp.allclose(x, parts[name]) for name, x in given.items()]).all()
    kept, renewed = (evaluation.with_combiners(problem, x) for x in (fixed, fixed.updated()))
    return jax.tree.map(partial(jnp.where, looked), kept, renewed)


checked_chunk = on_problems(_checked)
