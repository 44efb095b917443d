"""`irsfd score`: judge a design made elsewhere, beside ours on the same drops and draws."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
import pandas

from irsfd_jax import api
from irsfd_jax.atomic import write_atomically
from irsfd_jax.engine.cache import use_compilation_cache
from irsfd_jax.errors import InputError, as_count, as_path, counted
from irsfd_jax.files.problems import load_design, load_problem
from irsfd_jax.model.constraints import TOLERANCE
from irsfd_jax.model.randomness import MOST_ERROR_DRAWS
from irsfd_jax.results.findings import CONSTRAINT_REMEDIES
from irsfd_jax.results.terminal import aligned, rounded
from irsfd_jax.results.text_files import as_csv
from irsfd_jax.simulation.quantities import METRICS
from irsfd_jax.simulation.solver_lookup import build_solver, default_config
from irsfd_jax.simulation.statistics import estimate
from irsfd_jax.solvers.loop import Status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="irsfd score",
        description="Check a design's constraints, and compare its rates with a solver's. "
        "The exit status is 1 if a drop breaks a constraint, or if none can be scored.",
    )
    parser.add_argument("problem", type=Path, help="the drops, as for irsfd inspect")
    parser.add_argument("design", type=Path, help="a file with ul_precoders, dl_precoders, theta")
    parser.add_argument("--mapping", type=Path, help="a YAML file that describes the drops' layout")
    parser.add_argument("--solver", default="accelerated", help="to compare with (accelerated)")
    parser.add_argument("--error-draws", type=float, default=8)
    parser.add_argument("--seed", type=int, default=0, help="of the error draws")
    parser.add_argument("--csv", type=Path, help="write each drop's rates and excesses here")
    return parser


def main(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    draws = as_count("--error-draws", options.error_draws, 1, MOST_ERROR_DRAWS)
    table = options.csv and as_path("--csv", options.csv)
    inputs = filter(None, (options.problem, options.design, options.mapping))
    if table and table.resolve() in [as_path("file", x).resolve() for x in inputs]:
        raise InputError(f"--csv {options.csv} would overwrite an input. Choose another name.")
    solver, _ = build_solver(default_config(options.solver))
    use_compilation_cache("auto")
    with jax.enable_x64(True):
        problem, design = (
            load_problem(options.problem, options.mapping),
            load_design(options.design),
        )
        try:
            excess = jax.device_get(api.constraint_excess(problem, design))
        except InputError as error:
            raise InputError(f"{options.design}: {error}") from None
        solution = api.solve(problem, solver)
        theirs, ours = (
            np.array(api.evaluate(problem, each, draws, options.seed))
            for each in (design, solution.design)
        )
    feasible = np.all([each <= TOLERANCE for each in excess.values()], axis=0)
    sound = (
        feasible & np.isfinite(theirs + ours).all(0) & (np.array(solution.status) != Status.FAILED)
    )

    lines = [["bit/s/Hz", "this design", options.solver, "difference"]]
    for metric, *rates in zip(METRICS, theirs, ours, theirs - ours, strict=True):
        lines.append([metric, *(_with_interval(x[sound]) for x in rates)])
    verb = "is" if sound.sum() == 1 else "are"
    print(f"{sound.sum()} of {counted(len(sound), 'drop')} {verb} scored.")
    if sound.any():
        print(aligned(lines))
    for name, each in excess.items():
        if broken := np.sum(each > TOLERANCE):
            drops = "1 drop breaks" if broken == 1 else f"{broken} drops break"
            print(f"{drops} {name}, by up to {each.max():.2%}. {CONSTRAINT_REMEDIES[name]}")
    if table:
        columns = {"drop": np.arange(len(sound)), "scored": sound.astype(int)}
        columns |= dict(zip(METRICS, theirs, strict=True))
        columns |= {f"solver_{metric}": x for metric, x in zip(METRICS, ours, strict=True)}
        columns |= {f"excess_{name}": each for name, each in excess.items()}
        write_atomically(table, as_csv(pandas.DataFrame(columns)))
    if not feasible.all():
        sys.exit(1)
    print("Every constraint holds.")
    if not sound.any():
        print(f"But {options.solver} failed on every drop, or no rate was finite.")
        sys.exit(1)


def _with_interval(rates: np.ndarray) -> str:
    return " ± ".join(rounded(x, 3) for x in estimate(rates))
