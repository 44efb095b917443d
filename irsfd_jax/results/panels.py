"""Sort results into figures, as an experiment asks."""

import math
import re
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from irsfd_jax.config.experiment import RATE_AXIS, REGION_AXIS, SHARE, Experiment
from irsfd_jax.config.keys import KIND, SCENARIO, position_of
from irsfd_jax.config.measures import AUTO, INFEASIBLE, MISSED, OBJECTIVE, is_measure, metric_named
from irsfd_jax.config.schemes import SCHEMES
from irsfd_jax.errors import InputError
from irsfd_jax.model.objective_settings import SECRECY, Quantity
from irsfd_jax.results.columns import (
    by_solver,
    grouped,
    is_derived,
    own_metrics,
    powers_in_dbm,
    schemes_by_solver,
    spelled,
    unique,
    varying,
)
from irsfd_jax.results.curves import FAMILY, Curve, Legend, Overlay, overlays_on
from irsfd_jax.store.estimates import share_below
from irsfd_jax.store.series import TARGET, Series

Parts = tuple[tuple[str, str], ...]  # the keys that set a figure apart, and their spelled values


@dataclass(frozen=True)
class Panel:
    """One figure. Its caption and its title tell it from the run's other figures."""

    file_stem: str
    caption: str  # in the settings' names
    title: str  # in words
    x: str
    region: bool  # both axes show results
    curves: list[Curve]
    overlays: list[Overlay]
    labels: dict[str, str]  # user-defined, of "x", "y" and "title"
    against: str | None = None  # the metric on the horizontal axis, unless it is the uplink's rate

    @property
    def metrics(self) -> list[str]:
        return unique(x.metric for x in self.curves if not x.look.analytical)

    @property
    def quantity(self) -> Quantity:
        """What the curves show. They have one unit."""
        first, *others = {x.quantity(curve.metric) for curve in self.curves for x in curve.series}
        return (
            first._replace(words={"": "Value", "dBm": "Power"}.get(first.unit, "Rate"))
            if others
            else first
        )

    @property
    def shares(self) -> list[str]:
        """What must be shown beside the means, which would mislead without it."""
        names = (x for x in (INFEASIBLE, MISSED) if x not in self.metrics)
        return [x for x in names if any((curve.shares(x) > 0).any() for curve in self.curves)]

    @property
    def shows_targets(self) -> bool:
        """Whether the outage must be shown too, beside its target."""
        return any(series.shows_target for curve in self.curves for series in curve.series)

    @property
    def positions(self) -> list[Any]:
        return unique(x for curve in self.curves for x in curve.x)

    @cached_property
    def rate_levels(self) -> Float[np.ndarray, " level"]:
        """Where a distribution is drawn: from below the lowest rate to above the highest."""
        rates = np.concatenate([curve.series[0].samples(curve.metric) for curve in self.curves])
        rates = rates[np.isfinite(rates)]
        low, high = (rates.min(), rates.max()) if len(rates) else (0, 0)
        if high > low and any(map(is_measure, self.metrics)):  # these have any scale
            return np.linspace(low, high + (high - low) / 200, 201)
        return np.linspace(math.floor(low), math.floor(high) + 1, 201)

    def pairs(self, curve: Curve) -> Float[np.ndarray, "4 point"]:
        """In a `region`: a curve's horizontal means and half-widths, and then the vertical ones."""
        rates = metric_named(curve.metric).rates
        both = [self.against, ""] if self.against else [f"{rates}_uplink", f"{rates}_downlink"]
        return np.concatenate(list(map(curve.estimates, both)))

    def band(self, curve: Curve) -> tuple[list[Any], np.ndarray, np.ndarray, np.ndarray]:
        """A curve's x, its y, and the two ends of the 95 % interval."""
        if self.x == RATE_AXIS:
            share, low, high = share_below(curve.series[0].samples(curve.metric), self.rate_levels)
            return self.rate_levels.tolist(), share, low, high
        mean, half_width = curve.estimates()
        return curve.x, mean, mean - half_width, mean + half_width


def panels_of(experiment: Experiment, results: list[Series]) -> list[Panel]:
    """A figure for each value of the swept settings that are neither on the axis nor in `by`.

    Values of different units never share one.
    """
    kinds_share, panels = KIND in (_axis(experiment, results), *experiment.by), []
    for kind, of_kind in _by_kind(experiment, results, kinds_share).items():
        own = own_metrics(of_kind) if AUTO in experiment.metrics and not experiment.against else []
        chosen = _by_unit(experiment, of_kind)
        units = unique([*chosen, *((name,) for name in own)])
        for metrics in units:
            # The points from elsewhere are in the unit of the first metric.
            points = experiment.reference if metrics == units[0] else ()
            asked = replace(experiment, metrics=metrics, reference=points)
            name = metrics[0] if chosen[1:] or metrics not in chosen else ""
            panels += _panels_of(asked, of_kind, kind, name)
    return panels


def _by_kind(
    experiment: Experiment, results: list[Series], kinds_share: bool
) -> dict[Parts, list[Series]]:
    """Each kind of objective apart, where its value is drawn."""
    kinds: dict[Parts, list[Series]] = grouped(results, lambda series: ((KIND, series.kind),))
    has_values = OBJECTIVE in experiment.metrics or (AUTO in experiment.metrics and not kinds_share)
    return kinds if has_values and len(kinds) > 1 else {(): results}


def _by_unit(experiment: Experiment, results: list[Series]) -> list[tuple[str, ...]]:
    """The metrics that can share an axis. For several kinds of objective, `auto` is the rate."""
    kinds = {series.kind for series in results}
    is_rate = len(kinds) > 1 or all(series.is_of_sum_rates for series in results)
    usual = ["simulated" if is_rate else OBJECTIVE]
    if kinds == {SECRECY} and not any(series.settings.get(TARGET) for series in results):
        usual = [SECRECY] + [OBJECTIVE] * any(map(_has_two_secrecy_rates, results))
    metrics = unique(y for x in experiment.metrics for y in (usual if x == AUTO else [x]))
    units = grouped(metrics, lambda x: results[0].quantity(x).unit or results[0].quantity(x).words)
    return list(map(tuple, units.values()))


def _has_two_secrecy_rates(series: Series) -> bool:
    """Whether the closed form differs from the draws, as with errors. Means may agree by chance."""
    on_draws, closed_form = (series.field(x) for x in (f"simulated_{SECRECY}", SECRECY))
    return not np.allclose(on_draws, closed_form, rtol=1e-3, atol=1e-3, equal_nan=True)


def _panels_of(
    experiment: Experiment, results: list[Series], kind: Parts, name: str
) -> list[Panel]:
    x = _axis(experiment, results)
    keys, splitting = _curve_keys(experiment, results, x), _other_keys(experiment, results, x)
    if len(experiment.metrics) > 1 and "solver" in keys and "solver" not in experiment.by:
        keys, splitting = [key for key in keys if key != "solver"], [*splitting, "solver"]
    # With colour spent on metrics or solvers, a column has room for one family of schemes.
    by_family = not experiment.by and (bool(keys) or len(experiment.metrics) > 1)
    by_family &= len(set(schemes_by_solver(results).values())) == 1  # chosen pairs stay together
    legend = Legend(experiment, keys, results)
    groups = _split(results, splitting, by_family)
    return [_panel(legend, x, group, kind + parts, name) for parts, group in groups.items()]


def one_panel(experiment: Experiment, results: list[Series], keep_x: bool) -> Panel:
    """All results in one figure. `keep_x` holds to the axis, even if it has one value."""
    metrics, *others = _by_unit(experiment, results)
    if others or len(_by_kind(experiment, results, kinds_share=True)) > 1:
        raise InputError(
            "These values have different units. Plot one at a time: give one metric, and "
            'where={"objective": ...} for the value of one objective.'
        )
    x = _axis(experiment, results)
    if keep_x and experiment.x not in (REGION_AXIS, position_of(x)):
        x = experiment.x
    keys = _curve_keys(experiment, results, x) + _other_keys(experiment, results, x)
    return _panel(Legend(replace(experiment, metrics=metrics), keys, results), x, results, (), "")


def _panel(legend: Legend, x: str, results: list[Series], parts: Parts, name: str) -> Panel:
    experiment, curves = legend.experiment, legend.curves(x, results)
    against, labels = experiment.against, dict(experiment.labels)
    if against and experiment.x == RATE_AXIS:
        raise InputError("against and x=rate both set the horizontal axis. Keep one.")
    region = experiment.x == REGION_AXIS or bool(against)
    overlays = overlays_on(curves, experiment.reference, REGION_AXIS if region else x)
    names = [text if key == FAMILY else f"{key}={text}" for key, text in parts]
    words = [
        legend.in_words(key, next((x for x in results if key in x.settings), results[0]))
        for key, _ in parts
    ]
    title = labels.get("title", ", ".join(labels.get(x, x) for x in words))
    stem = _file_stem(experiment.name, *filter(None, [name]), *names)
    return Panel(stem, ", ".join(names), title, x, region, curves, overlays, labels, against)


def _axis(experiment: Experiment, results: list[Series]) -> str:
    """If the experiment's own has one value, the first swept setting takes its place."""
    if experiment.x == REGION_AXIS:
        return SHARE
    swept = varying(results, experiment.by)
    if experiment.x in (RATE_AXIS, *swept) or position_of(experiment.x) in swept:
        return experiment.x
    others = _other_keys(experiment, results, "")
    coordinates = [key for key in others if position_of(key) == experiment.x]
    powers = powers_in_dbm(results[0]) if experiment.x == "snr_db" else []
    return [*coordinates, *others, *powers, experiment.x][0]


def _curve_keys(experiment: Experiment, results: list[Series], x: str) -> list[str]:
    solver = ["solver"] if len(by_solver(results)) > 1 else []
    return [key for key in unique([*experiment.by, *solver]) if key != x]


def _other_keys(experiment: Experiment, results: list[Series], x: str) -> list[str]:
    """The swept settings that do not follow from `by`, nor from the axis."""
    implies_others = x in (SCENARIO, KIND) or is_derived(x, results[0])
    held = [*experiment.by, x] if implies_others else experiment.by
    return [key for key in varying(results, held) if key not in (x, SCENARIO)]


def _split(results: list[Series], keys: list[str], by_family: bool) -> dict[Parts, list[Series]]:
    """The results of each figure, by the parts of its caption."""
    swept = {solver: varying(group) for solver, group in by_solver(results).items()}
    by_family &= len({SCHEMES[series.scheme].family for series in results}) > 1

    def caption(series: Series) -> Parts:
        own = [key for key in keys if key in ("solver", *swept[series.settings["solver"]])]
        parts = tuple((key, spelled(key, series.settings.get(key))) for key in own)
        return (*parts, (FAMILY, SCHEMES[series.scheme].family)) if by_family else parts

    # A solver that does not vary some setting joins the figure of each of its values.
    captioned = [(caption(series), series) for series in results]
    distinct = unique(each for each, _ in captioned)
    return {
        parts: [series for each, series in captioned if set(each) <= set(parts)]
        for parts in distinct
        if not any(set(parts) < set(wider) for wider in distinct)
    }


def _file_stem(*parts: str) -> str:
    """A name for any file system. Where characters are lost, a hash keeps names distinct."""
    whole = "__".join(parts).replace("=", "_")
    safe = re.sub(r"[^\w.+-]+", "_", whole)[:120]
    return safe if safe == whole else f"{safe}_{zlib.crc32(whole.encode()):08x}"
