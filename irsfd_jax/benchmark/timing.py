"""Clocks for the benchmark."""

import statistics
import time
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from irsfd_jax import reference
from irsfd_jax.model.problem import Problem

_BASELINE_ITERATIONS = 100


class Timing(NamedTuple):
    """Medians over the repeats, in seconds."""

    first_call: float
    warm: float
    baseline_iteration: float
    # Of each repeat's own ratio, so that a busy spell on the machine slows both sides.
    in_baseline_iterations: float


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def drop_of(problem: Problem, index: int) -> Problem:
    one: Problem = jax.tree.map(lambda array: np.asarray(array)[index], problem)
    return one


def median_seconds(work: Callable[[], Any], repeats: int) -> float:
    """After one call to compile."""
    seconds(work)
    return statistics.median(seconds(work) for _ in range(repeats))


def against_baseline(work: Callable[[], Any], problem: Problem, repeats: int) -> Timing:
    """Time `work`, in turns with the baseline on a drop of `problem`."""
    first_call, pairs = seconds(work), []
    for repeat in range(repeats):
        iterations = reference.algorithm_2(
            reference.system_of(drop_of(problem, repeat % problem.drop_shape[0]))
        )
        next(iterations)  # its start is not charged to it
        with threadpool_limits(1):
            baseline = seconds(lambda: list(islice(iterations, _BASELINE_ITERATIONS)))  # noqa: B023
        pairs.append((seconds(work), baseline / _BASELINE_ITERATIONS))
    warm, baseline = np.median(pairs, axis=0)
    return Timing(first_call, warm, baseline, statistics.median(ours / its for ours, its in pairs))
