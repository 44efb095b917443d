"""Sort results into panels of curves, as an experiment asks."""

import json
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from irsfd_jax.simulation.schemes import SCHEMES
from irsfd_jax.simulation.series import METRICS, Series
from irsfd_jax.simulation.statistics import share_below

# As an experiment's `x`, it asks for the distribution over drops in place of the mean.
RATE_AXIS = "rate"
# This one asks for the downlink's rate against the uplink's, along `_SHARE`.
REGION_AXIS = "ul_rate"
_SHARE = "scenario.ul_share"
_PATH = "channels.path"
_FAMILIES = list(dict.fromkeys(scheme.family for scheme in SCHEMES.values()))


@dataclass(frozen=True)
class Experiment:
    """What to draw: `metrics` against the setting `x`, and the bound of some schemes."""

    name: str
    x: str
    metrics: tuple[str, ...]
    analytical: tuple[str, ...]
    outage_rates: tuple[float, ...]


@dataclass(frozen=True)
class Curve:
    label: str
    scheme: str
    metric: str
    colour: int | None  # None for the analytical curve
    x: list[Any]
    series: list[Series]

    @property
    def estimates(self) -> Float[np.ndarray, "2 point"]:
        """The means and the half-widths."""
        return np.array([each.estimate(self.metric) for each in self.series]).T

    @property
    def direction_estimates(self) -> Float[np.ndarray, "direction 2 point"]:
        each = [series.direction_estimates(self.metric) for series in self.series]
        return np.moveaxis(np.array(each), 0, -1)


@dataclass(frozen=True)
class Panel:
    """One figure. `caption` holds the settings that tell it from the run's other figures."""

    file_stem: str
    caption: str
    x: str
    region: bool
    curves: list[Curve]

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(x.metric for x in self.curves if x.colour is not None))

    @property
    def positions(self) -> list[Any]:
        return list(dict.fromkeys(x for curve in self.curves for x in curve.x))

    @cached_property
    def rate_levels(self) -> Float[np.ndarray, " level"]:
        """Where a distribution is drawn: from below the least rate to above the greatest."""
        rates = np.concatenate([curve.series[0].samples(curve.metric) for curve in self.curves])
        low, high = (rates.min(), rates.max()) if len(rates) else (0, 0)
        return np.linspace(math.floor(low), math.floor(high) + 1, 201)

    def band(self, curve: Curve) -> tuple[list[Any], np.ndarray, np.ndarray, np.ndarray]:
        """A curve's x, its y, and the two ends of the 95 % interval."""
        if self.x == RATE_AXIS:
            share, low, high = share_below(curve.series[0].samples(curve.metric), self.rate_levels)
            return self.rate_levels.tolist(), share, low, high
        mean, half_width = curve.estimates
        return curve.x, mean, mean - half_width, mean + half_width


def spelled(key: str, value: Any) -> str:
    """A setting's value as one would type it."""
    if isinstance(value, list):
        parts = [spelled("", each) for each in value]
        if key == "irs_size":
            return "x".join(parts)
        return parts[0] if len(parts) == 1 else f"[{','.join(parts)}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) else json.dumps(value)


def _plain(key: str, value: Any) -> Any:
    """A setting's value as a number where it is one, and as text otherwise."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    # An axis, and a NetCDF variable, have no place for true, inf or a count past 64 bits.
    exact = isinstance(value, int) and not isinstance(value, bool) and abs(value) <= 2**53
    finite = isinstance(value, float) and math.isfinite(value)
    return value if exact or finite else spelled(key, value)


def varying(results: list[Series]) -> list[str]:
    """The settings that differ among the results of one solver and one file."""
    values: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for series in results:
        for key, value in series.settings.items():
            # What follows from the choice of a file is not a setting of its own.
            file = "" if key == _PATH else series.settings.get(_PATH, "")
            values[series.settings["solver"], file, key].add(spelled(key, value))
    return list(dict.fromkeys(key for (*_, key), seen in values.items() if len(seen) > 1))


def point_columns(results: list[Series]) -> list[dict[str, Any]]:
    """For each series, the settings that a table shows: the main ones, and any that vary."""
    keys = dict.fromkeys(["snr_db", "rho", "irs_size", "solver", *varying(results)])

    return [
        {"irs_elements": math.prod(series.settings["irs_size"])}
        | {key: _plain(key, series.settings.get(key, "")) for key in keys}
        for series in results
    ]


def by_point(results: list[Series]) -> list[tuple[dict[str, Any], list[Series]]]:
    """Each point's columns, and its series."""
    points: dict[str, tuple[dict[str, Any], list[Series]]] = {}
    for series, point in zip(results, point_columns(results), strict=True):
        points.setdefault(repr(point), (point, []))[1].append(series)
    return list(points.values())


def panels_of(experiment: Experiment, results: list[Series]) -> list[Panel]:
    """Colour tells metrics apart, or else solvers, or else scheme families. The rest split."""
    swept = varying(results)
    x = experiment.x if experiment.x in (RATE_AXIS, *swept) or not swept else swept[0]
    if region := experiment.x == REGION_AXIS:
        x = _SHARE
    solvers = list(dict.fromkeys(series.settings["solver"] for series in results))
    families = {SCHEMES[series.scheme].family for series in results}
    by_metric, by_solver = len(experiment.metrics) > 1, len(solvers) > 1
    splitting = [key for key in swept if key != x] + ["solver"] * (by_metric and by_solver)

    def look(series: Series, metric: str) -> tuple[str, int]:
        if by_metric:
            return f"{series.scheme}, {metric}", METRICS.index(metric)
        if by_solver:
            solver = series.settings["solver"]
            return f"{series.scheme}, {solver}", solvers.index(solver)
        return series.scheme, _FAMILIES.index(SCHEMES[series.scheme].family)

    own = {x: varying([s for s in results if s.settings["solver"] == x]) for x in solvers}

    def labels(series: Series) -> tuple[str, ...]:
        keys = [key for key in splitting if key in ("solver", *own[series.settings["solver"]])]
        family = [SCHEMES[series.scheme].family] * ((by_metric or by_solver) and len(families) > 1)
        return (*(f"{key}={spelled(key, series.settings.get(key))}" for key in keys), *family)

    # A solver that does not vary some setting joins the figure of each of its values.
    labelled = [(labels(series), series) for series in results]
    distinct = list(dict.fromkeys(each for each, _ in labelled))
    groups = {
        others: [series for each, series in labelled if set(each) <= set(others)]
        for others in distinct
        if not any(set(others) < set(wider) for wider in distinct)
    }
    return [
        Panel(
            _file_stem(experiment.name, *others),
            ", ".join(others),
            x,
            region,
            _curves(experiment, x, group, look),
        )
        for others, group in groups.items()
    ]


def _file_stem(*parts: str) -> str:
    """A name for any file system. Where characters are lost, a hash keeps names distinct."""
    whole = "__".join(parts).replace("=", "_")
    safe = re.sub(r"[^\w.+-]+", "_", whole)[:120]
    return safe if safe == whole else f"{safe}_{zlib.crc32(whole.encode()):08x}"


def _position(key: str, series: Series) -> Any:
    value = series.settings.get(key, "")
    return math.prod(value) if key == "irs_size" and value else _plain(key, value)


def _curves(
    experiment: Experiment,
    x: str,
    results: list[Series],
    look: Callable[[Series, str], tuple[str, int]],
) -> list[Curve]:
    positions = [_position(x, series) for series in results]
    # Words among the values, or two grids with one count of elements, make a list of names.
    if any(isinstance(each, str) for each in positions) or len(set(positions)) < len(
        {spelled(x, series.settings.get(x, "")) for series in results}
    ):
        placed = [(spelled(x, series.settings.get(x, "")), series) for series in results]
    else:
        placed = sorted(zip(positions, results, strict=True), key=lambda pair: pair[0])
    lines: dict[tuple[str, str], list[tuple[Any, Series]]] = defaultdict(list)
    for position, series in placed:
        lines[series.scheme, series.settings["solver"]].append((position, series))
    one_solver = len({solver for _, solver in lines}) == 1
    curves, bounds = [], []
    for (scheme, _), line in lines.items():
        at, along = map(list, zip(*line, strict=True))
        for metric in experiment.metrics:
            label, colour = look(along[0], metric)
            curves.append(Curve(label, scheme, metric, colour, at, along))
        if scheme in experiment.analytical and "bound" not in experiment.metrics and one_solver:
            bounds.append(Curve(f"Analytical {scheme}", scheme, "bound", None, at, along))
    return curves + bounds
