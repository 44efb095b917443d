"""For a new kind of device: whether its rates are the CPU's, and which chunk size suits it."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from irsfd_jax import api
from irsfd_jax.benchmark.kinds import KINDS, PAPER, solvers_for
from irsfd_jax.benchmark.sections import chunk_sizes_of
from irsfd_jax.benchmark.timing import Bench, Rows
from irsfd_jax.solvers.interface import Solver, Status

_COMPARED_DROPS = 64
# Round-off leads single drops to other local optima, so the means are compared.
_TOLERANCE = 2e-3


def first_run(bench: Bench) -> Rows:
    rows = []
    for kind in bench.kinds:
        for name, solver in solvers_for(kind).items():
            here, failed = _rates(bench, kind, solver)
            with jax.default_device(jax.devices("cpu")[0]):
                on_the_cpu, _ = _rates(bench, kind, solver)
            gap = float(np.abs(here.mean(axis=1) / on_the_cpu.mean(axis=1) - 1).max())
            # Each size compiles again.
            costs = dict(_costs(bench, solver)) if kind == PAPER else {}
            best = min(costs, key=costs.__getitem__, default=None)
            row: dict[str, Any] = {"kind": kind, "solver": name}
            row |= {"mean_bound": float(here[0].mean()), "failed_drops": failed}
            row |= {"percent_from_cpu": 100 * gap, "agrees": gap <= _TOLERANCE and not failed}
            row |= {"best_chunk_size": best, "us_per_drop": costs[best] if best else math.nan}
            sizes = " ".join(f"{k}:{x:.3g}" for k, x in costs.items())
            rows.append(row | {"all_chunk_sizes": sizes})
    return rows


def _rates(bench: Bench, kind: str, solver: Solver) -> tuple[Float[np.ndarray, "3 drop"], int]:
    """The bound, simulated rate and objective of this device's drops, and how many failed."""
    problem = KINDS[kind].drawn(min(bench.drops, _COMPARED_DROPS))
    solution = api.solve(problem, solver)
    failed = int(np.sum(np.asarray(solution.status) == Status.FAILED))
    values = *api.evaluate(problem, solution)[:2], api.objective_value(problem, solution.design)
    return np.array(values, float), failed


def _costs(bench: Bench, solver: Solver) -> Iterator[tuple[int, float]]:
    """Microseconds for a drop at each chunk size, until one does not fit in the device's memory."""
    for size in chunk_sizes_of(bench):
        try:
            yield size, bench.microseconds(api.solve, bench.problem, solver, chunk_size=size)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return
