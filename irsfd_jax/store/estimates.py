"""Means and shares over drops, with their 95 % intervals."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from irsfd_jax.units import dbm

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


def around_mean_in_dbm(watts: Float[np.ndarray, " drop"]) -> Float[np.ndarray, " drop"]:
    """The tangent of the dBm at the mean power. Its mean is the dBm of that, with its interval."""
    if not len(watts) or not (mean := watts.mean(dtype=np.float64)) > 0:
        return np.full(len(watts), np.nan)
    return np.asarray(dbm(mean) + 10 / math.log(10) * (watts / mean - 1))


def around_percentile(
    samples: Float[np.ndarray, "drop user"], percent: float
) -> Float[np.ndarray, " drop"]:
    """The same for a percentile of all samples, as in Woodruff's interval (1952).

    A drop counts by its share of the samples below it, so its users need not be independent.
    """
    if not samples.size:
        return np.zeros(0)
    low, middle, high = np.percentile(samples, [percent / 2, percent, 3 * percent / 2])
    below = 100 * (samples < middle).mean(axis=1)
    return np.asarray(middle + (below.mean() - below) * (high - low) / percent)
