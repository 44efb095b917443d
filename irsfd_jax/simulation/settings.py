"""From plain settings, under the command line's keys, to a checked and typed `Run`."""

import itertools
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from irsfd_jax.channels.limits import MOST_DROPS
from irsfd_jax.errors import InputError, as_choice, as_count, as_number, as_path, check_keys
from irsfd_jax.model.randomness import MOST_ERROR_DRAWS
from irsfd_jax.simulation.channel_settings import OpenFiles, source_of
from irsfd_jax.simulation.experiment import SCENARIO, Experiment, experiment_of
from irsfd_jax.simulation.hardware_settings import LISTS, hardware_choice
from irsfd_jax.simulation.limits import MOST_POINTS, check_point_count
from irsfd_jax.simulation.names import listed
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.random_drops import TOP_LEVEL
from irsfd_jax.simulation.runner import Sweep
from irsfd_jax.simulation.schemes import (
    PAPER_SCHEMES,
    SCHEMES,
    Scheme,
    one_direction_schemes,
    scheme_named,
)
from irsfd_jax.simulation.solver_choices import Built
from irsfd_jax.simulation.solver_lookup import build_solver, default_config
from irsfd_jax.simulation.spellings import POSITIONS, USERS_POSITIONS
from irsfd_jax.solvers.ewmmse import EWMMSE, check_steps_exist

_POINT_KEYS = (
    *TOP_LEVEL,
    "scenario",
    "channels",
    "hardware",
    "solver",
    "error_draws",
    "seed",
    "precision",
)
_RUN_KEYS = (
    "experiment",
    "schemes",
    "compare_with",
    "drops",
    "half_width",
    "chunk_size",
    "output",
    "compilation_cache",
)
# One value of these is itself a list, or a list of lists, so only a deeper one sweeps them.
_VECTORS = ("weight_ul", "weight_dl", "ul_box", "dl_box", "bs_axis", "user_axis")
_DEPTHS = dict.fromkeys((*_VECTORS, *POSITIONS, "irs_row_axis", "irs_column_axis"), 1)
_DEPTHS |= dict.fromkeys(USERS_POSITIONS, 2) | dict.fromkeys(LISTS, 1)


@dataclass(frozen=True)
class Run:
    experiment: Experiment
    sweep: Sweep
    output: Path | None
    compilation_cache: str | None
    config: dict[str, Any]


def parse(config: Mapping[str, Any], files: OpenFiles, scenario: str | None = None) -> Run:
    """A whole config, where a list gives a point for each value. `scenario` labels them."""
    config = {"hardware": {}, **config}  # a user's own main config may not have it
    check_keys("", config, _POINT_KEYS + _RUN_KEYS, required=True)
    if config["output"] is None or (config["drops"] is None and not config["channels"]):
        key = "output" if config["output"] is None else "drops"
        raise InputError(f"{key}=None is not allowed. Give it a value.")
    swept = {key: config[key] for key in _POINT_KEYS}
    grids = [swept | {"solver": solver} for solver in _solver_configs(config)]
    check_point_count(sum(_grid_size("", grid) for grid in grids))
    labels = {SCENARIO: scenario} if scenario and not config["channels"] else {}
    each = (settings for grid in grids for settings in _grid("", grid))
    return run_of_points(
        (point_of(x, build_solver(x["solver"]), files, labels) for x in each), config
    )


def point_of(
    config: Mapping[str, Any], solver: Built, files: OpenFiles, labels: dict[str, str]
) -> Point:
    source = source_of(config, files)
    return Point(
        source,
        hardware_choice(config["hardware"], source),
        *solver,
        as_count("error_draws", config["error_draws"], 1, MOST_ERROR_DRAWS),
        as_count("seed", config["seed"], 0),
        as_choice("precision", config["precision"], ("single", "double")),
        labels,
    )


def run_of_points(points: Iterable[Point], config: Mapping[str, Any]) -> Run:
    distinct = list({repr(point.settings): point for point in points}.values())
    keys = dict.fromkeys(key for point in distinct for key in point.settings)
    drops, half_width, chunk_size = (config[x] for x in ("drops", "half_width", "chunk_size"))
    sweep = Sweep(
        distinct,
        _schemes(config["schemes"], distinct),
        MOST_DROPS if drops is None else as_count("drops", drops, 1, MOST_DROPS),
        None if half_width is None else as_number("half_width", half_width, 1e-9),
        None if chunk_size is None else as_count("chunk_size", chunk_size),
    )
    _check_solvers_have_steps(sweep)
    output, cache = config["output"], config["compilation_cache"]
    if output == "" or not isinstance(output, str | os.PathLike | int | float | None):
        raise InputError(f"output={output} is not allowed. Name one folder.")
    folder = None if output is None else as_path("output", output)
    experiment = experiment_of(config["experiment"], keys)
    return Run(experiment, sweep, folder, str(cache) if cache else None, _as_json(config))


def _check_solvers_have_steps(sweep: Sweep) -> None:
    surfaces = {scheme.surface for scheme in sweep.schemes}
    for point in (x for x in sweep.points if isinstance(x.solver, EWMMSE)):
        effects = point.hardware.whole.effects
        effects = [x for x in effects if point.hardware.aware or x == "cancel_si"]
        if effects and surfaces != {"No-IRS"} and math.prod(point.settings["irs_size"]):
            check_steps_exist(effects, has_free_phases="IRS" in surfaces)


def _as_json(config: Mapping[str, Any]) -> dict[str, Any]:
    record: dict[str, Any] = json.loads(json.dumps(config, default=str))
    return record


def _grid(key: str, value: Any) -> Iterator[Any]:
    """Every combination of the values that the lists in a config give."""
    if isinstance(value, Mapping) and key != "mapping":
        for values in itertools.product(*(_grid(*item) for item in value.items())):
            yield dict(zip(value, values, strict=True))
    elif value == []:
        raise InputError(f"{key}=[] is empty. Give at least one value.")
    elif key in POSITIONS and _depth(value) == 2 and any(isinstance(x, int | float) for x in value):
        yield from map(list, itertools.product(*(_grid(f"{key}.x", each) for each in value)))
    elif _depth(value) > _DEPTHS.get(key, 0):
        yield from value
    else:
        yield value


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _grid_size(key: str, value: Any) -> int:
    if isinstance(value, Mapping) and key != "mapping":
        return math.prod(_grid_size(*item) for item in value.items())
    return sum(1 for _ in itertools.islice(_grid(key, value), 100 * MOST_POINTS))


def _solver_configs(config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The solver, and those to compare it with, which keep their own defaults."""
    main = config["solver"]
    if not isinstance(main, Mapping):
        raise InputError(f"solver={main} is not allowed. Choose one solver; see compare_with.")
    solvers = [dict(main), *(default_config(str(x)) for x in listed(config["compare_with"]))]
    x = config["experiment"].get("x") if isinstance(config["experiment"], Mapping) else None
    if x != "solver.max_iterations" or "max_iterations" not in main:
        return solvers
    limits = main["max_iterations"]
    if not isinstance(limits, list):
        limit = as_count("solver.max_iterations", limits, 0)
        rungs = [rung * 10**power for power in range(10) for rung in (1, 2, 5)]
        limits = [*(rung for rung in rungs if rung < limit), limit]
    if not all("max_iterations" in solver for solver in solvers):
        raise InputError("compare_with names a solver with no max_iterations. Add that argument.")
    return [solver | {"max_iterations": limits} for solver in solvers]


def _schemes(value: Any, points: list[Point]) -> list[Scheme]:
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not names:
        raise InputError("schemes=[] is empty. Give at least one value.")
    groups = {"all": PAPER_SCHEMES, "auto": PAPER_SCHEMES}
    if all(len(point.source.directions) == 1 for point in points):
        groups["auto"] = one_direction_schemes(any(point.source.has_errors for point in points))
    labels = [scheme_named("schemes", name, groups) for name in names]
    return [SCHEMES[x] for x in dict.fromkeys(x for y in labels for x in groups.get(y, [y]))]
