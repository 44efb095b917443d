"""A run of the command line, from checked settings to a filled store and its report."""

import sys
from collections import defaultdict
from contextlib import closing
from pathlib import Path

from irsfd_jax import provenance
from irsfd_jax.commands.progress import ProgressBar
from irsfd_jax.commands.runtime import configure_jax
from irsfd_jax.commands.settings import Run
from irsfd_jax.report.publish import Plan, publish, save_plan
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.runner import simulate
from irsfd_jax.simulation.store import Store, key_of
from irsfd_jax.solvers.ewmmse import EWMMSE


def check_fits(run: Run) -> None:
    """Refuse a run that cannot fit in memory, before anything is written."""
    configure_jax(run.compilation_cache)
    run.sweep.chunk_sizes()


def run_alone(run: Run) -> None:
    check_fits(run)
    announce([run])
    compute(run)
    report([run])


def announce(runs: list[Run]) -> None:
    """Record what is asked for, so that even an unfinished sweep can be redrawn."""
    for output, plan in _plans(runs).items():
        save_plan(output, plan)
    for run in runs:
        fewest = min(map(run.sweep.drops_at, run.sweep.points))
        if run.config["drops"] is not None and fewest < run.sweep.drops:
            print(f"Note: the file holds {fewest} drops, so no more are used.", file=sys.stderr)
            break
    if any(_beyond_single_precision(point) for run in runs for point in run.sweep.points):
        print(
            "Note: some points lie outside the range where single precision is checked "
            "(docs/model.md). Confirm them with precision=double.",
            file=sys.stderr,
        )


def compute(run: Run) -> None:
    configure_jax(run.compilation_cache)
    store = Store(run.output)
    record = {"config": run.config, "versions": provenance.versions(), **provenance.hardware()}
    store.write_json(f"runs/{key_of(record)}", record)
    with closing(ProgressBar(run.experiment.name)) as progress:
        simulate(run.sweep, store, progress)


def report(runs: list[Run]) -> None:
    for output, plan in _plans(runs).items():
        print(publish(output, plan))


def _plans(runs: list[Run]) -> dict[Path, Plan]:
    plans: dict[Path, Plan] = defaultdict(dict)
    for run in runs:
        plans[run.output].setdefault(run.experiment, []).extend(run.sweep.requests)
    return plans


def _beyond_single_precision(point: Point) -> bool:
    snr_db, rho = point.settings["snr_db"], point.settings["rho"] or 0
    # Where errors drown the channel, rates near 0 magnify the path that L-BFGS took.
    drowned = not isinstance(point.solver, EWMMSE) and snr_db < 0 and rho > 1
    return point.precision == "single" and (drowned or not -10 <= snr_db <= 50 or rho > 10)
