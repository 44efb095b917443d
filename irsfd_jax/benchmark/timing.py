"""What the benchmark runs on, and its clocks."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from irsfd_jax import api, reference
from irsfd_jax.engine.batching import one_drop_of
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.engine.effort import CALLS, compiling_with, solvers_effort, work_of_a_drop
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.solvers.interface import Solver

_BASELINE_ITERATIONS = 100
_MOST_DROPS_TO_WIN = 20_000
EQUAL_TERMS = "speedup_on_one_core", "drops_to_win_with_compiling"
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


@contextmanager
def on_one_core() -> Iterator[None]:
    """All threads of this process. It needs Linux."""
    cores = os.sched_getaffinity(0)

    def allow(chosen: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), chosen)

    allow({min(cores)})
    try:
        yield
    finally:
        allow(cores)


def on_equal_terms(problem: Problem, solver: Solver, peer: float, repeats: int) -> dict[str, Any]:
    """Beside a peer that takes `peer` seconds for a drop, on one core and with no compiler."""
    (drops,), solve, ratio = problem.drop_shape, partial(api.solve, problem, solver), None
    if on_cpu() and hasattr(os, "sched_setaffinity"):
        with on_one_core():
            ratio = drops * peer / median_seconds(solve, repeats)
    return dict(
        zip(EQUAL_TERMS, (ratio, _drops_to_win(problem, solver, peer, repeats)), strict=True)
    )


def _drops_to_win(problem: Problem, solver: Solver, peer: float, repeats: int) -> int | None:
    """From which count on a first `solve` is the faster, in the form that it then gets."""
    solve, work = partial(api.solve, problem, solver), work_of_a_drop(one_drop_of(problem))
    hardware, counts = problem.used_hardware, range(_MOST_DROPS_TO_WIN, 0, -1)
    for effort, group in groupby(
        counts, lambda n: solvers_effort(solver, hardware, problem.objective, n * work, CALLS)
    ):
        jax.clear_caches()
        with compiling_with(effort):
            first, warm = seconds(solve), median_seconds(solve, repeats)
        for count in group:
            if first - warm + count * warm / problem.drop_shape[0] >= count * peer:
                return None if count == counts[0] else count + 1
    return 1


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
    kinds: list[str]

    @cached_property
    def problem(self) -> Problem:
        if self.given is None:
            return api.draw_problem(self.scenario, self.drops)
        rows = jnp.arange(self.drops) % self.given.drop_shape[0]
        return jax.tree.map(lambda array: array[rows], self.given)

    def microseconds(self, work: Any, *arguments: Any, **options: Any) -> float:
        """Of a warm call, for each drop."""
        return 1e6 * median_seconds(partial(work, *arguments, **options), self.repeats) / self.drops
