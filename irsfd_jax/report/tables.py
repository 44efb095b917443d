"""Tables for spreadsheets, scripts and pgfplots."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from irsfd_jax.report.panels import RATE_AXIS, Panel, by_point, point_columns
from irsfd_jax.simulation.series import METRICS, Series
from irsfd_jax.simulation.statistics import estimate, share_below
from irsfd_jax.solvers.loop import Status

Row = dict[str, Any]

_PERCENTS = (1, 5, 10, 25, 50, 75, 90, 95, 99)


def as_csv(rows: Iterable[Row]) -> bytes:
    """Empty if there are no rows."""
    rows, text = list(rows), io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue().encode() if rows else b""


def _cell(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return f"{value:.10g}" if math.isfinite(value) else ""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # or a spreadsheet would run it as a formula
    return value


def _row(names: Row, point: Row, metric: str, values: Row) -> Row:
    """The fixed columns come first, and the run's other settings last."""
    fixed = {key: point[key] for key in ("snr_db", "rho", "irs_elements")}
    return names | fixed | {"metric": metric} | values | point


def _cases(results: list[Series]) -> Iterator[tuple[Series, Row, str]]:
    for series, point in zip(results, point_columns(results), strict=True):
        yield from ((series, point, metric) for metric in METRICS)


def _counts(series: Series) -> Row:
    return {"drops": len(series.failed), "failed": series.failed.sum()}


def summary(results: list[Series]) -> bytes:
    def values(series: Series, metric: str) -> Row:
        converged = np.sum(series.values["status"] == Status.CONVERGED)
        ending = {"converged": converged, "stopped": series.stopped}
        return series.estimate(metric).columns | _counts(series) | ending

    return as_csv(
        _row({"scheme": series.scheme}, point, metric, values(series, metric))
        for series, point, metric in _cases(results)
    )


def differences(results: list[Series]) -> bytes:
    """`scheme` minus `baseline`, drop by drop: the spread that they share cancels."""
    rows = []
    for point, schemes in by_point(results):
        for first, second in itertools.combinations(schemes, 2):
            count = min(len(first.values), len(second.values))
            failed = first.failed[:count] | second.failed[:count]
            names = {"scheme": first.scheme, "baseline": second.scheme}
            for metric in METRICS:
                gain = (
                    first.values[metric][:count][~failed] - second.values[metric][:count][~failed]
                )
                values = estimate(gain).columns | {"drops": count, "failed": failed.sum()}
                rows.append(_row(names, point, metric, values))
    return as_csv(rows)


def quantiles(results: list[Series]) -> bytes:
    def values(series: Series, metric: str) -> Row:
        samples = series.samples(metric)
        rates = np.percentile(samples if len(samples) else [np.nan], _PERCENTS)
        return {f"p{x}": rate for x, rate in zip(_PERCENTS, rates, strict=True)} | _counts(series)

    return as_csv(
        _row({"scheme": series.scheme}, point, metric, values(series, metric))
        for series, point, metric in _cases(results)
    )


def outage(results: list[Series], rates: list[float]) -> bytes:
    """The share of drops below each rate."""
    return as_csv(
        _row(
            {"scheme": series.scheme},
            point,
            metric,
            {"rate": rate, "outage": share, "ci_low": low, "ci_high": high} | _counts(series),
        )
        for series, point, metric in _cases(results)
        for rate, share, low, high in zip(
            rates, *share_below(series.samples(metric), np.array(rates)), strict=True
        )
    )


def pgfplots(panel: Panel) -> bytes:
    """A figure's numbers, with columns for each curve. No name needs escaping in TeX."""
    positions = panel.rate_levels.tolist() if panel.x == RATE_AXIS else panel.positions
    columns: dict[str, list[Any]] = {panel.x: positions}
    for curve in panel.curves:
        x, *band = panel.band(curve)
        parts = dict(zip(("", "-low", "-high"), band, strict=True))
        if panel.region:
            names = ("-ul", "-ul-half-width", "-dl", "-dl-half-width")
            parts = dict(zip(names, curve.direction_estimates.reshape(4, -1), strict=True))
        for suffix, values in parts.items():
            value_at = dict(zip(x, values, strict=True))
            columns[curve.label + suffix] = [value_at.get(each, np.nan) for each in positions]

    def word(value: Any) -> str:
        if isinstance(value, str):
            return re.sub(r"[^A-Za-z0-9.+-]+", "-", value) or "-"
        return f"{value:.7g}"

    lines = [columns, *zip(*columns.values(), strict=True)]
    return "".join(" ".join(map(word, line)) + "\n" for line in lines).encode()
