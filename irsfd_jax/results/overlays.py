"""An experiment's reference points, on the figures that they belong to."""

import json
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from irsfd_jax.errors import InputError
from irsfd_jax.results.columns import selected, spelled
from irsfd_jax.results.curves import Curve
from irsfd_jax.simulation.references import Reference
from irsfd_jax.simulation.spellings import position_of

_SLACK = 0.02  # of the axis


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


def overlays_on(curves: list[Curve], references: Iterable[Reference], axis: str) -> list[Overlay]:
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
    def has(key: str, value: Any) -> bool:
        try:
            return bool(selected(curve.series, {key: [value]}))
        except InputError:
            return False

    return all(any(has(key, value) for value in values) for key, values in where.items())
