"""The work on one chunk of drops: draw, design, and judge the design."""

import jax
import numpy as np

from irsfd_jax.api import draw_chunk, evaluate_chunk, solve_chunk
from irsfd_jax.batching import padded
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.schemes import Scheme
from irsfd_jax.simulation.series import METRICS, Values
from irsfd_jax.solvers.loop import Solution, Status


def simulate_chunk(scheme: Scheme, points: list[Point], drops: range, size: int) -> list[Values]:
    """The values at each of `points`, which share their design settings: one design serves."""
    indices = padded(drops, size)
    results: list[Values] = []
    solutions: list[Solution] = []
    with jax.enable_x64(points[0].precision == "double"):
        for point in points:
            slots = scheme.slots(draw_chunk(point.scenario, point.seed, indices))
            solutions = solutions or [solve_chunk(point.solver, scheme.belief(x)) for x in slots]
            values = _judge(scheme, point, slots, solutions, indices)
            results.append({name: array[: len(drops)] for name, array in values.items()})
    return results


def _judge(
    scheme: Scheme,
    point: Point,
    slots: list[Problem],
    solutions: list[Solution],
    indices: np.ndarray,
) -> Values:
    sums = [
        evaluate_chunk(point.error_draws, point.seed, slot, solution.design, indices)[0]
        for slot, solution in zip(slots, solutions, strict=True)
    ]
    rates = scheme.time_share * np.sum(sums, axis=0)
    status = np.max([solution.status for solution in solutions], axis=0)
    return dict(zip(METRICS, rates, strict=True)) | {
        "status": np.where(np.isfinite(rates).all(axis=0), status, Status.FAILED).astype(np.int8),
        "iterations": np.max([solution.iterations for solution in solutions], axis=0),
    }
