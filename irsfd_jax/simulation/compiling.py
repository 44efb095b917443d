"""How a job spends less time compiling. Each choice changes its results by round-off alone.

The choices follow from the whole job, and not from what is left of it, so resuming changes no bit.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

from irsfd_jax.engine.batching import bytes_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.points import Point, Shortcuts
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.solvers.interface import BuiltIn

# Below this work, LLVM's optimisation takes longer than it saves. 1 is a drop of the paper's size.
_MOST_HURRIED_WORK = 300
# Limits on the dead elements that let an IRS take the solver's program of a larger one.
_MOST_PADDING_FACTOR, _MOST_PADDING_OF_ALL_DROPS = 5, 200_000


def with_shortcuts(points: list[Point], drops: list[int], chunk_sizes: list[int]) -> list[Point]:
    """`drops` counts each point's, over the schemes that share a program."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for n, point in enumerate(points):
        groups[point.source.program, point.hardware.program, point.precision].append(n)
    widest, solver_work = dict[Hashable, int](), defaultdict[Hashable, float](float)
    plans: dict[int, tuple[Hashable, int, bool]] = {}
    for key, group in sorted(groups.items(), key=lambda item: -points[item[1][0]].elements):
        first, count = points[group[0]], sum(drops[n] for n in group)
        shapes, own = first.source.one_drop_shapes(), first.elements
        if all(_can_pad(points[n]) for n in group):
            key = repr(shapes.sizes | {"element": 0}), chunk_sizes[group[0]], first.precision
        wide = widest.get(key, own)
        fits = (
            wide <= _MOST_PADDING_FACTOR * own
            and (wide - own) * count <= _MOST_PADDING_OF_ALL_DROPS
        )
        widest[key] = wide = wide if fits else own
        work = count * _work_of_a_drop(shapes, wide)
        solver_work[key, wide] += work * (5 if first.hardware.whole.effects else 1)
        plans |= dict.fromkeys(group, (key, wide, work <= _MOST_HURRIED_WORK))
    return [
        replace(
            point, shortcuts=Shortcuts(wide, solver_work[key, wide] <= _MOST_HURRIED_WORK, rest)
        )
        for point, (_, (key, wide, rest)) in zip(points, sorted(plans.items()), strict=True)
    ]


def _work_of_a_drop(shapes: Problem, elements: int) -> float:
    users = sum(shapes.sizes[f"{name}_user"] for name in shapes.directions)
    return max(1, users / 2) ** 2 * max(1, elements / 100, bytes_of(shapes) / 30_000)


def _can_pad(point: Point) -> bool:
    """Ideal hardware, white errors on all links, and a solver that dead elements do not change."""
    is_drawn = isinstance(point.source, RandomDrops) and not point.source.scenario.error_correlation
    return is_drawn and isinstance(point.solver, BuiltIn) and not point.hardware.whole.given
