"""From what a user types to a checked `Run`."""

import itertools
import re
from typing import TYPE_CHECKING, Any, cast

import hydra
from hydra.conf import HydraConf
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from irsfd_jax.cli import config_checks, loading
from irsfd_jax.cli.settings_file import with_files_written_out
from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_POINTS, MOST_YAML_LEVELS, check_point_count
from irsfd_jax.paths import CONF

if TYPE_CHECKING:  # these import JAX, which --help and a misspelt key do not need
    from irsfd_jax.simulation.runs import Run
    from irsfd_jax.simulation.sources import OpenFiles

# Unquoted, Hydra refuses accents and brackets in them.
_PATH_KEYS = ("output", "compilation_cache", "channels.path", "channels.mapping")
_PLUG_INS = {"joblib", "submitit_local", "submitit_slurm"}


loading.install()


def run_of(config: DictConfig, hydra_settings: HydraConf, files: "OpenFiles") -> "Run":
    from irsfd_jax.config.sweeps import points_of_command
    from irsfd_jax.simulation.runs import points_of, run_of_points

    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    values = cast(dict[str, Any], OmegaConf.to_container(own, resolve=True, throw_on_missing=True))
    points = points_of_command(values, hydra_settings.runtime.choices.get("scenario"))
    return run_of_points(points_of(points, files), values)


def compose_run(arguments: list[str], default_experiment: str | None = None) -> "Run":
    """The run that these overrides describe."""
    overrides = prepared_arguments(arguments)
    if default_experiment and not any(x.startswith("experiment=") for x in overrides):
        overrides.insert(0, f"experiment={default_experiment}")
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = hydra.compose("config", overrides, return_hydra_config=True)
        return run_of(config, config.hydra, {})


def check_argument(argument: str) -> None:
    key, _, value = argument.partition("=")
    if key.count(".") + _bracket_depth(value) > MOST_YAML_LEVELS:
        raise InputError(
            f"{key[:40]} is nested past the limit of {MOST_YAML_LEVELS} levels. Flatten it."
        )
    if value.count(",") >= MOST_POINTS:
        raise InputError(f"{key[:40]} is past the limit of {MOST_POINTS:,} values. Give fewer.")


def _bracket_depth(text: str) -> int:
    steps = (1 if x in "([{" else -1 for x in re.findall(r"[][(){}]", text))
    return max(itertools.accumulate(steps), default=0)


def prepared_arguments(arguments: list[str]) -> list[str]:
    """What a user typed, as Hydra's grammar needs it."""
    arguments = with_files_written_out(arguments)
    if not re.search(r"--config-(dir|path)|-c[dp]\b|searchpath", " ".join(arguments)):
        arguments = [_in_our_case(x) for x in arguments]  # a user's own choices keep theirs
    _register_users_solvers(arguments)
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    prepared = []
    for argument in arguments:
        check_argument(argument)
        key, _, value = argument.partition("=")
        bare = value != "null" and not value.startswith(("'", '"', "[", "{"))
        if key.lstrip("+") in _PATH_KEYS and bare:
            paths = value.split(",") if sweeping else [value]
            argument = (
                f"{key}={','.join(QuotedString(x, Quote.single).with_quotes() for x in paths)}"
            )
        prepared.append(argument)
    if "channels=file" in arguments and not any(x.startswith("experiment=") for x in arguments):
        # The file's own noise and errors hold until an experiment sweeps them.
        prepared.insert(prepared.index("channels=file"), "experiment=one_point")
    return prepared if sweeping else with_ranges_listed(prepared)


def _in_our_case(argument: str) -> str:
    """Hydra finds a group's choice by the name of its file."""
    key, equals, value = argument.partition("=")
    if not re.fullmatch(config_checks.GROUP, key):
        return argument
    names = {path.stem for path in (CONF / key).glob("*.yaml")} | _PLUG_INS
    return (
        key
        + equals
        + re.sub(r"[\w.:]+", lambda x: x[0].lower() if x[0].lower() in names else x[0], value)
    )


def _register_users_solvers(arguments: list[str]) -> None:
    """Let `solver=module.function` be a choice of the solver group, with its arguments as keys."""
    for key, _, names in (argument.partition("=") for argument in arguments):
        for name in names.split(",") if key == "solver" else []:
            if re.fullmatch(r"\w+([.:]\w+)+", name):
                from irsfd_jax.config.solvers import default_config

                ConfigStore.instance().store(name, default_config(name), group="solver")


def with_scenarios_swept(arguments: list[str]) -> list[str]:
    """`scenario=[a,b]` as the multirun `-m scenario=a,b`."""
    swept = [re.sub(r"^scenario=\[([^][]*,[^][]*)\]$", r"scenario=\1", x) for x in arguments]
    others = {"-m", "--multirun", "-c", "--cfg", "-h", "--help", "-i", "--info"} & set(arguments)
    if swept == arguments or others - {"-m", "--multirun"}:
        return arguments
    return swept if others else ["-m", *swept]


def with_ranges_listed(arguments: list[str]) -> list[str]:
    """Outside a multirun, `range(0,30,10)` is the list of its values."""
    listed = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if value.startswith("range("):
            sweep = OverridesParser.create().parse_override(f"key={value}").sweep_iterator()
            values = list(itertools.islice(sweep, MOST_POINTS + 1))
            check_point_count(len(values))
            argument = f"{key}=[{','.join(map(str, values))}]"
        listed.append(argument)
    return listed
