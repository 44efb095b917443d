"""The results of one scheme at one point, drop by drop, and their statistics."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from irsfd_jax.model.metrics import Metrics
from irsfd_jax.solvers.loop import Status

METRICS = Metrics._fields

# Arrays by name, each with a first axis of drops.
Values = dict[str, np.ndarray]


class Estimate(NamedTuple):
    """A mean, and half the width of its 95 % Student interval. NaN where drops are too few."""

    mean: float
    half_width: float


def estimate(samples: Float[np.ndarray, " drop"]) -> Estimate:
    count = len(samples)
    if count < 2:
        return Estimate(float(samples[0]) if count else np.nan, np.nan)
    standard_error = samples.std(ddof=1, dtype=np.float64) / np.sqrt(count)
    return Estimate(
        float(samples.mean(dtype=np.float64)), float(stdtrit(count - 1, 0.975) * standard_error)
    )


@dataclass(frozen=True)
class Series:
    settings: dict[str, Any]
    scheme: str
    values: Values

    @property
    def failed(self) -> Bool[np.ndarray, " drop"]:
        return self.values["status"] == Status.FAILED

    def estimate(self, metric: str) -> Estimate:
        """Over the drops that did not fail."""
        return estimate(self.values[metric][~self.failed])
