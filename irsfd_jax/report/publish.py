"""Write the tables and figures of what a store holds, and say what was found."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from irsfd_jax.atomic import atomic_file, write_atomically
from irsfd_jax.errors import InputError
from irsfd_jax.report import tables
from irsfd_jax.report.figures import figure
from irsfd_jax.report.netcdf import write_drops
from irsfd_jax.report.panels import Experiment, panels_of
from irsfd_jax.report.terminal import terminal_table, warnings_about
from irsfd_jax.simulation.series import Request
from irsfd_jax.simulation.store import Store, key_of

Plan = dict[Experiment, list[Request]]

_MOST_TABLES_SHOWN = 4


def save_plan(output: Path, plan: Plan) -> None:
    store = Store(output)
    store.create()
    content = [
        {"experiment": asdict(experiment), "requests": [asdict(x) for x in requests]}
        for experiment, requests in plan.items()
    ]
    store.write_json("plan", content)


def load_plan(output: Path) -> Plan:
    """What the last command in this folder asked for."""
    content = Store(output).read_json("plan")
    if content is None:
        raise InputError(f"{output} holds no results. Name the output folder of an irsfd run.")
    plan = {}
    for part in content:
        fields: Any = {
            k: tuple(v) if isinstance(v, list) else v for k, v in part["experiment"].items()
        }
        plan[Experiment(**fields)] = [Request(**request) for request in part["requests"]]
    return plan


def publish(output: Path, plan: Plan) -> str:
    """Write the files, and return the text for the terminal."""
    store = Store(output)
    requests = {_identity(request): request for part in plan.values() for request in part}
    found = {name: series for name, x in requests.items() if (series := x.read(store))}
    if not found:
        raise InputError(f"{output} holds no finished drops yet. Run its command again.")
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

    notes = _retire_earlier_report(store, counts, names)
    for name, content in files.items():
        write_atomically(output / name, content)
    with atomic_file(output / "drops.nc") as file:
        write_drops(file, results)

    shown = [terminal_table(panel) for panel in panels[:_MOST_TABLES_SHOWN]]
    notes += warnings_about(results, absent=len(requests) - len(found))
    return "\n\n".join([*shown, *notes, _listing(output, names)])


def _identity(request: Request) -> str:
    return json.dumps([request.key, request.drops, request.half_width])


def _retire_earlier_report(store: Store, counts: dict[str, int], names: list[str]) -> list[str]:
    """Move aside the files of a report that this one does not extend."""
    output, notes = store.folder.parent, []
    earlier = store.read_json("published") or {"drops": {}, "files": []}
    extended = all(counts.get(key, 0) >= count for key, count in earlier["drops"].items())
    if leaving := [x for x in earlier["files"] if not (extended and x in names)]:
        folder = output / "earlier" / key_of(earlier)[:8]
        folder.mkdir(parents=True, exist_ok=True)
        for name in (Path(each).name for each in leaving):
            with suppress(FileNotFoundError):
                os.replace(output / name, folder / name)
        notes.append(f"The files of an earlier run with other settings are now in {folder}.")
    store.write_json("published", {"drops": counts, "files": names})
    return notes


def _listing(output: Path, names: Iterable[str]) -> str:
    kinds: dict[str, list[str]] = {}
    for name in names:
        stem, _, kind = name.rpartition(".")
        kinds.setdefault(stem, []).append(kind)
    lines = [f"  {output / stem}.{', .'.join(each)}" for stem, each in kinds.items()]
    return "\n".join(["Wrote", *lines])
