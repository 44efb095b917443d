"""What the command prints before and after a run, and `irsfd redraw`, which reports again."""

import argparse
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from irsfd_jax.checks import as_path
from irsfd_jax.config.measures import OWN_METRICS, metrics_of
from irsfd_jax.engine.devices import devices_in_use
from irsfd_jax.errors import InputError, RunFailed, counted
from irsfd_jax.results.columns import grouped
from irsfd_jax.results.results import Report, conclude
from irsfd_jax.results.tables import terminal_tables
from irsfd_jax.simulation.runs import Run, plans_of
from irsfd_jax.store.plan import Plan, load_plan, store_behind


class NothingFinished(InputError):
    """The store has no drops of the plan."""


def what_runs_where(runs: list[Run]) -> str:
    solvers = dict.fromkeys(x.settings["solver"] for run in runs for x in run.sweep.points)
    return f"Solving with {' and '.join(solvers)} on {devices_in_use()}."


def report(runs: list[Run]) -> None:
    failed = 0
    for output, plan in plans_of(runs).items():
        failed += sum(bool(x.failed.all()) for x in report_on(Path(output or ""), plan).series)
    if failed:
        raise RunFailed(f"every drop failed in {counted(failed, 'result')}. The warning says why.")


def report_what_finished(runs: list[Run]) -> None:
    for output, plan in plans_of(runs).items():
        with suppress(NothingFinished):
            report_on(Path(output or ""), plan)


def report_on(output: Path, plan: Plan) -> Report:
    """Write the tables and figures of what a folder's store holds, and say what was found."""
    found, names, moves = conclude(plan, store_behind(output)[0], output)
    if not found.series:
        raise NothingFinished(f"{output} holds no finished drops yet. Run its command again.")
    parts = [*terminal_tables(found.panels), *moves, *found.warnings, _listing(output, names)]
    print("\n\n".join(parts), flush=True)
    return found


def _listing(output: Path, names: Iterable[str]) -> str:
    stems = grouped(map(Path, names), lambda name: name.stem)
    lines = [f"  {output / x}{', '.join(y.suffix for y in each)}" for x, each in stems.items()]
    return "\n".join(["Wrote", *lines])


def redraw(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irsfd redraw",
        description="Make the tables and figures of a folder's last run again. Simulates nothing.",
    )
    parser.add_argument("output", type=partial(as_path, "output"), help="the run's output folder")
    parser.add_argument("--metrics", nargs="+", help="draw these instead")
    options = parser.parse_args(arguments)
    plan = load_plan(options.output)
    if options.metrics:
        own = (y for part in plan.values() for x in part for y in x.settings.get(OWN_METRICS, ()))
        metrics = metrics_of("--metrics", options.metrics, dict.fromkeys(own))
        plan = {replace(x, metrics=metrics): part for x, part in plan.items()}
    report_on(options.output, plan)
