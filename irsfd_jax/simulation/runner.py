"""Run every scheme at every point, a chunk of drops at a time."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import jax
import numpy as np

from irsfd_jax.batching import chunks_of, default_chunk_size, in_threads
from irsfd_jax.channels.synthetic import draw_drop
from irsfd_jax.simulation.chunk import simulate_chunk
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.schemes import Scheme
from irsfd_jax.simulation.series import Series, Values


class Progress(Protocol):
    def begin(self, total: int, compiling: bool) -> None: ...
    def advance(self, amount: int) -> None: ...


class _Task(NamedTuple):
    scheme: Scheme
    points: list[int]
    drops: range
    size: int


def simulate(
    points: list[Point],
    schemes: list[Scheme],
    drops: int,
    chunk_size: int | None,
    progress: Progress,
) -> list[Series]:
    """A series for each point and scheme."""
    # Mixing the points keeps the estimate of the time left honest.
    tasks = sorted(_tasks(points, schemes, drops, chunk_size), key=lambda task: task.drops.start)
    first_of_kind: dict[object, _Task] = {}
    for task in tasks:
        point = points[task.points[0]]
        shapes = jax.tree.structure((point.scenario, point.solver))
        first_of_kind.setdefault((task.scheme.family, shapes, point.precision), task)
    first = list(first_of_kind.values())
    rest = [task for task in tasks if task not in first]

    def work(task: _Task) -> list[Values]:
        return simulate_chunk(task.scheme, [points[i] for i in task.points], task.drops, task.size)

    chunks: dict[tuple[int, Scheme], list[Values]] = defaultdict(list)
    for stage, compiling in ((first, True), (rest, False)):
        amounts = [1 if compiling else len(task.drops) * len(task.points) for task in stage]
        progress.begin(sum(amounts), compiling)
        for task, amount, results in zip(stage, amounts, in_threads(work, stage), strict=True):
            for index, values in zip(task.points, results, strict=True):
                chunks[index, task.scheme].append(values)
            progress.advance(amount)
    return [
        Series(point.settings, scheme.label, _joined(chunks[index, scheme]))
        for index, point in enumerate(points)
        for scheme in schemes
    ]


def _joined(chunks: list[Values]) -> Values:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def _tasks(
    points: list[Point], schemes: list[Scheme], drops: int, chunk_size: int | None
) -> Iterator[_Task]:
    sizes = [
        chunk_size or default_chunk_size(jax.eval_shape(draw_drop, point.scenario, 0, 0), drops)
        for point in points
    ]
    groups: dict[tuple[Scheme, str], list[int]] = defaultdict(list)
    for index, point in enumerate(points):
        for scheme in schemes:
            groups[scheme, json.dumps(point.design_settings(scheme))].append(index)
    for (scheme, _), group in groups.items():
        size = min(sizes[index] for index in group)
        yield from (_Task(scheme, group, chunk, size) for chunk in chunks_of(drops, size))
