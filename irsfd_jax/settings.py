"""The command line's schema: from plain config values to a checked, typed `Run`."""

import dataclasses
import inspect
import itertools
import pkgutil
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from irsfd_jax.api import Solver
from irsfd_jax.channels.limits import MOST_DROPS
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.errors import InputError, as_choice, as_count, suggest
from irsfd_jax.report.panels import Experiment
from irsfd_jax.simulation.points import TOP_LEVEL, Point
from irsfd_jax.simulation.schemes import SCHEMES, Scheme
from irsfd_jax.simulation.series import METRICS

_POINT_KEYS = (*TOP_LEVEL, "scenario", "solver", "error_draws", "seed", "precision")
_RUN_KEYS = ("experiment", "schemes", "drops", "chunk_size", "output", "compilation_cache")
# One value of these is itself a list, so only a list of lists sweeps them.
_VECTORS = ("weight_ul", "weight_dl", "bs_position", "irs_position", "ul_centre", "dl_centre")


@dataclass(frozen=True)
class Run:
    experiment: Experiment
    points: list[Point]
    schemes: list[Scheme]
    drops: int
    chunk_size: int | None
    output: Path
    compilation_cache: str | None


def parse(config: Mapping[str, Any]) -> Run:
    _require_keys("", config, _POINT_KEYS + _RUN_KEYS)
    experiment = _experiment(config["experiment"])
    swept = {key: config[key] for key in _POINT_KEYS}
    if experiment.x == "solver.max_iterations":
        swept["solver"] = _with_iteration_ladder(swept["solver"])
    points = {repr((point := _point(each)).settings): point for each in _grid("", swept)}
    as_choice("experiment.x", experiment.x, next(iter(points.values())).settings)
    chunk_size = config["chunk_size"]
    if config["output"] in (None, "") or isinstance(config["output"], list | dict):
        raise InputError(f"output={config['output']} is not allowed. Name one folder.")
    return Run(
        experiment,
        list(points.values()),
        _schemes(config["schemes"]),
        as_count("drops", config["drops"], 1, MOST_DROPS),
        None if chunk_size is None else as_count("chunk_size", chunk_size),
        Path(str(config["output"])).expanduser(),
        str(config["compilation_cache"]) if config["compilation_cache"] else None,
    )


def unknown_setting(key: str, known: Iterable[str]) -> InputError:
    return InputError(f"{key} is no setting. {suggest(key, known)}")


def _require_keys(section: str, config: Any, known: Iterable[str], all_: bool = True) -> None:
    if not isinstance(config, Mapping):
        raise InputError(
            f"{section}={config} is not allowed. Set its keys, as {section}.key=value."
        )
    prefix, known = f"{section}." if section else "", list(known)
    for key in config:
        if key not in known:
            raise unknown_setting(f"{prefix}{key}", [prefix + name for name in known])
    if all_ and (missing := [key for key in known if key not in config]):
        raise InputError(f"{prefix}{missing[0]} is missing. Give it a value.")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _grid(key: str, value: Any) -> Iterator[Any]:
    """Every combination of the values that the lists in a config give."""
    if isinstance(value, Mapping):
        for values in itertools.product(*(_grid(*item) for item in value.items())):
            yield dict(zip(value, values, strict=True))
    elif value == []:
        raise InputError(f"{key}=[] is empty. Give at least one value.")
    elif isinstance(value, list) and (key not in _VECTORS or isinstance(value[0], list)):
        yield from value
    else:
        yield value


def _with_iteration_ladder(solver: Any) -> Any:
    """Turn one iteration limit into 1, 2, 5, 10, ... up to it."""
    if not isinstance(solver, Mapping) or isinstance(solver.get("max_iterations", []), list):
        return solver
    limit = as_count("solver.max_iterations", solver["max_iterations"], 0)
    rungs = [rung * 10**power for power in range(10) for rung in (1, 2, 5)]
    return {**solver, "max_iterations": [*(rung for rung in rungs if rung < limit), limit]}


def _experiment(config: Any) -> Experiment:
    _require_keys("experiment", config, [field.name for field in dataclasses.fields(Experiment)])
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
    return Experiment(name, str(config["x"]), tuple(dict.fromkeys(metrics)), tuple(analytical))


def _schemes(value: Any) -> list[Scheme]:
    labels = [as_choice("schemes", label, ["all", *SCHEMES]) for label in _grid("schemes", value)]
    return [SCHEMES[label] for label in dict.fromkeys(SCHEMES if "all" in labels else labels)]


def _point(config: Mapping[str, Any]) -> Point:
    own = [field.name for field in dataclasses.fields(Scenario) if field.name not in TOP_LEVEL]
    _require_keys("scenario", config["scenario"], own, all_=False)
    try:
        scenario = Scenario(**config["scenario"], **{key: config[key] for key in TOP_LEVEL})
    except InputError as error:
        raise InputError(
            f"{'' if str(error).startswith(TOP_LEVEL) else 'scenario.'}{error}"
        ) from None
    return Point(
        scenario,
        *_solver(config["solver"]),
        as_count("error_draws", config["error_draws"]),
        as_count("seed", config["seed"], 0),
        as_choice("precision", config["precision"], ("single", "double")),
    )


def _solver(config: Mapping[str, Any]) -> tuple[Solver, dict[str, Any]]:
    arguments = dict(config)
    target = pkgutil.resolve_name(arguments.pop("_target_"))
    _require_keys("solver", arguments, inspect.signature(target).parameters, all_=False)
    try:
        solver = target(**arguments)
    except InputError as error:
        raise InputError(f"solver.{error}") from None
    settings = {f"solver.{key}": value for key, value in vars(solver).items()}
    return solver, {"solver": target.__name__.lower()} | settings
