"""Write the tables and figures of what a store holds, and say what was found."""

import hashlib
import io
import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

from irsfd_jax.atomic import atomic_file, write_atomically
from irsfd_jax.errors import InputError
from irsfd_jax.report import tables
from irsfd_jax.report.earlier import make_room
from irsfd_jax.report.figures import figure
from irsfd_jax.report.findings import note_early_stops, warnings_about
from irsfd_jax.report.netcdf import write_drops
from irsfd_jax.report.panels import panels_of
from irsfd_jax.report.plan import Plan, store_behind
from irsfd_jax.report.terminal import terminal_table
from irsfd_jax.simulation.series import Request

_MOST_TABLES_SHOWN = 4


class NothingFinished(InputError):
    """The store has no drops of the plan."""


class Report(NamedTuple):
    """The text for the terminal, and the count of results in which every drop failed."""

    text: str
    failed_results: int


def publish(output: Path, plan: Plan) -> Report:
    store, record_name = store_behind(output)
    requests = {_identity(request): request for part in plan.values() for request in part}
    found = {name: series for name, x in requests.items() if (series := x.read(store))}
    if not found:
        raise NothingFinished(f"{output} holds no finished drops yet. Run its command again.")
    results = list(found.values())
    panels = [
        panel
        for experiment, part in plan.items()
        if (own := [found[name] for name in dict.fromkeys(map(_identity, part)) if name in found])
        for panel in panels_of(experiment, own)
    ]
    levels = sorted({rate for experiment in plan for rate in experiment.outage_rates})
    files = {
        "summary.csv": tables.summary(results),
        "differences.csv": tables.differences(results),
        "quantiles.csv": tables.quantiles(results),
        "outage.csv": tables.outage(results, levels),
    }
    for index, panel in enumerate(panels):
        if f"{panel.file_stem}.dat" in files:  # two experiments of one name
            panel = replace(panel, file_stem=f"{panel.file_stem}__{index}")
        files |= figure(panel) | {f"{panel.file_stem}.dat": tables.pgfplots(panel)}
    files = {name: content for name, content in files.items() if content}
    names = [*files, "drops.nc"]
    counts = {requests[name].key: len(series.values) for name, series in found.items()}
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    record = {"drops": counts, "files": names, "digests": digests}

    with atomic_file(output / "drops.nc") as file:
        write_drops(file, results)
        file.seek(0)
        digests["drops.nc"] = hashlib.file_digest(cast(io.BytesIO, file), "sha256").hexdigest()
        notes = make_room(output, store.read_json(record_name), record)
    for name, content in files.items():
        write_atomically(output / name, content)
    store.write_json(record_name, record)

    # A figure against the iteration limit shows for itself where each solver stops.
    plain = (x for each, part in plan.items() if each.x != "solver.max_iterations" for x in part)
    note_early_stops([found[x] for x in dict.fromkeys(map(_identity, plain)) if x in found])
    shown = [terminal_table(panel) for panel in panels[:_MOST_TABLES_SHOWN]]
    notes += warnings_about(results, absent=len(requests) - len(found))
    text = "\n\n".join([*shown, *notes, _listing(output, names)])
    return Report(text, sum(bool(series.failed.all()) for series in results))


def _identity(request: Request) -> str:
    return json.dumps([request.key, request.drops, request.half_width])


def _listing(output: Path, names: Iterable[str]) -> str:
    kinds: dict[str, list[str]] = {}
    for name in names:
        stem, _, kind = name.rpartition(".")
        kinds.setdefault(stem, []).append(kind)
    lines = [f"  {output / stem}.{', .'.join(each)}" for stem, each in kinds.items()]
    return "\n".join(["Wrote", *lines])
