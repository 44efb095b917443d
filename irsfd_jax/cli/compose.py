"""From what a user types to a checked `Run`."""

import re
from typing import TYPE_CHECKING, Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from irsfd_jax.cli import loading
from irsfd_jax.cli.choices import with_ranges_listed
from irsfd_jax.cli.limits import check_argument
from irsfd_jax.cli.settings_file import with_files_written_out
from irsfd_jax.paths import CONF

if TYPE_CHECKING:  # these import JAX, which --help and a misspelt key do not need
    from irsfd_jax.simulation.channel_settings import OpenFiles
    from irsfd_jax.simulation.settings import Run

# Unquoted, Hydra refuses accents and brackets in them.
_PATH_KEYS = ("output", "compilation_cache", "channels.path", "channels.mapping")

loading.install()


def run_of(config: DictConfig, hydra_settings: Any, files: "OpenFiles") -> "Run":
    from irsfd_jax.simulation.settings import parse

    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    values = cast(dict[str, Any], OmegaConf.to_container(own, resolve=True, throw_on_missing=True))
    return parse(values, files, hydra_settings.runtime.choices.get("scenario"))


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
    return with_ranges_listed(prepared)


def _register_users_solvers(arguments: list[str]) -> None:
    """Let `solver=module.function` be a choice of the solver group, with its arguments as keys."""
    for key, _, names in (argument.partition("=") for argument in arguments):
        for name in names.split(",") if key == "solver" else []:
            if re.fullmatch(r"\w+([.:]\w+)+", name):
                from irsfd_jax.simulation.solver_lookup import default_config

                ConfigStore.instance().store(name, default_config(name), group="solver")
