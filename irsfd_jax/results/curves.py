"""Results as curves that can be told apart, and the reference points that belong to them."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from irsfd_jax.config.experiment import Experiment, GivenPoints
from irsfd_jax.config.keys import KIND, SCENARIO, position_of
from irsfd_jax.config.measures import MAX_OUTAGE, is_measure
from irsfd_jax.config.schemes import NON_ROBUST, PERFECT_CSI, ROBUST, SCHEMES
from irsfd_jax.results.columns import (
    PATH,
    cell,
    grouped,
    has_one_direction,
    has_value,
    metric_in_words,
    spelled,
    unique,
    value_in_words,
)
from irsfd_jax.store.series import Series

Line = list[tuple[Any, Series]]
Lines = dict[tuple[str, ...], Line]  # by scheme, and by the values of the legend's keys

FAMILY = "family"

_ROUND_OFF = 1e-4
_FAMILIES = unique(scheme.family for scheme in SCHEMES.values())
_LATE_COLOURS = (2, 3, 3, 5)  # not those of the three schemes that they are usually shown with
_DASHES = {ROBUST: 0, NON_ROBUST: 1, PERFECT_CSI: 5}
# Words that continue a list of numbers.
_LIMITS = {"all": math.inf, "continuous": math.inf, "inf": math.inf, "-inf": -math.inf}
_NAMES = ("solver", SCENARIO, PATH, KIND)  # their values need no key in a legend

_SLACK = 0.02  # of the axis


class Look(NamedTuple):
    colour: int | None  # None is black
    colours: int
    marker: int
    dashes: int  # 0 is solid
    hollow: bool = False
    analytical: bool = False


@dataclass(frozen=True)
class Curve:
    label: str
    name: str  # in the tables
    metric: str
    look: Look
    x: list[Any]
    series: list[Series]

    def estimates(self, metric: str = "") -> Float[np.ndarray, "2 point"]:
        """The means and the half-widths: of its own metric, or of another on the same drops."""
        return np.array([each.estimate(metric or self.metric) for each in self.series]).T

    def shares(self, name: str) -> Float[np.ndarray, " point"]:
        """Of the drops that are "infeasible", or that "missed" a minimum rate."""
        return self.estimates(name)[0]

    def outages(self) -> Float[np.ndarray, "3 point"]:
        """Their means, their half-widths and their targets, which are NaN where there is none."""
        each = [(*x.estimate(x.outage_metric), x.estimate(MAX_OUTAGE).mean) for x in self.series]
        return np.array(each).T


class Legend:
    """Colour tells the metrics and the values of `keys` apart or, with one of each, the schemes.

    It sees all results, so that a value has one colour in all of a run's figures.
    """

    def __init__(self, experiment: Experiment, keys: list[str], results: list[Series]) -> None:
        self.experiment, self._keys = experiment, keys
        self._one_direction = has_one_direction(results)
        grids = {tuple(series.settings["irs_size"]) for series in results}
        self._has_twin_grids = len(set(map(math.prod, grids))) < len(grids)
        traits = (self._traits(x, metric) for x in results for metric in experiment.metrics)
        self._colours = {each: index for index, each in enumerate(unique(traits))}

    def curves(self, x: str, results: list[Series]) -> list[Curve]:
        lines: Lines = {(each.scheme, *self._values(each)): [] for each in results}  # as asked for
        for position, series in _placed(x, results):
            lines[series.scheme, *self._values(series)].append((position, series))
        schemes = unique(series.scheme for series in results)
        metrics, curves, bounds = self.experiment.metrics, [], []
        unvarying = {} if "solver" in self._keys else self._unvarying(lines)
        for (scheme, *values), line in sorted(lines.items(), key=lambda x: x[0][0] in unvarying):
            at, along = map(list, zip(*line, strict=True))
            is_alone = scheme in unvarying
            if is_alone and values != unvarying[scheme]:
                continue
            words = [SCHEMES[scheme].plain_label if self._one_direction else scheme]
            keys = [] if is_alone else [key for key in self._keys if key in along[0].settings]
            words += [self.in_words(key, along[0]) for key in keys]
            for metric in metrics:
                traits = self._traits(along[0], metric)
                look = self._look(scheme, schemes, traits)
                look = look._replace(colour=None) if is_alone and len(metrics) == 1 else look
                label = self._label([*words, metric_in_words(metric)] if metrics[1:] else words)
                name = ", ".join([scheme, *traits[len(values) if is_alone else 0 :]])
                curves.append(Curve(label, name, metric, look, at, along))
            if self._has_analytical(scheme):
                look = look._replace(colour=look.colour if values else None, analytical=True)
                label = self._label([f"Analytical {self._label(words[:1])}", *words[1:]])
                name = ", ".join([f"Analytical {scheme}", *values])
                bounds.append(Curve(label, name, "bound", look, at, along))
        return curves + bounds

    def in_words(self, key: str, series: Series) -> str:
        """A setting's value, or the scheme's family. Grids of one size keep their shapes."""
        if key != FAMILY:
            return value_in_words(key, series.settings.get(key), self._has_twin_grids)
        robust = replace(SCHEMES[series.scheme], knowledge=ROBUST)
        return robust.plain_label if self._one_direction else robust.family

    def _unvarying(self, lines: Lines) -> dict[str, list[str]]:
        """The schemes whose curves are all one curve, each with the values of its first."""

        def are_one(first: Line, other: Line) -> bool:
            return [x for x, _ in first] == [x for x, _ in other] and all(
                len(ours := a.samples(metric)) == len(theirs := b.samples(metric))
                and np.allclose(ours, theirs, rtol=_ROUND_OFF, atol=0)
                for (_, a), (_, b) in zip(first, other, strict=True)
                for metric in self.experiment.metrics
            )

        schemes = grouped(lines, lambda key: key[0])
        found = {
            scheme: list(first[1:])
            for scheme, (first, *others) in schemes.items()
            if others and all(are_one(lines[first], lines[key]) for key in others)
        }
        # If no scheme varies, the legend is all that shows which values were tried.
        return found if len(found) < len(schemes) else {}

    def _label(self, words: list[str]) -> str:
        own = dict(self.experiment.labels)
        whole = ", ".join(filter(None, (own.get(each, each) for each in words)))
        return own.get(", ".join(words), whole)

    def _has_analytical(self, scheme: str) -> bool:
        metrics = self.experiment.metrics
        drawn = "bound" in metrics or any(map(is_measure, metrics))
        return scheme in self.experiment.analytical and not drawn and "solver" not in self._keys

    def _values(self, series: Series) -> list[str]:
        return [_in_names(x, series.settings[x]) for x in self._keys if x in series.settings]

    def _traits(self, series: Series, metric: str) -> tuple[str, ...]:
        return (*self._values(series), *([metric] if self.experiment.metrics[1:] else []))

    def _look(self, label: str, labels: list[str], traits: tuple[str, ...]) -> Look:
        scheme = SCHEMES[label]
        family, naive = _FAMILIES.index(scheme.family), scheme.knowledge == NON_ROBUST
        dashes = _DASHES[scheme.knowledge]
        if len(self._colours) == 1:
            # Past six families, colours and markers repeat, so other dashes tell them apart.
            is_late = family >= 6
            colour = _LATE_COLOURS[family - 6] if is_late else family
            marker = family + 3 * is_late + (scheme.knowledge == PERFECT_CSI)
            return Look(colour, 1, marker, dashes + 2 * is_late, naive)
        colour, count = self._colours[traits], len(self._colours)
        one_family = len({SCHEMES[each].family for each in labels}) == 1
        return Look(colour, count, colour, dashes if one_family else labels.index(label), naive)


def _in_names(key: str, value: Any) -> str:
    """For the columns of a table, which scripts read."""
    if key in ("hardware.aware", "hardware.irs_power_share"):
        return value_in_words(key, value)
    name = key.removeprefix("scenario.").removeprefix("hardware.").removeprefix("objective.")
    return spelled(key, value) if key in _NAMES else f"{name}={spelled(key, value)}"


def _placed(x: str, results: list[Series]) -> list[tuple[Any, Series]]:
    """Each series with its place on the axis, from left to right."""
    values = [series.settings.get(x, "") for series in results]
    names = [spelled(x, value) for value in values]
    positions = [math.prod(v) if x == "irs_size" and v else cell(x, v) for v in values]
    # Words among the values, or two grids with one count of elements, make a list of names.
    if any(isinstance(each, str) for each in positions) or len(set(positions)) < len(set(names)):
        named = list(zip(names, results, strict=True))
        return sorted(named, key=lambda pair: _amount(pair[0])) if is_scale(names) else named
    return sorted(zip(positions, results, strict=True), key=lambda pair: pair[0])


def is_scale(positions: list[Any]) -> bool:
    """Whether something lies between them: they are numbers, and perhaps a limit such as `all`."""
    return len(set(positions)) > 1 and not any(math.isnan(_amount(x)) for x in positions)


def _amount(position: Any) -> float:
    try:
        return _LIMITS.get(position) or float(position)
    except ValueError:
        return math.nan


class Overlay(NamedTuple):
    label: str
    x: list[Any]
    y: list[float]
    curve: Curve | None  # the one that it is to be compared with

    def places_among(self, positions: list[Any]) -> list[Any]:
        """For each point, the position that it marks, or None. A digitised x is a little off."""
        if any(isinstance(each, str) for each in positions):
            return [x if x in positions else None for x in self.x]
        span = max(positions) - min(positions) or abs(positions[0]) or 1
        places = []
        for x in self.x:
            nearest, *others = sorted(positions, key=lambda each: abs(each - x))
            slack = min([_SLACK * span, *(abs(each - nearest) / 4 for each in others)])
            places.append(nearest if abs(nearest - x) <= slack else None)
        return places


def overlays_on(curves: list[Curve], references: Iterable[GivenPoints], axis: str) -> list[Overlay]:
    overlays = []
    for reference in references:
        where = json.loads(reference.where)
        own = [x for x in curves if not x.look.analytical and _matches(x, where)]
        if not own or reference.axis not in ("", axis, position_of(axis)):
            continue
        points = list(zip(reference.x, reference.y, strict=True))
        if isinstance(own[0].x[0], str) and own[0].x[0]:  # the axis is a list of names
            points = [(spelled(axis, None if x == math.inf else x), y) for x, y in points]
        else:
            points = [(x, y) for x, y in points if isinstance(x, float) and math.isfinite(x)]
        if points:
            x, y = map(list, zip(*points, strict=True))
            is_one = len({id(curve.series) for curve in own}) == 1  # its metrics share its series
            overlays.append(Overlay(reference.label, x, y, own[0] if is_one else None))
    return overlays


def _matches(curve: Curve, where: dict[str, list[Any]]) -> bool:
    return all(
        any(has_value(series, key, spelled(key, x)) for series in curve.series for x in values)
        for key, values in where.items()
    )
