"""What the benchmark runs on, and its clocks."""

import importlib.util
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from irsfd_jax import api
from irsfd_jax.drawing import draw_problem
from irsfd_jax.engine.batching import one_drop_of
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.engine.effort import (
    CALLS,
    Effort,
    compiling_with,
    gpu_options,
    solvers_effort,
    work_of_a_drop,
)
from irsfd_jax.engine.kernels import traced_chunk
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.solvers.accelerated.solver import Accelerated
from irsfd_jax.solvers.ewmmse.solver import EWMMSE
from irsfd_jax.solvers.interface import Solver

Rows = list[dict[str, Any]]
Result = TypeVar("Result")

FULL_EWMMSE = EWMMSE(tolerance=0)
SOLVERS: dict[str, EWMMSE | Accelerated] = {"ewmmse": FULL_EWMMSE, "accelerated": Accelerated()}
EQUAL_TERMS = "speedup_on_one_core", "drops_to_win_with_compiling"
_MOST_DROPS_TO_WIN = 20_000


@dataclass(frozen=True)
class Bench:
    """The command's options, and the batch that follows from them."""

    drops: int
    given: Problem | None = None  # the user's drops, repeated to fill the batch
    repeats: int = 1
    irs_sizes: Sequence[int] = ()
    chunk_sizes: Sequence[int] = ()
    sweep_drops: Sequence[int] = ()
    race_systems: int = 0
    kinds: Sequence[str] = ()
    scenario: Scenario = Scenario()

    @cached_property
    def problem(self) -> Problem:
        if self.given is None:
            return draw_problem(self.scenario, self.drops)
        rows = jnp.arange(self.drops) % self.given.drop_shape[0]
        return jax.tree.map(lambda array: array[rows], self.given)

    def on(self, scenario: Scenario | None = None, **settings: Any) -> "Bench":
        """With drops that are drawn anew: of this scenario or another, with other settings."""
        return replace(self, given=None, scenario=replace(scenario or self.scenario, **settings))

    def microseconds(self, work: Callable[..., object], *arguments: Any, **options: Any) -> float:
        """Of a warm call, for each drop."""
        return 1e6 * median_seconds(partial(work, *arguments, **options), self.repeats) / self.drops


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """Its result, and the seconds that it took."""
    start = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - start


def seconds(work: Callable[[], object]) -> float:
    return timed(work)[1]


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """After one call to compile."""
    seconds(work)
    return statistics.median(seconds(work) for _ in range(repeats))


def is_installed(module: str, extra: str, part: str) -> bool:
    """If not, it says which `part` of the benchmark needs which `extra`."""
    if not (found := importlib.util.find_spec(module)):
        print(f"{part} is left out. In the checkout: pip install '.[{extra}]'.", file=sys.stderr)
    return bool(found)


def drop_of(problem: Problem, index: int) -> Problem:
    return jax.tree.map(lambda array: np.asarray(array)[index], problem)


def lowered(
    solver: Solver, problem: Problem, drops: int, device: jax.sharding.Sharding | None = None
) -> jax.stages.Lowered:
    """The solver's program for a chunk of that many drops."""
    chunk = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((drops, *x.shape[1:]), x.dtype, sharding=device), problem
    )
    return jax.jit(traced_chunk).lower(solver, None, {}, chunk)


def peak_mb(solver: Solver, problem: Problem, drops: int) -> float:
    """What XLA reserves for a chunk of that many drops."""
    return reserved_mb(lowered(solver, problem, drops))


def reserved_mb(program: jax.stages.Lowered) -> float:
    used: Any = program.compile(None if on_cpu() else gpu_options()).memory_analysis()
    total = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    return total / 2**20


@contextmanager
def _on_one_core() -> Iterator[None]:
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
        with _on_one_core():
            ratio = drops * peer / median_seconds(solve, repeats)
    to_win = _drops_to_win(problem, solver, peer, repeats)
    return dict(zip(EQUAL_TERMS, (ratio, to_win), strict=True))


def _drops_to_win(problem: Problem, solver: Solver, peer: float, repeats: int) -> int | None:
    """From which count on a first `solve` is the faster, in the form that it then gets."""
    solve, work = partial(api.solve, problem, solver), work_of_a_drop(one_drop_of(problem))
    hardware, counts = problem.used_hardware, range(_MOST_DROPS_TO_WIN, 0, -1)

    def effort_at(count: int) -> Effort:
        wanted = solvers_effort(solver, hardware, problem.objective, count * work, CALLS)
        return wanted if on_cpu() else Effort.FULL

    for effort, group in groupby(counts, effort_at):
        jax.clear_caches()
        with compiling_with(effort):
            first, warm = seconds(solve), median_seconds(solve, repeats)
        for count in group:
            if first - warm + count * warm / problem.drop_shape[0] >= count * peer:
                return None if count == counts[0] else count + 1
    return 1
