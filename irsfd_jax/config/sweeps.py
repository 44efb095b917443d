"""From a command's config, or the arguments of `simulate`, to the settings of each point.

A point's `Config` is flat, with keys such as `scenario.rician.bs_to_dl`. From Python, it also holds
the objects that those keys change: under `scenario` and `solver`.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from numbers import Number
from typing import Any

from irsfd_jax.checks import as_count, check_keys, check_type, listed, plain
from irsfd_jax.config.keys import (
    KEEP_DESIGNS,
    KIND,
    MODEL,
    MOVES,
    PARAMETERS,
    POINT_SETTINGS,
    SCENARIO,
    THRESHOLD,
    TOP_LEVEL,
    TWINS,
    PointOptions,
    RunOptions,
    key_for_value,
    kind_of,
    section,
    setting_named,
)
from irsfd_jax.config.measures import OWN_METRICS
from irsfd_jax.config.solvers import default_config, solvers_given
from irsfd_jax.declarations import ANY_PART, declared
from irsfd_jax.errors import InputError
from irsfd_jax.files.checks import consistent_problem
from irsfd_jax.files.drops import ChannelFile
from irsfd_jax.limits import MOST_POINTS, check_point_count
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.kinds import ALL_LINKS, POSITION
from irsfd_jax.scenario.model_settings import defaults_of
from irsfd_jax.scenario.settings import Scenario, preset, with_changes

Config = dict[str, Any]
Swept = dict[str, list[Any]]

_SECTIONS = ("scenario", "channels", "hardware", "objective", "solver")
_SWEPT_OVER_RUNS = ("drops", "half_width")


def expanded(grids: list[tuple[Config, Swept]]) -> list[Config]:
    """Each config, with every combination of its swept values."""
    check_point_count(sum(math.prod(map(len, swept.values())) for _, swept in grids))
    return [
        config | dict(zip(swept, values, strict=True))
        for config, swept in grids
        for values in itertools.product(*swept.values())
    ]


def points_of_command(config: Config, scenario: str | None) -> list[Config]:
    """A list gives a point for each value. `scenario` labels the points."""
    # A user's own main config may lack these.
    config = {"hardware": {}, "objective": {}, THRESHOLD: None, **config}
    config = {OWN_METRICS: None, KEEP_DESIGNS: False, **config}
    if isinstance(config["objective"], str | list):
        config["objective"] = {"kind": config["objective"]}
    of_points = (*TOP_LEVEL, *_SECTIONS, *declared(PointOptions))
    check_keys("", config, [*of_points, "experiment", *declared(RunOptions)], required=True)
    if config["output"] is None or (config["drops"] is None and not config["channels"]):
        key = "output" if config["output"] is None else "drops"
        raise InputError(f"{key}=None is not allowed. Give it a value.")
    labels = {"labels": {SCENARIO: scenario} if scenario and not config["channels"] else {}}
    grids = []
    for solver in _solver_configs(config):
        flat = _flat("", {key: solver if key == "solver" else config[key] for key in of_points})
        grids.append((labels, {key: _listed_values(key, x) for key, x in flat}))
    return expanded(grids)


def _flat(name: str, config: Any) -> Iterator[tuple[str, Any]]:
    prefix = f"{name}." if name else ""
    if name in _SECTIONS:
        known = [*section(POINT_SETTINGS, name), *([MOVES] if name == SCENARIO else [])]
        check_keys(name, config, config if name == "solver" else known)
    for key, value in ((f"{prefix}{key}", value) for key, value in config.items()):
        if key == f"{SCENARIO}.{MOVES}":
            yield from _flat(SCENARIO, value)
        elif key in _SECTIONS or (kind_of(key).parts and isinstance(value, Mapping)):
            yield from _flat(key, value)
        else:
            yield key, value


def _listed_values(key: str, value: Any) -> list[Any]:
    """One value of some settings is a list already, so only a deeper one sweeps them."""
    if value == []:
        raise InputError(f"{key}=[] is empty. Give at least one value.")
    if isinstance(value, Mapping) and key.startswith("solver."):
        return expanded([({}, {name: _listed_values(key, x) for name, x in value.items()})])
    if _depth(value) <= kind_of(key).depth:
        return [value]
    if kind_of(key) is POSITION and any(isinstance(each, int | float) for each in value):
        coordinates = {str(n): _listed_values(f"{key}.x", each) for n, each in enumerate(value)}
        return [list(place.values()) for place in expanded([({}, coordinates)])]
    return list(value)


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _solver_configs(config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The solver, and those to compare it with, which keep their own defaults."""
    main = config["solver"]
    if not isinstance(main, Mapping):
        raise InputError(f"solver={main} is not allowed. Choose one solver; see compare_with.")
    solvers = [dict(main), *(default_config(str(x)) for x in listed(config["compare_with"] or []))]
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


def points_of_arguments(
    channels: Any, sweep: Any, solver: Any, config: Config
) -> tuple[list[Config], list[Config]]:
    """The points, and the settings of each run over them. `config` has the other arguments."""
    check_type("sweep", sweep, Mapping, 'Give a dict, as in {"snr_db": [0, 10]}.')
    sweep, config = dict(sweep), config | {"hardware": _hardware(config["hardware"])}
    config["objective"] = _objective(config["objective"])
    sources = _sources(channels, sweep.pop(SCENARIO, None))
    solvers = solvers_given(sweep.pop("solver", solver))
    all_files = all("channels.path" in source for source in sources)
    keys = [key for key in POINT_SETTINGS if all_files or not key.startswith("channels.")]
    keys += [
        f"{key}.{part}"
        for key in keys
        for part in kind_of(key).parts
        if part not in (ALL_LINKS, ANY_PART)
    ]
    keys += (f"{PARAMETERS}.{name}" for name in _parameters(sources, sweep))
    keys += [*_SWEPT_OVER_RUNS, *(f"solver.{k}" for x in solvers.values() for k in x.defaults)]
    swept = {setting_named("sweep", key, keys): each for key, each in sweep.items()}
    if len(swept) < len(sweep):
        raise InputError("The sweep names one setting twice. Keep one of its spellings.")
    swept = {key: _given_values(key, each) for key, each in swept.items()}

    by = listed(config["by"] if config["by"] is not None else [SCENARIO] if sources[1:] else [])
    taken = [setting_named("by", each, [*keys, SCENARIO, "solver", "scheme"]) for each in by]
    taken += [*_SWEPT_OVER_RUNS, "hardware.control_range"]
    axes = [key for key, x in swept.items() if x[1:] and not isinstance(x[0], Mapping)]
    axis = next((key for key in axes if key not in taken), "snr_db")
    check_type("experiment", config["experiment"], Mapping, 'Give a dict, as in {"x": "rho"}.')
    config["experiment"] = {"x": axis, "by": by, **config["experiment"]}
    if config["drops"] is None and not all_files:
        config["drops"] = RunOptions.drops
    runs = expanded([(config, {key: swept.pop(key) for key in _SWEPT_OVER_RUNS if key in swept})])

    common = {key: config[key] for key in declared(PointOptions)}
    for name in ("hardware", "objective"):
        common |= _unless_swept(name, config[name], swept)
    bases = [
        common | source | {"solver": choice, "labels": {"solver": label} | source["labels"]}
        for source in sources
        for label, choice in solvers.items()
    ]
    points = expanded([(base, swept) for base in bases])
    return [_spelled_out(point, swept) for point in points], runs


def _parameters(sources: list[Config], sweep: Config) -> list[str]:
    """Of the users' channel models: those of the scenarios, and any that are swept."""
    each = [x[SCENARIO].channel_model for x in sources if SCENARIO in x]
    each += [
        x for key in sweep if MODEL.endswith(f".{key}") or key == MODEL for x in listed(sweep[key])
    ]
    return [name for x in each if x is not None for name in defaults_of(x)]


def _hardware(given: Hardware | Mapping[str, Any] | None) -> Config:
    remedy = "Give Hardware(phase_bits=2), or a dict."
    check_type("hardware", given, Hardware | Mapping | None, remedy)
    return dict(vars(replace(given)) if isinstance(given, Hardware) else given or {})


def _objective(given: object) -> Config:
    if isinstance(given, Objective):
        return dict(vars(replace(given)))
    if given is None or isinstance(given, Mapping):
        return {"kind" if key == "objective" else key: x for key, x in (given or {}).items()}
    if not isinstance(given, str) and not callable(given):
        raise InputError(
            f"objective={given} is not allowed. Give an Objective, its kind or a dict. "
            'Several go into the sweep, as {"objective": [...]}.'
        )
    return {"kind": given}


def _spelled_out(point: Config, swept: Swept) -> Config:
    """A swept `Objective` replaces a problem's own and what is given, but not what is swept."""
    if isinstance(objective := point.get(KIND), Objective):
        own = _unless_swept("objective", objective.replacing_twins(objective.given), swept)
        defaults: dict[str, Any] = {f"objective.{key}": None for key in declared(Objective)}
        defaults["objective.outage_rate"] = Objective.outage_rate  # None is no word
        point = defaults | point | own | {key: point[key] for key in swept} | {KIND: objective.kind}
    return {key_for_value(key, isinstance(x, Mapping)): x for key, x in point.items()}


def _unless_swept(name: str, settings: Config, swept: Swept) -> Config:
    """A section's settings by their keys. A swept level replaces a given one in either spelling."""
    kept = {key: x for key, x in settings.items() if f"{name}.{TWINS.get(key)}" not in swept}
    return dict(_flat(name, kept))


def _given_values(key: str, given: Any) -> list[Any]:
    """In Python every list is a sweep, but for the hardware's lists of numbers."""
    if isinstance(given, Sized) and getattr(given, "ndim", 1) != 0:
        check_point_count(len(given))
    if isinstance(given := plain(given), str | Mapping) or not isinstance(given, Iterable):
        return [given]
    if not (values := [plain(x) for x in itertools.islice(given, MOST_POINTS + 1)]):
        raise InputError(f"{key}=[] is empty. Give at least one value.")
    takes_a_list = key.startswith("hardware.") and kind_of(key).depth
    return [values] if takes_a_list and isinstance(values[0], Number) else values


def _sources(channels: Any, scenarios: Any) -> list[Config]:
    if isinstance(scenarios, Mapping):
        channels = scenarios
    elif scenarios is not None:
        check_type("channels", channels, Scenario, "To sweep named scenarios, give a Scenario.")
        channels = {name: _named(name, channels) for name in map(str, listed(scenarios))}
    if not isinstance(channels, Mapping) or not channels:
        return [_source("problem", channels) | {"labels": {}}]
    return [_source(str(k), x) | {"labels": {SCENARIO: str(k)}} for k, x in channels.items()]


def _named(name: str, base: Scenario) -> Scenario:
    """`base`, with what the scenario of that name changes in the paper's."""
    named, paper = vars(with_changes(Scenario(), preset(name))), vars(Scenario())
    return replace(base, **{key: x for key, x in named.items() if x != paper[key]})


def _source(name: str, channels: Any) -> Config:
    remedy = "Give a Scenario, a Problem (see load_problem), or a dict that labels several."
    check_type("channels", channels, Scenario | Problem, remedy)
    if isinstance(channels, Scenario):
        return {SCENARIO: channels}
    return {"channels.path": ChannelFile(name, consistent_problem(channels))}
