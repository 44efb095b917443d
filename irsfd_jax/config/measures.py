"""The names of all that a table or figure can show of a result."""

import re
from typing import NamedTuple

from irsfd_jax.checks import as_choice, listed
from irsfd_jax.errors import InputError
from irsfd_jax.model.layout import METRICS
from irsfd_jax.model.objective_settings import KINDS, LEAST_POWER, RATE_UNIT, Quantity

AUTO, OBJECTIVE, OUTAGE, POWER = "auto", "objective", "outage", "power_dbm"
INFEASIBLE, MISSED = "infeasible", "missed"
MEASURES = {
    OBJECTIVE: Quantity("Objective"),  # each of our kinds has its own words
    "least_rate": Quantity("Least rate", RATE_UNIT),
    "jain_index": Quantity("Jain's index"),
    POWER: KINDS[LEAST_POWER],
    "energy_efficiency": KINDS["energy_efficiency"],
    OUTAGE: Quantity("Outage"),
    INFEASIBLE: Quantity("Share of infeasible drops"),
    MISSED: Quantity("Share that misses a least rate"),
}
_EXAMPLES = ("uplink", "downlink", "ul_user_1", "dl_user_1", "bound_downlink", "dl_user_1_outage")

_METRIC, _USER = rf"(?:({'|'.join(METRICS)})_)?", r"(ul|dl)_user_([1-9]\d*)"
_PART = re.compile(rf"{_METRIC}(?:(up|down)link|{_USER})")
_OF_RATES = re.compile(rf"{_METRIC}(least_rate|jain_index|energy_efficiency)")
_OUTAGE = re.compile(rf"(?:(ideal_receiver)_)?(?:{_USER}_)?{OUTAGE}")


class Part(NamedTuple):
    metric: str
    direction: str
    user: int | None  # counted from 1. None is the direction's sum, without weights.


class Measure(NamedTuple):
    name: str  # among `MEASURES`
    metric: str = "bound"  # the rates that it is made of
    user: Part | None = None


def part_named(name: str) -> Part | None:
    if match := _PART.fullmatch(name):
        metric, link, direction, user = match.groups()
        return Part(metric or "simulated", direction or f"{link[0]}l", int(user) if user else None)
    return None


def measure_named(name: str) -> Measure | None:
    if match := _OF_RATES.fullmatch(name):
        return Measure(match[2], match[1] or "bound")
    if match := _OUTAGE.fullmatch(name):
        metric = match[1] or "simulated"
        return Measure(OUTAGE, metric, Part(metric, match[2], int(match[3])) if match[2] else None)
    return Measure(name) if name in MEASURES else None


def metrics_of(name: str, value: object) -> tuple[str, ...]:
    if not (names := [str(x).lower() for x in listed(value)]):
        raise InputError(f"{name}=[] is empty. Give at least one value.")
    known = [*METRICS, *MEASURES, *_EXAMPLES, AUTO]
    is_composed = (part_named(x) or measure_named(x) for x in names)
    chosen = (
        x if own else as_choice(name, x, known) for x, own in zip(names, is_composed, strict=True)
    )
    return tuple(dict.fromkeys(chosen))


def quantity_of(metric: str, kind: str) -> Quantity:
    """`kind` is that of the result's objective."""
    if not (measure := measure_named(metric)):
        return Quantity("Rate" if part_named(metric) else "Weighted sum rate", RATE_UNIT)
    return KINDS.get(kind, MEASURES[OBJECTIVE]) if metric == OBJECTIVE else MEASURES[measure.name]
