"""What the benchmark measures. Each section returns the rows of one table."""

import math
import statistics
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irsfd_jax import api
from irsfd_jax.benchmark.timing import (
    Bench,
    Rows,
    against_baseline,
    drop_of,
    median_seconds,
    on_equal_terms,
    seconds,
)
from irsfd_jax.engine.batching import default_chunk_size, map_drops, size_for
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.engine.kernels import statistical_chunk, traced_chunk
from irsfd_jax.model.hardware import STARS, Hardware
from irsfd_jax.model.layout import DIRECTION_AXES
from irsfd_jax.model.linalg import EXACT
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.distribution import distribution_of
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.solvers.accelerated.solver import Accelerated
from irsfd_jax.solvers.ewmmse.phases import gradients_per_update
from irsfd_jax.solvers.ewmmse.solver import EWMMSE
from irsfd_jax.solvers.interface import Solution, Status

FULL_EWMMSE = EWMMSE(tolerance=0)
SOLVERS: dict[str, Any] = {"ewmmse": FULL_EWMMSE, "accelerated": Accelerated()}

_EFFECTS = {
    "ideal": Hardware(),
    "2 bits": Hardware(phase_bits=2),
    "amplitude": Hardware(min_amplitude=0.2),
    "phase noise": Hardware(phase_noise_deg=20),
    "active": Hardware(power_irs=25, noise_irs=4e-5),
    "distortion": Hardware(tx_distortion_db=-40, rx_distortion_db=-40, cancel_si=True),
}
_ELEMENTS = (100, 400)
_SURFACES = {
    "diagonal": Hardware(),
    "groups of 4": Hardware(group_size=4),
    "groups of 4, non-reciprocal": Hardware(group_size=4, reciprocal=False),
    "fully connected": Hardware(group_size="all"),
    "fully connected, non-reciprocal": Hardware(group_size="all", reciprocal=False),
    **{f"STAR, {kind}": Hardware(star=kind) for kind in STARS},
}
_SURFACE_ELEMENTS, _MOST_CONNECTED = (256, 1024), 256
_TWO_PLACES = [[20, 10, 0], [30, 10, 10]]
_SYSTEMS = {"the paper's": Scenario(), "downlink": Scenario.downlink(rician=10, power_ul_dbm=20)}
_FRAMES = 40
_OBJECTIVES = {
    "sum rate": Objective(),
    "with least rates": Objective(min_rate_ul=8, min_rate_dl=8),
    "max-min": Objective("max_min"),
    "proportional fair": Objective("proportional_fair"),
    "energy efficiency": Objective("energy_efficiency", amplifier_efficiency=0.4, static_power=0.2),
    "least power": Objective("least_power", min_rate_ul=4, min_rate_dl=4),
}
_USERS = (1, 3)
_SUBCARRIERS = (64, 640)
_BAND: dict[str, Any] = {"bandwidth_mhz": 20, "delay_spread_ns": 50}
_DROPS_A_BAND = 64  # of the batch, for one wideband drop


def throughput(bench: Bench) -> Rows:
    rows = []
    for name, solver in SOLVERS.items():
        solve = partial(api.solve, bench.problem, solver)
        timing, solution = against_baseline(solve, bench.problem, bench.repeats), solve()
        cost = timing.in_baseline_iterations / bench.drops
        # The baseline makes as many iterations as EWMMSE, whose rate is the lower of the two.
        peer = timing.baseline_iteration * FULL_EWMMSE.max_iterations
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
            | on_equal_terms(bench.problem, solver, peer, bench.repeats)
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
    judging = bench.microseconds(api.evaluate, bench.problem, design)
    drawing = bench.microseconds(api.draw_problem, bench.scenario, bench.drops)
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
    return [
        {
            "solver": name,
            "chunk_size": size,
            "peak_mb_per_chunk": _peak_mb(solver, bench.problem, size),
        }
        for name, solver in SOLVERS.items()
    ]


def _peak_mb(solver: Any, problem: Problem, drops: int) -> float:
    chunk = jax.tree.map(lambda x: jax.ShapeDtypeStruct((drops, *x.shape[1:]), x.dtype), problem)
    used: Any = jax.jit(traced_chunk).lower(solver, None, {}, chunk).compile().memory_analysis()
    total: int = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    return total / 2**20


def chunk_sizes_of(bench: Bench) -> list[int]:
    sizes = bench.chunk_sizes or ([8, 16, 32, 64, 256] if on_cpu() else [256, 1024, 4096, 16384])
    return sorted({min(size, bench.drops) for size in sizes})


def chunk_size(bench: Bench) -> Rows:
    return [
        {"solver": name, "chunk_size": size}
        | {"us_per_drop": bench.microseconds(api.solve, bench.problem, solver, chunk_size=size)}
        for name, solver in SOLVERS.items()
        for size in chunk_sizes_of(bench)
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
    drawn = {
        x: api.draw_problem(replace(bench.scenario, error_correlation=x), bench.drops)
        for x in (0.0, 0.5)
    }
    works = {str(x): partial(api.solve, problem, FULL_EWMMSE) for x, problem in drawn.items()}
    times = _in_turns(bench, works, "times_white")
    return [{"solver": "ewmmse", "error_correlation": x} | times[str(x)] for x in drawn]


def _in_turns(
    bench: Bench, problems: Mapping[str, Problem | Callable[[], Solution]], ratio: str
) -> dict[str, dict[str, float]]:
    """Beside the first. They take turns, so that a busy spell on the machine slows them all."""
    solves = [x if callable(x) else partial(api.solve, x) for x in problems.values()]
    iterations = [float(solve().iterations.mean()) for solve in solves]
    turns = [list(map(seconds, solves)) for _ in range(bench.repeats)]
    return {
        name: {
            "iterations": iterations[n],
            "us_per_drop": 1e6 * statistics.median(turn[n] for turn in turns) / bench.drops,
            ratio: statistics.median(turn[n] / turn[0] for turn in turns),
        }
        for n, name in enumerate(problems)
    }


def hardware(bench: Bench) -> Rows:
    rows = []
    for elements in _ELEMENTS:
        ideal = api.draw_problem(replace(bench.scenario, irs_size=elements), bench.drops)
        problems = {name: replace(ideal, hardware=x) for name, x in _EFFECTS.items()}
        times = _in_turns(bench, problems, "times_ideal")
        rows += [{"effect": name, "irs_elements": elements} | x for name, x in times.items()]
    return rows


def surfaces(bench: Bench) -> Rows:
    rows = []
    for elements in _SURFACE_ELEMENTS:
        scenario = replace(bench.scenario, irs_size=elements)
        diagonal = api.draw_problem(scenario, bench.drops)
        problems = {name: replace(diagonal, hardware=x) for name, x in _SURFACES.items()}
        two = replace(scenario, irs_positions=_TWO_PLACES, split_irs_size=True)
        problems["two IRSs"] = api.draw_problem(two, bench.drops)
        if elements > _MOST_CONNECTED:
            problems = {k: x for k, x in problems.items() if x.group_size < elements}
        for name, times in _in_turns(bench, problems, "times_diagonal").items():
            bound = float(api.rate_bound(problems[name], api.solve(problems[name])).mean())
            rows.append({"surface": name, "irs_elements": elements} | times | {"mean_bound": bound})
    return rows


def knowledge(bench: Bench) -> Rows:
    rows = []
    for name, scenario in _SYSTEMS.items():
        usual = api.draw_problem(scenario, bench.drops)
        trained = replace(scenario, pilot_frames=_FRAMES, pilot_phases="random")
        works: dict[str, Any] = {
            "usual": usual,
            "pilots": api.draw_problem(trained, bench.drops),
            "pilots, with their drawing": lambda x=trained: api.solve(
                api.draw_problem(x, bench.drops)
            ),
            "statistics": partial(_with_statistical_phases, scenario, usual),
        }
        times = _in_turns(bench, works, "times_usual")
        rows += [{"knowledge": kind, "system": name} | x for kind, x in times.items()]
    return rows


def _with_statistical_phases(scenario: Scenario, problem: Problem) -> Solution:
    design = partial(statistical_chunk, distribution_of(scenario), 0, None)
    drops = problem.without_idle_sides(), np.arange(problem.drop_shape[0])
    return api.solve(problem.with_fixed_surface(map_drops(lambda chunk: design(*chunk), drops)))


def wideband(bench: Bench) -> Rows:
    rows, few = [], replace(bench, drops=max(2, bench.drops // _DROPS_A_BAND))
    for name, scenario in _SYSTEMS.items():
        narrow = bench.microseconds(api.solve, api.draw_problem(scenario, bench.drops))
        bands = {
            str(n): api.draw_problem(replace(scenario, subcarriers=n, **_BAND), few.drops)
            for n in _SUBCARRIERS
        }
        first = {n: seconds(partial(api.solve, x)) for n, x in bands.items()}
        for n, times in _in_turns(few, bands, "times_fewest").items():
            each = times["us_per_drop"]
            rows.append(
                {"system": name, "subcarriers": int(n)}
                | times
                | {"times_narrowband_each": each / int(n) / narrow}
                | {"compile_s": first[n] - 1e-6 * each * few.drops}
                | {"peak_mb_per_drop": _peak_mb(Accelerated(), bands[n], 1)}
            )
    return rows


def objectives(bench: Bench) -> Rows:
    rows = []
    for users in _USERS:
        drawn = api.draw_problem(replace(bench.scenario, users=users), bench.drops)
        problems = {name: replace(drawn, objective=x) for name, x in _OBJECTIVES.items()}
        for name, times in _in_turns(bench, problems, "times_sum_rate").items():
            infeasible = float(jnp.mean(api.solve(problems[name]).status == Status.INFEASIBLE))
            rows.append({"objective": name, "users": users} | times | {"infeasible": infeasible})
    return rows
