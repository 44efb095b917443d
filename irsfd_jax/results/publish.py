"""Write the tables and figures of some results to a folder."""

import hashlib
from dataclasses import replace
from pathlib import Path

from irsfd_jax.atomic import write_atomically
from irsfd_jax.results.drops import as_netcdf
from irsfd_jax.results.earlier import make_room
from irsfd_jax.results.figures import figure_files
from irsfd_jax.results.outcome import Outcome
from irsfd_jax.results.plan import store_behind
from irsfd_jax.results.results import Results
from irsfd_jax.results.text_files import as_csv, as_pgfplots

_TABLES = ("summary", "differences", "quantiles", "outage", "reference")


def publish(output: Path, outcome: Outcome) -> tuple[list[str], list[str]]:
    """Returns the files' names, and what to say about files that had to move."""
    results = Results(outcome)
    files = {f"{name}.csv": as_csv(getattr(results, name)) for name in _TABLES}
    for index, panel in enumerate(outcome.panels):
        if f"{panel.file_stem}.dat" in files:  # two experiments of one name
            panel = replace(panel, file_stem=f"{panel.file_stem}__{index}")
        files |= figure_files(panel) | {f"{panel.file_stem}.dat": as_pgfplots(panel)}
    files = {name: content for name, content in files.items() if content}
    files["drops.nc"] = as_netcdf(results.drops)

    store, record_name = store_behind(output)
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    record = {"drops": outcome.drops_by_key, "files": list(files), "digests": digests}
    moves = make_room(output, store.read_json(record_name), record)
    for name, content in files.items():
        write_atomically(output / name, content)
    store.write_json(record_name, record)
    return list(files), moves
