"""The tables of means and of distributions, with a row for each scheme, point and metric."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from irsfd_jax.results.columns import point_columns, varying
from irsfd_jax.results.panels import Panel
from irsfd_jax.results.terminal import rounded
from irsfd_jax.simulation.experiment import RATE_AXIS
from irsfd_jax.simulation.quantities import METRICS
from irsfd_jax.simulation.series import Series
from irsfd_jax.simulation.statistics import share_below
from irsfd_jax.solvers.loop import Status

if TYPE_CHECKING:
    import pandas

Row = dict[str, Any]

_PERCENTS = (1, 5, 10, 25, 50, 75, 90, 95, 99)
_FIXED = ["snr_db", "rho", "irs_elements"]
_ABOUT = ["scheme", *_FIXED, "metric"]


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
    rows = (
        row({"scheme": x.scheme}, at, metric, dict(zip(names, values, strict=True)) | _counts(x))
        for x, at, metric in _cases(results)
        for values in zip(rates, *share_below(x.samples(metric), np.array(rates)), strict=True)
    )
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
    keys = ["solver"] * (len({x.settings["solver"] for x in results}) > 1) + varying(results)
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
