"""The default solver against textbook methods and its own simpler designs, on seeded scenarios."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from irsfd_jax import api
from irsfd_jax.benchmark import textbook
from irsfd_jax.benchmark.race_scenarios import DROPS, problem_of, system_of
from irsfd_jax.benchmark.sections import Bench, Rows
from irsfd_jax.benchmark.timing import median_seconds
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.solvers.accelerated import Accelerated

Rates = Float[np.ndarray, "scenario drop"]

PEERS = {"zero forcing": textbook.zero_forcing, "WMMSE": textbook.wmmse}
_LIMITS = (4, 8, 16, 32, 64, 128, 256, 512, 1024, Accelerated().max_iterations)


class _Heat(NamedTuple):
    seed: int
    ours: Rates
    theirs: Rates
    speed: float | None = None  # their time, over ours to the same mean rate


def race(bench: Bench) -> Rows:
    heats = defaultdict(list)
    for seed in range(bench.race_systems):
        problem = problem_of(seed)
        ladder = {limit: our_rates(problem, Accelerated(limit)) for limit in _LIMITS}
        ours = ladder[_LIMITS[-1]]
        for name, peer in PEERS.items():
            theirs, seconds = peer_rates(problem, peer)
            limit = next((x for x in _LIMITS if ladder[x].mean() >= theirs.mean()), _LIMITS[-1])
            speed = seconds / _seconds(problem, Accelerated(limit), bench.repeats)
            heats[name].append(_Heat(seed, ours, theirs, speed))
        for name, theirs in simpler_rates(problem).items():
            heats[name].append(_Heat(seed, ours, theirs))
        jax.clear_caches()  # the programs of all systems would fill the memory
    return [{"rival": name} | _summary(own) for name, own in heats.items()]


def our_rates(problem: Problem, solver: Accelerated | None = None) -> Rates:
    return _rates(problem, api.solve(problem, solver).design)


def peer_rates(problem: Problem, peer: Callable[[Problem], Design]) -> tuple[Rates, float]:
    """The bounds of its designs, and the seconds that they took."""
    with threadpool_limits(1):
        start = time.perf_counter()
        design = peer(problem)
        seconds = time.perf_counter() - start
    return _rates(problem, design), seconds


def simpler_rates(problem: Problem) -> dict[str, Rates]:
    """Our own designs for narrower problems, which this problem allows too."""
    rates = {}
    if len(problem.directions) == 2:
        alone = [our_rates(problem.only(name)) for name in problem.directions]
        rates["one direction"] = np.maximum(*alone)
    if "element" in problem.sizes and not problem.hardware.effects:
        rates["one bit"] = our_rates(replace(problem, hardware=Hardware(phase_bits=1)))
    return rates


def _rates(problem: Problem, design: Design) -> Rates:
    return np.asarray(api.rate_bound(problem, design), float).reshape(-1, DROPS)


def _seconds(problem: Problem, solver: Accelerated, repeats: int) -> float:
    return median_seconds(lambda: api.solve(problem, solver), repeats)


def _summary(heats: list[_Heat]) -> dict[str, Any]:
    """Percentages are our rate over the rival's."""
    ours, theirs = np.stack([x.ours for x in heats]), np.stack([x.theirs for x in heats])
    drops, scenarios = 100 * ours / theirs, 100 * ours.mean(-1) / theirs.mean(-1)
    speeds = [heat.speed for heat in heats if heat.speed is not None]
    return {
        "scenarios": scenarios.size,
        "median_percent": float(np.median(scenarios)),
        "scenarios_under_99": int(np.sum(scenarios < 99)),
        "worst_scenario": float(scenarios.min()),
        "drops_under_99.5": int(np.sum(drops < 99.5)),
        "worst_drop": float(drops.min()),
        "median_speedup": float(np.median(speeds)) if speeds else None,
        "least_speedup": min(speeds, default=None),
        "worst_system": str(system_of(heats[scenarios.min(axis=1).argmin()].seed)),
    }
