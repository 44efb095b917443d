"""Where the solvers' time, memory and steps go. Each section returns the rows of one table."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from irsfd_jax import api, reference
from irsfd_jax.benchmark import timing
from irsfd_jax.benchmark.timing import FULL_EWMMSE, SOLVERS, Bench, Rows, drop_of, seconds
from irsfd_jax.core.linalg import EXACT
from irsfd_jax.drawing import draw_problem
from irsfd_jax.engine.batching import CPU_DROPS, GPU_DROPS, default_chunk_size, size_for
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.model.layout import DIRECTION_AXES
from irsfd_jax.model.problem import Problem
from irsfd_jax.solvers.accelerated import compaction
from irsfd_jax.solvers.accelerated.solver import Accelerated
from irsfd_jax.solvers.ewmmse.phases import gradients_per_update
from irsfd_jax.solvers.ewmmse.solver import EWMMSE

_BASELINE_ITERATIONS = 100
_COUNTED_SYSTEMS: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "blocked": {"direct_loss_db": 30},
    "3 users each way": {"ul_users": 3, "dl_users": 3},
}


def throughput(bench: Bench) -> Rows:
    """Ours and the baseline take turns, so that a busy spell on the machine slows both."""
    rows, problem = [], bench.problem
    for name, solver in SOLVERS.items():
        solve = partial(api.solve, problem, solver)
        solution, first_call = timing.timed(solve)
        drops = (drop_of(problem, repeat % bench.drops) for repeat in range(bench.repeats))
        theirs, ours = np.transpose([(_baseline_iteration(x), seconds(solve)) for x in drops])
        iteration, warm, cost = np.median([theirs, ours, ours / theirs / bench.drops], axis=1)
        # The baseline makes as many iterations as EWMMSE, whose rate is the lower of the two.
        peer = iteration * FULL_EWMMSE.max_iterations
        row = {
            "solver": name,
            "compile_s": first_call - warm,
            "run_s": warm,
            "drops_per_s": bench.drops / warm,
            "baseline_iteration_ms": 1e3 * iteration,
            "drop_in_baseline_iterations": cost,
            "iteration_speedup": float(solution.iterations.mean()) / cost,
            "mean_bound": float(api.rate_bound(problem, solution.design).mean()),
        }
        rows.append(row | timing.on_equal_terms(problem, solver, peer, bench.repeats))
    return rows


def _baseline_iteration(drop: Problem) -> float:
    """Its seconds."""
    iterations = reference.algorithm_2(reference.system_of(drop))
    next(iterations)  # its start is not charged to it
    with threadpool_limits(1):
        return seconds(lambda: [*islice(iterations, _BASELINE_ITERATIONS)]) / _BASELINE_ITERATIONS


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
    judging = bench.microseconds(api.evaluate, bench.problem, design)
    drawing = bench.microseconds(draw_problem, bench.scenario, bench.drops)
    costs = {
        ("ewmmse", "start and finish"): edges,
        ("ewmmse", "combiners, precoders, λmax"): no_mm - edges,
        ("ewmmse", "MM steps"): time_of(FULL_EWMMSE) - no_mm,
        ("accelerated", "start and finish"): bare,
        ("accelerated", "the starts"): started - lone,
        ("accelerated", "L-BFGS on the best"): time_of(default) - (started - lone) - bare,
        ("either", "drawing the drop"): drawing,
        ("either", "metrics, 8 error draws"): judging,
    }
    return [
        {"solver": x, "stage": stage, "us_per_drop": cost} for (x, stage), cost in costs.items()
    ]


def arithmetic(bench: Bench) -> Rows:
    side = 1024 if on_cpu() else 8192
    matrix = jnp.ones((side, side))
    matmul = jax.jit(partial(jnp.matmul, precision=EXACT))
    plain = 2 * side**3 / timing.median_seconds(lambda: matmul(matrix, matrix), bench.repeats)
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
    size = size_for(bench.drops, default_chunk_size(drop_of(bench.problem, 0)))
    peaks = {name: timing.peak_mb(x, bench.problem, size) for name, x in SOLVERS.items()}
    return [{"solver": k, "chunk_size": size, "peak_mb_per_chunk": x} for k, x in peaks.items()]


def steps(bench: Bench) -> Rows:
    """The steps that a chunk computes, beside those that its drops need. Counting needs no GPU."""
    rows = []
    for device, size in (("CPU", CPU_DROPS), ("GPU", GPU_DROPS)):
        count, drops = _step_counter(size, device == "GPU"), size * max(1, bench.drops // size)
        for system, settings in _COUNTED_SYSTEMS.items():
            problem = replace(bench, drops=drops).on(**settings).problem
            for work, (computed, busy, passes) in count(problem).items():
                rows.append(
                    {"system": system, "chunk_of": device, "chunk_size": size, "work": work}
                    | {"needed_per_drop": busy / drops, "computed_over_needed": computed / busy}
                    | {"passes_per_chunk": passes * size / drops}
                )
    return rows


def _step_counter(size: int, as_on_a_gpu: bool) -> Callable[[Problem], dict[str, np.ndarray]]:
    """For each kind of work, it counts the steps computed, those needed, and the passes."""
    solve, passes = jax.jit(jax.vmap(Accelerated().__call__)), list[tuple[str, int, int]]()
    watch = compaction.Watch(lambda work, n, busy: passes.append((work, n, int(busy))), as_on_a_gpu)

    def count(problem: Problem) -> dict[str, np.ndarray]:
        passes.clear()
        leaves, structure = jax.tree.flatten(jax.device_get(problem))
        with compaction.watched(watch):
            for first in range(0, problem.drop_shape[0], size):
                chunk = jax.tree.unflatten(structure, [x[first : first + size] for x in leaves])
                jax.block_until_ready(solve(chunk))
        jax.effects_barrier()
        counts = {
            f"accelerated {work}": [(*each, 1) for name, *each in passes if name == work]
            for work in ("steps", "proposals")
        }
        # All drops of a chunk take as many of EWMMSE's steps as the slowest.
        needed = np.reshape(api.solve(problem, EWMMSE()).iterations, (-1, size))
        counts["ewmmse steps"] = [(size * x.max(), x.sum(), x.max()) for x in needed]
        return {work: np.sum(each, axis=0) for work, each in counts.items()}

    return count
