"""For a new kind of device: whether its rates are the CPU's, and which chunk size suits it."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from irsfd_jax import api
from irsfd_jax.benchmark.sections import SOLVERS, chunk_sizes_of
from irsfd_jax.benchmark.timing import Bench, Rows
from irsfd_jax.solvers.interface import Solver, Status

_COMPARED_DROPS = 64
# Round-off leads single drops to other local optima, so the means are compared.
_TOLERANCE = 2e-3


def first_run(bench: Bench) -> Rows:
    rows = []
    for name, solver in SOLVERS.items():
        here, failed = _rates(bench, solver)
        with jax.default_device(jax.devices("cpu")[0]):
            on_the_cpu, _ = _rates(bench, solver)
        gap = float(np.abs(here.mean(axis=1) / on_the_cpu.mean(axis=1) - 1).max())
        costs = dict(_costs(bench, solver))
        best = min(costs, key=costs.__getitem__, default=None)
        row: dict[str, Any] = {
            "solver": name,
            "mean_bound": float(here[0].mean()),
            "failed_drops": failed,
        }
        row |= {"percent_from_cpu": 100 * gap, "agrees": gap <= _TOLERANCE and not failed}
        row |= {"best_chunk_size": best, "us_per_drop": costs[best] if best else math.nan}
        rows.append(row | {"all_chunk_sizes": " ".join(f"{k}:{x:.3g}" for k, x in costs.items())})
    return rows


def _rates(bench: Bench, solver: Solver) -> tuple[Float[np.ndarray, "2 drop"], int]:
    """The bound and the simulated rate, of drops that this device draws, and how many failed."""
    problem = api.draw_problem(bench.scenario, min(bench.drops, _COMPARED_DROPS))
    solution = api.solve(problem, solver)
    failed = int(np.sum(np.asarray(solution.status) == Status.FAILED))
    return np.array(api.evaluate(problem, solution)[:2], float), failed


def _costs(bench: Bench, solver: Solver) -> Iterator[tuple[int, float]]:
    """Microseconds for a drop at each chunk size, until one does not fit in the device's memory."""
    for size in chunk_sizes_of(bench):
        try:
            yield size, bench.microseconds(api.solve, bench.problem, solver, chunk_size=size)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return
