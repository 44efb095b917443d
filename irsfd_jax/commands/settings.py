"""The command line's schema: from plain config values to a checked, typed `Run`."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from irsfd_jax.channels.limits import MOST_DROPS
from irsfd_jax.commands.channel_settings import OpenFiles, source_of
from irsfd_jax.commands.solver_lookup import build_solver, default_config
from irsfd_jax.errors import InputError, as_choice, as_count, as_number, as_path, check_keys
from irsfd_jax.model.randomness import MOST_ERROR_DRAWS
from irsfd_jax.report.panels import RATE_AXIS, REGION_AXIS, Experiment
from irsfd_jax.simulation.limits import check_point_count
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.runner import Sweep
from irsfd_jax.simulation.schemes import PAPER_SCHEMES, SCHEMES, Scheme
from irsfd_jax.simulation.series import METRICS
from irsfd_jax.simulation.sources import TOP_LEVEL

_POINT_KEYS = (*TOP_LEVEL, "scenario", "channels", "solver", "error_draws", "seed", "precision")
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
# One value of these is itself a list, so only a list of lists sweeps them.
_VECTORS = ("weight_ul", "weight_dl", "bs_position", "irs_position", "ul_centre", "dl_centre")


@dataclass(frozen=True)
class Run:
    experiment: Experiment
    sweep: Sweep
    output: Path
    compilation_cache: str | None
    config: dict[str, Any]


def parse(config: Mapping[str, Any], files: OpenFiles) -> Run:
    check_keys("", config, _POINT_KEYS + _RUN_KEYS, required=True)
    experiment = _experiment(config["experiment"])
    swept = {key: config[key] for key in _POINT_KEYS}
    grids = [swept | {"solver": solver} for solver in _solver_configs(config, experiment)]
    check_point_count(sum(_grid_size("", grid) for grid in grids))
    points = {
        repr((point := _point(each, files)).settings): point
        for grid in grids
        for each in _grid("", grid)
    }
    axes = [RATE_AXIS, REGION_AXIS, *next(iter(points.values())).settings]
    experiment = dataclasses.replace(experiment, x=as_choice("experiment.x", experiment.x, axes))
    if config["output"] in (None, "") or isinstance(config["output"], list | dict):
        raise InputError(f"output={config['output']} is not allowed. Name one folder.")
    half_width, chunk_size, cache = (
        config[x] for x in ("half_width", "chunk_size", "compilation_cache")
    )
    all_in_file = config["drops"] is None and config["channels"]
    sweep = Sweep(
        list(points.values()),
        _schemes(config["schemes"]),
        MOST_DROPS if all_in_file else as_count("drops", config["drops"], 1, MOST_DROPS),
        None if half_width is None else as_number("half_width", half_width, 1e-9),
        None if chunk_size is None else as_count("chunk_size", chunk_size),
    )
    output = as_path("output", config["output"])
    return Run(experiment, sweep, output, str(cache) if cache else None, dict(config))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _grid(key: str, value: Any) -> Iterator[Any]:
    """Every combination of the values that the lists in a config give."""
    if isinstance(value, Mapping) and key != "mapping":
        for values in itertools.product(*(_grid(*item) for item in value.items())):
            yield dict(zip(value, values, strict=True))
    elif value == []:
        raise InputError(f"{key}=[] is empty. Give at least one value.")
    elif isinstance(value, list) and (key not in _VECTORS or isinstance(value[0], list)):
        yield from value
    else:
        yield value


def _grid_size(key: str, value: Any) -> int:
    if isinstance(value, Mapping) and key != "mapping":
        return math.prod(_grid_size(*item) for item in value.items())
    return sum(1 for _ in _grid(key, value))


def _solver_configs(config: Mapping[str, Any], experiment: Experiment) -> list[dict[str, Any]]:
    """The solver, and those to compare it with, which keep their own defaults."""
    main = config["solver"]
    if not isinstance(main, Mapping):
        raise InputError(f"solver={main} is not allowed. Choose one solver; see compare_with.")
    solvers = [dict(main), *(default_config(str(x)) for x in _listed(config["compare_with"]))]
    if experiment.x != "solver.max_iterations" or "max_iterations" not in main:
        return solvers
    limits = main["max_iterations"]
    if not isinstance(limits, list):
        limit = as_count("solver.max_iterations", limits, 0)
        rungs = [rung * 10**power for power in range(10) for rung in (1, 2, 5)]
        limits = [*(rung for rung in rungs if rung < limit), limit]
    if not all("max_iterations" in solver for solver in solvers):
        raise InputError("compare_with names a solver with no max_iterations. Add that argument.")
    return [solver | {"max_iterations": limits} for solver in solvers]


def _experiment(config: Any) -> Experiment:
    check_keys(
        "experiment", config, [x.name for x in dataclasses.fields(Experiment)], required=True
    )
    name = str(config["name"])
    if not re.fullmatch(r"\w[\w .+-]{0,99}", name):
        raise InputError(
            f"experiment.name={name} cannot name a file. Use letters, digits, _ and -."
        )
    metrics = [
        as_choice("experiment.metrics", x, METRICS) for x in _grid("metrics", config["metrics"])
    ]
    analytical = [
        as_choice("experiment.analytical", x, SCHEMES) for x in _listed(config["analytical"])
    ]
    outage = [as_number("experiment.outage_rates", x, 0) for x in _listed(config["outage_rates"])]
    return Experiment(
        name, str(config["x"]), tuple(dict.fromkeys(metrics)), tuple(analytical), tuple(outage)
    )


def _schemes(value: Any) -> list[Scheme]:
    labels = [as_choice("schemes", label, ["all", *SCHEMES]) for label in _grid("schemes", value)]
    expanded = (x for label in labels for x in (PAPER_SCHEMES if label == "all" else [label]))
    return [SCHEMES[label] for label in dict.fromkeys(expanded)]


def _point(config: Mapping[str, Any], files: OpenFiles) -> Point:
    return Point(
        source_of(config, files),
        *build_solver(config["solver"]),
        as_count("error_draws", config["error_draws"], 1, MOST_ERROR_DRAWS),
        as_count("seed", config["seed"], 0),
        as_choice("precision", config["precision"], ("single", "double")),
    )
