"""The steps from checked settings to results, which `simulate` and the command line share."""

from collections import defaultdict
from contextlib import closing
from pathlib import Path

from irsfd_jax.engine import provenance
from irsfd_jax.engine.cache import compilation_cache
from irsfd_jax.errors import counted, note
from irsfd_jax.results.outcome import Outcome
from irsfd_jax.results.plan import Plan, keep_other_revisions, last_settings, save_plan
from irsfd_jax.simulation.doubts import note_doubts
from irsfd_jax.simulation.progress import ProgressBar
from irsfd_jax.simulation.runner import fill_store
from irsfd_jax.simulation.settings import Run
from irsfd_jax.simulation.store import MemoryStore, Store, key_of


def check_fits(run: Run) -> None:
    """Refuse a run that cannot fit in memory, before anything is written."""
    run.sweep.chunk_sizes()


def announce(runs: list[Run]) -> None:
    """Record what is asked for, so that even an unfinished sweep can be read."""
    plans = {output: plan for output, plan in plans_of(runs).items() if output}
    earlier = [settings for output in plans for settings in last_settings(output)]
    for output, plan in plans.items():
        keep_other_revisions(output, runs[0].sweep.points[0].revision)
        save_plan(output, plan)
    for run in runs:
        fewest = min(map(run.sweep.drops_at, run.sweep.points))
        if run.config["drops"] is not None and fewest < run.sweep.drops:
            note(f"the file holds {counted(fewest, 'drop')}, so no more are used.")
            break
    note_doubts([run.sweep for run in runs], earlier)


def store_of(run: Run) -> Store:
    return MemoryStore() if run.output is None else Store(run.output)


def compute(run: Run, store: Store, progress: bool = True) -> None:
    record = {"config": run.config, "versions": provenance.versions(), **provenance.hardware()}
    store.write_json(f"runs/{key_of(record)}", record)
    bar = ProgressBar(run.experiment.name, shown=progress)
    with compilation_cache(run.compilation_cache), closing(bar):
        fill_store(run.sweep, store, bar)


def conclude(runs: list[Run], store: Store) -> Outcome:
    """Of runs that share a store. If that has a folder, their tables and figures go there."""
    ((output, plan),) = plans_of(runs).items()
    outcome = Outcome(plan, store)
    if output is not None:
        from irsfd_jax.results.publish import publish  # it imports matplotlib

        publish(output, outcome)
    outcome.note_doubts()
    return outcome


def plans_of(runs: list[Run]) -> dict[Path | None, Plan]:
    plans: dict[Path | None, Plan] = defaultdict(dict)
    for run in runs:
        plans[run.output].setdefault(run.experiment, []).extend(run.sweep.requests)
    return plans
