"""Write the tables and figures of some results to a folder."""

import hashlib
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas
import xarray

from irsfd_jax.atomic import write_atomically
from irsfd_jax.config.experiment import RATE_AXIS
from irsfd_jax.results.drops import as_netcdf
from irsfd_jax.results.figures import figure_files
from irsfd_jax.results.panels import Panel
from irsfd_jax.results.tables import as_csv
from irsfd_jax.store.plan import make_room, store_behind


def publish(
    output: Path,
    tables: dict[str, pandas.DataFrame],
    panels: list[Panel],
    drops: xarray.Dataset,
    counts: dict[str, int],
) -> tuple[list[str], list[str]]:
    """Returns the files' names, and what to say about files that had to move."""
    files = {f"{name}.csv": as_csv(table) for name, table in tables.items()}
    for index, panel in enumerate(panels):
        if f"{panel.file_stem}.dat" in files:  # two experiments of one name
            panel = replace(panel, file_stem=f"{panel.file_stem}__{index}")
        files |= figure_files(panel) | {f"{panel.file_stem}.dat": as_pgfplots(panel)}
    files = {name: content for name, content in files.items() if content}
    files["drops.nc"] = as_netcdf(drops)

    store, record_name = store_behind(output)
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    record = {"drops": counts, "files": list(files), "digests": digests}
    moves = make_room(output, store.read_json(record_name), record)
    for name, content in files.items():
        write_atomically(output / name, content)
    store.write_json(record_name, record)
    return list(files), moves


def as_pgfplots(panel: Panel) -> bytes:
    """A figure's numbers, with columns for each curve. No name needs escaping in TeX."""
    positions = panel.rate_levels.tolist() if panel.x == RATE_AXIS else panel.positions
    columns: dict[str, list[Any]] = {_word(panel.x): positions}
    for index, curve in enumerate(panel.curves):
        x, *band = panel.band(curve)
        parts = dict(zip(("", "-low", "-high"), band, strict=True))
        if panel.region:
            axes = ("-x", "-y") if panel.against else ("-ul", "-dl")
            names = (axis + part for axis in axes for part in ("", "-half-width"))
            parts = dict(zip(names, panel.pairs(curve), strict=True))
        if panel.x != RATE_AXIS:
            parts |= {f"-{name}": curve.shares(name) for name in panel.shares}
        name = _word(curve.name)
        if any(name + suffix in columns for suffix in parts):
            name += f"-{index}"
        for suffix, values in parts.items():
            value_at = dict(zip(x, values, strict=True))
            columns[name + suffix] = [value_at.get(each, math.nan) for each in positions]
    lines = [columns, *zip(*columns.values(), strict=True)]
    return "".join(" ".join(map(_word, line)) + "\n" for line in lines).encode()


def _word(value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r"[^A-Za-z0-9.+-]+", "-", value) or "-"
    return f"{value:.7g}"
