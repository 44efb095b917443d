"""`irsfd export`: a run's drops, and our design for them, as files."""

import argparse
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from irsfd_jax.channels.correlation import with_matrices
from irsfd_jax.cli.compose import compose_run
from irsfd_jax.engine.batching import bytes_of, map_drops
from irsfd_jax.engine.cache import use_compilation_cache
from irsfd_jax.errors import InputError, RunFailed, as_path, counted
from irsfd_jax.files.problems import check_writable_format, save_design, save_problem
from irsfd_jax.host import host_memory
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.designing import as_applied, solve_slot
from irsfd_jax.simulation.schemes import SCHEMES
from irsfd_jax.solvers.loop import Solution, Status

_SCHEME = SCHEMES["FD-IRS-RB"]


def main(arguments: list[str]) -> None:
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
        check_writable_format(path)
        if path.exists() and not options.force:
            raise InputError(f"{path} exists. Choose another name, or add --force.")

    run = compose_run(options.settings, default_experiment="one_point")
    point, *others = run.sweep.points
    if others:
        raise InputError(f"The settings give {1 + len(others)} points. Give one value for each.")
    use_compilation_cache(run.compilation_cache)
    drops = run.sweep.drops_at(point)
    with point.in_its_precision():
        shapes = jax.eval_shape(
            with_matrices, point.source.one_drop_shapes(), point.source.irs_correlation
        )
        if drops > (most := host_memory() // (4 * bytes_of(shapes))):
            raise InputError(f"drops={drops} do not fit in memory. Give drops={most} or less.")

        def slot(rows: np.ndarray) -> Problem:
            return point.slots(_SCHEME, point.source.draw(point.seed, rows), rows)[0]

        def solved(part: tuple[Problem, np.ndarray]) -> Solution:
            chunk, rows = part
            solution = solve_slot(_SCHEME, point, chunk, rows)
            return replace(solution, design=as_applied(_SCHEME, point, chunk, solution.design))

        problem = map_drops(slot, np.arange(drops))
        save_problem(options.path, with_matrices(problem, point.source.irs_correlation))
        print(f"Wrote {counted(drops, 'drop')} to {options.path}")
        if options.design:
            solution = map_drops(solved, (problem, np.arange(drops)), run.sweep.chunk_size)
            save_design(options.design, solution.design)
            failed = int(np.sum(solution.status == Status.FAILED))
            print(f"Wrote the design to {options.design}; {counted(failed, 'drop')} failed")
            if failed == drops:
                raise RunFailed("every drop failed. irsfd with the same settings says why.")
