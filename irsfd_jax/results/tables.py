"""The tables of means, distributions and differences, as DataFrames, as CSV and for a terminal."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from irsfd_jax.config.experiment import RATE_AXIS
from irsfd_jax.config.keys import SCENARIO
from irsfd_jax.model.layout import METRICS
from irsfd_jax.results.columns import point_columns, solver_keys, spelled, varying
from irsfd_jax.results.panels import Panel
from irsfd_jax.solvers.interface import Status
from irsfd_jax.store.series import Series, estimate, share_below

if TYPE_CHECKING:
    import pandas

if TYPE_CHECKING:
    import pandas

Row = dict[str, Any]

_PERCENTS = (1, 5, 10, 25, 50, 75, 90, 95, 99)
_FIXED = ["snr_db", "rho", "irs_elements"]
_ABOUT = ["scheme", *_FIXED, "metric"]
_DIGITS = "%.10g"

Located = tuple[Series, Row]  # a series, and its point's columns

_COLUMNS = ["scheme", "baseline", "metric", "mean", "ci_low", "ci_high", "drops", "failed"]

_MOST_TABLES = 4


def frame(rows: Iterable[Row], columns_if_empty: list[str]) -> "pandas.DataFrame":
    """A setting that a row does not have is NaN."""
    import pandas  # a job of a cluster needs none

    filled = [
        {key: np.nan if isinstance(x, str) and not x else x for key, x in each.items()}
        for each in rows
    ]
    return pandas.DataFrame(filled, columns=None if filled else columns_if_empty)


def row(names: Row, point: Row, metric: str, values: Row) -> Row:
    """The fixed columns come first, and the run's other settings last."""
    return names | {key: point[key] for key in _FIXED} | {"metric": metric} | values | point


def summary(results: list[Series], asked: Iterable[str] = ()) -> "pandas.DataFrame":
    def values(series: Series, metric: str) -> Row:
        converged = np.sum(series.values["status"] == Status.CONVERGED)
        ending = {"converged": converged, "stopped": series.stopped}
        return series.estimate(metric).columns | _counts(series) | ending

    cases = _cases(results, dict.fromkeys([*METRICS, *asked]))
    rows = (row({"scheme": x.scheme}, at, name, values(x, name)) for x, at, name in cases)
    return frame(
        rows, [*_ABOUT, "mean", "ci_low", "ci_high", "drops", "failed", "converged", "stopped"]
    )


def quantiles(results: list[Series]) -> "pandas.DataFrame":
    names = [f"p{percent}" for percent in _PERCENTS]

    def values(series: Series, metric: str) -> Row:
        samples = series.samples(metric)
        rates = np.percentile(samples if len(samples) else [np.nan], _PERCENTS)
        return dict(zip(names, rates.tolist(), strict=True)) | _counts(series)

    rows = (row({"scheme": x.scheme}, at, name, values(x, name)) for x, at, name in _cases(results))
    return frame(rows, [*_ABOUT, *names, "drops", "failed"])


def outage(results: list[Series], rates: list[float]) -> "pandas.DataFrame":
    names = ["rate", "outage", "ci_low", "ci_high"]
    rows = []
    for series, point, metric in _cases(results):
        common = row(
            {"scheme": series.scheme}, point, metric, dict.fromkeys(names) | _counts(series)
        )
        shares = share_below(series.samples(metric), np.array(rates)).tolist()
        rows += [
            common | dict(zip(names, x, strict=True)) for x in zip(rates, *shares, strict=True)
        ]
    return frame(rows, [*_ABOUT, *names, "drops", "failed"])


def reference(panels: list[Panel]) -> "pandas.DataFrame":
    rows = []
    for panel in (x for x in panels if not x.region and x.x != RATE_AXIS):
        for overlay in panel.overlays:
            label, given, rates, curve = overlay
            places = overlay.places_among(panel.positions)
            ours = dict(zip(curve.x, curve.series, strict=True)) if curve else {}
            for x, place, rate in zip(given, places, rates, strict=True):
                own: Row = {"label": label, "setting": panel.x, "x": x, "reference": rate}
                if curve and place in ours:
                    own |= {"curve": curve.name, "metric": curve.metric, "figure": panel.file_stem}
                    own |= ours[place].estimate(curve.metric).columns | _counts(ours[place])
                    own |= {"difference": own["mean"] - rate, "our_x": place}
                rows.append(own)
    return frame(rows, ["label", "setting", "x", "reference"])


def overview(results: list[Series], metrics: Iterable[str]) -> "pandas.DataFrame":
    """For reading: the settings that vary, and each metric as "mean ± half-width"."""
    keys = solver_keys(results) + varying(results)
    rows = (
        {"scheme": series.scheme}
        | {key: point[key] for key in keys}
        | {metric: " ± ".join(map(rounded, series.estimate(metric))) for metric in metrics}
        for series, point in zip(results, point_columns(results), strict=True)
    )
    return frame(rows, ["scheme"])


def _cases(
    results: list[Series], metrics: Iterable[str] = METRICS
) -> Iterator[tuple[Series, Row, str]]:
    for series, point in zip(results, point_columns(results), strict=True):
        yield from ((series, point, metric) for metric in metrics)


def _counts(series: Series) -> Row:
    return {"drops": len(series.failed), "failed": series.failed.sum()}


def as_csv(table: "pandas.DataFrame") -> bytes:
    """Empty if there are no rows."""
    if table.empty:
        return b""
    texts = table.select_dtypes(exclude="number")
    cells = table.assign(**{str(name): texts[name].map(_cell, "ignore") for name in texts})
    finite = cells.replace([np.inf, -np.inf], np.nan)
    return finite.to_csv(index=False, float_format=_DIGITS, lineterminator="\n").encode()


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return _DIGITS % value if isinstance(value, float) else str(value)
    # A spreadsheet would run it as a formula.
    return ("'" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else "") + value.replace(
        "\r", "\n"
    )


def differences(results: list[Series], compared: Iterable[str]) -> "pandas.DataFrame":
    """A row for each metric and each pair of results that differ in one of `compared` alone.

    Where a pair's points differ, `baseline_<setting>` has the baseline's value.
    """
    located = list(zip(results, point_columns(results), strict=True))
    rows = []
    for key in compared:
        for (first, point), (second, other) in _pairs(located, key):
            names = {"scheme": first.scheme, "baseline": second.scheme}
            apart = {f"baseline_{k}": v for k, v in other.items() if v != point[k] and v != ""}
            own = (row(names, point, x, _paired(first, second, x)) for x in METRICS)
            rows += [each | apart | {"compared": key} for each in own]
    table = frame(rows, _COLUMNS)
    only_schemes = all(each["compared"] == "scheme" for each in rows)
    return table.drop(columns="compared", errors="ignore") if only_schemes else table


def _paired(first: Series, second: Series, metric: str) -> Row:
    count = min(len(first.values), len(second.values))
    failed = first.failed[:count] | second.failed[:count]
    ours, theirs = (each.values[metric][:count][~failed] for each in (first, second))
    return estimate(ours - theirs).columns | {"drops": count, "failed": failed.sum()}


def _pairs(located: list[Located], key: str) -> Iterator[tuple[Located, Located]]:
    def value(series: Series, name: str) -> Any:
        return series.scheme if name == "scheme" else series.settings.get(name)

    results = [series for series, _ in located]
    held = ["scheme", "solver", *varying(results, within=[] if key == "scheme" else [key])]
    if key.startswith("scenario."):  # a scenario's name may follow from it
        held = [name for name in held if name != SCENARIO]
    # Each solver has its own arguments. Those that two of them both sweep must agree.
    arguments = [name for name in held if key == "solver" and name.startswith("solver.")]
    swept = {
        solver: set(varying([x for x in results if x.settings["solver"] == solver]))
        for solver in {x.settings["solver"] for x in results}
    }
    groups: dict[str, list[Located]] = defaultdict(list)
    for each in located:
        groups[repr([value(each[0], x) for x in held if x != key and x not in arguments])] += [each]
    for group in groups.values():
        for pair in itertools.combinations(group, 2):
            (first, _), (second, _) = pair
            both = swept[first.settings["solver"]] & swept[second.settings["solver"]]
            agree = all(value(first, x) == value(second, x) for x in arguments if x in both)
            if agree and value(first, key) != value(second, key):
                yield pair


def aligned(lines: list[list[str]]) -> str:
    """Columns of text: the first flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def rounded(value: float, digits: int = 2) -> str:
    """A dash where there are too few drops for a value."""
    return f"{value:.{digits}f}" if math.isfinite(value) else "-"


def terminal_tables(panels: list[Panel]) -> list[str]:
    return [_table(panel) for panel in panels[:_MOST_TABLES]]


def _table(panel: Panel) -> str:
    # An SNR that follows from a file's gains has many digits.
    is_derived = panel.x == "snr_db" and len(panel.positions) == 1
    places = [round(x, 2) if is_derived else x for x in panel.positions]
    lines = [[panel.x, *(spelled("", x) or "mean" for x in places), "± at most"]]
    for curve in panel.curves:
        means, half_widths = curve.estimates
        mean_at = {x: rounded(mean) for x, mean in zip(curve.x, means, strict=True)}
        cells = [mean_at.get(x, "") for x in panel.positions]
        widest = max(filter(math.isfinite, half_widths), default=math.nan)
        lines.append([curve.label, *cells, rounded(widest)])
    for overlay in panel.overlays if not panel.region else ():
        points = zip(overlay.places_among(panel.positions), overlay.x, overlay.y, strict=True)
        given = {}
        for place, x, y in points:
            if place not in given or x == place:
                given[place] = y
        if given.keys() & set(panel.positions):
            cells = [rounded(given[x]) if x in given else "" for x in panel.positions]
            lines.append([" ".join(overlay.label.split()), *cells, ""])
    heading = f"{panel.rate_name} in bit/s/Hz ({', '.join(panel.metrics)}) {panel.caption}"
    return f"{heading.rstrip()}\n{aligned(lines)}"
