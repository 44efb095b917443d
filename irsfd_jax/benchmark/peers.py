"""Rate against time: our two solvers, the NumPy baseline and pymanopt, on the same drops."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from threadpoolctl import threadpool_limits

from irsfd_jax import api, reference
from irsfd_jax.benchmark.timing import SOLVERS, Bench, Rows, drop_of, is_installed
from irsfd_jax.core import irs_rows
from irsfd_jax.core.flows import Beams, by_node
from irsfd_jax.core.network import Network
from irsfd_jax.core.rates import user_bounds
from irsfd_jax.files.checks import checked_problem
from irsfd_jax.model.objectives import weights_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.translation import network_of
from irsfd_jax.solvers.eigenbasis import diagonalise
from irsfd_jax.solvers.start import eigenmodes, unit_phases

# A solver, a limit on its iterations, the seconds for a drop, and the mean bound.
Mark = tuple[str, int, float, float]

_DROPS = 10
_ITERATIONS = (10, 20, 50, 100, 200, 500, 1000)

# A power limit is a ball, here a sphere with one slack coordinate. At 0 that has no gradient.
_SLACK = 0.01


def peers(bench: Bench) -> Rows:
    drops = [drop_of(bench.problem, index) for index in range(min(_DROPS, bench.drops))]
    marks = list(_ours(bench, len(drops)))
    with threadpool_limits(1):
        marks += _baseline(drops)
        if is_installed("pymanopt", extra="pymanopt", part="pymanopt"):
            marks += _pymanopt(drops)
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
    runs = [reference.algorithm_2(reference.system_of(drop)) for drop in drops]
    done, spent = -1, 0.0
    for count in _ITERATIONS:
        start = time.perf_counter()
        bounds = [[next(run) for _ in range(done, count)][-1] for run in runs]
        done, spent = count, spent + time.perf_counter() - start
        yield "NumPy baseline", count, spent / len(drops), float(np.mean(bounds))


def _pymanopt(drops: list[Problem]) -> Iterator[Mark]:
    with jax.enable_x64(True):
        drops = [checked_problem(drop) for drop in drops]
        conjugate_gradient(drops[0], 1)  # compilation is not charged to it
        for count in _ITERATIONS:
            start = time.perf_counter()
            bound = np.mean([conjugate_gradient(drop, count) for drop in drops])
            yield "pymanopt", count, (time.perf_counter() - start) / len(drops), float(bound)


def conjugate_gradient(problem: Problem, iterations: int) -> float:
    """The bound that pymanopt reaches on one drop from the paper's start, in double precision."""
    import pymanopt
    from pymanopt.manifolds import ComplexCircle, Product, Sphere

    (network, beams, start), weights = _prepare(problem), weights_of(problem)
    start = [np.asarray(part) for part in start]
    manifold = Product([(ComplexCircle if np.iscomplexobj(x) else Sphere)(len(x)) for x in start])

    def on_manifold(function: Callable[..., Any]) -> Any:
        return pymanopt.function.numpy(manifold)(function)

    def cost(*point: np.ndarray) -> float:
        return float(_cost(point, network, weights, beams))

    def gradient(*point: np.ndarray) -> list[np.ndarray]:
        return [np.conj(part) for part in _gradient(point, network, weights, beams)]

    task = pymanopt.Problem(manifold, on_manifold(cost), euclidean_gradient=on_manifold(gradient))
    optimiser = pymanopt.optimizers.ConjugateGradient(max_iterations=iterations + 1, verbosity=0)
    return -float(optimiser.run(task, initial_point=start).cost)


@jax.jit
def _prepare(problem: Problem) -> tuple[Network, Beams, list[Array]]:
    network, _ = diagonalise(network_of(problem))
    theta = unit_phases(network)
    beams = eigenmodes(network, theta, perturbation=0)
    point = []
    for rows, power in zip(beams, network.power, strict=True):
        for node in by_node(rows, len(power)):
            vector = jnp.append(jnp.stack([node.real, node.imag]), _SLACK * jnp.linalg.norm(node))
            point.append(vector / jnp.linalg.norm(vector))
    return network, beams, point + ([] if theta is None else [irs_rows.to_complex(theta)])


@jax.jit
def _cost(
    point: tuple[Array, ...], network: Network, weights: Array, like: Beams
) -> Float[Array, ""]:
    parts, beams = iter(point), []
    for rows, power in zip(like, network.power, strict=True):
        nodes = [jnp.sqrt(limit) * next(parts)[:-1].reshape(2, -1) for limit in power]
        beams.append(irs_rows.to_complex(jnp.stack(nodes)).reshape(rows.shape))
    theta = irs_rows.from_complex(next(parts)) if network.to_irs else None
    return -jnp.sum(weights * user_bounds(network, tuple(beams), theta))


_gradient = jax.jit(jax.grad(_cost))
