"""`irsfd export` saves a run's drops, and `irsfd score` judges a design made elsewhere for them."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas

from irsfd_jax import api
from irsfd_jax.atomic import write_atomically
from irsfd_jax.checks import as_count, as_path
from irsfd_jax.cli.compose import compose_run
from irsfd_jax.config.schemes import SCHEMES
from irsfd_jax.config.solvers import default_config, solver_named
from irsfd_jax.engine.batching import map_drops
from irsfd_jax.engine.effort import compiling_with
from irsfd_jax.engine.programs import use_compilation_cache
from irsfd_jax.errors import InputError, RunFailed, counted, percent
from irsfd_jax.files import problems
from irsfd_jax.files.access_checks import check_one_slot
from irsfd_jax.limits import MOST_ERROR_DRAWS, host_memory
from irsfd_jax.model.correlation import with_matrices
from irsfd_jax.model.evaluation import tolerance_of
from irsfd_jax.model.layout import METRICS
from irsfd_jax.model.objective_settings import KINDS, SECRECY
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import bytes_of
from irsfd_jax.results.advice import CONSTRAINT_REMEDIES
from irsfd_jax.results.tables import aligned, as_csv, rounded
from irsfd_jax.simulation.compiling import with_shortcuts
from irsfd_jax.solvers.interface import Solution, Status
from irsfd_jax.store.estimates import around_mean_in_dbm, estimate

_SCHEME = SCHEMES["FD-IRS-RB"]


def export(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irsfd export",
        description="Save the drops that irsfd uses with these settings, at one point.",
    )
    parser.add_argument("path", type=Path, help="the .npz or .mat file for the drops")
    parser.add_argument("settings", nargs="*", metavar="key=value", help="as for irsfd")
    parser.add_argument("--design", type=Path, help="also save the solver's FD-IRS-RB design here")
    parser.add_argument("--force", action="store_true", help="replace files that exist")
    options = parser.parse_intermixed_args(arguments)
    options.path = as_path("path", options.path)
    options.design = options.design and as_path("--design", options.design)
    if options.design and options.design.resolve() == options.path.resolve():
        raise InputError(f"{options.path} is named twice. Give the design a file of its own.")
    for path in filter(None, (options.path, options.design)):
        problems.check_writable_format(path)
        if path.exists() and not options.force:
            raise InputError(f"{path} exists. Choose another name, or add --force.")

    run = compose_run(options.settings, default_experiment="one_point")
    point = run.sweep.only_point()
    check_one_slot(point.source.access)
    use_compilation_cache(run.compilation_cache)
    drops = run.sweep.drops_at(point)
    (point,) = with_shortcuts([point], [_SCHEME], [drops], [drops])
    with point.in_its_precision(), compiling_with(point.shortcuts.other_effort):
        shapes = jax.eval_shape(
            with_matrices, point.source.one_drop_shapes(True), point.source.irs_correlation
        )
        if drops > (most := host_memory() // (4 * bytes_of(shapes))):
            raise InputError(f"drops={drops} do not fit in memory. Give drops={most} or less.")

        def slot(rows: np.ndarray) -> Problem:
            return point.slots(_SCHEME, point.source.draw(point.seed, rows), rows)[0]

        def solved(part: tuple[Problem, np.ndarray]) -> Solution:
            chunk, rows = part
            (solution,) = point.solve(_SCHEME, [chunk], rows)
            return replace(solution, design=point.as_applied(_SCHEME, chunk, solution.design))

        problem = map_drops(slot, np.arange(drops))
        problems.save_problem(options.path, with_matrices(problem, point.source.irs_correlation))
        print(f"Wrote {counted(drops, 'drop')} to {options.path}")
        if options.design:
            solution = map_drops(solved, (problem, np.arange(drops)), run.sweep.chunk_size)
            problems.save_design(options.design, solution.design)
            failed = int(np.sum(solution.status == Status.FAILED))
            print(f"Wrote the design to {options.design}; {counted(failed, 'drop')} failed")
            if infeasible := int(np.sum(solution.status == Status.INFEASIBLE)):
                print(f"It misses the minimum rates in {counted(infeasible, 'infeasible drop')}")
            if failed == drops:
                raise RunFailed("every drop failed. irsfd with the same settings says why.")


def _score_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="irsfd score",
        description="Check a design's constraints, and compare its rates with a solver's. "
        "The exit status is 1 if a drop breaks a constraint, or if none can be scored.",
    )
    parser.add_argument("problem", type=Path, help="the drops, as for irsfd inspect")
    parser.add_argument("design", type=Path, help="a file with the fields of a Design")
    parser.add_argument("--mapping", type=Path, help="a YAML file that describes the drops' layout")
    parser.add_argument("--solver", default="accelerated", help="to compare with (accelerated)")
    parser.add_argument("--error-draws", type=float, default=8)
    parser.add_argument("--seed", type=int, default=0, help="of the error draws")
    parser.add_argument("--csv", type=Path, help="write each drop's rates and excesses here")
    return parser


def score(arguments: list[str]) -> None:
    options = _score_parser().parse_args(arguments)
    draws = as_count("--error-draws", options.error_draws, 1, MOST_ERROR_DRAWS)
    table = options.csv and as_path("--csv", options.csv)
    inputs = filter(None, (options.problem, options.design, options.mapping))
    if table and table.resolve() in [as_path("file", x).resolve() for x in inputs]:
        raise InputError(f"--csv {options.csv} would overwrite an input. Choose another name.")
    solver: Any = solver_named(options.solver).built(default_config(options.solver)).solver
    use_compilation_cache("auto")
    with jax.enable_x64(True):
        problem = problems.load_problem(options.problem, options.mapping)
        design = problems.load_design(options.design)
        try:
            excess = jax.device_get(api.constraint_excess(problem, design))
        except InputError as error:
            raise InputError(f"{options.design}: {error}") from None
        solution = api.solve(problem, solver)
        both, values, secret = (design, solution.design), [], []
        theirs, ours = (np.array(api.evaluate(problem, x, draws, options.seed)) for x in both)
        if not problem.objective.is_sum_rate:
            values = [np.array(api.objective_value(problem, x)) for x in (design, solution)]
        if problem.objective.kind == SECRECY:
            secret = [
                np.array(api.simulated_secrecy_rate(problem, x, draws, options.seed)) for x in both
            ]
    feasible = np.all([each <= tolerance_of(name) for name, each in excess.items()], axis=0)
    status = np.array(solution.status)
    sound = feasible & np.isfinite(theirs + ours).all(0) & (status < Status.FAILED)

    lines = [["bit/s/Hz", "this design", options.solver, "difference"]]
    for metric, *rates in zip(METRICS, theirs, ours, theirs - ours, strict=True):
        lines.append([metric, *(_with_interval(x[sound]) for x in rates)])
    if values:
        kind = problem.objective.kind
        summands = around_mean_in_dbm if KINDS[kind].unit == "dBm" else np.asarray
        first, second = (summands(x[sound]) for x in values)
        name = f"{kind}{' at max_outage' * problem.objective.has_outage}, in {KINDS[kind].unit}"
        lines.append([name, *map(_with_interval, (first, second, first - second))])
    if secret:
        first, second = (x[sound] for x in secret)
        lines.append(
            ["the same, on the draws", *map(_with_interval, (first, second, first - second))]
        )
    verb = "is" if sound.sum() == 1 else "are"
    print(f"{sound.sum()} of {counted(len(sound), 'drop')} {verb} scored.")
    if sound.any():
        print(aligned(lines))
    if (infeasible := status == Status.INFEASIBLE).any():
        print(
            f"{options.solver} finds {counted(infeasible.sum(), 'drop')} infeasible "
            f"({percent(infeasible.mean())}), and this design meets all targets in "
            f"{np.sum(infeasible & feasible)} of them."
        )
    for name, each in excess.items():
        if broken := np.sum(each > tolerance_of(name)):
            drops = "1 drop breaks" if broken == 1 else f"{broken} drops break"
            print(f"{drops} {name}, by up to {each.max():.2%}. {CONSTRAINT_REMEDIES[name]}")
    if table:
        columns = {"drop": np.arange(len(sound)), "scored": sound.astype(int)}
        columns |= dict(zip(METRICS, theirs, strict=True))
        solved = np.where(infeasible, np.nan, ours)
        columns |= {f"solver_{metric}": x for metric, x in zip(METRICS, solved, strict=True)}
        if values:
            columns["objective"] = np.where(feasible, values[0], np.nan)
            columns |= {"solver_objective": values[1], "solver_infeasible": 1 * infeasible}
        columns |= {f"excess_{name}": each for name, each in excess.items()}
        write_atomically(table, as_csv(pandas.DataFrame(columns)))
    if not feasible.all():
        sys.exit(1)
    print("Every constraint holds.")
    if not sound.any():
        print(f"But {options.solver} has a design for no drop, or no rate was finite.")
        sys.exit(1)


def _with_interval(rates: np.ndarray) -> str:
    return " ± ".join(rounded(x, 3) for x in estimate(rates))
