"""From what a user types to a checked `Run`."""

import re
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from irsfd_jax.cli import loading
from irsfd_jax.cli.limits import check_argument
from irsfd_jax.commands.channel_settings import OpenFiles
from irsfd_jax.commands.settings import Run, parse
from irsfd_jax.commands.solver_lookup import default_config

# In a checkout conf/ lies beside the package; a wheel carries it inside.
_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# Unquoted, Hydra refuses accents and brackets in them.
_PATH_KEYS = ("output", "compilation_cache", "channels.path", "channels.mapping")

loading.install()


def run_of(config: DictConfig, files: OpenFiles) -> Run:
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return parse(
        cast(dict[str, Any], OmegaConf.to_container(own, resolve=True, throw_on_missing=True)),
        files,
    )


def compose_run(arguments: list[str]) -> Run:
    """The run that these overrides describe."""
    overrides = prepared_arguments(arguments)
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return run_of(hydra.compose("config", overrides), {})


def prepared_arguments(arguments: list[str]) -> list[str]:
    """What a user typed, as Hydra's grammar needs it."""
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
    return prepared


def _register_users_solvers(arguments: list[str]) -> None:
    """Let `solver=module.function` be a choice of the solver group, with its arguments as keys."""
    for key, _, names in (argument.partition("=") for argument in arguments):
        for name in names.split(",") if key == "solver" else []:
            if re.fullmatch(r"\w+([.:]\w+)+", name):
                ConfigStore.instance().store(name, default_config(name), group="solver")
