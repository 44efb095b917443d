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
from irsfd_jax.limits import MOST_POINTS, check_point_count
from irsfd_jax.paths import CONF

if TYPE_CHECKING:  # these import JAX, which --help and a misspelt key do not need
    from irsfd_jax.simulation.runs import Run
    from irsfd_jax.simulation.sources import OpenFiles

# Unquoted, Hydra refuses accents and brackets in them.
_PATH_KEYS = ("output", "compilation_cache", "channels.path", "channels.mapping")
_PLUG_INS = {"joblib", "submitit_local", "submitit_slurm"}
_MULTIRUN = {"-m", "--multirun"}
_ONLY_SHOW = {"-c", "--cfg", "-h", "--help", "-i", "--info"}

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


def prepared_arguments(arguments: list[str]) -> list[str]:
    """What a user typed, as Hydra's grammar needs it."""
    arguments = with_files_written_out(arguments)
    if not re.search(r"--config-(dir|path)|-c[dp]\b|searchpath", " ".join(arguments)):
        arguments = [_in_our_case(x) for x in arguments]  # a user's own choices keep theirs
    prepared = [_prepared(x, sweeping=not _MULTIRUN.isdisjoint(arguments)) for x in arguments]
    if "channels=file" in arguments and not any(x.startswith("experiment=") for x in arguments):
        # The file's own noise and errors hold until an experiment sweeps them.
        prepared.insert(prepared.index("channels=file"), "experiment=one_point")
    return prepared


def _prepared(argument: str, sweeping: bool) -> str:
    key, _, value = argument.partition("=")
    config_checks.check_argument(key, value)
    # A user's `solver=module.function` becomes a choice of the group, with its arguments as keys.
    for name in value.split(",") if key == "solver" else []:
        if re.fullmatch(r"\w+([.:]\w+)+", name):
            from irsfd_jax.config.solvers import default_config

            ConfigStore.instance().store(name, default_config(name), group="solver")
    is_bare = value != "null" and not value.startswith(("'", '"', "[", "{"))
    if key.lstrip("+") in _PATH_KEYS and is_bare:
        paths = value.split(",") if sweeping else [value]
        return f"{key}={','.join(QuotedString(x, Quote.single).with_quotes() for x in paths)}"
    if value.startswith("range(") and not sweeping:  # it is then the list of its values
        sweep = OverridesParser.create().parse_override(f"key={value}").sweep_iterator()
        values = list(itertools.islice(sweep, MOST_POINTS + 1))
        check_point_count(len(values))
        return f"{key}=[{','.join(map(str, values))}]"
    return argument


def _in_our_case(argument: str) -> str:
    """Hydra finds a group's choice by the name of its file."""
    key, equals, value = argument.partition("=")
    if not re.fullmatch(config_checks.GROUP, key):
        return argument
    names = {path.stem for path in (CONF / key).glob("*.yaml")} | _PLUG_INS
    value = re.sub(r"[\w.:]+", lambda x: x[0].lower() if x[0].lower() in names else x[0], value)
    return f"{key}{equals}{value}"


def with_scenarios_swept(arguments: list[str]) -> list[str]:
    """`scenario=[a,b]` as the multirun `-m scenario=a,b`."""
    swept = [re.sub(r"^scenario=\[([^][]*,[^][]*)\]$", r"scenario=\1", x) for x in arguments]
    if swept == arguments or not _ONLY_SHOW.isdisjoint(arguments):
        return arguments
    return ["-m", *swept] if _MULTIRUN.isdisjoint(arguments) else swept
