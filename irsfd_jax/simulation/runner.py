"""Compute what the store lacks, a chunk of drops at a time, with a progress bar."""

import importlib.util
import operator
import sys
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from irsfd_jax.config.schemes import Scheme
from irsfd_jax.engine.batching import chunks_of, in_threads, size_for
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.engine.effort import compiling_with
from irsfd_jax.simulation.chunk import (
    Build,
    RecentDraws,
    broken_constraints,
    builds_of,
    simulate_chunk,
    with_more_power,
)
from irsfd_jax.simulation.compiling import with_shortcuts
from irsfd_jax.simulation.memory import plan_chunk_sizes
from irsfd_jax.simulation.points import Point
from irsfd_jax.store.records import Store, gaps, key_of, leading
from irsfd_jax.store.series import INCOMPLETE, Request

_COMPILING = "{desc}: compiling, {n} of {total} programs, {elapsed} gone"
_RUNNING = "{desc} {percentage:3.0f}% |{bar}| {elapsed} gone, {remaining} left"

# It bounds the list of tasks, and the count of files between two merges.
_MOST_DROPS_A_ROUND = 2**14
_MOST_FRUITLESS_ROUNDS = 3


class ProgressBar:
    """Shows compilation apart from the drops, so that it does not inflate the time left."""

    def __init__(self, title: str, shown: bool) -> None:
        self._title, self._shown = title, shown
        self._bar: Any = tqdm(disable=True)

    def begin(self, total: int, compiling: bool) -> None:
        self.close()
        self._bar = _bar(
            total=total,
            desc=self._title,
            bar_format=_COMPILING if compiling else _RUNNING,
            leave=not compiling,
            disable=not (total and self._shown),
            delay=1,
            smoothing=0,
        )

    def expect(self, remaining: int) -> None:
        self._bar.total = self._bar.n + remaining

    def advance(self, amount: int) -> None:
        self._bar.update(amount)

    def close(self) -> None:
        self._bar.close()


def _is_in_a_notebook() -> bool:
    """A script may import ipykernel too, so only a kernel that runs counts."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _bar(**options: Any) -> Any:
    if not _is_in_a_notebook():
        return tqdm(mininterval=0.2 if sys.stderr.isatty() else 10, **options)  # few lines in a log
    if importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm as widget

        return widget(**options)
    return tqdm(file=sys.stdout, mininterval=0.5, ncols=80, **options)  # stderr would be red


@dataclass(frozen=True)
class Sweep:
    """Every scheme at every point."""

    points: list[Point]
    schemes: list[Scheme]
    drops: int
    half_width: float | None
    chunk_size: int | None

    def request(self, point: Point, scheme: Scheme) -> Request:
        key = key_of(point.identity(scheme))
        return Request(key, scheme.label, point.settings, self.drops_at(point), self.half_width)

    def drops_at(self, point: Point) -> int:
        return min(self.drops, point.source.available)

    @property
    def requests(self) -> list[Request]:
        return [self.request(point, scheme) for point in self.points for scheme in self.schemes]

    def chunk_sizes(self) -> list[int]:
        """One for each point. Refuses a sweep that cannot fit in memory."""
        drops = max(map(self.drops_at, self.points))
        return plan_chunk_sizes(self.points, len(self.schemes), drops, self.chunk_size)


class _Entry(NamedTuple):
    """A request, with what it takes to meet it."""

    request: Request
    point: Point
    scheme: Scheme
    largest_chunk: int
    chosen_by_user: bool

    def chunk_size(self, drops: int) -> int:
        return self.largest_chunk if self.chosen_by_user else size_for(drops, self.largest_chunk)


class _Task(NamedTuple):
    """One chunk of some entries that share their design."""

    entries: list[_Entry]
    drops: range
    size: int

    @property
    def borrows_programs(self) -> bool:
        point, scheme = self.entries[0].point, self.entries[0].scheme
        if scheme.surface == "No-IRS":
            return scheme.duplex in point.shortcuts.lending
        return point.elements < (point.shortcuts.elements or 0)

    @property
    def amount(self) -> int:
        return len(self.entries) * len(self.drops)


def fill_store(
    sweep: Sweep, store: Store, progress: ProgressBar, meanwhile: Build = lambda: None
) -> None:
    """`meanwhile` starts other work for Python, once the first programs no longer wait for it."""
    sizes, drops = sweep.chunk_sizes(), list(map(sweep.drops_at, sweep.points))
    points = with_shortcuts(sweep.points, sweep.schemes, drops, sizes)
    entries = [
        _Entry(sweep.request(point, scheme), point, scheme, size, bool(sweep.chunk_size))
        for point, size in zip(points, sizes, strict=True)
        for scheme in sweep.schemes
    ]
    for entry in entries:
        about = {"scheme": entry.request.scheme, "settings": entry.request.settings}
        revision = {"revision": entry.point.revision}
        store.write_json(f"series/{entry.request.key}/settings", about | revision)

    draws = RecentDraws()

    def work(task: _Task) -> _Task:
        points = [entry.point for entry in task.entries]
        results = simulate_chunk(task.entries[0].scheme, points, task.drops, task.size, draws)
        for entry, records in zip(task.entries, results, strict=True):
            store.write(entry.request.key, task.drops.start, records)
        return task

    first = _first_of_each_program(_next_round(entries, store)[0])
    each = [builds_of(x.entries[0].scheme, x.entries[0].point, x.size) for x in first]
    builds = [
        x for own, task in zip(each, first, strict=True) for x in own[0] or [partial(work, task)]
    ]
    builds += [partial(_draw, x, draws) for x in first] + [x for own in each for x in own[1]]
    progress.begin(len(builds), compiling=True)
    # Python traces one program at a time. With a spare thread it goes on while others compile.
    for done, _ in enumerate(in_threads(operator.call, builds, spare=1)):
        if not done:
            meanwhile()
        progress.advance(1)

    tasks, remaining = _next_round(entries, store)
    progress.begin(remaining, compiling=False)
    fruitless = 0
    while tasks:
        for task in in_threads(work, tasks):
            progress.advance(task.amount)
        before = remaining
        tasks, remaining = _next_round(entries, store)
        progress.expect(remaining)
        fruitless = fruitless + 1 if remaining >= before else 0
        if fruitless == _MOST_FRUITLESS_ROUNDS:
            raise OSError(f"what is written to {store.folder} cannot be read back")
    for entry in entries:
        _record_causes(entry, store)


def _draw(task: _Task, draws: RecentDraws) -> None:
    point = task.entries[0].point
    with point.in_its_precision(), compiling_with(point.shortcuts.other_effort):
        draws.of(point, task.drops, task.size)


def _record_causes(entry: _Entry, store: Store) -> None:
    """A record says only that a drop failed, or is infeasible. Some are solved again to see why."""
    if not (series := entry.request.read(store)):
        return
    size, folder = entry.chunk_size(len(series.values)), f"series/{entry.request.key}"
    if series.failed.any() and not series.broken_constraints:
        drops = range(int(series.failed.argmax()), len(series.values))[:size]
        if broken := broken_constraints(entry.scheme, entry.point, drops, size):
            store.write_json(f"{folder}/broken", broken)
    if series.infeasible.any() and not series.more_power:
        infeasible = np.flatnonzero(series.infeasible)[:size]
        trial = with_more_power(entry.scheme, entry.point, infeasible, size)
        store.write_json(f"{folder}/more_power", trial._asdict())


def _next_round(entries: list[_Entry], store: Store) -> tuple[list[_Task], int]:
    """The tasks to do next, and the most drops that may remain in all."""
    sharing: dict[tuple[str, range, int], list[_Entry]] = defaultdict(list)
    remaining = 0
    for entry in entries:
        chunks = store.read(entry.request.key)
        values = leading(chunks)
        if values is not None:
            store.merge(entry.request.key, values)
        wanted, state = entry.request.decide(values)
        if state != INCOMPLETE:
            continue
        remaining += sum(map(len, gaps(list(chunks), entry.request.drops)))
        have = 0 if values is None else len(values)
        design = key_of(entry.point.design_identity(entry.scheme))
        count = min(wanted - have, _MOST_DROPS_A_ROUND)
        size = entry.chunk_size(count)
        if not on_cpu():  # later drops cost no more than padding, and save the next rounds
            count = min(count + -count % size, entry.request.drops - have)
        for gap in gaps(list(chunks), have + count):
            for chunk in chunks_of(gap, size):
                sharing[design, chunk, size].append(entry)
    # Mixing the points keeps the estimate of the time left honest.
    tasks = [_Task(group, chunk, size) for (_, chunk, size), group in sharing.items()]
    return sorted(tasks, key=lambda task: task.drops.start), remaining


def _first_of_each_program(tasks: list[_Task]) -> list[_Task]:
    """Run apart, these let each thread compile a different program."""
    first: dict[object, _Task] = {}
    for task in tasks:
        point, scheme = task.entries[0].point, task.entries[0].scheme
        shapes = (
            point.source.program,
            point.hardware.program,
            point.objective.program,
            jax.tree.structure(point.solver_for(scheme)),
        )
        if task.borrows_programs:
            continue
        first.setdefault((scheme.family, shapes, point.precision), task)
    return list(first.values())
