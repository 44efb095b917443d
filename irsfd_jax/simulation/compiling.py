"""How a job spends less time compiling. Each choice changes its results by round-off alone.

The choices follow from the whole job, and not from what is left of it, so resuming changes no bit.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

from irsfd_jax.engine.batching import bytes_of
from irsfd_jax.engine.programs import Effort
from irsfd_jax.model.hardware import WIRING_KEYS
from irsfd_jax.simulation.points import Point, Shortcuts
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.solvers.accelerated.solver import Accelerated
from irsfd_jax.solvers.interface import BuiltIn

# Below this work, more effort takes longer than it saves. 1 is a drop of the paper's size.
_SMALL_WORK, _MEDIUM_WORK = 300, 1500
_REAL_HARDWARE = 5  # times the work of ideal hardware
_CASCADES_DISCOUNT = 8  # a step reads their bytes once, and does little with them
_OTHER_SURFACE = 2.5
_OTHER_OBJECTIVE = 3  # times that of the sum rate
# Limits on the dead elements that let an IRS take the programs of a larger one.
_MOST_PADDING_FACTOR, _MOST_PADDING_OF_ALL_DROPS = 5, 200_000


def with_shortcuts(points: list[Point], drops: list[int], chunk_sizes: list[int]) -> list[Point]:
    """`drops` counts each point's, over the schemes that share a program."""
    planned = list(points)
    for group in _sharing_programs(points, drops, chunk_sizes):
        widest = points[group[0]]
        shared = widest.elements if points[group[-1]].elements < widest.elements else None
        work = sum(drops[n] for n in group) * _work_of_a_drop(widest)
        rest = Effort.SOME if work <= _SMALL_WORK else Effort.FULL
        for n in group:
            shortcuts = Shortcuts(shared, _solvers_effort(points[n], work), rest)
            planned[n] = replace(points[n], shortcuts=shortcuts)
    return planned


def _sharing_programs(
    points: list[Point], drops: list[int], chunk_sizes: list[int]
) -> list[list[int]]:
    """Groups of the points' places in the list, each with its largest IRS first."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for n, point in enumerate(points):
        alike[
            point.source.program, point.hardware.program, point.objective.program, point.precision
        ].append(n)
    groups: list[list[int]] = []
    hosts: dict[Hashable, list[int]] = {}
    for group in sorted(alike.values(), key=lambda group: -points[group[0]].elements):
        first, count = points[group[0]], sum(drops[n] for n in group)
        if all(_can_pad(points[n]) for n in group):
            sizes = first.source.one_drop_shapes().sizes | {"element": 0}
            kind = repr(sizes), chunk_sizes[group[0]], first.precision, first.objective.program
            if kind in hosts and _fits(first.elements, points[hosts[kind][0]].elements, count):
                hosts[kind] += group
                continue
            hosts[kind] = group
        groups.append(group)
    return groups


def _fits(own: int, elements: int, drops: int) -> bool:
    dead = (elements - own) * drops
    return elements <= _MOST_PADDING_FACTOR * own and dead <= _MOST_PADDING_OF_ALL_DROPS


def _can_pad(point: Point) -> bool:
    """One ideal IRS, white errors on all links, and a solver that dead elements do not change."""
    if not isinstance(point.source, RandomDrops) or not isinstance(point.solver, BuiltIn):
        return False
    scenario = point.source.scenario
    return scenario.irs_count == 1 and not (
        scenario.error_correlation
        or scenario.pilot_frames
        or scenario.subcarriers
        or point.hardware.whole.given
    )


def _work_of_a_drop(point: Point) -> float:
    shapes = point.source.one_drop_shapes(is_estimated=True)
    users = sum(shapes.sizes[f"{name}_user"] for name in shapes.directions)
    size = bytes_of(shapes) / (_CASCADES_DISCOUNT if point.source.training else 1)
    return max(1, users / 2) ** 2 * max(
        shapes.subcarriers or 1, point.elements / 100, size / 30_000
    )


def _solvers_effort(point: Point, work: float) -> Effort:
    """Other solvers compile too fast to gain as much as the accelerated one."""
    effects = set(point.hardware.whole.effects)
    work *= _REAL_HARDWARE if effects - set(WIRING_KEYS) else _OTHER_SURFACE if effects else 1
    work *= 1 if point.objective.whole.is_sum_rate else _OTHER_OBJECTIVE
    if work <= _SMALL_WORK:
        return Effort.LEAST if isinstance(point.solver, Accelerated) else Effort.SOME
    is_medium = work <= _MEDIUM_WORK and isinstance(point.solver, Accelerated)
    return Effort.SOME if is_medium else Effort.FULL
