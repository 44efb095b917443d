"""All that a table or figure can show of a result. A new measure is a row of `MEASURES`.

A metric's name has up to three parts: the rates, the users and the measure. An example is
`ideal_receiver_dl_user_1_outage`. With no measure, it is the rate itself. A cell may stand in place
of the users.
"""

import re
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

from irsfd_jax.checks import as_choice, listed
from irsfd_jax.errors import InputError
from irsfd_jax.model.layout import METRICS
from irsfd_jax.model.objective_settings import (
    HARVESTING,
    KINDS,
    RATE_TOLERANCE,
    RATE_UNIT,
    SECRECY,
    SENSING,
    Quantity,
)

if TYPE_CHECKING:  # `irsfd --help` waits for no NumPy
    import numpy as np
    from jaxtyping import Float

    Values = Float[np.ndarray, " drop"]

Fields = Callable[[str], "np.ndarray"]  # of the drops' records, as `Series.field` gives them
Formula = Callable[[Fields, str], "np.ndarray"]  # of those, and of the name of the chosen rates

AUTO, OBJECTIVE, OUTAGE, INFEASIBLE, MISSED = "auto", "objective", "outage", "infeasible", "missed"
MAX_OUTAGE, STATIONS = "max_outage", "station_power"
RECEIVED = "listener_received"
CELL = "cell"
OWN_METRICS, OWN = "own_metrics", "own_"  # their setting, and the start of their stored fields
# What a study may have.
AN_OBJECTIVE, MIN_RATES, OUTAGE_LEVELS = "an objective", "minimum rates", "levels of outage"


class Measure(NamedTuple):
    words: str
    shown_with: str  # what puts it in the summary unasked: one of the above, or a stored field
    of_drops: Formula  # a power is linear
    rates: tuple[str, ...] = ()  # those that its name may start with. The first is the usual one
    of_users: Formula | None = None  # with it, its name may have a user
    unit: str = ""
    is_share: bool = False  # only its mean is tabulated, and no quantile or difference
    of_cells: Formula | None = None  # with it, its name may have a cell
    percentile: float | None = None  # in place of the mean, where each user's value is a sample

    @property
    def usual_rates(self) -> str:
        return self.rates[0] if self.rates else "bound"


def _ratio(top: "Values", bottom: "Values", at_zero: float) -> "Values":
    ratio = top / bottom
    ratio[bottom == 0] = at_zero
    return ratio


def _rates(field: Fields, rates: str) -> 'Float[np.ndarray, "drop user"]':
    return field(f"user_{rates}")


def _cell_rates(field: Fields, rates: str) -> 'Float[np.ndarray, "drop station"]':
    """The stations that serve one user share its rate equally."""
    serving = field("user_serving")
    return (serving * (_rates(field, rates) / serving.sum(axis=2))[..., None]).sum(axis=1)  # type: ignore[no-any-return]


def _jain_index(field: Fields, rates: str) -> "Values":
    each = _rates(field, rates).astype(float)
    return _ratio(each.mean(axis=1) ** 2, (each**2).mean(axis=1), at_zero=1)


def _missed(field: Fields, rates: str) -> "Values":
    """With an outage target, and for the listeners' limits, the records say it."""
    is_short = _rates(field, rates) < field("user_min_rate") * (1 - RATE_TOLERANCE)
    of_rates = field(MISSED) > 0 if (field(MAX_OUTAGE) > 0).any() else is_short.max(axis=1)
    return (of_rates | (field("limit_missed") > 0)).astype(float)


def _outages(field: Fields, rates: str) -> 'Float[np.ndarray, "drop user"]':
    return field("user_outage" if rates == "simulated" else f"user_{rates}_outage")


def _outage(field: Fields, rates: str) -> "Values":
    """The mean over the users who have a level."""
    users = field("user_has_level").sum(axis=1)
    return _ratio(_outages(field, rates).sum(axis=1), users, at_zero=0)


def _lowest(field: Fields, rates: str) -> "Values":
    return _rates(field, rates).min(axis=1)


def _efficiency(field: Fields, rates: str) -> "Values":
    return _ratio(field(rates), field("consumed_power"), at_zero=0)


def _stored(name: str, words: str, unit: str) -> Measure:
    """Of the listeners."""
    return Measure(words, RECEIVED, lambda field, _: field(name), unit=unit)


_ALL_RATES, _ON_DRAWS = ("simulated", *METRICS), ("simulated", "ideal_receiver")
_share = partial(Measure, is_share=True)
MEASURES = {
    # Each of our kinds of objective has its own words and unit.
    OBJECTIVE: Measure("Objective", AN_OBJECTIVE, lambda field, _: field(OBJECTIVE)),
    "least_rate": Measure("Minimum rate", AN_OBJECTIVE, _lowest, METRICS, unit=RATE_UNIT),
    "jain_index": Measure("Jain's index", AN_OBJECTIVE, _jain_index, METRICS),
    "power_dbm": Measure(
        "Mean transmit power",
        AN_OBJECTIVE,
        lambda field, _: field("sent_power"),
        unit="dBm",
        of_cells=lambda field, _: field(STATIONS),
    ),
    "energy_efficiency": Measure(
        "Energy efficiency", AN_OBJECTIVE, _efficiency, METRICS, unit="bit/Hz/J"
    ),
    "user_rate": Measure("Rate of a user", STATIONS, _rates, _ALL_RATES, unit=RATE_UNIT),
    "user_rate_p5": Measure(
        "5th percentile of the users' rates",
        STATIONS,
        _rates,
        _ALL_RATES,
        unit=RATE_UNIT,
        percentile=5,
    ),
    INFEASIBLE: _share("Share of infeasible drops", MIN_RATES, lambda field, _: field(INFEASIBLE)),
    MISSED: _share("Share that misses a target", MIN_RATES, _missed),
    OUTAGE: _share("Outage", OUTAGE_LEVELS, _outage, _ON_DRAWS, _outages),
    "coverage": _share("Coverage", "", lambda *x: 1 - _outage(*x), _ON_DRAWS),
    MAX_OUTAGE: _share("Outage target", MAX_OUTAGE, lambda field, _: field(MAX_OUTAGE)),
    "quantile": Measure(
        "Rate at the outage target",
        "user_quantile",
        lambda field, _: field("user_quantile").sum(axis=1),
        of_users=lambda field, _: field("user_quantile"),
        unit=RATE_UNIT,
    ),
    SECRECY: Measure(
        "Secrecy rate",
        RECEIVED,
        lambda field, x: field(f"{x}_{SECRECY}"),
        _ON_DRAWS,
        unit=RATE_UNIT,
    ),
    "closed_form_secrecy_rate": _stored(SECRECY, *KINDS[SECRECY]),
    "secrecy_outage": _share(
        "Secrecy outage", RECEIVED, lambda field, x: field(f"{x}_secrecy_outage"), _ON_DRAWS
    ),
    f"{HARVESTING}_dbm": _stored(HARVESTING, *KINDS[HARVESTING]),
    "logistic_power_dbm": _stored("logistic_power", "Power after logistic harvesters", "dBm"),
    f"{SENSING}_dbm": _stored(SENSING, *KINDS[SENSING]),
    "highest_received_dbm": Measure(
        "Highest power at a listener",
        RECEIVED,
        lambda field, _: field(RECEIVED).max(axis=1),
        unit="dBm",
    ),
}
_RATE = Measure(
    "Weighted sum rate",
    "",
    lambda field, x: field(x),
    _ALL_RATES,
    _rates,
    RATE_UNIT,
    of_cells=_cell_rates,
)

_EXAMPLES = (
    "uplink",
    "downlink",
    "ul_user_1",
    "dl_user_1",
    "bound_downlink",
    "dl_user_1_outage",
    "cell_1",
    "cell_1_power_dbm",
)
_USERS = r"(up|down)link|(ul_user|dl_user|cell)_([1-9]\d*)"
_NAME = re.compile(rf"(?:({'|'.join(METRICS)})_)?(?:(?:{_USERS})_)?(?:(\w+)_)?")


class Metric(NamedTuple):
    """The parts of a name."""

    rates: str
    direction: str  # "ul", "dl", "cell", or "" for all users
    user: int  # or the cell, counted from 1. 0 is the direction's sum, without weights
    measure: str  # among `MEASURES`, a user's, or "" for the rate itself

    @property
    def row(self) -> Measure:
        if not (name := self.measure):
            return _RATE
        return MEASURES.get(name) or Measure(name, OWN + name, lambda field, _: field(OWN + name))

    @property
    def of_parts(self) -> Formula | None:
        return self.row.of_cells if self.direction == CELL else self.row.of_users


@cache
def metric_named(name: str) -> Metric:
    """Any other name than ours is that of a user's metric."""
    return _ours(name) or Metric("bound", "", 0, name)


def _ours(name: str) -> Metric | None:
    if not (match := _NAME.fullmatch(f"{name}_")):
        return None
    rates, link, direction, user, measure = match.groups("")
    if (row := MEASURES.get(measure) if measure else _RATE) is None:
        return None
    direction = f"{link[0]}l" if link else direction.removesuffix("_user")
    metric = Metric(rates or row.usual_rates, direction, int(user or 0), measure)
    if (rates and rates not in row.rates) or (user and not metric.of_parts) or (link and measure):
        return None
    return metric


def is_ours(name: str) -> bool:
    return name.lower() == AUTO or bool(name and _ours(name.lower()))


def is_measure(name: str) -> bool:
    return bool(metric_named(name).measure)


def as_names(name: str, value: object) -> tuple[str, ...]:
    if not (names := [str(x) for x in listed(value)]):
        raise InputError(f"{name}=[] is empty. Give at least one value.")
    return tuple(names)


def metrics_of(name: str, value: object, own: Iterable[str] = ()) -> tuple[str, ...]:
    """`own` has the names of the user's."""
    known = [*own, *METRICS, *MEASURES, *_EXAMPLES, AUTO]
    each = (x.lower() if is_ours(x) else as_choice(name, x, known) for x in as_names(name, value))
    return tuple(dict.fromkeys(each))


def quantity_of(name: str, kind: str) -> Quantity:
    """`kind` is that of the result's objective."""
    if name == OBJECTIVE and kind in KINDS:
        return KINDS[kind]
    metric = metric_named(name)
    is_part_of_the_sum = metric.direction and not metric.measure
    return Quantity("Rate" if is_part_of_the_sum else metric.row.words, metric.row.unit)
