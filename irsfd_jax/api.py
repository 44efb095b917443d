"""The functions that users call to solve, judge and sweep. No inner module imports them."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from irsfd_jax.checks import as_count, check_keys, check_type
from irsfd_jax.config.solvers import as_solver
from irsfd_jax.core.goal import Outcome
from irsfd_jax.engine import kernels
from irsfd_jax.engine.batching import default_chunk_size, is_traced, map_drops, one_drop_of
from irsfd_jax.engine.devices import worker_count
from irsfd_jax.engine.effort import (
    CALLS,
    ERROR_DRAWS_OF_A_DROP,
    Effort,
    current_effort,
    effort_for,
    is_light,
    solvers_effort,
    unless_chosen,
    work_of_a_drop,
)
from irsfd_jax.engine.memory import most_drops_at_once
from irsfd_jax.errors import InputError, note
from irsfd_jax.files.advice import on_design, on_objective
from irsfd_jax.files.arrays import on_device
from irsfd_jax.files.checks import ADD_LISTENERS, checked_problem, consistent_problem
from irsfd_jax.files.surface_checks import fitted_design
from irsfd_jax.files.truth import with_measured_errors
from irsfd_jax.limits import MOST_ERROR_DRAWS, check_memory
from irsfd_jax.model.correlation import without_matrices
from irsfd_jax.model.design import Design, as_design
from irsfd_jax.model.evaluation import PLACES
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.layout import Metrics
from irsfd_jax.model.objective_settings import OUTAGE, Objective
from irsfd_jax.model.objectives import as_data, reads_design, without_objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.solvers.interface import BuiltIn, Solution, Solver, Status

if TYPE_CHECKING:
    from irsfd_jax.results.results import Results

_BYTES_AN_ENTRY = 24  # of Θ: in its chunk, joined, and on the device
_MOST_KEPT_DRAWS = 10**7  # each one's rates stay in memory
_COMBINER_MISMATCH = 1e-2
_COMBINER_LOSS = 1e-3


def solve(
    problem: Problem, solver: Solver | str | None = None, *, chunk_size: int | None = None
) -> Solution:
    """Design each drop's precoders, phases and combiners.

    Args:
        problem: Some drops, or one drop with no drop axis.
        solver: `Accelerated()` unless given, or a name such as "zero_forcing". Your own is a JAX
            function from one drop's `Problem` to its `Design` or `Solution`, or a `NumpySolver`.
            Its weights may change later.
        chunk_size: How many drops run at once. None suits the device.

    Example:
        >>> problem = irs.draw_problem(irs.Scenario(), drops=4)
        >>> irs.solve(problem, irs.EWMMSE()).design.theta.shape
        (4, 100)
    """
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size)
    problem = checked_problem(problem)
    note(*on_objective(problem.objective))
    entries = math.prod(problem.drop_shape) * problem.sizes.get("element", 0) * problem.group_size
    check_memory(_BYTES_AN_ENTRY * entries, "The design", "Solve fewer drops, or use simulate.")
    if not is_traced(problem):
        chunk_size = _chunk_that_fits(*without_matrices(problem), chunk_size)
    solver = kernels.as_it_is_now(as_solver(solver), problem)
    if is_traced(solver) and not is_traced(problem):  # as under `jax.grad` of its weights
        return _solved_in_a_trace(solver, problem)
    return _solved(solver, problem, chunk_size)


def _solved(solver: Solver, problem: Problem, chunk_size: int | None = None) -> Solution:
    kernel = partial(kernels.solve_chunk, solver)
    return _over_drops(kernel, problem, _indices(problem), chunk_size=chunk_size, solver=solver)


_solved_in_a_trace = jax.jit(_solved)


def rate_bound(problem: Problem, design: Design | Solution) -> Float[Array, "*drop"]:
    """The closed-form lower bound on the mean weighted sum rate, in bit/s/Hz: shape (drop,).

    It works under `jax.jit`, `jax.grad` and `jax.vmap`.

    Args:
        problem: The channel estimates and the statistics of their errors.
        design: Its precoders and θ are used. The bound assumes the robust MMSE combiners.
    """
    problem, design = _for_rates(problem), as_design(design).updated()
    return _over_drops(kernels.bound_chunk, problem, fitted_design(problem, design))


def user_bounds(problem: Problem, design: Design | Solution) -> Float[Array, "*drop user"]:
    """Each user's bound in bit/s/Hz, with no weights: shape (drop, user), uplink users first.

    With `error_radius_dl`, it is the worst case.

    Args:
        problem: The channel estimates and the statistics of their errors.
        design: As for `rate_bound`.
    """
    return _outcome(kernels.outcome_chunk, _for_rates(problem), design).rates


def received_powers(problem: Problem, design: Design | Solution) -> Float[Array, "*drop listener"]:
    """The power at each listener, over all its antennas and without noise: (drop, listener).

    It is the exact mean over the channel errors, in the unit of the problem's powers.

    Args:
        problem: It has links to listeners, such as `bs_to_listener`.
        design: Its precoders, extra precoders and θ are used.

    Example:
        >>> h = np.ones((1, 1, 1, 1))
        >>> link = dict(bs_to_dl=h, power_bs=1, noise_dl=1, streams_dl=1)
        >>> problem = irs.make_problem(**link, bs_to_listener=h / 2, noise_listener=1)
        >>> irs.received_powers(problem, irs.Design(dl_precoders=h)).tolist()
        [[0.25]]
    """
    return _overheard(problem, design).received  # type: ignore[return-value]


def leaked_rates(
    problem: Problem, design: Design | Solution
) -> Float[Array, "*drop user listener"]:
    """The rate of each user that each listener can decode, in bit/s/Hz: (drop, user, listener).

    Uplink users come first. It is exact without channel errors. With them it is an estimate, and
    no bound: it credits the listener with their mean power.

    Args:
        problem: As for `received_powers`.
        design: As for `received_powers`.
    """
    return _overheard(problem, design).leaks  # type: ignore[return-value]


def simulated_secrecy_rate(
    problem: Problem, design: Design | Solution, error_draws: int = 8, seed: int = 0
) -> Float[Array, "*drop"]:
    """The weighted sum of the secrecy rates, as a mean over draws of the true channels: (drop,).

    On each draw, the users have the design's combiners, and the listeners know their channels.

    Args:
        problem: As for `received_powers`.
        design: As for `evaluate`.
        error_draws: As for `evaluate`.
        seed: As for `evaluate`, which then has the same draws.
    """
    problem = _with_listeners(_for_rates(problem, needs_truth=True))
    design = fitted_design(problem, as_design(design))
    heard = _judged(problem, design, error_draws, seed).overheard
    assert heard is not None
    weights = [getattr(problem, f"weight_{name}") for name in problem.directions]
    return jnp.sum(jnp.concatenate(weights, axis=-1) * heard.secrecy_rates[..., 0, :], axis=-1)


def _overheard(problem: Problem, design: Design | Solution) -> Outcome:
    return _outcome(kernels.outcome_chunk, _with_listeners(_for_rates(problem)), design)


def _with_listeners(problem: Problem) -> Problem:
    if not problem.listeners:
        raise InputError(f"The problem has no listeners. {ADD_LISTENERS}")
    return problem


def outage_rates(
    problem: Problem, design: Design | Solution, error_draws: int = PLACES, seed: int = 0
) -> Float[Array, "*drop user"]:
    """The rate that each user falls below in the share `max_outage` of the error draws.

    Args:
        problem: Its objective has `max_outage`, and the `outage_rate` that counts on a draw.
        design: `simulated` uses its combiners.
        error_draws: How many true channels are drawn for each drop. No solver of ours sees them.
        seed: For those draws.

    Returns:
        An array (drop, user) in bit/s/Hz, with no weights. Uplink users come first.

    Example:
        >>> h = np.ones((1, 1, 1, 1))
        >>> link = dict(bs_to_dl=h, bs_to_dl_error_var=0.01, power_bs=1, noise_dl=0.1, streams_dl=1)
        >>> problem = irs.make_problem(**link, max_outage=0.05, outage_rate="ideal_receiver")
        >>> round(irs.outage_rates(problem, irs.Design(dl_precoders=h)).item(), 1)
        3.1
    """
    problem = checked_problem(problem)
    if not problem.objective.has_outage:
        raise InputError(
            "The problem has no outage target. Give it one, as in "
            "replace(problem, objective=Objective(max_outage=0.05))."
        )
    draws = as_count("error_draws", error_draws, 1, _MOST_KEPT_DRAWS)
    if not is_traced(problem) and draws < (least := 1 / np.min(problem.objective.max_outage) - 0.5):
        raise InputError(
            f"error_draws={draws} cannot show an outage of max_outage. Give {math.ceil(least)} or "
            "more, and better a hundred times that."
        )
    problem = replace(problem, objective=problem.objective.only(*OUTAGE))
    kernel = partial(
        kernels.quantile_chunk, kernels.FixedCount(draws), None, as_count("seed", seed, 0)
    )
    design = fitted_design(problem, as_design(design))
    return _over_drops(kernel, problem, design, _indices(problem)).rates


def objective_value(problem: Problem, design: Design | Solution) -> Float[Array, "*drop"]:
    """Each drop's value of the problem's objective: shape (drop,). A power is linear.

    It works under `jax.jit`, `jax.grad` and `jax.vmap`.

    Args:
        problem: Its `objective` says what is computed. With `max_outage`, it is of `outage_rates`.
        design: For a `Solution`, drops that are `INFEASIBLE` or `FAILED` give NaN. For a `Design`,
            the minimum rates are not checked: `constraint_excess` does that.

    Example:
        >>> h = np.ones((1, 1, 1, 1))
        >>> link = dict(bs_to_dl=h, power_bs=10, noise_dl=1, streams_dl=1)
        >>> problem = irs.make_problem(**link, objective="energy_efficiency", static_power=1)
        >>> irs.objective_value(problem, irs.Design(dl_precoders=h)).round(3).tolist()
        [0.5]
    """
    problem = checked_problem(problem)
    kernel = (
        kernels.whole_outcome_chunk if reads_design(problem.objective) else kernels.outcome_chunk
    )
    outcome = _outcome(kernel, without_objective(problem), design)
    if problem.objective.has_outage:
        outcome = outcome._replace(rates=outage_rates(problem, design))
    values = _over_drops(kernels.value_chunk, as_data(problem), outcome)
    if not isinstance(design, Solution):
        return values
    return jnp.where(jnp.asarray(design.status) >= Status.FAILED, jnp.nan, values)


def _outcome(
    kernel: Callable[..., Outcome], problem: Problem, design: Design | Solution
) -> Outcome:
    return _over_drops(kernel, problem, fitted_design(problem, as_design(design).updated()))


def evaluate(
    problem: Problem,
    design: Design | Solution,
    error_draws: int = 8,
    seed: int = 0,
    *,
    truth: Problem | None = None,
) -> Metrics:
    """Each drop's four weighted sum rates, in bit/s/Hz.

    Args:
        problem: The channel estimates and the statistics of their errors.
        design: `simulated` uses its combiners, and warns if they suit another design.
        error_draws: How many true channels are drawn for each drop.
        seed: For those draws.
        truth: The true channels of the same drops, in place of those draws. None is the problem's
            own truth, if it has one.

    Returns:
        A named tuple of `bound`, `simulated`, `ideal_receiver` and `perfect_csi`, each (drop,).

    Example:
        >>> problem = irs.draw_problem(irs.Scenario(), drops=4)
        >>> rates = irs.evaluate(problem, irs.solve(problem, irs.EWMMSE()))
        >>> bool(rates.bound.mean() < rates.simulated.mean() < rates.perfect_csi.mean())
        True
    """
    problem = _for_rates(problem, truth, needs_truth=True)
    design = fitted_design(problem, as_design(design))
    traced = is_traced((problem, design))

    def metrics_of(design: Design) -> Metrics:
        return _judged(problem, design, error_draws, seed).sums

    metrics = metrics_of(design)
    if not traced:
        note(*on_design(problem, design))
        if problem.truth is not None:
            from irsfd_jax.results.advice import on_high_bound

            note(*on_high_bound([np.array([metrics.bound, metrics.ideal_receiver]).reshape(2, -1)]))
    if not traced and _has_odd_combiners(problem.without_truth(), design):
        kept, best = (np.nanmean(x.simulated) for x in (metrics, metrics_of(design.updated())))
        if kept < (1 - _COMBINER_LOSS) * best:
            note(
                f"The design's combiners give a simulated rate of {kept:.2f}, where MMSE ones "
                f"give {best:.2f}. If its phases or precoders were changed, leave the combiners "
                "out: design.updated(theta=...) does."
            )
    return metrics


def _judged(problem: Problem, design: Design, error_draws: int, seed: int) -> kernels.Judged:
    draws = as_count("error_draws", error_draws, 1, MOST_ERROR_DRAWS)
    if is_traced((problem, design)):
        draws = kernels.FixedCount(draws)
    kernel = partial(kernels.evaluate_chunk, None, draws, as_count("seed", seed, 0))
    rounds = max(1, draws / ERROR_DRAWS_OF_A_DROP)
    return _over_drops(kernel, problem, design, _indices(problem), rounds=rounds)  # type: ignore[no-any-return]


def _has_odd_combiners(problem: Problem, design: Design) -> bool:
    """Whether they are neither the robust MMSE combiners nor the non-robust ones."""
    return design.has_combiners and all(
        np.any(
            np.asarray(_over_drops(kernels.mismatch_chunk, assumed, design)) > _COMBINER_MISMATCH
        )
        for assumed in (problem, problem.without_errors())
    )


def measure_errors(problem: Problem, truth: Problem | None = None) -> Problem:
    """A copy of `problem` with the errors that its estimates really have, and with the `truth`.

    Each user's errors are a mean over all drops. Hops get a variance. Cascades get a covariance
    across the direct path and the elements.

    Example:
        >>> link = dict(power_bs=1, noise_dl=1, streams_dl=1)
        >>> truth, estimate = (irs.make_problem(bs_to_dl=[[[[h]]]], **link) for h in (1, 1.5))
        >>> irs.measure_errors(estimate, truth).bs_to_dl.error_var.tolist()
        [[0.25]]
    """
    problem = consistent_problem(problem)
    problem = problem if truth is None else replace(problem, truth=truth)
    return on_device(with_measured_errors(problem))


def constraint_excess(
    problem: Problem, design: Design | Solution
) -> dict[str, Float[Array, "*drop"]]:
    """By how much a `design` breaks each constraint of a `problem`. `solve` allows 1e-4.

    Returns:
        Arrays (drop,). Under "power_ul", "power_bs" and "power_irs", the power over its limit,
        minus 1, at the most loaded user or station. Under "dl_serving", the share of a precoder's
        norm at stations that do not serve its user. Under "theta", the largest distance of an
        element, or of a block's column, from its allowed values. Under "min_rate", the largest
        share of its minimum rate that a user lacks, and under "constraints", the largest value of
        your own function. Under "min_received" and "max_received", the largest share of its limit
        by which a listener misses it. For these four, 1e-3 is allowed.
    """
    problem = checked_problem(problem)
    design = fitted_design(problem, as_design(design))
    return _over_drops(kernels.excess_chunk, problem, design)


def simulate(
    channels: Scenario | Problem | Mapping[str, Scenario | Problem],
    sweep: Mapping[str, Any] | None = None,
    *,
    truth: Problem | Mapping[str, Problem] | None = None,
    schemes: str | Iterable[str] | Mapping[str, str | Iterable[str]] = "auto",
    solver: Solver | str | Mapping[str, Solver | str] | None = None,
    hardware: Hardware | Mapping[str, Any] | None = None,
    objective: Objective | str | Callable[..., Any] | Mapping[str, Any] | None = None,
    drops: int | None = None,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    half_width: float | None = None,
    error_draws: int = 8,
    outage_threshold: float | None = None,
    own_metrics: Callable[..., Any] | Iterable[Any] | Mapping[str, Any] | None = None,
    keep_designs: bool = False,
    by: str | Iterable[str] | None = None,
    experiment: Mapping[str, Any] | None = None,
    precision: str | None = None,
    chunk_size: int | None = None,
    compilation_cache: str | os.PathLike[str] | None = "auto",
    progress: bool = True,
) -> "Results":
    """Run every scheme and solver at every combination of the swept values, on the same drops.

    Args:
        channels: A `Scenario`, a `Problem`, or a dict that labels several.
        sweep: The values of each setting, as in `{"snr_db": [0, 10]}`. The keys are those of the
            command line. A section such as `scenario.` may be left out.
        truth: The true channels of a `Problem`'s drops. Designs are made on its estimates, and
            judged on these. With several problems, it may be a dict with the same labels.
        schemes: Labels such as "FD-IRS-RB" or "no-IRS", or "all". A dict gives each solver its
            own, by the solver's label.
        solver: `Accelerated()` unless given, or a dict that labels several. The key
            `solver.<argument>` of a sweep applies to each that has the argument.
        hardware: A `Hardware`, or a dict of settings. None is ideal, or a `Problem`'s own.
        objective: An `Objective`, its kind, or a dict of settings. None is the sum rate, or a
            `Problem`'s own.
        drops: For each point. None is 400, or all of a `Problem`.
        seed: The same seed gives the same drops.
        output: A folder for the tables, figures and drops. A second call computes only what is new.
        half_width: A result stops early once its 95 % intervals are this narrow, in bit/s/Hz
            or in the objective's unit.
        error_draws: How many true channels are drawn for each drop.
        outage_threshold: The rate below which a user is in outage. None is its minimum rate.
        own_metrics: A function from one drop's `Problem` and `Design` to a number, in JAX or in
            NumPy; a list of them; or a dict that names them. Each joins the tables and figures.
        keep_designs: Whether to keep every drop's design, for `Results.solution`.
        by: The settings whose values share a figure, and are compared drop by drop.
        experiment: The command's `experiment.` settings, such as `name` and `reference`.
        precision: "single" or "double". None is JAX's current one.
        chunk_size: How many drops run at once. None suits the device.
        compilation_cache: As for `use_compilation_cache`.
        progress: Whether to show a progress bar.

    Example:
        >>> sweep = {"snr_db": [0, 10]}
        >>> results = irs.simulate(irs.Scenario(), sweep, schemes="FD-IRS-RB", drops=8)
        >>> results.summary.query("metric == 'simulated'")["mean"].is_monotonic_increasing
        True
    """
    config = dict(locals())
    # Not at the top: a user who only solves needs none of these.
    from irsfd_jax.config.sweeps import points_of_arguments
    from irsfd_jax.results.advice import about_failures, about_min_rates, about_own_metrics
    from irsfd_jax.results.results import Results, conclude
    from irsfd_jax.simulation.runner import announce, compute
    from irsfd_jax.simulation.runs import plans_of, points_of, run_of_points

    for key in ("channels", "sweep", "truth", "solver", "progress"):
        del config[key]
    if precision is None:
        config["precision"] = "double" if jax.config.values["jax_enable_x64"] else "single"
    config["experiment"] = {} if experiment is None else experiment
    each_point, each_run = points_of_arguments(
        _beside(channels, truth), {} if sweep is None else sweep, solver, config
    )
    points = points_of(each_point, {})
    runs = [run_of_points(points, each) for each in each_run]
    announce(runs)
    store = compute(runs, progress)
    ((folder, plan),) = plans_of(runs).items()
    outcome, *_ = conclude(plan, store, folder)
    if failing := [series for series in outcome.series if series.failed.any()]:
        note(about_failures(failing))
    note(*about_min_rates(outcome.series), *about_own_metrics(outcome.series))
    return Results(outcome)


def _beside(channels: Any, truth: Any) -> Any:
    if truth is None:
        return channels
    if isinstance(channels, Mapping):
        each = truth if isinstance(truth, Mapping) else dict.fromkeys(channels, truth)
        check_keys("truth", each, channels, required=True)
        return {label: _beside(x, each[label]) for label, x in channels.items()}
    remedy = "A truth goes with a Problem. For a Scenario, give it pilot_frames."
    check_type("channels", channels, Problem, remedy)
    return replace(channels, truth=truth)


def _for_rates(
    problem: Problem, truth: Problem | None = None, needs_truth: bool = False
) -> Problem:
    """Checked, but for its objective, on which no rate depends."""
    if isinstance(problem, Problem):
        problem = replace(
            problem, objective=Objective(), truth=problem.truth if truth is None else truth
        )
    return checked_problem(problem, needs_truth)


def _indices(problem: Problem) -> np.ndarray:
    return np.arange(np.prod(problem.drop_shape, dtype=int)).reshape(problem.drop_shape)


def _chunk_that_fits(problem: Problem, shared: object, chunk_size: int | None) -> int | None:
    one_drop, drops = one_drop_of(problem), math.prod(problem.drop_shape)
    most = most_drops_at_once(one_drop, problem.used_hardware, shared, drops, chunk_size)
    return chunk_size or (most if most < default_chunk_size(one_drop) else None)


def _over_drops(
    kernel: Callable[..., Any],
    problem: Problem,
    *others: Any,
    chunk_size: int | None = None,
    solver: Solver | None = None,
    rounds: float = 1,
) -> Any:
    """Run a batched kernel on a problem with a drop axis, or on one drop without.

    The kernel's `solver`, and its `rounds` of the usual work, only choose the compiler's effort.
    """
    problem, shared = (problem, None) if is_traced(problem) else without_matrices(problem)
    batch, kernel = (problem, *others), partial(kernel, shared)
    if problem.subcarriers and not is_traced(batch):
        chunk_size = _chunk_that_fits(problem, shared, chunk_size)
    work = rounds * math.prod(problem.drop_shape) * work_of_a_drop(one_drop_of(problem))
    effort = Effort.MANY_DRAWS if problem.objective.has_outage else effort_for(work, CALLS)
    if solver is not None:
        effort = solvers_effort(solver, problem.used_hardware, problem.objective, work, CALLS)
    with unless_chosen(effort):
        if not problem.drop_shape:
            return jax.tree.map(lambda x: x[0], kernel(*jax.tree.map(lambda x: x[None], batch)))
        is_long = isinstance(solver, BuiltIn) or problem.objective.has_outage
        skips_padding = is_long and is_light(current_effort())
        parts = worker_count() if skips_padding else 1
        return map_drops(lambda chunk: kernel(*chunk), batch, chunk_size, parts)
