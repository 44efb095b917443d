"""A run of the command line, from checked settings to a filled store and its report."""

from collections import defaultdict
from contextlib import closing, suppress
from pathlib import Path

from irsfd_jax import provenance
from irsfd_jax.commands.progress import ProgressBar
from irsfd_jax.commands.runtime import configure_jax
from irsfd_jax.commands.settings import Run
from irsfd_jax.errors import counted, note
from irsfd_jax.report.plan import Plan, keep_other_revisions, last_settings, save_plan
from irsfd_jax.report.publish import NothingFinished, publish
from irsfd_jax.simulation.doubts import note_doubts
from irsfd_jax.simulation.runner import simulate
from irsfd_jax.simulation.store import Store, key_of


class RunFailed(Exception):
    """The settings were good, but some of the work failed. The message says which."""


def check_fits(run: Run) -> None:
    """Refuse a run that cannot fit in memory, before anything is written."""
    configure_jax(run.compilation_cache)
    run.sweep.chunk_sizes()


def run_alone(run: Run) -> None:
    check_fits(run)
    announce([run])
    print(describe([run]), flush=True)
    compute(run)
    report([run])


def describe(runs: list[Run]) -> str:
    solvers = dict.fromkeys(x.settings["solver"] for run in runs for x in run.sweep.points)
    return f"Solving with {' and '.join(solvers)} on {provenance.devices_in_use()}."


def announce(runs: list[Run]) -> None:
    """Record what is asked for, so that even an unfinished sweep can be redrawn."""
    plans, first = _plans(runs), runs[0].sweep
    earlier = [settings for output in plans for settings in last_settings(output)]
    for output, plan in plans.items():
        keep_other_revisions(output, first.points[0].identity(first.schemes[0])["revision"])
        save_plan(output, plan)
    for run in runs:
        fewest = min(map(run.sweep.drops_at, run.sweep.points))
        if run.config["drops"] is not None and fewest < run.sweep.drops:
            note(f"the file holds {counted(fewest, 'drop')}, so no more are used.")
            break
    note_doubts([run.sweep for run in runs], earlier)


def compute(run: Run) -> None:
    configure_jax(run.compilation_cache)
    store = Store(run.output)
    record = {"config": run.config, "versions": provenance.versions(), **provenance.hardware()}
    store.write_json(f"runs/{key_of(record)}", record)
    with closing(ProgressBar(run.experiment.name)) as progress:
        simulate(run.sweep, store, progress)


def report(runs: list[Run]) -> None:
    failed = 0
    for output, plan in _plans(runs).items():
        published = publish(output, plan)
        print(published.text, flush=True)
        failed += published.failed_results
    if failed:
        raise RunFailed(f"every drop failed in {counted(failed, 'result')}. The warning says why.")


def report_what_finished(runs: list[Run]) -> None:
    for output, plan in _plans(runs).items():
        with suppress(NothingFinished):
            print(publish(output, plan).text, flush=True)


def _plans(runs: list[Run]) -> dict[Path, Plan]:
    plans: dict[Path, Plan] = defaultdict(dict)
    for run in runs:
        plans[run.output].setdefault(run.experiment, []).extend(run.sweep.requests)
    return plans
