"""The benchmark's tables and figures."""

from typing import Any

import pandas
from matplotlib.ticker import FuncFormatter, NullFormatter

from irsfd_jax.benchmark.sections import Rows
from irsfd_jax.results.curves import Look
from irsfd_jax.results.style import column_figure, line_style
from irsfd_jax.results.terminal import aligned
from irsfd_jax.results.text_files import as_csv

_AXES = {
    "chunk_size": ("chunk_size", "us_per_drop"),
    "irs_size": ("irs_elements", "us_per_drop"),
    "peers": ("ms_per_drop", "percent_of_best"),
}
_LABELS = {
    "chunk_size": "Drops in a chunk",
    "irs_elements": "IRS elements",
    "us_per_drop": "Time for a drop (µs)",
    "ms_per_drop": "Time for a drop (ms)",
    "percent_of_best": "Mean bound (% of the best here)",
}


def as_text(rows: Rows) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
        return str(value)

    return aligned([list(rows[0]), *([cell(value) for value in row.values()] for row in rows)])


def files_of(section: str, rows: Rows) -> dict[str, bytes]:
    files = {f"{section}.csv": as_csv(pandas.DataFrame(rows))}
    if section not in _AXES:
        return files
    x, y = _AXES[section]
    with column_figure(files, section) as axes:
        for index, solver in enumerate(dict.fromkeys(row["solver"] for row in rows)):
            own = [(row[x], row[y]) for row in rows if row["solver"] == solver]
            axes.plot(*zip(*own, strict=True), label=solver, **line_style(Look(index, 1, index, 0)))
        axes.set(xlabel=_LABELS[x], ylabel=_LABELS[y], xscale="log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        if section == "irs_size":
            axes.set_yscale("log")
        elif section == "chunk_size":
            axes.set_xticks(sorted({row[x] for row in rows}))
            axes.set_ylim(bottom=0)
    return files
