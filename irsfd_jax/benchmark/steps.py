"""The steps that a chunk computes, beside those that its drops need. Counting needs no GPU."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from irsfd_jax import api
from irsfd_jax.benchmark.timing import Bench, Rows
from irsfd_jax.engine.batching import CPU_DROPS, GPU_DROPS
from irsfd_jax.model.problem import Problem
from irsfd_jax.solvers.accelerated import lanes
from irsfd_jax.solvers.accelerated.solver import Accelerated
from irsfd_jax.solvers.ewmmse.solver import EWMMSE

_SYSTEMS: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "blocked": {"direct_loss_db": 30},
    "3 users each way": {"ul_users": 3, "dl_users": 3},
}


def steps(bench: Bench) -> Rows:
    rows = []
    for device, size in (("CPU", CPU_DROPS), ("GPU", GPU_DROPS)):
        counter = _Counter(as_on_a_gpu=device == "GPU")
        for system, changes in _SYSTEMS.items():
            drops = size * max(1, bench.drops // size)
            problem = api.draw_problem(replace(bench.scenario, **changes), drops)
            counts = {f"accelerated {x}": y for x, y in counter.of(problem, size).items()}
            # All drops of a chunk take as many of EWMMSE's steps as the slowest.
            needed = np.reshape(api.solve(problem, EWMMSE()).iterations, (-1, size))
            counts["ewmmse steps"] = np.array([[size * x.max(), x.sum(), x.max()] for x in needed])
            for work, each in counts.items():
                computed, busy, passes = np.sum(each, axis=0)
                rows.append(
                    {"system": system, "chunk_of": device, "chunk_size": size, "work": work}
                    | {"needed_per_drop": busy / drops, "computed_over_needed": computed / busy}
                    | {"passes_per_chunk": passes * size / drops}
                )
    return rows


class _Counter:
    def __init__(self, as_on_a_gpu: bool) -> None:
        self._watch = lanes.Watch(self._add, as_on_a_gpu)
        self._passes: dict[str, list[tuple[int, int, int]]] = defaultdict(list)
        self._solve = jax.jit(jax.vmap(Accelerated().__call__))

    def _add(self, work: str, count: int, busy: jax.Array) -> None:
        self._passes[work].append((count, int(busy), 1))

    def of(self, problem: Problem, size: int) -> dict[str, np.ndarray]:
        """For each kind of work, a row for each pass: its lanes, the busy ones, and 1."""
        self._passes.clear()
        leaves, structure = jax.tree.flatten(jax.device_get(problem))
        with lanes.watched(self._watch):
            for first in range(0, problem.drop_shape[0], size):
                chunk = jax.tree.unflatten(structure, [x[first : first + size] for x in leaves])
                jax.block_until_ready(self._solve(chunk))
        jax.effects_barrier()
        return {work: np.array(self._passes[work]) for work in ("steps", "proposals")}
