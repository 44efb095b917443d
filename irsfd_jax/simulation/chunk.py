"""The work on one chunk of drops: draw, design, and judge the design."""

import jax
import numpy as np

from irsfd_jax.api import evaluate_chunk, solve_chunk
from irsfd_jax.batching import padded
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.schemes import Scheme
from irsfd_jax.simulation.series import METRICS, records
from irsfd_jax.simulation.store import Records
from irsfd_jax.solvers.loop import Solution, Status


def simulate_chunk(scheme: Scheme, points: list[Point], drops: range, size: int) -> list[Records]:
    """The values at each of `points`, which share their design settings: one design serves."""
    indices = padded(drops, size)
    results: list[Records] = []
    solutions: list[Solution] = []
    with jax.enable_x64(points[0].precision == "double"):
        for point in points:
            slots = scheme.slots(point.draw(indices))
            solutions = solutions or [solve_chunk(point.solver, scheme.belief(x)) for x in slots]
            results.append(_judge(scheme, point, slots, solutions, indices)[: len(drops)])
    return results


def _judge(
    scheme: Scheme,
    point: Point,
    slots: list[Problem],
    solutions: list[Solution],
    indices: np.ndarray,
) -> Records:
    judged = [
        evaluate_chunk(point.error_draws, point.seed, slot, solution.design, indices)
        for slot, solution in zip(slots, solutions, strict=True)
    ]
    sums, users, powers = zip(*judged, strict=True)
    rates = scheme.time_share * np.sum(sums, axis=0)
    user_rates = scheme.time_share * np.concatenate([np.array(x) for x in users], axis=-1)
    status = np.max([solution.status for solution in solutions], axis=0)
    status = np.where(np.isfinite(rates).all(axis=0), status, Status.FAILED)
    return records(
        dict(zip(METRICS, rates, strict=True))
        | {f"user_{metric}": each for metric, each in zip(METRICS, user_rates, strict=True)}
        | {
            "user_power": np.concatenate(powers, axis=-1),
            "status": status.astype(np.int8),
            "iterations": np.max([solution.iterations for solution in solutions], axis=0),
        }
    )
