"""One scheme at one point: what is asked for, when that is met, and the drops' results."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from irsfd_jax.config.experiment import Part, part_named
from irsfd_jax.model.layout import METRICS
from irsfd_jax.solvers.interface import Status
from irsfd_jax.store.records import Records, Store, leading

INCOMPLETE = "incomplete"

_FIRST_CHECK = 64  # fewer drops give no trustworthy variance

_LEVEL = 0.975


class Estimate(NamedTuple):
    """A mean, and half the width of its Student interval. NaN where drops are too few."""

    mean: float
    half_width: float

    @property
    def columns(self) -> dict[str, float]:
        mean, half_width = self
        return {"mean": mean, "ci_low": mean - half_width, "ci_high": mean + half_width}


def estimate(samples: Float[np.ndarray, " drop"]) -> Estimate:
    from scipy.special import stdtrit  # a slow import, which a run need not wait for

    count = len(samples)
    if count < 2:
        return Estimate(float(samples[0]) if count else np.nan, np.nan)
    standard_error = samples.std(ddof=1, dtype=np.float64) / np.sqrt(count)
    return Estimate(
        float(samples.mean(dtype=np.float64)), float(stdtrit(count - 1, _LEVEL) * standard_error)
    )


def share_below(
    samples: Float[np.ndarray, " drop"], levels: Float[np.ndarray, " level"]
) -> Float[np.ndarray, "3 level"]:
    """The share of samples below each level, and the two ends of its Wilson interval."""
    count, z = len(samples), NormalDist().inv_cdf(_LEVEL)
    if not count:
        return np.full((3, len(levels)), np.nan)
    share = np.searchsorted(np.sort(samples), levels) / count
    centre = share + z**2 / (2 * count)
    spread = z * np.sqrt(share * (1 - share) / count + (z / (2 * count)) ** 2)
    low, high = np.array([centre - spread, centre + spread]) / (1 + z**2 / count)
    return np.array([share, np.where(share > 0, low, 0), np.where(share < 1, high, 1)])


def records(arrays: Mapping[str, np.ndarray]) -> Records:
    """Named arrays, each with a first axis of drops, as one record for each drop."""
    fields = [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()]
    result = np.empty(len(arrays["status"]), fields)
    for name, array in arrays.items():
        result[name] = array
    return result


@dataclass(frozen=True)
class Series:
    """The drops' records, and why there are no more: "drops", "half_width" or "incomplete"."""

    settings: dict[str, Any]
    scheme: str
    values: Records
    stopped: str
    broken_constraints: tuple[str, ...] = ()

    @cached_property
    def failed(self) -> Bool[np.ndarray, " drop"]:
        return self.values["status"] == Status.FAILED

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
        metric = part.metric if (part := part_named(metric)) else metric
        ul, dl = (estimate(self._samples_of(Part(metric, name, None))) for name in ("ul", "dl"))
        return ul, dl

    def samples(self, metric: str) -> Float[np.ndarray, "sound_drop *user"]:
        """The rates of the drops that did not fail."""
        part = part_named(metric)
        return self._samples_of(part) if part else self.values[metric][~self.failed]

    def _samples_of(self, part: Part) -> Float[np.ndarray, " sound_drop"]:
        """None for a user that this point does not have."""
        ul, dl = np.split(self.samples(f"user_{part.metric}"), [self.users["ul"]], axis=1)
        rates = ul if part.direction == "ul" else dl
        if part.user is None:
            return np.asarray(rates.sum(axis=1))
        return rates[:, part.user - 1 : part.user].ravel()

    def estimate(self, metric: str) -> Estimate:
        return estimate(self.samples(metric))


@dataclass(frozen=True)
class Request:
    """`drops` drops of a scheme, or as few as bring every interval within `half_width`."""

    key: str
    scheme: str
    settings: dict[str, Any]
    drops: int
    half_width: float | None

    def decide(self, values: Records | None) -> tuple[int, str]:
        """How many drops to report and why, or how many to have next and `INCOMPLETE`."""
        for count in self._checkpoints():
            if values is None or len(values) < count:
                return count, INCOMPLETE
            so_far = Series(self.settings, self.scheme, values[:count], INCOMPLETE)
            if self.half_width and all(
                so_far.estimate(metric).half_width <= self.half_width for metric in METRICS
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
        return Series(settings, self.scheme, values[:count], stopped, broken)

    def _checkpoints(self) -> Iterator[int]:
        """Fixed counts, so that neither chunks nor interruptions move the stop."""
        count = _FIRST_CHECK
        while self.half_width and count < self.drops:
            yield count
            count += 32 * max(1, count // 128)
        yield self.drops
