"""The work on one chunk of drops: draw, design, and judge the design."""

import threading
from collections.abc import Hashable
from typing import Any

import numpy as np

from irsfd_jax.config.schemes import Scheme
from irsfd_jax.engine.batching import padded
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.engine.kernels import excess_chunk
from irsfd_jax.engine.programs import compiling_with
from irsfd_jax.model.layout import METRICS, design_axes
from irsfd_jax.model.objectives import TOLERANCE
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.schemes import time_shares
from irsfd_jax.solvers.interface import Solution, Status
from irsfd_jax.store.records import Records
from irsfd_jax.store.series import records

_KEPT_ON_A_CPU = 16
_KEPT_ON_A_GPU = 2


class RecentDraws:
    """The chunks that were drawn last: a point's schemes follow one another, and share them."""

    def __init__(self) -> None:
        self._chunks: dict[Hashable, Problem] = {}
        self._lock = threading.Lock()

    def of(self, point: Point, drops: range, size: int) -> Problem:
        how = point.shortcuts.elements, point.shortcuts.other_effort
        key = repr(point.source.identity), point.seed, point.precision, how, drops, size
        with self._lock:
            problem = self._chunks.get(key)
        if problem is None:
            problem = point.draw(padded(drops, size))
            with self._lock:
                self._chunks[key] = problem
                while len(self._chunks) > (_KEPT_ON_A_CPU if on_cpu() else _KEPT_ON_A_GPU):
                    del self._chunks[next(iter(self._chunks))]
        return problem


def simulate_chunk(
    scheme: Scheme, points: list[Point], drops: range, size: int, draws: RecentDraws
) -> list[Records]:
    """The values at each of `points`, which share their design settings: one design serves."""
    indices = padded(drops, size)
    results: list[Records] = []
    solutions: list[Solution] = []
    with points[0].in_its_precision(), compiling_with(points[0].shortcuts.other_effort):
        for point in points:
            problem = draws.of(point, drops, size)
            slots = point.slots(scheme, problem, indices)
            solutions = solutions or [point.solve(scheme, slot, indices) for slot in slots]
            shares = time_shares(
                scheme, problem.directions, point.settings.get("scenario.ul_share")
            )
            results.append(_judge(scheme, point, slots, shares, solutions, indices)[: len(drops)])
    return results


def compile_judging(
    scheme: Scheme, point: Point, drops: range, size: int, draws: RecentDraws
) -> None:
    """Judge a design of zeros, while another thread compiles the solver."""
    indices = padded(drops, size)
    with point.in_its_precision(), compiling_with(point.shortcuts.other_effort):
        for slot in point.slots(scheme, draws.of(point, drops, size), indices):
            sizes = slot.sizes
            parts: dict[str, tuple[str, ...]] = {"theta": ("element",)}
            for name, streams in zip(slot.directions, slot.streams, strict=True):
                sizes[f"{name}_stream"] = streams
                parts |= design_axes(name)
            zeros: Any = {
                key: np.zeros((size, *(sizes[axis] for axis in axes)), complex)
                for key, axes in parts.items()
            }
            point.evaluate(slot, Design(**zeros), indices)


def broken_constraints(scheme: Scheme, point: Point, drops: range, size: int) -> list[str]:
    """The names of those that the designs for these drops break."""
    broken = set()
    with point.in_its_precision(), compiling_with(point.shortcuts.other_effort):
        indices = padded(drops, size)
        for slot in point.slots(scheme, point.draw(indices), indices):
            design = point.as_applied(scheme, slot, point.solve(scheme, slot, indices).design)
            excess = excess_chunk(point.correlation_in(slot), slot, design)
            broken |= {name for name, x in excess.items() if (np.array(x) > TOLERANCE).any()}
    return sorted(broken)


def _judge(
    scheme: Scheme,
    point: Point,
    slots: list[Problem],
    shares: list[float],
    solutions: list[Solution],
    indices: np.ndarray,
) -> Records:
    judged = [
        point.evaluate(slot, point.as_applied(scheme, slot, solution.design), indices)
        for slot, solution in zip(slots, solutions, strict=True)
    ]
    in_slot_sums, in_slot_users, powers = zip(*judged, strict=True)
    sums, users = (
        [share * np.array(x) for share, x in zip(shares, each, strict=True)]
        for each in (in_slot_sums, in_slot_users)
    )
    rates, user_rates = np.sum(sums, axis=0), np.concatenate(users, axis=-1)
    status = np.max([solution.status for solution in solutions], axis=0)
    status = np.where(np.isfinite(rates).all(axis=0), status, Status.FAILED)
    arrays = dict(zip(METRICS, rates, strict=True))
    arrays |= {f"user_{metric}": each for metric, each in zip(METRICS, user_rates, strict=True)}
    arrays |= {"user_power": np.concatenate(powers, axis=-1), "status": status.astype(np.int8)}
    return records(arrays | {"iterations": np.max([x.iterations for x in solutions], axis=0)})
