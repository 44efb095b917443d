"""What the benchmark runs on, and its clocks."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from irsfd_jax import api, reference
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.settings import Scenario

_BASELINE_ITERATIONS = 100
Rows = list[dict[str, Any]]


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
    return jax.tree.map(lambda array: np.asarray(array)[index], problem)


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


@dataclass(frozen=True)
class Bench:
    scenario: Scenario
    given: Problem | None  # the user's drops, repeated to fill the batch
    drops: int
    repeats: int
    irs_sizes: list[int]
    chunk_sizes: list[int] | None
    sweep_drops: list[int]
    race_systems: int

    @cached_property
    def problem(self) -> Problem:
        if self.given is None:
            return api.draw_problem(self.scenario, self.drops)
        rows = jnp.arange(self.drops) % self.given.drop_shape[0]
        return jax.tree.map(lambda array: array[rows], self.given)

    def microseconds(self, work: Any, *arguments: Any, **options: Any) -> float:
        """Of a warm call, for each drop."""
        return 1e6 * median_seconds(partial(work, *arguments, **options), self.repeats) / self.drops
