"""Rate against time: our two solvers, the NumPy baseline and pymanopt, on the same drops."""

import importlib.util
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from irsfd_jax import api, reference
from irsfd_jax.benchmark.sections import SOLVERS, Bench, Rows
from irsfd_jax.benchmark.timing import drop_of
from irsfd_jax.engine.inputs import checked_problem
from irsfd_jax.model.problem import Problem

# A solver, a limit on its iterations, the seconds for a drop, and the mean bound.
Mark = tuple[str, int, float, float]

_DROPS = 10
_ITERATIONS = (10, 20, 50, 100, 200, 500, 1000)


def peers(bench: Bench) -> Rows:
    drops = [drop_of(bench.problem, index) for index in range(min(_DROPS, bench.drops))]
    marks = list(_ours(bench, len(drops)))
    with threadpool_limits(1):
        marks += _baseline(drops)
        if importlib.util.find_spec("pymanopt"):
            marks += _pymanopt(drops)
        else:
            print(
                "pymanopt is left out. In the checkout: pip install '.[pymanopt]'.", file=sys.stderr
            )
    best = max(bound for *_, bound in marks)
    return [
        {"solver": name, "iterations": count, "ms_per_drop": 1e3 * seconds}
        | {"mean_bound": bound, "percent_of_best": 100 * bound / best}
        for name, count, seconds, bound in marks
    ]


def _ours(bench: Bench, judged: int) -> Iterator[Mark]:
    """Timed on the whole batch, and judged on the drops that the peers solve."""
    for name, default in SOLVERS.items():
        for count in _ITERATIONS:
            solver = replace(default, max_iterations=count)
            cost = bench.microseconds(api.solve, bench.problem, solver)
            bounds = api.rate_bound(bench.problem, api.solve(bench.problem, solver).design)
            yield name, count, cost / 1e6, float(bounds[:judged].mean())


def _baseline(drops: list[Problem]) -> Iterator[Mark]:
    runs, done, spent = (
        [reference.algorithm_2(reference.system_of(drop)) for drop in drops],
        -1,
        0.0,
    )
    for count in _ITERATIONS:
        start = time.perf_counter()
        bounds = [[next(run) for _ in range(done, count)][-1] for run in runs]
        done, spent = count, spent + time.perf_counter() - start
        yield "NumPy baseline", count, spent / len(drops), float(np.mean(bounds))


def _pymanopt(drops: list[Problem]) -> Iterator[Mark]:
    from irsfd_jax.benchmark.riemannian import conjugate_gradient

    with jax.enable_x64(True):
        drops = [checked_problem(drop) for drop in drops]
        conjugate_gradient(drops[0], 1)  # compilation is not charged to it
        for count in _ITERATIONS:
            start = time.perf_counter()
            bound = np.mean([conjugate_gradient(drop, count) for drop in drops])
            yield "pymanopt", count, (time.perf_counter() - start) / len(drops), float(bound)
