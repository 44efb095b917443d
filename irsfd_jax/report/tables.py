"""summary.csv, and the short table for the terminal."""

import csv
import io
import math
from typing import Any

import numpy as np

from irsfd_jax.report.panels import Panel, spelled, varying
from irsfd_jax.simulation.series import METRICS, Series
from irsfd_jax.solvers.loop import Status


def as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(k for row in rows for k in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}" if math.isfinite(value) else ""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # or a spreadsheet would run it as a formula
    return value


def summary_rows(results: list[Series]) -> list[dict[str, Any]]:
    """A row for each point, scheme and metric."""
    always = ["irs_size", "solver"]
    extra = always + [key for key in varying(results) if key not in ("snr_db", "rho", *always)]
    rows = []
    for series in results:
        settings = series.settings
        for metric in METRICS:
            mean, half_width = series.estimate(metric)
            rows.append(
                {
                    "scheme": series.scheme,
                    "snr_db": settings["snr_db"],
                    "rho": settings["rho"],
                    "irs_elements": math.prod(settings["irs_size"]),
                    "metric": metric,
                    "mean": mean,
                    "ci_low": mean - half_width,
                    "ci_high": mean + half_width,
                    "drops": len(series.failed),
                    "failed": series.failed.sum(),
                    "converged": np.sum(series.values["status"] == Status.CONVERGED),
                }
                | {key: _setting_cell(key, settings.get(key, "")) for key in extra}
            )
    return rows


def _setting_cell(key: str, value: Any) -> Any:
    return value if isinstance(value, int | float) else spelled(key, value)


def terminal_table(panel: Panel) -> str:
    positions = list(dict.fromkeys(x for curve in panel.curves for x in curve.x))
    lines = [[panel.x, *(spelled("", x) for x in positions), "± at most"]]
    for curve in panel.curves:
        means, half_widths = curve.estimates
        mean_at = {x: f"{mean:.2f}" for x, mean in zip(curve.x, means, strict=True)}
        lines.append(
            [curve.label, *(mean_at.get(x, "") for x in positions), f"{half_widths.max():.2f}"]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    metrics = ", ".join(panel.metrics)
    heading = f"Weighted sum rate in bit/s/Hz ({metrics}) {panel.caption}".rstrip()
    return "\n".join(
        [heading]
        + [
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
            for line in lines
        ]
    )
