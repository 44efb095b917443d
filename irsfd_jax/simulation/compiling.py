"""How a job spends less time compiling. Each choice changes its results by round-off alone.

The choices follow from the whole job, and not from what is left of it, so resuming changes no bit.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import replace

from irsfd_jax.config.schemes import Scheme
from irsfd_jax.engine.effort import (
    ERROR_DRAWS_OF_A_DROP,
    Effort,
    effort_for,
    solvers_effort,
    work_of_a_drop,
)
from irsfd_jax.model.objectives import reads_design
from irsfd_jax.scenario.settings import has_relative_errors
from irsfd_jax.simulation.points import Point, Shortcuts
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.solvers.interface import BuiltIn

# Limits on the dead elements that let an IRS take the programs of a larger one.
_MOST_PADDING_FACTOR, _MOST_PADDING_OF_ALL_DROPS = 5, 200_000


def with_shortcuts(
    points: list[Point], schemes: list[Scheme], drops: list[int], chunk_sizes: list[int]
) -> list[Point]:
    """`drops` and `chunk_sizes` have an entry for each point."""
    planned, sharing = list(points), max(Counter(x.family for x in schemes).values())
    drops = [sharing * each for each in drops]
    with_irs, without = ({x.duplex for x in schemes if x.surface == y} for y in ("IRS", "No-IRS"))
    for group in _sharing_programs(points, drops, chunk_sizes):
        widest = points[group[0]]
        shapes = widest.source.one_drop_shapes(is_estimated=True)
        work = sum(drops[n] for n in group) * work_of_a_drop(shapes)
        is_small = effort_for(work) == Effort.LEAST
        lends = is_small and widest.elements and all(_can_pad(points[n]) for n in group)
        lending = frozenset(with_irs & without if lends else ())
        is_shared = lending or points[group[-1]].elements < widest.elements
        elements = widest.elements if is_shared else None
        draws = max(ERROR_DRAWS_OF_A_DROP, *(points[n].error_draws for n in group))
        others = effort_for(work * draws / ERROR_DRAWS_OF_A_DROP)
        is_exact = not any(points[n].source.has_errors for n in group)
        for n, x in ((n, points[n]) for n in group):
            solving = solvers_effort(x.solver, x.hardware.whole, x.objective.whole, work)
            drops_errors = is_exact and isinstance(x.solver, BuiltIn)
            shortcuts = Shortcuts(elements, solving, others, lending, drops_errors)
            planned[n] = replace(x, shortcuts=shortcuts)
    return planned


def _sharing_programs(
    points: list[Point], drops: list[int], chunk_sizes: list[int]
) -> list[list[int]]:
    """Groups of the points' places in the list, each with its largest IRS first."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for n, point in enumerate(points):
        alike[point.program].append(n)
    groups: list[list[int]] = []
    hosts: dict[Hashable, list[int]] = {}
    for group in sorted(alike.values(), key=lambda group: -points[group[0]].elements):
        first, count = points[group[0]], sum(drops[n] for n in group)
        if all(_can_pad(points[n]) for n in group):
            sizes = first.source.one_drop_shapes().sizes | {"element": 0}
            system = repr((sizes, first.source.access))
            kind = system, chunk_sizes[group[0]], first.precision, first.objective.program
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
    return scenario.irs_count == scenario.bs_count == 1 and not (
        scenario.error_correlation
        or scenario.pilot_frames
        or scenario.subcarriers
        or scenario.listeners
        or scenario.extra_streams
        or has_relative_errors(scenario)
        or point.objective.whole.has_outage
        or point.hardware.whole.given
        or reads_design(point.objective.whole)
    )
