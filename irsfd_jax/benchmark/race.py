"""The default solver against textbook methods and its own simpler designs, on seeded scenarios."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from irsfd_jax import api
from irsfd_jax.benchmark import textbook
from irsfd_jax.benchmark.race_problems import (
    DROPS,
    Cells,
    System,
    cells_of,
    cells_problem,
    problem_of,
    system_of,
)
from irsfd_jax.benchmark.station_wmmse import station_wmmse
from irsfd_jax.benchmark.timing import EQUAL_TERMS, Bench, Rows, median_seconds, on_equal_terms
from irsfd_jax.model.design import Design
from irsfd_jax.model.evaluation import MIN_RATE
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.objective_settings import LEAST_POWER, RATE_TOLERANCE, Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.solvers.accelerated.solver import Accelerated

Rates = Float[np.ndarray, "scenario drop"]

PEERS = {"zero forcing": textbook.zero_forcing, "WMMSE": textbook.wmmse}
_LIMITS = (4, 8, 16, 32, 64, 128, 256, 512, 1024, Accelerated().max_iterations)
_OBJECTIVES = [Objective(), Objective("max_min"), Objective("proportional_fair")]
_OBJECTIVES += [Objective("energy_efficiency", static_power=1)]
_REACHED = 0.95
_SYSTEMS_COMPILED_AGAIN = 3


class _Heat(NamedTuple):
    system: System | Cells
    ours: Rates
    theirs: Rates
    speed: float | None = None  # their time, over ours to the same mean rate
    on_equal_terms: dict[str, Any] | None = None


def race(bench: Bench) -> Rows:
    heats = defaultdict(list)
    counts = {"typical": bench.race_systems, "free": math.ceil(bench.race_systems / 3)}
    for gains, count in counts.items():
        for seed in range(count):
            for name, heat in _heats(seed, gains == "free", bench.repeats):
                heats[gains, name].append(heat)
            jax.clear_caches()  # the programs of all systems would fill the memory
    return [{"gains": x, "rival": name} | _summary(own) for (x, name), own in heats.items()]


def station_race(bench: Bench) -> Rows:
    heats = defaultdict(list)
    for seed in range(math.ceil(bench.race_systems / 3)):
        problem, system = cells_problem(seed), cells_of(seed)
        heats["WMMSE"].append(
            _Heat(system, our_rates(problem), peer_rates(problem, station_wmmse)[0])
        )
        for kind, pair in against_other_objectives(problem).items():
            heats[f"other objectives, at {kind}"].append(_Heat(system, *pair))
        jax.clear_caches()
    rows = ({"rival": name} | _summary(own) for name, own in heats.items())
    return [{key: x for key, x in row.items() if x is not None} for row in rows]


def _heats(seed: int, has_free_gains: bool, repeats: int) -> Iterator[tuple[str, _Heat]]:
    system = system_of(seed, has_free_gains)
    problem = problem_of(seed, has_free_gains=has_free_gains)
    within = cache(lambda limit: our_rates(problem, Accelerated(limit)))
    ours = within(_LIMITS[-1])
    for name, peer in PEERS.items():
        theirs, seconds = peer_rates(problem, peer)
        limit = next((x for x in _LIMITS if within(x).mean() >= theirs.mean()), _LIMITS[-1])
        speed = seconds / median_seconds(partial(api.solve, problem, Accelerated(limit)), repeats)
        terms = None
        if seed < _SYSTEMS_COMPILED_AGAIN and not has_free_gains:
            terms = on_equal_terms(problem, Accelerated(limit), seconds / theirs.size, repeats)
        yield name, _Heat(system, ours, theirs, speed, terms)
    if has_free_gains:
        for kind, pair in against_other_objectives(problem).items():
            yield f"other objectives, at {kind}", _Heat(system, *pair)
    else:
        for name, theirs in simpler_rates(problem).items():
            yield name, _Heat(system, ours, theirs)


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


def against_other_objectives(problem: Problem) -> dict[str, tuple[Rates, Rates]]:
    """For each objective, the value of its own design, and the best value of our other designs.

    The minimum rates are 95 % of the max-min design's. A power counts as its inverse, and a design
    that misses a minimum rate as 0.
    """
    problems = {x.kind: replace(problem, objective=x) for x in _OBJECTIVES}
    designs = {kind: api.solve(own).design for kind, own in problems.items()}
    share = _REACHED * np.asarray(api.objective_value(problems["max_min"], designs["max_min"]))
    minimum = {
        f"min_rate_{name}": share[:, None] * getattr(problem, f"weight_{name}")
        for name in problem.directions
    }
    problems[LEAST_POWER] = replace(problem, objective=Objective(LEAST_POWER, **minimum))
    designs[LEAST_POWER] = api.solve(problems[LEAST_POWER]).design

    def value(kind: str, design: Design) -> Rates:
        values = np.asarray(api.objective_value(problems[kind], design), float)
        if kind == LEAST_POWER:
            excess = np.asarray(api.constraint_excess(problems[kind], design)[MIN_RATE])
            values = np.divide(1, values, where=excess <= RATE_TOLERANCE, out=np.zeros_like(values))
        return values.reshape(-1, DROPS)

    def best_other(kind: str) -> Rates:
        return np.max([value(kind, x) for name, x in designs.items() if name != kind], axis=0)

    return {kind: (value(kind, design), best_other(kind)) for kind, design in designs.items()}


def _rates(problem: Problem, design: Design) -> Rates:
    return np.asarray(api.rate_bound(problem, design), float).reshape(-1, DROPS)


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
        "drops_under_99": int(np.sum(drops < 99)),
        "worst_drop": float(drops.min()),
        "median_speedup": float(np.median(speeds)) if speeds else None,
        "least_speedup": min(speeds, default=None),
        **{key: _median_of(key, heats) for key in EQUAL_TERMS},
        "worst_system": str(heats[scenarios.min(axis=1).argmin()].system),
    }


def _median_of(key: str, heats: list[_Heat]) -> float | None:
    """No count of drops means that we never win."""
    each = [x.on_equal_terms[key] or math.inf for x in heats if x.on_equal_terms]
    return median if each and math.isfinite(median := float(np.median(each))) else None
