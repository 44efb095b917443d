"""From the arguments of `simulate` to the runs that the same settings give on the command line."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sized
from numbers import Number
from typing import Any

from irsfd_jax.channels.presets import preset
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.channels.setting_values import PerLink
from irsfd_jax.engine.inputs import consistent_problem
from irsfd_jax.errors import InputError, check_type, plain
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation import hardware_settings
from irsfd_jax.simulation.channel_file import ChannelFile
from irsfd_jax.simulation.channel_settings import FILE_DEFAULTS, OpenFiles
from irsfd_jax.simulation.experiment import SCENARIO
from irsfd_jax.simulation.limits import MOST_POINTS, check_point_count
from irsfd_jax.simulation.names import listed, setting_named
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.random_drops import TOP_LEVEL, RandomDrops
from irsfd_jax.simulation.settings import Run, point_of, run_of_points
from irsfd_jax.simulation.solver_choices import SolverChoice, solver_choices
from irsfd_jax.simulation.spellings import config_key
from irsfd_jax.units import DEFAULT_SNR_DB, UNITS

Config = dict[str, Any]

_OF_A_POINT = ("error_draws", "seed", "precision")
_OF_A_RUN = ("drops", "half_width")
_PER_LINK = ("scenario.rician", "scenario.gain_db", "scenario.exponent")


def runs_of(channels: Any, sweep: Any, solver: Any, config: Config) -> list[Run]:
    """`config` has the other arguments, under the command line's keys."""
    check_type("sweep", sweep, Mapping, 'Give a dict, as in {"snr_db": [0, 10]}.')
    sweep, config = dict(sweep), config | {"hardware": _hardware(config["hardware"])}
    sources = _sources(channels, sweep.pop(SCENARIO, None))
    solvers = solver_choices(sweep.pop("solver", solver))
    keys = _keys(sources, solvers)
    swept = {setting_named("sweep", key, keys): _values(key, each) for key, each in sweep.items()}
    if len(swept) < len(sweep):
        raise InputError("The sweep names one setting twice. Keep one of its spellings.")
    check_point_count(len(sources) * len(solvers) * math.prod(map(len, swept.values())))

    by = [SCENARIO] * (len(sources) > 1) if config["by"] is None else listed(config["by"])
    taken = [setting_named("by", each, [*keys, SCENARIO, "solver", "scheme"]) for each in by]
    axes = [key for key, values in swept.items() if len(values) > 1 and key not in taken]
    check_type("experiment", config["experiment"], Mapping, 'Give a dict, as in {"x": "rho"}.')
    x = next(
        (
            key
            for key in axes
            if key not in (*_OF_A_RUN, "hardware.control_range")
            and not (key in _PER_LINK and isinstance(swept[key][0], Mapping))
        ),
        "snr_db",
    )
    experiment = {"x": x, "by": by} | dict(config["experiment"])

    of_runs = {key: swept.pop(key) for key in _OF_A_RUN if key in swept}
    points = list(_points(sources, solvers, swept, config))
    all_files = all(source["channels"] for source in sources.values())
    drops = 400 if config["drops"] is None and not all_files else config["drops"]
    common = config | {"experiment": experiment, "drops": drops}
    return [run_of_points(points, common | each) for each in _combinations(of_runs)]


def _hardware(given: Any) -> Config:
    if given is None:
        return {}
    check_type("hardware", given, Hardware | Mapping, "Give Hardware(phase_bits=2), or a dict.")
    return dict(given if isinstance(given, Mapping) else vars(dataclasses.replace(given)))


def _points(
    sources: dict[str | None, Config],
    solvers: list[SolverChoice],
    swept: dict[str, list[Any]],
    config: Config,
) -> Iterator[Point]:
    files: OpenFiles = {}
    for (name, source), solver, values in itertools.product(
        sources.items(), solvers, _combinations(swept)
    ):
        settings: Config = source | {key: config[key] for key in _OF_A_POINT} | {"solver": {}}
        in_units = any(values.get(f"scenario.{key}") is not None for key in UNITS)
        if in_units and settings["snr_db"] == DEFAULT_SNR_DB:
            settings["snr_db"] = None
        settings["hardware"] = {}
        for key, value in values.items():
            settings = _with(settings, config_key(key, isinstance(value, Mapping)), value)
        settings["hardware"] = hardware_settings.section_with(
            config["hardware"], settings["hardware"]
        )
        labels = {"solver": solver.label} | ({} if name is None else {SCENARIO: name})
        yield point_of(settings, solver.built(settings["solver"]), files, labels)


def _combinations(swept: dict[str, list[Any]]) -> list[Config]:
    return [dict(zip(swept, each, strict=True)) for each in itertools.product(*swept.values())]


def _with(config: Config, key: str, value: Any) -> Config:
    section, _, rest = key.partition(".")
    return config | {section: _with(config.get(section) or {}, rest, value) if rest else value}


def _values(key: str, given: Any) -> list[Any]:
    if isinstance(given, Sized) and getattr(given, "ndim", 1) != 0:
        check_point_count(len(given))
    given = plain(given)
    takes_a_list = key.removeprefix("hardware.") in hardware_settings.LISTS
    if takes_a_list and isinstance(given, list) and given and isinstance(given[0], Number):
        return [given]
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return [given]
    if not (values := [plain(x) for x in itertools.islice(given, MOST_POINTS + 1)]):
        raise InputError(f"{key}=[] is empty. Give at least one value.")
    return values


def _keys(sources: dict[str | None, Config], solvers: list[SolverChoice]) -> list[str]:
    keys = [*RandomDrops(Scenario()).settings, *_PER_LINK, *_OF_A_POINT, *_OF_A_RUN]
    keys += [f"hardware.{key}" for key in hardware_settings.KEYS]
    if all(source["channels"] for source in sources.values()):
        keys += [f"channels.{key}" for key in FILE_DEFAULTS]
    return keys + [f"solver.{key}" for solver in solvers for key in solver.arguments]


def _sources(channels: Any, scenarios: Any) -> dict[str | None, Config]:
    """The settings of each source of drops, by its label."""
    if isinstance(scenarios, Mapping):
        channels = scenarios
    elif scenarios is not None:
        check_type("channels", channels, Scenario, "To sweep named scenarios, give a Scenario.")
        channels = {name: _named_scenario(name, channels) for name in map(str, listed(scenarios))}
    if not isinstance(channels, Mapping) or not channels:
        return {None: _source("problem", channels)}
    return {str(label): _source(str(label), each) for label, each in channels.items()}


def _source(name: str, channels: Any) -> Config:
    remedy = "Give a Scenario, a Problem (see load_problem), or a dict that labels several."
    check_type("channels", channels, Scenario | Problem, remedy)
    if isinstance(channels, Problem):
        file = ChannelFile(name, consistent_problem(channels))
        return dict.fromkeys(TOP_LEVEL) | {
            "scenario": {},
            "channels": FILE_DEFAULTS | {"path": file},
        }
    fields = {k: x._asdict() if isinstance(x, PerLink) else x for k, x in vars(channels).items()}
    return {key: fields.pop(key) for key in TOP_LEVEL} | {"scenario": fields, "channels": {}}


def _named_scenario(name: str, base: Scenario) -> Scenario:
    """`base`, with what the scenario of that name changes in the paper's."""
    named, paper = vars(Scenario(**preset(name))), vars(Scenario())
    return dataclasses.replace(base, **{k: v for k, v in named.items() if v != paper[k]})
