"""What `simulate` or the command asks for: the points and their schemes, checked as a whole."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from irsfd_jax.config.experiment import Experiment, experiment_of
from irsfd_jax.config.keys import KIND, MODEL, RunOptions
from irsfd_jax.config.schemes import CENTRE, STATISTICAL, Scheme, schemes_of
from irsfd_jax.config.sweeps import Config
from irsfd_jax.declarations import declared
from irsfd_jax.engine.batching import default_chunk_size, spread_evenly
from irsfd_jax.engine.memory import in_gb, most_drops_at_once
from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_DROPS, host_memory
from irsfd_jax.model.hardware import KNOWN_TO_ALL
from irsfd_jax.model.layout import ACCESS, LINEAR, ORTHOGONAL, access_keys
from irsfd_jax.model.objective_settings import LEAST_OUTAGE, Objective
from irsfd_jax.pytree import bytes_of
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.simulation.own_metrics import own_metrics_of
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.schemes import blank_design
from irsfd_jax.simulation.sources import OpenFiles
from irsfd_jax.solvers.interface import BuiltIn
from irsfd_jax.store.plan import Plan
from irsfd_jax.store.records import key_of
from irsfd_jax.store.series import Request

_LINEAR_ACCESS = access_keys(dict.fromkeys(ACCESS, LINEAR))


class Chunks(NamedTuple):
    size: int
    that_fit: int  # in the memory at once, for each thread


@dataclass(frozen=True)
class Sweep:
    points: list[Point]
    schemes_by_solver: dict[str, list[Scheme]]
    drops: int
    half_width: float | None
    chunk_size: int | None

    @property
    def schemes(self) -> list[Scheme]:
        """Those of any solver."""
        return list(dict.fromkeys(x for own in self.schemes_by_solver.values() for x in own))

    def schemes_at(self, point: Point) -> list[Scheme]:
        return self.schemes_by_solver[point.solver_label]

    def request(self, point: Point, scheme: Scheme) -> Request:
        key = key_of(point.identity(scheme))
        return Request(key, scheme.label, point.settings, self.drops_at(point), self.half_width)

    def only_point(self) -> Point:
        if (count := len(self.points)) > 1:
            raise InputError(f"The settings give {count} points. Give one value for each.")
        return self.points[0]

    def drops_at(self, point: Point) -> int:
        return min(self.drops, point.source.available)

    @property
    def requests(self) -> list[Request]:
        return [self.request(x, scheme) for x in self.points for scheme in self.schemes_at(x)]

    def chunks(self) -> list[Chunks]:
        """One for each point. Refuses a sweep that cannot fit in memory."""
        drops, chosen = max(map(self.drops_at, self.points)), self.chunk_size
        chunks, record_bytes = [], 0
        for point in self.points:
            with point.in_its_precision():
                one_drop = point.source.one_drop_shapes(is_estimated=True)
                shared = point.source.irs_correlation
            if point.objective.whole.has_outage:  # any target takes the same memory
                one_drop = replace(one_drop, objective=Objective(max_outage=LEAST_OUTAGE))
            fitting = most_drops_at_once(one_drop, point.hardware.whole, shared, drops, chosen)
            size = min(chosen, drops) if chosen else default_chunk_size(one_drop)
            size = spread_evenly(min(size, fitting))
            chunks.append(Chunks(size, fitting // size))
            users = sum(one_drop.sizes[f"{name}_user"] for name in one_drop.directions)
            numbers = 5 + 5 * users + 2 * len(point.own_metrics)
            if point.keeps_designs:
                slots = max(len(point.time_shares(x)) for x in self.schemes_at(point))
                like = replace(one_drop, hardware=point.hardware.whole, **_LINEAR_ACCESS)
                numbers += slots * bytes_of(blank_design(like)) // 8
            numbers *= len(self.schemes_at(point))
            record_bytes += numbers * (8 if point.precision == "double" else 4)
        if (needed := 2 * record_bytes * drops) > host_memory():
            raise InputError(
                f"drops={drops} gives about {in_gb(needed)} of results, and there are "
                f"{in_gb(host_memory())}. Give drops={drops * host_memory() // needed} or less, "
                "or fewer points or schemes."
            )
        return chunks


@dataclass(frozen=True)
class Run:
    experiment: Experiment
    sweep: Sweep
    output: Path | None
    compilation_cache: str | None
    config: Config  # for the record


def points_of(configs: Iterable[Config], files: OpenFiles) -> list[Point]:
    points, names = [], defaultdict[str, dict[int, str]](dict)
    for point in (Point.of(config, files) for config in configs):
        functions = {KIND: getattr(point.objective.whole.kind, "function", None)}
        for key, own in (functions | {MODEL: point.source.scenario.channel_model}).items():
            if callable(own):  # two functions may have one name
                known = names[name := point.settings[key]]
                known.setdefault(id(own), f"{name} {len(known) + 1}" if known else name)
                point = replace(point, labels=point.labels | {key: known[id(own)]})
        points.append(point)
    return list({repr(point.settings): point for point in points}.values())


def run_of_points(points: list[Point], config: Config) -> Run:
    given = {key: config[key] for key in declared(RunOptions) if key in config}
    given["drops"] = MOST_DROPS if given["drops"] is None else given["drops"]
    options = RunOptions(**given)
    own = own_metrics_of(options.own_metrics)
    points = [replace(x, own_metrics=own, keeps_designs=options.keep_designs) for x in points]
    schemes = _schemes_by_solver(points, options.schemes)
    keys = list(dict.fromkeys(key for point in points for key in point.settings))
    return Run(
        experiment_of(config["experiment"], keys, [x.name for x in own]),
        Sweep(points, schemes, options.drops, options.half_width, options.chunk_size),
        options.output,
        options.compilation_cache,
        json.loads(json.dumps(config, default=str)),
    )


def _schemes_by_solver(points: list[Point], asked: object) -> dict[str, list[Scheme]]:
    """A dict gives each solver its own. One that it leaves out gets the default."""
    labels = list(dict.fromkeys(x.solver_label for x in points))
    if not isinstance(asked, Mapping):
        return dict.fromkeys(labels, _schemes_for(points, asked))
    given = {str(label): own for label, own in asked.items()}
    for label in (x for x in given if x not in labels):
        raise InputError(
            f"schemes names {label}, which is no solver of this run. As the keys of its dict, give "
            f"{' or '.join(labels)}."
        )
    return {
        label: _schemes_for([x for x in points if x.solver_label == label], own)
        for label, own in (dict.fromkeys(labels, RunOptions.schemes) | given).items()
    }


def _schemes_for(points: list[Point], asked: object) -> list[Scheme]:
    is_duplex = any(len(point.source.directions) == 2 for point in points)
    has_errors = is_duplex or any(point.source.has_errors for point in points)
    schemes = schemes_of(asked, is_duplex, has_errors)
    is_chosen = str(asked).lower() != "auto"
    if any(x.objective.whole.functions and not isinstance(x.solver, BuiltIn) for x in points):
        schemes = _without_half_duplex(schemes, is_chosen)
    for point in (x for x in points if ORTHOGONAL in x.source.access.values()):
        schemes = _for_orthogonal_access(point, schemes, is_chosen)
    statistical = [x.label for x in schemes if x.surface == STATISTICAL]
    if statistical and any(isinstance(point.source, FileDrops) for point in points):
        raise InputError(
            f"{statistical[0]} draws new fadings at each drop's places, which your own channels do "
            "not give. Use a scenario, or give your own phases as fixed_theta."
        )
    for point in points:
        _check_solver_can_design(point, {scheme.surface for scheme in schemes})
    return schemes


def _without_half_duplex(schemes: list[Scheme], is_chosen: bool) -> list[Scheme]:
    if is_chosen and (halves := [x.label for x in schemes if x.duplex == "HD"]):
        raise InputError(
            f"In {halves[0]}, your own solver sees one slot at a time, and your own objective "
            "cannot be split between them. Choose FD schemes, or the accelerated solver."
        )
    return [scheme for scheme in schemes if scheme.duplex == "FD"]


def _for_orthogonal_access(point: Point, schemes: list[Scheme], is_chosen: bool) -> list[Scheme]:
    if point.objective.whole.functions and not isinstance(point.solver, BuiltIn):
        raise InputError(
            "With orthogonal access, your own solver sees one user at a time, and your own "
            "objective cannot be split between them. Use the accelerated solver."
        )
    if statistical := [x.label for x in schemes if x.surface == STATISTICAL]:
        raise InputError(f"{statistical[0]} cannot go with orthogonal access. Run them apart.")
    if len(point.source.directions) == 1:
        return schemes
    if is_chosen and (both := [x.label for x in schemes if x.duplex == "FD"]):
        raise InputError(
            f"With orthogonal access a user is alone in its time, and {both[0]} serves both "
            "directions at once. Choose HD schemes."
        )
    return [scheme for scheme in schemes if scheme.duplex == "HD"]


def _check_solver_can_design(point: Point, surfaces: set[str]) -> None:
    if not isinstance(point.solver, BuiltIn):
        return
    point.solver.check_objective(point.objective.whole)
    source = point.source
    decoded = (kind for kind in source.access.values() if kind != ORTHOGONAL)
    point.solver.check_network(source.has_bounded_errors, source.bs_count > 1, decoded)
    shapes = source.one_drop_shapes()
    point.solver.check_sizes(shapes.sizes, shapes.streams_dl)
    if surfaces != {"No-IRS"} and point.elements:
        real = point.hardware.whole
        known = real if point.hardware.aware else real.only(*KNOWN_TO_ALL)
        is_fixed = isinstance(point.source, FileDrops) and point.source.file.problem.fixed_surface
        has_free_phases = CENTRE in surfaces or ("IRS" in surfaces and not is_fixed)
        point.solver.check_hardware(
            known, has_free_phases, source.has_coupling and point.hardware.aware
        )


def plans_of(runs: list[Run]) -> dict[Path | None, Plan]:
    plans: dict[Path | None, Plan] = defaultdict(dict)
    for run in runs:
        plans[run.output].setdefault(run.experiment, []).extend(run.sweep.requests)
    return plans
