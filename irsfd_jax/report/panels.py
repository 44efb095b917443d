"""Sort results into panels of curves, as an experiment asks."""

import json
import math
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from irsfd_jax.simulation.schemes import SCHEMES
from irsfd_jax.simulation.series import Series


@dataclass(frozen=True)
class Experiment:
    """What to draw: `metrics` against the setting `x`, and the bound of some schemes."""

    name: str
    x: str
    metrics: tuple[str, ...]
    analytical: tuple[str, ...]


@dataclass(frozen=True)
class Curve:
    label: str
    scheme: str
    metric: str
    analytical: bool
    x: list[Any]
    series: list[Series]

    @property
    def estimates(self) -> Float[np.ndarray, "2 point"]:
        """The means and the half-widths."""
        return np.array([each.estimate(self.metric) for each in self.series]).T


@dataclass(frozen=True)
class Panel:
    """One figure. `caption` holds the settings that tell it from the run's other figures."""

    file_stem: str
    caption: str
    x: str
    curves: list[Curve]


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


def varying(results: list[Series]) -> list[str]:
    """The settings that differ among the results that have them."""
    values: dict[str, set[str]] = defaultdict(set)
    for series in results:
        for key, value in series.settings.items():
            values[key].add(spelled(key, value))
    return [key for key, seen in values.items() if len(seen) > 1]


def panels_of(experiment: Experiment, results: list[Series]) -> list[Panel]:
    swept = varying(results)
    x = experiment.x if experiment.x in swept or not swept else swept[0]
    groups: dict[tuple[str, ...], list[Series]] = defaultdict(list)
    for series in results:
        others = [f"{key}={spelled(key, series.settings[key])}" for key in swept if key != x]
        if len(experiment.metrics) > 1 and _families(results) > 1:
            others.append(SCHEMES[series.scheme].family)
        groups[tuple(others)].append(series)
    return [
        Panel(
            re.sub(r"[^\w.+-]+", "_", "__".join((experiment.name, *others))),
            ", ".join(others),
            x,
            _curves(experiment, x, group),
        )
        for others, group in groups.items()
    ]


def _families(results: list[Series]) -> int:
    return len({SCHEMES[series.scheme].family for series in results})


def _position(key: str, series: Series) -> Any:
    value = series.settings[key]
    if key == "irs_size":
        return math.prod(value)
    return value if isinstance(value, int | float) else spelled(key, value)


def _curves(experiment: Experiment, x: str, results: list[Series]) -> list[Curve]:
    by_scheme: dict[str, list[Series]] = defaultdict(list)
    for series in results:
        by_scheme[series.scheme].append(series)
    curves, bounds = [], []
    for scheme, along in by_scheme.items():
        if not any(isinstance(_position(x, series), str) for series in along):
            along.sort(key=lambda series: _position(x, series))
        positions = [_position(x, series) for series in along]
        for metric in experiment.metrics:
            label = scheme if len(experiment.metrics) == 1 else f"{scheme}, {metric}"
            curves.append(Curve(label, scheme, metric, False, positions, along))
        if scheme in experiment.analytical and "bound" not in experiment.metrics:
            bounds.append(Curve(f"Analytical {scheme}", scheme, "bound", True, positions, along))
    return curves + bounds
