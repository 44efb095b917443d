"""Differences drop by drop, in which the spread that two results share cancels."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from irsfd_jax.results.columns import point_columns, varying
from irsfd_jax.results.tables import Row, frame, row
from irsfd_jax.simulation.experiment import SCENARIO
from irsfd_jax.simulation.quantities import METRICS
from irsfd_jax.simulation.series import Series
from irsfd_jax.simulation.statistics import estimate

if TYPE_CHECKING:
    import pandas

Located = tuple[Series, Row]  # a series, and its point's columns

_COLUMNS = ["scheme", "baseline", "metric", "mean", "ci_low", "ci_high", "drops", "failed"]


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
            rows += [
                row(names, point, metric, _paired(first, second, metric))
                | apart
                | {"compared": key}
                for metric in METRICS
            ]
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
    held = ["scheme", "solver", *varying(results, within=[key] * (key != "scheme"))]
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
