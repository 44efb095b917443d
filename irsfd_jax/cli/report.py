"""What the command prints before and after a run."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from irsfd_jax.engine import provenance
from irsfd_jax.errors import InputError, RunFailed, counted
from irsfd_jax.results.outcome import Outcome
from irsfd_jax.results.plan import Plan, store_behind
from irsfd_jax.results.terminal import terminal_tables
from irsfd_jax.simulation.job import plans_of
from irsfd_jax.simulation.settings import Run


class NothingFinished(InputError):
    """The store has no drops of the plan."""


def what_runs_where(runs: list[Run]) -> str:
    solvers = dict.fromkeys(x.settings["solver"] for run in runs for x in run.sweep.points)
    return f"Solving with {' and '.join(solvers)} on {provenance.devices_in_use()}."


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


def report_on(output: Path, plan: Plan) -> Outcome:
    """Write the tables and figures of what a folder's store holds, and say what was found."""
    from irsfd_jax.results.publish import publish  # it imports matplotlib, which jobs do not need

    outcome = Outcome(plan, store_behind(output)[0])
    if not outcome.series:
        raise NothingFinished(f"{output} holds no finished drops yet. Run its command again.")
    names, moves = publish(output, outcome)
    outcome.note_doubts()
    parts = [*terminal_tables(outcome.panels), *moves, *outcome.warnings, _listing(output, names)]
    print("\n\n".join(parts), flush=True)
    return outcome


def _listing(output: Path, names: Iterable[str]) -> str:
    kinds: dict[str, list[str]] = {}
    for name in names:
        stem, _, kind = name.rpartition(".")
        kinds.setdefault(stem, []).append(kind)
    lines = [f"  {output / stem}.{', .'.join(each)}" for stem, each in kinds.items()]
    return "\n".join(["Wrote", *lines])
