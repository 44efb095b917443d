"""The work on one chunk of drops: draw, design, and judge the design."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from irsfd_jax.config.schemes import PERFECT_CSI, Scheme
from irsfd_jax.engine.batching import Indices, padded, padding_after
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.engine.effort import compiling_with, is_light
from irsfd_jax.engine.kernels import excess_chunk
from irsfd_jax.engine.programs import is_debugged
from irsfd_jax.engine.recent import Recent
from irsfd_jax.model.evaluation import TOLERANCE
from irsfd_jax.model.layout import DIRECTION_KEYS
from irsfd_jax.model.objective_settings import LEAST_POWER, SECRECY
from irsfd_jax.model.objectives import without_objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.simulation.judging import judge
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.schemes import blank_design
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.solvers.interface import BuiltIn, Solution, Status, worst_status
from irsfd_jax.store.records import Records
from irsfd_jax.store.series import MORE_POWER_DB, MorePower
from irsfd_jax.units import POWER_DBM, from_db

Build = Callable[[], object]

_KEPT_ON_A_CPU = 16
_KEPT_ON_A_GPU = 2
_KEPT_BYTES = 2**28


class RecentDraws:
    """The chunks that were drawn last: a point's schemes follow one another, and share them."""

    def __init__(self) -> None:
        self._chunks = Recent(_KEPT_ON_A_CPU if on_cpu() else _KEPT_ON_A_GPU, _KEPT_BYTES)

    def of(self, point: Point, drops: range, size: int) -> Problem:
        room, effort = point.shortcuts.elements, point.shortcuts.other_effort
        key = repr(point.source.identity), point.seed, point.precision, room, effort, drops, size
        with point.in_its_precision(), compiling_with(effort):
            return self._chunks.of(key, lambda: point.draw(padded(drops, size)))


def simulate_chunk(
    scheme: Scheme, points: list[Point], drops: range, size: int, draws: RecentDraws
) -> list[Records]:
    """The values at each of `points`, which share their design settings: one design serves."""
    indices = padded(drops, size)
    results: list[Records] = []
    solutions: list[Solution] = []
    slots: list[Problem] = []
    effort = points[0].shortcuts.other_effort
    with points[0].in_its_precision(), compiling_with(effort), padding_after(len(drops)):
        for point in points:
            problem = draws.of(point, drops, size)
            slots = point.slots(scheme, problem, indices, alike=slots)
            solutions = solutions or point.solve(scheme, slots, indices)
            results.append(judge(scheme, point, problem, slots, solutions, indices)[: len(drops)])
    return results


def builds_of(scheme: Scheme, point: Point, size: int) -> tuple[list[Build], list[Build]]:
    """What compiles each slot's solver, and its metrics. They run on zeros, and wait for no draw.

    There are none where a slot takes more than a draw, or a CPU would step on those zeros.
    """
    is_plain = isinstance(point.source, RandomDrops) and not point.source.training
    is_plain &= not is_debugged()  # zeros give NaN
    if not is_plain or scheme.surface not in ("IRS", "No-IRS") or scheme.knowledge == PERFECT_CSI:
        return [], []
    indices = np.arange(size)

    def zeros(like: Any) -> np.ndarray:
        return np.zeros((size, *like.shape), like.dtype)

    def solve(slot: Problem) -> None:
        with point.in_its_precision(), padding_after(0):
            point.solve(scheme, [slot], indices)

    def judge_zeros(slot: Problem) -> None:
        with point.in_its_precision(), compiling_with(point.shortcuts.other_effort):
            replace(point, error_draws=0).evaluate(scheme, slot, blank_design(slot), indices)

    with point.in_its_precision():
        slots = point.slots(scheme, jax.tree.map(zeros, point.source.one_drop_shapes()), indices)
    is_cheap = is_light(point.shortcuts.solvers_effort) or not on_cpu()
    is_cheap &= isinstance(point.solver, BuiltIn) and point.shares_together(scheme) is None
    solving: list[Build] = [partial(solve, x) for x in slots if is_cheap and point.hardware.aware]
    return solving, [partial(judge_zeros, x) for x in slots]


def broken_constraints(scheme: Scheme, point: Point, drops: range, size: int) -> list[str]:
    """The names of those that the designs for these drops break."""
    excesses, _ = _solved_again(scheme, point, padded(drops, size), lambda slot: slot)
    return sorted({name for name, x in excesses if (x > TOLERANCE).any()})


def with_more_power(scheme: Scheme, point: Point, drops: Indices, size: int) -> MorePower:
    """The power that these drops need shows which limits are too low."""

    def raised(slot: Problem) -> Problem:
        if not (slot.objective.has_min_rates or slot.objective.has_constraints):
            return slot
        factor, kind = from_db(MORE_POWER_DB), slot.objective.kind
        limits = {DIRECTION_KEYS[name][0] for name in slot.directions}
        changes: Any = {key: factor * np.asarray(getattr(slot, key)) for key in limits}
        if slot.hardware.is_active:
            more = factor * np.asarray(slot.hardware.power_irs)
            changes["hardware"] = slot.hardware.changed({"power_irs": more})
        if not callable(kind) and kind != SECRECY:  # another kind would then compile
            changes["objective"] = slot.objective.changed({"kind": LEAST_POWER})
        return replace(slot, **changes)

    keys = _keys_of_limits(point)
    if not isinstance(point.solver, BuiltIn):  # a user's may be slow, or know one objective
        return MorePower(0, 0, sorted({*keys.values()}))
    excesses, status = _solved_again(scheme, point, drops[padded(range(len(drops)), size)], raised)
    is_met = (status < Status.FAILED) & (np.arange(size) < len(drops))
    over = [(keys[name], is_met & (x > TOLERANCE)) for name, x in excesses if name in keys]
    causes = {key for key, each in over if each.any()} or {*keys.values()}
    return MorePower(len(drops), int(np.any([x for _, x in over], axis=0).sum()), sorted(causes))


def _keys_of_limits(point: Point) -> dict[str, str]:
    """The setting that raises each."""
    source = point.source
    has_snr = (
        source.snr_db if isinstance(source, FileDrops) else source.scenario.snr_db
    ) is not None
    keys = {
        DIRECTION_KEYS[name][0]: "snr_db" if has_snr else f"scenario.{POWER_DBM[name]}"
        for name in source.directions
    }
    own = "irs_power_share" if point.hardware.power_share else "power_irs"
    return keys | ({"power_irs": f"hardware.{own}"} if point.hardware.whole.is_active else {})


def _solved_again(
    scheme: Scheme, point: Point, indices: Indices, changed: Callable[[Problem], Problem]
) -> tuple[list[tuple[str, np.ndarray]], np.ndarray]:
    """The designs for the `changed` slots: their excesses in the true ones, and their status."""
    excesses, statuses = [], []
    with point.in_its_precision(), compiling_with(point.shortcuts.other_effort):
        slots = point.slots(scheme, point.draw(indices), indices)
        others = list(map(changed, slots))
        for slot, own, solution in zip(
            slots, others, point.solve(scheme, others, indices), strict=True
        ):
            design = point.as_applied(scheme, own, solution.design)
            excess = excess_chunk(point.correlation_in(slot), without_objective(slot), design)
            excesses += [(name, np.array(x)) for name, x in excess.items()]
            statuses.append(solution.status)
    return excesses, worst_status(statuses)
