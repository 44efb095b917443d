"""One scheme at one point: what is asked for, when that is met, and the drops' results."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from irsfd_jax.config.experiment import SHARE
from irsfd_jax.config.keys import KIND, THRESHOLD
from irsfd_jax.config.measures import (
    INFEASIBLE,
    OBJECTIVE,
    Measure,
    Part,
    measure_named,
    part_named,
    quantity_of,
)
from irsfd_jax.config.schemes import PERFECT_CSI, SCHEMES, time_shares
from irsfd_jax.declarations import declared
from irsfd_jax.model.layout import METRICS
from irsfd_jax.model.objective_settings import RATE_TOLERANCE, SUM_RATE, Objective, Quantity
from irsfd_jax.solvers.interface import Status
from irsfd_jax.store.estimates import Estimate, around_mean_in_dbm, estimate
from irsfd_jax.store.records import (
    FIRST_VERSION,
    NEWEST_VERSION,
    WITH_OBJECTIVES,
    Records,
    Store,
    leading,
)
from irsfd_jax.units import dbm

INCOMPLETE = "incomplete"
MORE_POWER_DB = 30

_FIRST_CHECK = 64  # fewer drops give no trustworthy variance

_ACTIVE = ("hardware.power_irs", "hardware.irs_power_share")


def kind_in(settings: Mapping[str, Any]) -> str:
    return str(settings.get(KIND, SUM_RATE))


def has_objective(settings: Mapping[str, Any]) -> bool:
    """Whether any of the objective's settings is given, or the threshold of an outage."""
    own = declared(Objective).items()
    is_given = (settings.get(f"objective.{key}", x.default) != x.default for key, x in own)
    return any(is_given) or bool(settings.get(THRESHOLD))


def records(arrays: Mapping[str, np.ndarray]) -> Records:
    """Named arrays, each with a first axis of drops, as one record for each drop."""
    fields = [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()]
    result = np.empty(len(arrays["status"]), fields)
    for name, array in arrays.items():
        result[name] = array
    return result


class MorePower(NamedTuple):
    """What `MORE_POWER_DB` on all limits did for some infeasible drops."""

    tried: int
    met: int  # the least rates, with more than a true limit
    keys: list[str]  # the settings of those limits or, with no such drop, of all


@dataclass(frozen=True)
class Series:
    """The drops' records, and why there are no more: "drops", "half_width" or "incomplete"."""

    settings: dict[str, Any]
    scheme: str
    values: Records
    stopped: str
    broken_constraints: tuple[str, ...] = ()
    more_power: MorePower | None = None

    @cached_property
    def failed(self) -> Bool[np.ndarray, " drop"]:
        return self.values["status"] == Status.FAILED

    @cached_property
    def infeasible(self) -> Bool[np.ndarray, " drop"]:
        return self.values["status"] == Status.INFEASIBLE

    @property
    def left_out(self) -> Bool[np.ndarray, " drop"]:
        return self.failed | self.infeasible

    @property
    def has_min_rates(self) -> bool:
        return bool(self.field("user_min_rate").any())

    @property
    def users(self) -> dict[str, int]:
        """How many users each direction has."""
        counts = self.settings.get("users")  # a file's own
        counts = counts or [self.settings[f"scenario.{name}_users"] for name in ("ul", "dl")]
        each_way = self.settings.get("scenario.users")
        ul, dl = (count and (each_way or count) for count in counts)
        return {"ul": ul, "dl": dl}

    def direction_estimates(self, metric: str) -> tuple[Estimate, Estimate]:
        """The unweighted sum rates of the uplink and of the downlink."""
        named = part_named(metric) or measure_named(metric)
        rates = named.metric if named else metric
        ul, dl = (self.estimate(f"{rates}_{name}link") for name in ("up", "down"))
        return ul, dl

    def counted(self, metric: str) -> Bool[np.ndarray, " drop"]:
        """The drops that a metric is taken over."""
        is_known = ~np.isnan(self._each_drop(metric)).reshape(len(self.values), -1).any(axis=1)
        return is_known & ~(self.failed if metric == INFEASIBLE else self.left_out)

    def samples(self, metric: str) -> Float[np.ndarray, "counted_drop *user"]:
        values = self._each_drop(metric)[self.counted(metric)]
        return dbm(values) if self._is_power(metric) else values

    def summands(self, metric: str, drops: Bool[np.ndarray, " first_drop"]) -> np.ndarray:
        """One for each of these drops. Their mean is the metric's."""
        values = self._each_drop(metric)[: len(drops)][drops]
        return around_mean_in_dbm(values) if self._is_power(metric) else values

    def estimate(self, metric: str) -> Estimate:
        return estimate(self.summands(metric, self.counted(metric)))

    def quantity(self, metric: str) -> Quantity:
        return quantity_of(metric, kind_in(self.settings))

    def _is_power(self, metric: str) -> bool:
        return self.quantity(metric).unit == "dBm"

    def _each_drop(self, metric: str) -> np.ndarray:
        """Powers are linear. It is NaN for a user that this point does not have."""
        if part := part_named(metric):
            return self._of_part(self.values[f"user_{part.metric}"], part)
        if measure := measure_named(metric):
            with np.errstate(invalid="ignore", divide="ignore"):
                return self._measured(measure)
        return self.values[metric]

    def _of_part(self, of_users: Float[np.ndarray, "drop user"], part: Part) -> np.ndarray:
        own = np.split(of_users, [self.users["ul"]], axis=1)[part.direction == "dl"]
        if part.user is None:
            return np.asarray(own.sum(axis=1))
        return own[:, part.user - 1] if part.user <= own.shape[1] else np.full(len(own), np.nan)

    def _measured(self, measure: Measure) -> Float[np.ndarray, " drop"]:
        rates = self.values[f"user_{measure.metric}"]
        least = self.field("user_min_rate")
        match measure.name:
            case "least_rate":
                return np.asarray(rates.min(axis=1))
            case "jain_index":
                squares = np.mean(rates.astype(float) ** 2, axis=1)
                return np.where(squares > 0, rates.mean(axis=1, dtype=float) ** 2 / squares, 1)
            case "power_dbm":
                return self._sent_power
            case "energy_efficiency":
                consumed = self.field("consumed_power")
                return np.where(consumed == 0, 0, self.values[measure.metric] / consumed)
            case "outage":
                name = (
                    "user_outage"
                    if measure.metric == "simulated"
                    else f"user_{measure.metric}_outage"
                )
                each = self.field(name)
                if measure.user:
                    return self._of_part(each, measure.user)
                has_level = (least > 0) | bool(self.settings.get(THRESHOLD))
                return np.asarray(each.sum(axis=1) / np.maximum(has_level.sum(axis=1), 1))
            case "infeasible":
                return 1.0 * self.infeasible
            case "missed":
                return np.asarray(1.0 * (rates < least * (1 - RATE_TOLERANCE)).any(axis=1))
        return self.field(OBJECTIVE)

    def field(self, name: str) -> np.ndarray:
        """Of the records. Those of the plain sum rate leave out what follows from the rest."""
        if name in (self.values.dtype.names or ()):
            return self.values[name]
        if name.startswith("user_"):
            return np.zeros_like(self.values["user_bound"])
        return self.values["bound"] if name == OBJECTIVE else self._consumed_power

    @property
    def _sent_power(self) -> Float[np.ndarray, " drop"]:
        """Of all transmitters, as a mean over time."""
        users = {name: count for name, count in self.users.items() if count}
        shares = time_shares(SCHEMES[self.scheme], tuple(users), self.settings.get(SHARE))
        each = np.repeat(np.broadcast_to(shares, len(users)), list(users.values()))
        return np.asarray(self.values["user_power"] @ each)

    @property
    def _consumed_power(self) -> Float[np.ndarray, " drop"]:
        """NaN for drops that were stored without the output of their active surface."""
        has_irs = SCHEMES[self.scheme].surface != "No-IRS" and all(self.settings["irs_size"])
        is_active = has_irs and any(self.settings.get(key) not in (None, 0) for key in _ACTIVE)
        is_active |= has_irs and self.settings.get("hardware.power_irs_dbm") is not None
        return self._sent_power * (np.nan if is_active else 1)


@dataclass(frozen=True)
class Request:
    """`drops` drops of a scheme, or as few as bring every interval within `half_width`."""

    key: str
    scheme: str
    settings: dict[str, Any]
    drops: int
    half_width: float | None

    @property
    def version(self) -> int:
        """The oldest of the store that can hold it."""
        if self.settings.get(THRESHOLD) or SCHEMES[self.scheme].knowledge == PERFECT_CSI:
            return NEWEST_VERSION
        return WITH_OBJECTIVES if has_objective(self.settings) else FIRST_VERSION

    def decide(self, values: Records | None) -> tuple[int, str]:
        """How many drops to report and why, or how many to have next and `INCOMPLETE`."""
        for count in self._checkpoints():
            if values is None or len(values) < count:
                return count, INCOMPLETE
            so_far = Series(self.settings, self.scheme, values[:count], INCOMPLETE)
            metrics = METRICS if kind_in(self.settings) == SUM_RATE else [OBJECTIVE]
            if self.half_width and all(
                so_far.estimate(metric).half_width <= self.half_width for metric in metrics
            ):
                return count, "half_width"
        return self.drops, "drops"

    def read(self, store: Store) -> Series | None:
        """As much as the store holds."""
        values = leading(store.read(self.key))
        if values is None:
            return None
        count, stopped = self.decide(values)
        settings = self.settings | {"max_drops": self.drops, "half_width": self.half_width}
        broken = tuple(store.read_json(f"series/{self.key}/broken") or ())
        trial = store.read_json(f"series/{self.key}/more_power")
        return Series(
            settings, self.scheme, values[:count], stopped, broken, trial and MorePower(**trial)
        )

    def _checkpoints(self) -> Iterator[int]:
        """Fixed counts, so that neither chunks nor interruptions move the stop."""
        count = _FIRST_CHECK
        while self.half_width and count < self.drops:
            yield count
            count += 32 * max(1, count // 128)
        yield self.drops
