"""One scheme at one point: what is asked for, when that is met, and the drops' results."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from irsfd_jax.config import measures
from irsfd_jax.config.experiment import SHARE
from irsfd_jax.config.keys import KIND, THRESHOLD
from irsfd_jax.config.measures import INFEASIBLE, OBJECTIVE, OWN_METRICS
from irsfd_jax.config.schemes import PERFECT_CSI, SCHEMES, time_shares
from irsfd_jax.declarations import declared
from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import ACCESS, LINEAR, METRICS
from irsfd_jax.model.objective_settings import RECEIVED_LIMITS, SUM_RATE, Objective, Quantity
from irsfd_jax.solvers.interface import Status
from irsfd_jax.store.estimates import Estimate, around_mean_in_dbm, around_percentile, estimate
from irsfd_jax.store.records import (
    FIRST_VERSION,
    NEWEST_VERSION,
    WITH_ACCESS,
    WITH_LISTENERS,
    WITH_OBJECTIVES,
    WITH_TARGETS,
    WITH_THRESHOLDS,
    Records,
    Store,
    leading,
)
from irsfd_jax.units import dbm

INCOMPLETE = "incomplete"
MORE_POWER_DB = 30

_FIRST_CHECK = 64  # fewer drops give no trustworthy variance

_SLOT = "design_"

TARGET = "objective.max_outage"
_CONSTRAINTS = "constraints", *RECEIVED_LIMITS, *(f"{x}_dbm" for x in RECEIVED_LIMITS)
_ACTIVE = ("hardware.power_irs", "hardware.irs_power_share")


def has_objective(settings: Mapping[str, Any]) -> bool:
    """Whether any of the objective's settings is given, or the threshold of an outage."""
    keys = declared(Objective).items()
    is_given = (settings.get(f"objective.{key}", x.default) != x.default for key, x in keys)
    return any(is_given) or bool(settings.get(THRESHOLD))


def records(arrays: Mapping[str, np.ndarray]) -> Records:
    """Named arrays, each with a first axis of drops, as one record for each drop."""
    fields = [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()]
    result = np.empty(len(arrays["status"]), fields)
    for name, array in arrays.items():
        result[name] = array
    return result


def design_fields(designs: list[Design]) -> dict[str, np.ndarray]:
    """Of the time slots, for the records. `Series.designs` is the way back."""
    parts = ((f"{_SLOT}{n}_{k}", x) for n, own in enumerate(designs) for k, x in vars(own).items())
    return {name: np.asarray(x) for name, x in parts if x is not None}


class MorePower(NamedTuple):
    """What `MORE_POWER_DB` on all limits did for some infeasible drops."""

    tried: int
    met: int  # the minimum rates, with more than a true limit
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
    def kind(self) -> str:
        """Of its objective."""
        return str(self.settings.get(KIND, SUM_RATE))

    @property
    def own_metrics(self) -> list[str]:
        return list(self.settings.get(OWN_METRICS, ()))

    @property
    def designs(self) -> list[Design]:
        """One for each time slot, if they were kept."""
        slots: dict[str, dict[str, Any]] = {}
        for name in (x for x in self.values.dtype.names or () if x.startswith(_SLOT)):
            slot, part = name.removeprefix(_SLOT).split("_", 1)
            slots.setdefault(slot, {})[part] = self.values[name].copy()
        return [Design(**parts) for parts in slots.values()]

    @property
    def is_of_sum_rates(self) -> bool:
        """Whether the four sum rates say what it achieves. Otherwise its objective's value does."""
        return self.kind == SUM_RATE and not self.settings.get(TARGET)

    @property
    def outage_metric(self) -> str:
        """That of the receivers which an outage target is for."""
        is_ideal = self.settings.get("objective.outage_rate") == "ideal_receiver"
        return is_ideal * "ideal_receiver_" + measures.OUTAGE

    @property
    def shows_target(self) -> bool:
        """Whether its outage can be compared with a target."""
        has_both = self.topics >= {measures.MAX_OUTAGE, measures.OUTAGE_LEVELS}
        return has_both and not self.settings.get(THRESHOLD)

    @cached_property
    def topics(self) -> set[str]:
        """What it has, and so which measures a summary shows unasked."""
        has = {
            measures.AN_OBJECTIVE: has_objective(self.settings),
            measures.MIN_RATES: self.field("user_min_rate").any()
            or any(self.settings.get(f"objective.{key}") is not None for key in _CONSTRAINTS),
            measures.OUTAGE_LEVELS: self.field("user_has_level").any(),
        }
        return {*(self.values.dtype.names or ()), *(topic for topic in has if has[topic])}

    @property
    def users(self) -> dict[str, int]:
        """How many users each direction has."""
        counts = self.settings.get("users")  # a file's own
        counts = counts or [self.settings[f"scenario.{name}_users"] for name in ("ul", "dl")]
        each_way = self.settings.get("scenario.users")
        ul, dl = (count and (each_way or count) for count in counts)
        return {"ul": ul, "dl": dl}

    def counted(self, metric: str) -> Bool[np.ndarray, " drop"]:
        """The drops that a metric is taken over."""
        left_out = self.failed if metric == INFEASIBLE else self.left_out
        return ~(
            left_out | np.isnan(self._each_drop(metric)).reshape(len(left_out), -1).any(axis=1)
        )

    def samples(self, metric: str) -> Float[np.ndarray, " counted_drop"]:
        values = self._each_drop(metric)[self.counted(metric)].ravel()
        return dbm(values) if self.quantity(metric).unit == "dBm" else values

    def summands(self, metric: str, drops: Bool[np.ndarray, " first_drop"]) -> np.ndarray:
        """One for each of these drops. Their mean is the metric's."""
        values = self._each_drop(metric)[: len(drops)][drops]
        if values.ndim > 1:  # of each user
            percent = measures.metric_named(metric).row.percentile
            return values.mean(axis=1) if percent is None else around_percentile(values, percent)
        return around_mean_in_dbm(values) if self.quantity(metric).unit == "dBm" else values

    def estimate(self, metric: str) -> Estimate:
        return estimate(self.summands(metric, self.counted(metric)))

    def quantity(self, metric: str) -> Quantity:
        return measures.quantity_of(metric, self.kind)

    @np.errstate(invalid="ignore", divide="ignore")
    def _each_drop(self, name: str) -> Float[np.ndarray, "drop *user"]:
        """Powers are linear. It is NaN for a user or a cell that this point does not have."""
        rates, direction, user, _ = metric = measures.metric_named(name)
        if not (direction and metric.of_parts):
            return metric.row.of_drops(self.field, rates)
        first = self.users["ul"]
        parts = {"ul": slice(first), "dl": slice(first, None), measures.CELL: slice(None)}
        each = metric.of_parts(self.field, rates)[:, parts[direction]]
        if user > each.shape[1]:
            return np.full(len(each), np.nan)
        return each[:, user - 1] if user else each.sum(axis=1)

    def field(self, name: str) -> Float[np.ndarray, "drop *user"]:
        """A field of the records, or one that follows from them. Any other is NaN."""
        if name in (self.values.dtype.names or ()):
            return self.values[name]
        match name:
            case "objective":  # that of the plain sum rate
                return self.values["bound"]
            case "user_min_rate" | "user_outage" | "user_ideal_receiver_outage":
                return np.zeros_like(self.values["user_bound"])
            case "user_has_level":  # of outage
                return (self.field("user_min_rate") > 0) | bool(self.settings.get(THRESHOLD))
            case "infeasible":
                return 1.0 * self.infeasible
            case "user_serving":
                return np.ones((*self.values["user_bound"].shape, 1), bool)
            case (
                "sent_power" | "station_power"
            ):  # of all transmitters or of the BS, over all the time
                users = {direction: count for direction, count in self.users.items() if count}
                shares = time_shares(SCHEMES[self.scheme], tuple(users), self.settings.get(SHARE))
                each = np.repeat(np.broadcast_to(shares, len(users)), list(users.values()))
                extra = np.nan_to_num(self.field("extra_power"))
                if name == "station_power":
                    each = (each * (np.arange(len(each)) >= self.users["ul"]))[:, None]
                    extra = extra[:, None]
                return self.values["user_power"] @ each + extra
            case measures.RECEIVED:
                return np.full((len(self.values), 1), np.nan)
            case "consumed_power" if not self._has_active_surface:  # whose output is not known
                return self.field("sent_power")
        like = self.values["user_bound" if name.startswith("user_") else "bound"]
        return np.full(like.shape, np.nan)

    @property
    def _has_active_surface(self) -> bool:
        has_irs = SCHEMES[self.scheme].surface != "No-IRS" and all(self.settings["irs_size"])
        has_power = any(self.settings.get(key) not in (None, 0) for key in _ACTIVE)
        return has_irs and (has_power or self.settings.get("hardware.power_irs_dbm") is not None)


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
        if OWN_METRICS in self.settings:
            return NEWEST_VERSION
        if any(self.settings.get(f"scenario.{x}", LINEAR) != LINEAR for x in ACCESS.values()):
            return WITH_ACCESS
        if any(self.settings.get(f"scenario.{key}") for key in ("listeners", "extra_streams")):
            return WITH_LISTENERS
        if self.settings.get(TARGET):
            return WITH_TARGETS
        if self.settings.get(THRESHOLD) or SCHEMES[self.scheme].knowledge == PERFECT_CSI:
            return WITH_THRESHOLDS
        return WITH_OBJECTIVES if has_objective(self.settings) else FIRST_VERSION

    def decide(self, values: Records | None) -> tuple[int, str]:
        """How many drops to report and why, or how many to have next and `INCOMPLETE`."""
        for count in self._checkpoints():
            if values is None or len(values) < count:
                return count, INCOMPLETE
            so_far = Series(self.settings, self.scheme, values[:count], INCOMPLETE)
            metrics = METRICS if so_far.is_of_sum_rates else [OBJECTIVE]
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
