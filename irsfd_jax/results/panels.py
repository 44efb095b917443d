"""Sort results into figures, as an experiment asks."""

import math
import re
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from irsfd_jax.config.experiment import RATE_AXIS, REGION_AXIS, SHARE, Experiment
from irsfd_jax.config.keys import KIND, SCENARIO, position_of
from irsfd_jax.config.measures import AUTO, INFEASIBLE, MISSED, OBJECTIVE, measure_named
from irsfd_jax.config.schemes import SCHEMES
from irsfd_jax.errors import InputError
from irsfd_jax.model.objective_settings import SUM_RATE, Quantity
from irsfd_jax.results.columns import is_derived, solver_keys, spelled, varying
from irsfd_jax.results.curves import FAMILY, Curve, Legend, Overlay, overlays_on
from irsfd_jax.store.estimates import share_below
from irsfd_jax.store.series import Series, kind_in
from irsfd_jax.units import POWER_DBM

Parts = tuple[tuple[str, str], ...]  # the keys that set a figure apart, and their spelled values


@dataclass(frozen=True)
class Panel:
    """One figure. Its caption and its title tell it from the run's other figures."""

    file_stem: str
    caption: str  # in the settings' names
    title: str  # in words
    x: str
    region: bool
    curves: list[Curve]
    overlays: list[Overlay]
    labels: dict[str, str]  # the user's own, of "x", "y" and "title"

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(x.metric for x in self.curves if not x.look.analytical))

    @property
    def quantity(self) -> Quantity:
        """What the curves show. They have one unit."""
        first, *others = {x.quantity(curve.metric) for curve in self.curves for x in curve.series}
        return first._replace(words="Rate" if first.unit else "Value") if others else first

    @property
    def shares(self) -> list[str]:
        """What must be shown beside the means, which would mislead without it."""
        names = (x for x in (INFEASIBLE, MISSED) if x not in self.metrics)
        return [x for x in names if any((curve.shares(x) > 0).any() for curve in self.curves)]

    @property
    def positions(self) -> list[Any]:
        return list(dict.fromkeys(x for curve in self.curves for x in curve.x))

    @cached_property
    def rate_levels(self) -> Float[np.ndarray, " level"]:
        """Where a distribution is drawn: from below the least rate to above the greatest."""
        rates = np.concatenate([curve.series[0].samples(curve.metric) for curve in self.curves])
        rates = rates[np.isfinite(rates)]
        low, high = (rates.min(), rates.max()) if len(rates) else (0, 0)
        if high > low and any(map(measure_named, self.metrics)):  # these have any scale
            return np.linspace(low, high + (high - low) / 200, 201)
        return np.linspace(math.floor(low), math.floor(high) + 1, 201)

    def band(self, curve: Curve) -> tuple[list[Any], np.ndarray, np.ndarray, np.ndarray]:
        """A curve's x, its y, and the two ends of the 95 % interval."""
        if self.x == RATE_AXIS:
            share, low, high = share_below(curve.series[0].samples(curve.metric), self.rate_levels)
            return self.rate_levels.tolist(), share, low, high
        mean, half_width = curve.estimates
        return curve.x, mean, mean - half_width, mean + half_width


def panels_of(experiment: Experiment, results: list[Series]) -> list[Panel]:
    """A figure for each value of the swept settings that are neither on the axis nor in `by`.

    Values of different units never share one.
    """
    groups = _by_unit(experiment, results, _kinds_share_a_figure(experiment, results))
    panels = []
    for group in groups:
        is_named = len({x.metrics for x in groups if x.kind == group.kind}) > 1
        # The points from elsewhere are in the unit of the first metric.
        points = experiment.reference if group.is_first else ()
        own = replace(experiment, metrics=group.metrics, reference=points)
        panels += _panels_of(own, group.results, group.kind, group.metrics[0] if is_named else "")
    return panels


class _Group(NamedTuple):
    """What can share an axis."""

    metrics: tuple[str, ...]
    results: list[Series]
    kind: Parts  # of the objective, where each kind has figures of its own
    is_first: bool


def _kinds_share_a_figure(experiment: Experiment, results: list[Series]) -> bool:
    return KIND in (_axis(experiment, results), *experiment.by)


def _by_unit(experiment: Experiment, results: list[Series], kinds_share: bool) -> list[_Group]:
    """Where objectives share a figure, `auto` is the sum rate, which they all have."""
    kinds = list(dict.fromkeys(kind_in(x.settings) for x in results))
    apart: dict[Parts, list[Series]] = {(): results}
    if kinds[1:] and {OBJECTIVE, *([] if kinds_share else [AUTO])} & {*experiment.metrics}:
        apart = {((KIND, x),): [y for y in results if kind_in(y.settings) == x] for x in kinds}
    groups = []
    for kind, own in apart.items():
        own_kinds = {kind_in(x.settings) for x in own}
        usual = OBJECTIVE if len(own_kinds) == 1 and SUM_RATE not in own_kinds else "simulated"
        by_unit: dict[str, list[str]] = {}
        for metric in dict.fromkeys(usual if x == AUTO else x for x in experiment.metrics):
            words, unit = own[0].quantity(metric)
            by_unit.setdefault(unit or words, []).append(metric)
        groups += [_Group(tuple(x), own, kind, n == 0) for n, x in enumerate(by_unit.values())]
    return groups


def _panels_of(
    experiment: Experiment, results: list[Series], kind: Parts, name: str
) -> list[Panel]:
    x = _axis(experiment, results)
    keys, splitting = _curve_keys(experiment, results, x), _other_keys(experiment, results, x)
    if len(experiment.metrics) > 1 and "solver" in keys and "solver" not in experiment.by:
        keys, splitting = [key for key in keys if key != "solver"], [*splitting, "solver"]
    # With colour spent on metrics or solvers, a column has room for one family of schemes.
    by_family = not experiment.by and (bool(keys) or len(experiment.metrics) > 1)
    legend = Legend(experiment, keys, results)
    groups = _split(results, splitting, by_family)
    return [_panel(experiment, legend, x, own, kind + parts, name) for parts, own in groups.items()]


def one_panel(experiment: Experiment, results: list[Series], keep_x: bool) -> Panel:
    """All results in one figure. `keep_x` holds to the axis, even if it has one value."""
    group, *others = _by_unit(experiment, results, kinds_share=True)
    if others:
        raise InputError(
            "These values have different units. Plot one at a time: give one metric, and "
            'where={"objective": ...} for the value of one objective.'
        )
    experiment = replace(experiment, metrics=group.metrics)
    x = _axis(experiment, results)
    if keep_x and experiment.x not in (REGION_AXIS, position_of(x)):
        x = experiment.x
    keys = _curve_keys(experiment, results, x) + _other_keys(experiment, results, x)
    return _panel(experiment, Legend(experiment, keys, results), x, results, (), "")


def _panel(
    experiment: Experiment, legend: Legend, x: str, results: list[Series], parts: Parts, name: str
) -> Panel:
    region, curves, labels = (
        experiment.x == REGION_AXIS,
        legend.curves(x, results),
        experiment.labels,
    )
    overlays = overlays_on(curves, experiment.reference, REGION_AXIS if region else x)
    names = [text if key == FAMILY else f"{key}={text}" for key, text in parts]
    words = [
        legend.in_words(key, next((x for x in results if key in x.settings), results[0]))
        for key, _ in parts
    ]
    title = dict(labels).get("title", ", ".join(dict(labels).get(x, x) for x in words))
    stem = _file_stem(experiment.name, *filter(None, [name]), *names)
    return Panel(stem, ", ".join(names), title, x, region, curves, overlays, dict(labels))


def _axis(experiment: Experiment, results: list[Series]) -> str:
    """If the experiment's own has one value, the first swept setting takes its place."""
    if experiment.x == REGION_AXIS:
        return SHARE
    swept = varying(results, experiment.by)
    if experiment.x in (RATE_AXIS, *swept) or position_of(experiment.x) in swept:
        return experiment.x
    others = _other_keys(experiment, results, "")
    coordinates = [key for key in others if position_of(key) == experiment.x]
    powers = [f"scenario.{POWER_DBM[name]}" for name in ("dl", "ul") if results[0].users[name]]
    given = [key for key in powers if results[0].settings.get(key) is not None]
    return next(
        iter(coordinates + others + (given if experiment.x == "snr_db" else [])), experiment.x
    )


def _curve_keys(experiment: Experiment, results: list[Series], x: str) -> list[str]:
    return [key for key in dict.fromkeys([*experiment.by, *solver_keys(results)]) if key != x]


def _other_keys(experiment: Experiment, results: list[Series], x: str) -> list[str]:
    """The swept settings that do not follow from `by`, nor from the axis."""
    held = (
        [*experiment.by, x] if x in (SCENARIO, KIND) or is_derived(x, results[0]) else experiment.by
    )
    return [key for key in varying(results, held) if key not in (x, SCENARIO)]


def _split(results: list[Series], keys: list[str], by_family: bool) -> dict[Parts, list[Series]]:
    """The results of each figure, by the parts of its caption."""
    solvers = {series.settings["solver"] for series in results}
    swept = {x: varying([s for s in results if s.settings["solver"] == x]) for x in solvers}
    by_family &= len({SCHEMES[series.scheme].family for series in results}) > 1

    def caption(series: Series) -> Parts:
        own = [key for key in keys if key in ("solver", *swept[series.settings["solver"]])]
        parts = tuple((key, spelled(key, series.settings.get(key))) for key in own)
        return (*parts, (FAMILY, SCHEMES[series.scheme].family)) if by_family else parts

    # A solver that does not vary some setting joins the figure of each of its values.
    captioned = [(caption(series), series) for series in results]
    distinct = list(dict.fromkeys(each for each, _ in captioned))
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
