"""Compute what the store lacks, a chunk of drops at a time, with a progress bar."""

import importlib.util
import operator
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from irsfd_jax.config.schemes import Scheme
from irsfd_jax.engine.batching import chunks_of, in_threads, size_for
from irsfd_jax.engine.devices import machine, on_cpu, threads_of_a_sweep, versions
from irsfd_jax.engine.programs import compilation_cache
from irsfd_jax.errors import note
from irsfd_jax.simulation.advice import on_few_drops, on_sweeps
from irsfd_jax.simulation.chunk import (
    Build,
    RecentDraws,
    broken_constraints,
    builds_of,
    simulate_chunk,
    with_more_power,
)
from irsfd_jax.simulation.compiling import with_shortcuts
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.runs import Run, Sweep, plans_of
from irsfd_jax.solvers.interface import BuiltIn
from irsfd_jax.store.plan import keep_other_revisions, last_settings, save_plan
from irsfd_jax.store.records import MemoryStore, Store, gaps, key_of, leading
from irsfd_jax.store.series import INCOMPLETE, Request

# Compiling has a bar of its own, so that it does not inflate the time left.
_COMPILING = "{desc}: compiling, {n} of {total} programs, {elapsed} gone"
_RUNNING = "{desc} {percentage:3.0f}% |{bar}| {elapsed} gone, {remaining} left"

# It bounds the list of tasks, and the count of files between two merges.
_MOST_DROPS_A_ROUND = 2**14
_MOST_FRUITLESS_ROUNDS = 3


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


def announce(runs: list[Run], runs_here: bool = True) -> None:
    """Record what is asked for, so that even an unfinished sweep can be read."""
    for run in runs if runs_here else ():
        run.sweep.chunks()  # refuses what cannot fit in memory, before anything is written
    plans = {output: plan for output, plan in plans_of(runs).items() if output}
    earlier = [settings for output in plans for settings in last_settings(output)]
    for output, plan in plans.items():
        keep_other_revisions(output, runs[0].sweep.points[0].revision)
        save_plan(output, plan)
    note(*on_few_drops(runs), *on_sweeps([run.sweep for run in runs], earlier))


def compute(runs: list[Run], progress: bool = True, meanwhile: Build = lambda: None) -> Store:
    """Fill the store of these runs, which have one output."""
    store = MemoryStore() if runs[0].output is None else Store(runs[0].output)
    for run in runs:
        record = {"config": run.config, "versions": versions(), **machine()}
        store.write_json(f"runs/{key_of(record)}", record)
        with compilation_cache(run.compilation_cache):
            fill_store(run.sweep, store, run.experiment.name if progress else None, meanwhile)
    return store


def fill_store(
    sweep: Sweep, store: Store, title: str | None = None, meanwhile: Build = lambda: None
) -> None:
    """With a `title`, it shows its progress.

    `meanwhile` starts other work for Python, once the first programs no longer wait for it.
    """
    chunks, drops = sweep.chunks(), list(map(sweep.drops_at, sweep.points))
    sizes = [x.size for x in chunks]
    compiling, running = threads_of_a_sweep(min(x.that_fit for x in chunks))
    points = with_shortcuts(sweep.points, sweep.schemes, drops, sizes)
    entries = [
        _Entry(sweep.request(point, scheme), point, scheme, size, bool(sweep.chunk_size))
        for point, size in zip(points, sizes, strict=True)
        for scheme in sweep.schemes_at(point)
    ]
    for request, point, *_ in entries:
        about = {"scheme": request.scheme, "settings": request.settings, "revision": point.revision}
        store.write_json(f"series/{request.key}/settings", about)
    draws, progress = RecentDraws(), partial(_bar, desc=title, delay=1, smoothing=0)

    def work(task: _Task) -> int:
        points = [entry.point for entry in task.entries]
        results = simulate_chunk(task.entries[0].scheme, points, task.drops, task.size, draws)
        for entry, records in zip(task.entries, results, strict=True):
            store.write(entry.request.key, task.drops.start, records)
        return len(points) * len(task.drops)

    builds = _builds(_next_round(entries, store)[0], work, draws)
    with progress(total=len(builds), bar_format=_COMPILING, leave=False) as bar:
        for done, _ in enumerate(in_threads(operator.call, builds, compiling)):
            if not done:
                meanwhile()
            bar.update()

    (tasks, remaining), fruitless = _next_round(entries, store), 0
    with progress(total=remaining, bar_format=_RUNNING) as bar:
        while tasks:
            for amount in in_threads(work, tasks, running):
                bar.update(amount)
            before, (tasks, remaining) = remaining, _next_round(entries, store)
            bar.total = bar.n + remaining
            fruitless = fruitless + 1 if remaining >= before else 0
            if fruitless == _MOST_FRUITLESS_ROUNDS:
                raise OSError(f"what is written to {store.folder} cannot be read back")
        for entry in entries:
            _record_causes(entry, store)


def _builds(tasks: list[_Task], work: Callable[[_Task], int], draws: RecentDraws) -> list[Build]:
    """Something that compiles each program, the slowest first. Each thread can take another."""
    first: dict[Hashable, _Task] = {}
    for task in tasks:
        _, point, scheme, *_ = task.entries[0]
        if not point.borrows_programs(scheme):
            is_ours = isinstance(point.solver, BuiltIn)  # whose settings are data
            solver = jax.tree.structure(point.solver) if is_ours else id(point.solver)
            first.setdefault((scheme.family, point.program, solver), task)
    solving: list[Build] = []
    drawing: list[Build] = []
    judging: list[Build] = []
    for task in first.values():
        _, point, scheme, *_ = task.entries[0]
        solvers, metrics = builds_of(scheme, point, task.size)
        solving += solvers or [partial(work, task)]
        drawing.append(partial(draws.of, point, task.drops, task.size))
        judging += metrics
    return solving + drawing + judging


def _next_round(entries: list[_Entry], store: Store) -> tuple[list[_Task], int]:
    """The tasks to do next, and the most drops that may remain in all."""
    sharing: dict[tuple[str, range, int], list[_Entry]] = defaultdict(list)
    remaining = 0
    for entry in entries:
        chunks = store.read(entry.request.key)
        if (values := leading(chunks)) is not None:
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


def _bar(total: int, desc: str | None, **options: Any) -> "tqdm[Any]":
    options |= {"total": total, "desc": desc, "disable": not (total and desc)}
    # A script may import ipykernel too, so only a kernel that runs counts as a notebook.
    if "IPython" not in sys.modules or not hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return tqdm(mininterval=0.2 if sys.stderr.isatty() else 10, **options)  # few lines in a log
    if importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm as widget

        return widget(**options)
    return tqdm(file=sys.stdout, mininterval=0.5, ncols=80, **options)  # stderr would be red
