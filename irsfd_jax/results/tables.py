"""The tables of means, distributions and differences, as DataFrames, as CSV and for a terminal."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from irsfd_jax.config.experiment import RATE_AXIS
from irsfd_jax.config.keys import SCENARIO, THRESHOLD
from irsfd_jax.config.measures import INFEASIBLE, MEASURES, MISSED, OUTAGE, measure_named
from irsfd_jax.config.schemes import SCHEMES
from irsfd_jax.errors import percent
from irsfd_jax.model.layout import METRICS
from irsfd_jax.model.objective_settings import Quantity
from irsfd_jax.results.columns import (
    has_one_direction,
    levels_in_use,
    point_columns,
    solver_keys,
    spelled,
    varying,
)
from irsfd_jax.results.panels import Panel
from irsfd_jax.solvers.interface import Status
from irsfd_jax.store.estimates import estimate, share_below
from irsfd_jax.store.series import Series, has_objective

if TYPE_CHECKING:
    import pandas

Row = dict[str, Any]

_PERCENTS = (1, 5, 10, 25, 50, 75, 90, 95, 99)
_ABOUT = ["scheme", "snr_db", "rho", "irs_elements", "metric"]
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


def _row_maker(results: list[Series]) -> Callable[[Row, Row, str, Row], Row]:
    """The levels that are in use come first, and the other settings last."""
    leading = [*levels_in_use(results), "irs_elements"]
    is_one_way = has_one_direction(results)

    def row(names: Row, point: Row, metric: str, values: Row) -> Row:
        own = names | {key: point[key] for key in leading} | {"metric": metric} | values | point
        return own | ({"scheme_name": SCHEMES[names["scheme"]].plain_label} if is_one_way else {})

    return row


def _with_measures(results: list[Series], asked: Iterable[str]) -> list[str]:
    """The four rates and what was asked for. A study of objectives gets its measures too."""
    own = [x for x in MEASURES if x not in (OUTAGE, INFEASIBLE, MISSED)]
    names = [*METRICS, *asked, *(own if any(has_objective(x.settings) for x in results) else ())]
    return list(dict.fromkeys(names))


def _of_min_rates(results: list[Series]) -> list[str]:
    return [INFEASIBLE, MISSED] if any(series.has_min_rates for series in results) else []


def _outages(results: list[Series]) -> list[str]:
    if not any(x.has_min_rates or x.settings.get(THRESHOLD) for x in results):
        return []
    counts = {name: max(x.users[name] for x in results) for name in ("ul", "dl")}
    users = (f"{name}_user_{n + 1}_{OUTAGE}" for name, x in counts.items() for n in range(x))
    return [OUTAGE, *users]


def _about(results: list[Series], metrics: list[str]) -> Callable[[Series, str], Row]:
    """The counts of drops. The share and the unit are there only where a result needs them."""
    has_units = any(map(measure_named, metrics))
    has_min_rates = any(series.has_min_rates for series in results)

    def columns(series: Series, metric: str) -> Row:
        unit = {"unit": series.quantity(metric).unit} if has_units else {}
        return _counts(series, has_min_rates) | unit

    return columns


def summary(results: list[Series], asked: Iterable[str] = ()) -> "pandas.DataFrame":
    metrics = _with_measures(results, asked) + _of_min_rates(results) + _outages(results)
    metrics = list(dict.fromkeys(metrics))
    about = _about(results, metrics)

    def values(series: Series, metric: str) -> Row:
        converged = np.sum(series.values["status"] == Status.CONVERGED)
        ending = {"converged": converged, "stopped": series.stopped}
        return series.estimate(metric).columns | about(series, metric) | ending

    cases, row = _cases(results, metrics), _row_maker(results)
    rows = (row({"scheme": x.scheme}, at, name, values(x, name)) for x, at, name in cases)
    return frame(
        rows, [*_ABOUT, "mean", "ci_low", "ci_high", "drops", "failed", "converged", "stopped"]
    )


def quantiles(results: list[Series], asked: Iterable[str] = ()) -> "pandas.DataFrame":
    metrics = _with_measures(results, filter(measure_named, asked))
    about = _about(results, metrics)
    names = [f"p{percent}" for percent in _PERCENTS]

    def values(series: Series, metric: str) -> Row:
        samples = series.samples(metric)
        rates = np.percentile(samples if len(samples) else [np.nan], _PERCENTS)
        return dict(zip(names, rates.tolist(), strict=True)) | about(series, metric)

    cases, row = _cases(results, metrics), _row_maker(results)
    rows = (row({"scheme": x.scheme}, at, name, values(x, name)) for x, at, name in cases)
    return frame(rows, [*_ABOUT, *names, "drops", "failed"])


def outage(results: list[Series], rates: list[float]) -> "pandas.DataFrame":
    names = ["rate", "outage", "ci_low", "ci_high"]
    rows, about, row = [], _about(results, []), _row_maker(results)
    for series, point, metric in _cases(results):
        values = dict.fromkeys(names) | about(series, metric)
        common = row({"scheme": series.scheme}, point, metric, values)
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
                    own |= ours[place].estimate(curve.metric).columns | _counts(
                        ours[place], ours[place].has_min_rates
                    )
                    own |= {"difference": own["mean"] - rate, "our_x": place}
                rows.append(own)
    return frame(rows, ["label", "setting", "x", "reference"])


def overview(results: list[Series], metrics: Iterable[str]) -> "pandas.DataFrame":
    """For reading: the settings that vary, and each metric as "mean ± half-width"."""
    keys = solver_keys(results) + varying(results)
    metrics = [*metrics, *_of_min_rates(results)]
    rows = (
        {"scheme": series.scheme}
        | {key: point[key] for key in keys}
        | {metric: _with_interval(series, metric) for metric in metrics}
        for series, point in zip(results, point_columns(results), strict=True)
    )
    return frame(rows, ["scheme"])


def _with_interval(series: Series, metric: str) -> str:
    mean, half_width = series.estimate(metric)
    digits = _digits([metric], [mean])
    return f"{rounded(mean, digits)} ± {rounded(half_width, digits)}"


def _digits(metrics: Iterable[str], means: Iterable[float]) -> int:
    """Rates have two. Other measures have any scale, and the largest gets three figures."""
    largest = max((abs(x) for x in means if math.isfinite(x)), default=0)
    if not largest or not any(map(measure_named, metrics)):
        return 2
    return max(2, 2 - math.floor(math.log10(largest)))


def _cases(
    results: list[Series], metrics: Iterable[str] = METRICS
) -> Iterator[tuple[Series, Row, str]]:
    for series, point in zip(results, point_columns(results), strict=True):
        yield from ((series, point, metric) for metric in metrics)


def _counts(series: Series, has_min_rates: bool) -> Row:
    share = {INFEASIBLE: series.estimate(INFEASIBLE).mean} if has_min_rates else {}
    return {"drops": len(series.failed), "failed": series.failed.sum()} | share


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


def differences(
    results: list[Series], compared: Iterable[str], asked: Iterable[str] = ()
) -> "pandas.DataFrame":
    """A row for each metric and each pair of results that differ in one of `compared` alone.

    Where a pair's points differ, `baseline_<setting>` has the baseline's value.
    """
    located = list(zip(results, point_columns(results), strict=True))
    rows, metrics = [], _with_measures(results, filter(measure_named, asked))
    about, row = _about(results, metrics), _row_maker(results)
    for key in compared:
        for (first, point), (second, other) in _pairs(located, key):
            names = {"scheme": first.scheme, "baseline": second.scheme}
            apart = {f"baseline_{k}": v for k, v in other.items() if v != point[k] and v != ""}
            alike = (x for x in metrics if first.quantity(x) == second.quantity(x))
            own = (row(names, point, x, _paired(first, second, x, about(first, x))) for x in alike)
            rows += [each | apart | {"compared": key} for each in own]
    table = frame(rows, _COLUMNS)
    only_schemes = all(each["compared"] == "scheme" for each in rows)
    return table.drop(columns="compared", errors="ignore") if only_schemes else table


def _paired(first: Series, second: Series, metric: str, about: Row) -> Row:
    """Over the drops that count in both."""
    count = min(len(first.values), len(second.values))
    failed = first.failed[:count] | second.failed[:count]
    both = first.counted(metric)[:count] & second.counted(metric)[:count]
    counts: Row = {"drops": count, "failed": failed.sum()}
    if INFEASIBLE in about:
        either = first.infeasible[:count] | second.infeasible[:count]
        counts[INFEASIBLE] = estimate(1.0 * either[~failed]).mean
    ours, theirs = (each.summands(metric, both) for each in (first, second))
    return estimate(ours - theirs).columns | about | counts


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
    digits = _digits(panel.metrics, (x for curve in panel.curves for x in curve.estimates[0]))
    for curve in panel.curves:
        means, half_widths = curve.estimates
        mean_at = {x: rounded(mean, digits) for x, mean in zip(curve.x, means, strict=True)}
        cells = [mean_at.get(x, "") for x in panel.positions]
        widest = max(filter(math.isfinite, half_widths), default=math.nan)
        lines.append([curve.label, *cells, rounded(widest, digits)])
        for name in (x for x in panel.shares if (curve.shares(x) > 0).any()):
            share_at = dict(zip(curve.x, map(percent, curve.shares(name)), strict=True))
            lines.append([f"  {name}", *(share_at.get(x, "") for x in panel.positions), ""])
    for overlay in panel.overlays if not panel.region else ():
        points = zip(overlay.places_among(panel.positions), overlay.x, overlay.y, strict=True)
        given = {}
        for place, x, y in points:
            if place not in given or x == place:
                given[place] = y
        if given.keys() & set(panel.positions):
            cells = [rounded(given[x], digits) if x in given else "" for x in panel.positions]
            lines.append([" ".join(overlay.label.split()), *cells, ""])
    title = f"{heading(panel.quantity)} ({', '.join(panel.metrics)}) {panel.caption}"
    return f"{title.rstrip()}\n{aligned(lines)}"


def heading(quantity: Quantity) -> str:
    return " in ".join(filter(None, quantity))
