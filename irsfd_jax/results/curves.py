"""Results as curves, each with a label and a look that tell it from the others."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from irsfd_jax.results.columns import PATH, cell, spelled
from irsfd_jax.simulation.experiment import SCENARIO, Experiment
from irsfd_jax.simulation.schemes import SCHEMES
from irsfd_jax.simulation.series import Series

_FAMILIES = list(dict.fromkeys(scheme.family for scheme in SCHEMES.values()))
_NAMES = ("solver", SCENARIO, PATH)  # their values need no key in a legend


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
    name: str  # as `label`, but with the scheme as the tables have it
    metric: str
    look: Look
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


class Legend:
    """Colour tells the metrics and the values of `keys` apart or, with one of each, the schemes.

    It sees all results, so that a value has one colour in all of a run's figures.
    """

    def __init__(self, experiment: Experiment, keys: list[str], results: list[Series]) -> None:
        self._experiment, self._keys = experiment, keys
        self._one_direction = not any(all(series.users.values()) for series in results)
        traits = (self._traits(x, metric) for x in results for metric in experiment.metrics)
        self._colours = {each: index for index, each in enumerate(dict.fromkeys(traits))}

    def curves(self, x: str, results: list[Series]) -> list[Curve]:
        lines: dict[tuple[str, ...], list[tuple[Any, Series]]] = defaultdict(list)
        for series in results:  # in the order in which they were asked for
            lines[series.scheme, *self._values(series)] = []
        for position, series in _placed(x, results):
            lines[series.scheme, *self._values(series)].append((position, series))
        schemes = list(dict.fromkeys(series.scheme for series in results))
        metrics, curves, bounds = self._experiment.metrics, [], []
        for (scheme, *values), line in lines.items():
            at, along = map(list, zip(*line, strict=True))
            names = self.scheme_label(scheme), scheme
            for metric in metrics:
                traits = self._traits(along[0], metric)
                look = self._look(scheme, schemes, traits)
                label, name = (", ".join([each, *traits]) for each in names)
                curves.append(Curve(label, name, metric, look, at, along))
            if self._has_analytical(scheme):
                look = look._replace(colour=look.colour if values else None, analytical=True)
                label, name = (", ".join([f"Analytical {each}", *values]) for each in names)
                bounds.append(Curve(label, name, "bound", look, at, along))
        return curves + bounds

    def scheme_label(self, scheme: str) -> str:
        return SCHEMES[scheme].plain_label if self._one_direction else scheme

    def _has_analytical(self, scheme: str) -> bool:
        drawn = "bound" in self._experiment.metrics
        return scheme in self._experiment.analytical and not drawn and "solver" not in self._keys

    def _values(self, series: Series) -> list[str]:
        return [_in_words(x, series.settings[x]) for x in self._keys if x in series.settings]

    def _traits(self, series: Series, metric: str) -> tuple[str, ...]:
        return (*self._values(series), *[metric] * (len(self._experiment.metrics) > 1))

    def _look(self, label: str, labels: list[str], traits: tuple[str, ...]) -> Look:
        scheme = SCHEMES[label]
        family, naive = _FAMILIES.index(scheme.family), not scheme.robust
        if len(self._colours) == 1:
            return Look(family, len(_FAMILIES), family, naive, naive)
        colour, count = self._colours[traits], len(self._colours)
        one_family = len({SCHEMES[each].family for each in labels}) == 1
        return Look(colour, count, colour, naive if one_family else labels.index(label), naive)


def _in_words(key: str, value: Any) -> str:
    if key == "hardware.aware":
        return "aware" if value else "unaware"
    if key == "hardware.irs_power_share":
        return f"active, {100 * value:g} % of the power" if value else "passive"
    name = key.removeprefix("scenario.").removeprefix("hardware.")
    return f"{name}=" * (key not in _NAMES) + spelled(key, value)


def _placed(x: str, results: list[Series]) -> list[tuple[Any, Series]]:
    """Each series with its place on the axis, from left to right."""
    values = [series.settings.get(x, "") for series in results]
    names = [spelled(x, value) for value in values]
    positions = [math.prod(v) if x == "irs_size" and v else cell(x, v) for v in values]
    # Words among the values, or two grids with one count of elements, make a list of names.
    if any(isinstance(each, str) for each in positions) or len(set(positions)) < len(set(names)):
        return list(zip(names, results, strict=True))
    return sorted(zip(positions, results, strict=True), key=lambda pair: pair[0])
