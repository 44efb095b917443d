"""What the benchmark measures. Each section returns the rows of one table."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp

from irsfd_jax import api
from irsfd_jax.benchmark.timing import against_baseline, drop_of, median_seconds
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.engine.batching import default_chunk_size, size_for
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.engine.kernels import traced_chunk
from irsfd_jax.model.problem import DIRECTION_AXES, Problem
from irsfd_jax.model.small import EXACT
from irsfd_jax.solvers.accelerated import Accelerated
from irsfd_jax.solvers.ewmmse import EWMMSE
from irsfd_jax.solvers.phases import gradients_per_update

Rows = list[dict[str, Any]]

FULL_EWMMSE = EWMMSE(tolerance=0)
SOLVERS: dict[str, Any] = {"ewmmse": FULL_EWMMSE, "accelerated": Accelerated()}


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
        repeated: Problem = jax.tree.map(lambda array: array[rows], self.given)
        return repeated

    def microseconds(self, work: Any, *arguments: Any, **options: Any) -> float:
        """Of a warm call, for each drop."""
        return 1e6 * median_seconds(partial(work, *arguments, **options), self.repeats) / self.drops


def throughput(bench: Bench) -> Rows:
    rows = []
    for name, solver in SOLVERS.items():
        solve = partial(api.solve, bench.problem, solver)
        timing, solution = against_baseline(solve, bench.problem, bench.repeats), solve()
        cost = timing.in_baseline_iterations / bench.drops
        rows.append(
            {
                "solver": name,
                "compile_s": timing.first_call - timing.warm,
                "run_s": timing.warm,
                "drops_per_s": bench.drops / timing.warm,
                "baseline_iteration_ms": 1e3 * timing.baseline_iteration,
                "drop_in_baseline_iterations": cost,
                "iteration_speedup": float(solution.iterations.mean()) / cost,
                "mean_bound": float(api.rate_bound(bench.problem, solution.design).mean()),
            }
        )
    return rows


def stages(bench: Bench) -> Rows:
    """Differences between runs of one compiled program, so that no stage leaves its context."""
    time_of = partial(bench.microseconds, api.solve, bench.problem)
    edges, no_mm = (time_of(replace(FULL_EWMMSE, **{x: 0})) for x in ("max_iterations", "mm_steps"))
    default = Accelerated()
    bare = time_of(replace(default, max_iterations=0))
    warm_up = default.starts * default.warm_up
    # Under this limit the starts take half, and a lone start as many L-BFGS steps as the rest.
    started = time_of(replace(default, max_iterations=2 * warm_up, tolerance=0))
    lone = time_of(replace(default, max_iterations=warm_up, warm_up=0, tolerance=0))
    design = api.solve(bench.problem, FULL_EWMMSE).design
    costs = {
        ("ewmmse", "start and finish"): edges,
        ("ewmmse", "combiners, precoders, λmax"): no_mm - edges,
        ("ewmmse", "MM steps"): time_of(FULL_EWMMSE) - no_mm,
        ("accelerated", "start and finish"): bare,
        ("accelerated", "the starts"): started - lone,
        ("accelerated", "L-BFGS on the best"): time_of(default) - (started - lone) - bare,
        ("either", "drawing the drop"): bench.microseconds(
            api.draw_problem, bench.scenario, bench.drops
        ),
        ("either", "metrics, 8 error draws"): bench.microseconds(
            api.evaluate, bench.problem, design
        ),
    }
    return [
        {"solver": x, "stage": stage, "us_per_drop": cost} for (x, stage), cost in costs.items()
    ]


def arithmetic(bench: Bench) -> Rows:
    side = 1024 if on_cpu() else 8192
    matrix = jnp.ones((side, side))
    matmul = jax.jit(partial(jnp.matmul, precision=EXACT))
    plain = 2 * side**3 / median_seconds(lambda: matmul(matrix, matrix), bench.repeats)
    flops = FULL_EWMMSE.max_iterations * _flops_per_iteration(bench.problem)
    ours = flops / (1e-6 * bench.microseconds(api.solve, bench.problem, FULL_EWMMSE))
    return [
        {"work": "ewmmse, products along the IRS", "gflop_per_s": ours / 1e9},
        {"work": f"plain {side} x {side} matmul", "gflop_per_s": plain / 1e9},
    ]


def _flops_per_iteration(problem: Problem) -> int:
    """The complex products with an axis of elements, at 8 flops each. The rest is not counted."""
    sizes, streams, antennas, own = problem.sizes, 0, 0, 0
    for name, each in zip(problem.directions, problem.streams, strict=True):
        users, tx, rx = (sizes[axis] for axis in DIRECTION_AXES[name])
        streams += users * each
        antennas += users * tx + rx if name == "ul" else tx + users * rx
        own += users * each * (tx + rx)
    phases = 2 * streams**2 * gradients_per_update(FULL_EWMMSE.mm_steps)
    return 8 * sizes.get("element", 0) * (own + streams * antennas + phases)


def memory(bench: Bench) -> Rows:
    """What XLA reserves for one chunk."""
    size = size_for(bench.drops, default_chunk_size(drop_of(bench.problem, 0)))
    chunk = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), bench.problem
    )
    rows = []
    for name, solver in SOLVERS.items():
        used: Any = jax.jit(traced_chunk).lower(solver, None, chunk).compile().memory_analysis()
        total = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        rows.append({"solver": name, "chunk_size": size, "peak_mb_per_chunk": total / 2**20})
    return rows


def chunk_size(bench: Bench) -> Rows:
    sizes = bench.chunk_sizes or ([8, 16, 32, 64, 256] if on_cpu() else [256, 1024, 4096, 16384])
    return [
        {"solver": name, "chunk_size": size}
        | {"us_per_drop": bench.microseconds(api.solve, bench.problem, solver, chunk_size=size)}
        for name, solver in SOLVERS.items()
        for size in sorted({min(size, bench.drops) for size in sizes})
    ]


def irs_size(bench: Bench) -> Rows:
    rows = []
    for name, solver in SOLVERS.items():
        for size in bench.irs_sizes:
            scenario = replace(bench.scenario, irs_size=size)
            cost = bench.microseconds(api.solve, api.draw_problem(scenario, bench.drops), solver)
            rows.append(
                {"solver": name, "irs_elements": math.prod(scenario.irs_size), "us_per_drop": cost}
            )
    return rows


def precision(bench: Bench) -> Rows:
    rows, problem = [], bench.problem
    for name, solver in SOLVERS.items():
        for label in ("single", "double"):
            with jax.enable_x64(label == "double"):
                cost = bench.microseconds(api.solve, problem, solver)
                bound = float(api.rate_bound(problem, api.solve(problem, solver).design).mean())
            rows.append(
                {"solver": name, "precision": label, "us_per_drop": cost, "mean_bound": bound}
            )
    return rows


def kronecker(bench: Bench) -> Rows:
    """The paper's Kronecker errors against white ones."""
    costs = {}
    for correlation in (0.0, 0.5):
        problem = api.draw_problem(
            replace(bench.scenario, error_correlation=correlation), bench.drops
        )
        costs[correlation] = bench.microseconds(api.solve, problem, FULL_EWMMSE)
    return [
        {
            "solver": "ewmmse",
            "error_correlation": x,
            "us_per_drop": cost,
            "times_white": cost / costs[0],
        }
        for x, cost in costs.items()
    ]
