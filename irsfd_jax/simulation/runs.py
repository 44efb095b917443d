"""The steps from settings to a filled store, which `simulate` and the command share."""

import json
from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from irsfd_jax.config.experiment import Experiment, experiment_of
from irsfd_jax.config.keys import KIND, RunOptions
from irsfd_jax.config.schemes import CENTRE, STATISTICAL, Scheme, schemes_of
from irsfd_jax.config.sweeps import Config
from irsfd_jax.declarations import declared
from irsfd_jax.engine.devices import machine, versions
from irsfd_jax.engine.programs import compilation_cache
from irsfd_jax.errors import InputError, counted, note
from irsfd_jax.limits import MOST_DROPS
from irsfd_jax.model.hardware import KNOWN_TO_ALL
from irsfd_jax.simulation.advice import on_sweeps
from irsfd_jax.simulation.chunk import Build
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.runner import ProgressBar, Sweep, fill_store
from irsfd_jax.simulation.sources import OpenFiles
from irsfd_jax.solvers.interface import BuiltIn
from irsfd_jax.store.plan import Plan, keep_other_revisions, last_settings, save_plan
from irsfd_jax.store.records import MemoryStore, Store, key_of


@dataclass(frozen=True)
class Run:
    experiment: Experiment
    sweep: Sweep
    output: Path | None
    compilation_cache: str | None
    config: Config  # for the record


def points_of(configs: Iterable[Config], files: OpenFiles) -> list[Point]:
    points, names = [], defaultdict[str, dict[Any, str]](dict)
    for point in (Point.of(config, files) for config in configs):
        if callable(own := point.objective.whole.kind):  # two functions may have one name
            known = names[name := point.settings[KIND]]
            label = known.setdefault(
                id(own.function), f"{name} {len(known) + 1}" if known else name
            )
            point = replace(point, labels=point.labels | {KIND: label})
        points.append(point)
    return list({repr(point.settings): point for point in points}.values())


def run_of_points(points: list[Point], config: Config) -> Run:
    given = {key: config[key] for key in declared(RunOptions) if key in config}
    given["drops"] = MOST_DROPS if given["drops"] is None else given["drops"]
    options = RunOptions(**given)
    is_duplex = any(len(point.source.directions) == 2 for point in points)
    has_errors = is_duplex or any(point.source.has_errors for point in points)
    schemes = schemes_of(options.schemes, is_duplex, has_errors)
    if any(callable(point.objective.whole.kind) for point in points):
        schemes = _without_half_duplex(schemes, is_chosen=str(options.schemes).lower() != "auto")
    statistical = [x.label for x in schemes if x.surface == STATISTICAL]
    if statistical and any(isinstance(point.source, FileDrops) for point in points):
        raise InputError(
            f"{statistical[0]} draws new fadings at each drop's places, which your own channels do "
            "not give. Use a scenario, or give your own phases as fixed_theta."
        )
    _check_solvers_can_design(points, {scheme.surface for scheme in schemes})
    keys = list(dict.fromkeys(key for point in points for key in point.settings))
    return Run(
        experiment_of(config["experiment"], keys),
        Sweep(points, schemes, options.drops, options.half_width, options.chunk_size),
        options.output,
        options.compilation_cache,
        json.loads(json.dumps(config, default=str)),
    )


def _without_half_duplex(schemes: list[Scheme], is_chosen: bool) -> list[Scheme]:
    if is_chosen and (halves := [x.label for x in schemes if x.duplex == "HD"]):
        raise InputError(
            f"{halves[0]} designs its two slots apart, and your own objective cannot be split "
            "between them. Choose FD schemes."
        )
    return [scheme for scheme in schemes if scheme.duplex == "FD"]


def _check_solvers_can_design(points: list[Point], surfaces: set[str]) -> None:
    for point in points:
        if isinstance(point.solver, BuiltIn):
            point.solver.check_objective(point.objective.whole)
        has_irs = surfaces != {"No-IRS"} and point.elements
        if has_irs and isinstance(point.solver, BuiltIn):
            real = point.hardware.whole
            known = real if point.hardware.aware else real.only(*KNOWN_TO_ALL)
            is_fixed = (
                isinstance(point.source, FileDrops) and point.source.file.problem.fixed_surface
            )
            point.solver.check_hardware(
                known, has_free_phases=CENTRE in surfaces or ("IRS" in surfaces and not is_fixed)
            )


def plans_of(runs: list[Run]) -> dict[Path | None, Plan]:
    plans: dict[Path | None, Plan] = defaultdict(dict)
    for run in runs:
        plans[run.output].setdefault(run.experiment, []).extend(run.sweep.requests)
    return plans


def announce(runs: list[Run], runs_here: bool = True) -> None:
    """Record what is asked for, so that even an unfinished sweep can be read."""
    for run in runs if runs_here else ():
        run.sweep.chunk_sizes()  # refuses what cannot fit in memory, before anything is written
    plans = {output: plan for output, plan in plans_of(runs).items() if output}
    earlier = [settings for output in plans for settings in last_settings(output)]
    for output, plan in plans.items():
        keep_other_revisions(output, runs[0].sweep.points[0].revision)
        save_plan(output, plan)
    for run in runs:
        fewest = min(map(run.sweep.drops_at, run.sweep.points))
        if run.config["drops"] is not None and fewest < run.sweep.drops:
            note(f"the file holds {counted(fewest, 'drop')}, so no more are used.")
            break
    note(*on_sweeps([run.sweep for run in runs], earlier))


def store_of(run: Run) -> Store:
    return MemoryStore() if run.output is None else Store(run.output)


def compute(run: Run, store: Store, progress: bool = True, meanwhile: Build = lambda: None) -> None:
    record = {"config": run.config, "versions": versions(), **machine()}
    store.write_json(f"runs/{key_of(record)}", record)
    bar = ProgressBar(run.experiment.name, shown=progress)
    with compilation_cache(run.compilation_cache), closing(bar):
        fill_store(run.sweep, store, bar, meanwhile)
