"""The tables of means, distributions and differences, as DataFrames, as CSV and for a terminal."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from irsfd_jax.config.experiment import RATE_AXIS
from irsfd_jax.config.keys import SCENARIO, position_of
from irsfd_jax.config.measures import (
    CELL,
    INFEASIBLE,
    MAX_OUTAGE,
    MEASURES,
    MIN_RATES,
    MISSED,
    STATIONS,
    is_measure,
)
from irsfd_jax.config.schemes import SCHEMES
from irsfd_jax.errors import percent
from irsfd_jax.model.layout import METRICS
from irsfd_jax.model.objective_settings import Quantity
from irsfd_jax.results import columns
from irsfd_jax.results.columns import by_solver, grouped, spelled, unique, value_of, varying
from irsfd_jax.results.panels import Panel
from irsfd_jax.solvers.interface import Status
from irsfd_jax.store.estimates import estimate, share_below
from irsfd_jax.store.series import Series

if TYPE_CHECKING:
    import pandas

Row = dict[str, Any]
Located = tuple[Series, Row]  # a series, and its point's columns

_PERCENTS = (1, 5, 10, 25, 50, 75, 90, 95, 99)
_MEAN = ["mean", "ci_low", "ci_high"]
_DIGITS = "%.10g"
_MOST_TABLES = 4


def frame(rows: Iterable[Row], columns_if_empty: list[str]) -> "pandas.DataFrame":
    """A setting that a row does not have is NaN."""
    import pandas  # a job of a cluster needs none

    filled = [
        {key: np.nan if isinstance(x, str) and not x else x for key, x in each.items()}
        for each in rows
    ]
    return pandas.DataFrame(filled, columns=None if filled else columns_if_empty)


class Tables:
    """Of some results. `asked` are the metrics that their figures show."""

    def __init__(self, results: list[Series], asked: Iterable[str] = ()) -> None:
        self._results, self._asked = results, unique(asked)
        self._topics = {topic for series in results for topic in series.topics}
        self._shown = [name for name, x in MEASURES.items() if x.shown_with in self._topics]
        self._is_one_way = columns.has_one_direction(results)
        self._levels = unique(key for series in results for key in columns.levels_in_use(series))
        self._varying = varying(results)
        swept = (each for key in self._varying for each in (position_of(key) or key, key))
        keys = unique([*self._levels, "snr_db", "rho", "irs_size", "solver", *swept])
        self.located: list[Located] = [(series, _point(series, keys)) for series in results]

    def summary(self) -> "pandas.DataFrame":
        def means(series: Series, metric: str) -> list[Iterable[float]]:
            return [series.estimate(metric).columns.values()]

        metrics, users = self._of_each_drop(self._asked), columns.most_users(self._results)
        for name in self._shown:
            each = (f"{x}_user_{n + 1}_{name}" for x in users for n in range(users[x]))
            metrics += [name, *(each if MEASURES[name].of_users else ())]
        count = max((x.field(STATIONS).shape[1] for x in self._results), default=0)
        for cell in (f"{CELL}_{n + 1}" for n in range(count if STATIONS in self._topics else 0)):
            metrics += [cell, f"{cell}_power_dbm"]
        metrics += [x.outage_metric for x in self._results if x.shows_target]
        return self._table(unique(metrics), _MEAN, means, has_ending=True)

    def quantiles(self) -> "pandas.DataFrame":
        def percentiles(series: Series, metric: str) -> list[Iterable[float]]:
            samples = series.samples(metric)
            return [np.percentile(samples if len(samples) else [np.nan], _PERCENTS).tolist()]

        metrics = self._of_each_drop(filter(is_measure, self._asked))
        return self._table(metrics, [f"p{x}" for x in _PERCENTS], percentiles)

    def outage(self, rates: list[float]) -> "pandas.DataFrame":
        def shares(series: Series, metric: str) -> Iterable[Iterable[float]]:
            below = share_below(series.samples(metric), np.array(rates))
            return zip(rates, *below.tolist(), strict=True)

        return self._table([*METRICS], ["rate", "outage", "ci_low", "ci_high"], shares)

    def differences(self, compared: Iterable[str]) -> "pandas.DataFrame":
        """A row for each metric and each pair of results that differ in one of `compared` alone.

        Where a pair's points differ, `baseline_<setting>` has the baseline's value. Two solvers
        that share no scheme are compared in each pair of their schemes.
        """
        rows, metrics = [], self._of_each_drop(filter(is_measure, self._asked))
        for key in compared:
            for (first, point), (second, other) in self._pairs(key):
                names = {"scheme": first.scheme, "baseline": second.scheme}
                counts = _counts([first, second], self._topics)
                apart = {f"baseline_{k}": x for k, x in other.items() if x not in (point[k], "")}
                for metric in (x for x in metrics if first.quantity(x) == second.quantity(x)):
                    values = _paired(first, second, metric) | counts | _unit(first, metric, metrics)
                    rows.append(self._row(names, point, metric, values) | apart | {"compared": key})
        table = frame(rows, ["scheme", "baseline", "metric", *_MEAN, "drops", "failed"])
        only_schemes = all(each["compared"] == "scheme" for each in rows)
        return table.drop(columns="compared", errors="ignore") if only_schemes else table

    def overview(self) -> "pandas.DataFrame":
        """For reading: the settings that vary, and each metric as "mean ± half-width"."""
        keys = ["solver", *self._varying] if len(by_solver(self._results)) > 1 else self._varying
        metrics = self._asked + ([INFEASIBLE, MISSED] if MIN_RATES in self._topics else [])
        metrics += [
            y for x in self._results if x.shows_target for y in (x.outage_metric, MAX_OUTAGE)
        ]
        rows = (
            {"scheme": series.scheme}
            | {key: point[key] for key in keys}
            | {metric: _with_interval(series, metric) for metric in metrics}
            for series, point in self.located
        )
        return frame(rows, ["scheme"])

    def _of_each_drop(self, asked: Iterable[str]) -> list[str]:
        """The four rates, what was asked for, and the study's measures that are no shares."""
        shown = (x for x in self._shown if not MEASURES[x].is_share)
        return unique([*METRICS, *asked, *shown, *columns.own_metrics(self._results)])

    def _table(
        self,
        metrics: list[str],
        names: list[str],
        numbers: Callable[[Series, str], Iterable[Iterable[float]]],
        has_ending: bool = False,
    ) -> "pandas.DataFrame":
        """`numbers` gives the rows of a result and a metric, with a value for each of `names`."""
        rows = []
        for series, point in self.located:
            converged = np.sum(series.values["status"] == Status.CONVERGED)
            ending = {"converged": converged, "stopped": series.stopped} if has_ending else {}
            counts = _counts([series], self._topics)
            for metric in metrics:
                about = counts | _unit(series, metric, metrics) | ending
                for each in numbers(series, metric):
                    values = dict(zip(names, each, strict=True)) | about
                    rows.append(self._row({"scheme": series.scheme}, point, metric, values))
        first = ["scheme", "snr_db", "rho", "irs_elements", "metric"]
        last = ["drops", "failed", *(["converged", "stopped"] if has_ending else [])]
        return frame(rows, [*first, *names, *last])

    def _row(self, names: Row, point: Row, metric: str, values: Row) -> Row:
        """The levels that are in use come first, and the other settings last."""
        levels = {key: point[key] for key in (*self._levels, "irs_elements")}
        plain = {"scheme_name": SCHEMES[names["scheme"]].plain_label} if self._is_one_way else {}
        return names | levels | {"metric": metric} | values | point | plain

    def _pairs(self, key: str) -> Iterator[tuple[Located, Located]]:
        others = self._varying if key == "scheme" else varying(self._results, within=[key])
        # A scenario's name may follow from one of its settings.
        free = (key, SCENARIO) if key.startswith("scenario.") else (key,)
        held = [name for name in ("scheme", "solver", *others) if name not in free]
        # Each solver has its own arguments. Those that two of them both sweep must agree.
        arguments = {name for name in held if key == "solver" and name.startswith("solver.")}
        swept = {x: arguments & {*varying(group)} for x, group in by_solver(self._results).items()}
        held = [name for name in held if name not in arguments]
        schemes = columns.schemes_by_solver(self._results)
        if key == "solver" and len(set(schemes.values())) > 1:
            held.remove("scheme")
        groups = grouped(self.located, lambda x: repr([value_of(name, x[0]) for name in held]))
        for group in groups.values():
            for pair in itertools.combinations(group, 2):
                (first, _), (second, _) = pair
                ours, theirs = first.settings["solver"], second.settings["solver"]
                both = swept[ours] & swept[theirs]
                if key == "solver" and schemes[ours] & schemes[theirs]:
                    both |= {"scheme"}
                if [x for x in (key, *both) if value_of(x, first) != value_of(x, second)] == [key]:
                    yield pair


def _point(series: Series, keys: list[str]) -> Row:
    cells = {key: columns.cell(key, series.settings.get(key, "")) for key in keys}
    return {"irs_elements": math.prod(series.settings["irs_size"])} | cells


def _counts(results: list[Series], topics: set[str]) -> Row:
    """Of the drops that all these have. One that failed or is infeasible in any counts as such."""
    count = min(len(series.values) for series in results)
    failed = np.any([series.failed[:count] for series in results], axis=0)
    infeasible = np.any([series.infeasible[:count] for series in results], axis=0)
    share = {INFEASIBLE: estimate(1.0 * infeasible[~failed]).mean} if MIN_RATES in topics else {}
    return {"drops": count, "failed": failed.sum()} | share


def _unit(series: Series, metric: str, metrics: list[str]) -> Row:
    """A table of rates alone needs none."""
    return {"unit": series.quantity(metric).unit} if any(map(is_measure, metrics)) else {}


def _paired(first: Series, second: Series, metric: str) -> Row:
    """Over the drops that count in both."""
    count = min(len(first.values), len(second.values))
    both = first.counted(metric)[:count] & second.counted(metric)[:count]
    return estimate(first.summands(metric, both) - second.summands(metric, both)).columns


def reference(panels: list[Panel]) -> "pandas.DataFrame":
    rows = []
    for panel in (x for x in panels if not x.region and x.x != RATE_AXIS):
        for overlay in panel.overlays:
            label, given, rates, curve = overlay
            places = overlay.places_among(panel.positions)
            ours = dict(zip(curve.x, curve.series, strict=True)) if curve else {}
            for x, place, rate in zip(given, places, rates, strict=True):
                row: Row = {"label": label, "setting": panel.x, "x": x, "reference": rate}
                if curve and (series := ours.get(place)):
                    row |= {"curve": curve.name, "metric": curve.metric, "figure": panel.file_stem}
                    row |= series.estimate(curve.metric).columns | _counts([series], series.topics)
                    row |= {"difference": row["mean"] - rate, "our_x": place}
                rows.append(row)
    return frame(rows, ["label", "setting", "x", "reference"])


def _with_interval(series: Series, metric: str) -> str:
    mean, half_width = series.estimate(metric)
    digits = _digits([metric], [mean])
    return f"{rounded(mean, digits)} ± {rounded(half_width, digits)}"


def _digits(metrics: Iterable[str], means: Iterable[float]) -> int:
    """Rates have two. Other measures have any scale, and the largest gets three figures."""
    largest = max((abs(x) for x in means if math.isfinite(x)), default=0)
    if not largest or not any(map(is_measure, metrics)):
        return 2
    return max(2, 2 - math.floor(math.log10(largest)))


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
    mark = "'" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else ""
    return mark + value.replace("\r", "\n")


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
    return [_terminal_table(panel) for panel in panels[:_MOST_TABLES]]


def _terminal_table(panel: Panel) -> str:
    # An SNR that follows from a file's gains has many digits.
    is_derived = panel.x == "snr_db" and len(panel.positions) == 1
    places = [round(x, 2) if is_derived else x for x in panel.positions]
    lines = [[panel.x, *(spelled("", x) or "mean" for x in places), "± at most"]]
    digits = _digits(panel.metrics, (x for curve in panel.curves for x in curve.estimates()[0]))

    def add(label: str, texts: dict[Any, str], last: str = "") -> None:
        lines.append([label, *(texts.get(x, "") for x in panel.positions), last])

    for curve in panel.curves:
        means, half_widths = curve.estimates()
        widest = max(filter(math.isfinite, half_widths), default=math.nan)
        texts = {x: rounded(mean, digits) for x, mean in zip(curve.x, means, strict=True)}
        add(curve.label, texts, rounded(widest, digits))
        if panel.against:
            others = curve.estimates(panel.against)[0]
            shown = (rounded(x, _digits([panel.against], others)) for x in others)
            add(f"  {panel.against}", dict(zip(curve.x, shown, strict=True)))
        for name in (x for x in panel.shares if (curve.shares(x) > 0).any()):
            add(f"  {name}", dict(zip(curve.x, map(percent, curve.shares(name)), strict=True)))
        if panel.shows_targets:
            each = curve.outages()
            outages, _, targets = (dict(zip(curve.x, map(_share, x), strict=True)) for x in each)
            add("  outage", outages, _share(np.fmax.reduce(each[1])))
            add("  its target", targets)
    for overlay in panel.overlays if not panel.region else ():
        texts, marked = {}, overlay.places_among(panel.positions)
        for place, x, y in zip(marked, overlay.x, overlay.y, strict=True):
            if place is not None and (place not in texts or x == place):
                texts[place] = rounded(y, digits)
        if texts:
            add(" ".join(overlay.label.split()), texts)
    words, names = heading(panel.quantity), ", ".join(panel.metrics)
    title = f"{words}{'' if words == names else f' ({names})'} {panel.caption}"
    return f"{title.rstrip()}\n{aligned(lines)}"


def _share(value: float) -> str:
    """With enough digits to tell an outage from its target."""
    return f"{100 * value:.3g} %" if math.isfinite(value) else "-"


def heading(quantity: Quantity) -> str:
    return " in ".join(filter(None, quantity))
