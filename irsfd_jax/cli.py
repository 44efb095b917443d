"""`irsfd`, the Hydra application. No other module knows Hydra."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from irsfd_jax.errors import InputError, suggest
from irsfd_jax.job import run_job
from irsfd_jax.settings import parse
from irsfd_jax.solver_lookup import default_config

# In a checkout conf/ lies beside the package; a wheel carries it inside.
_PACKAGE = Path(__file__).parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


@contextmanager
def _errors_in_one_line() -> Iterator[None]:
    try:
        yield
    except (InputError, HydraException, OmegaConfBaseException) as error:
        print(f"irsfd: {_explain(error)}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"irsfd: {error}. Free some space, or choose another output.", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("irsfd: interrupted.", file=sys.stderr)
        sys.exit(130)


@_errors_in_one_line()
def task(config: DictConfig) -> None:
    plain = cast(
        dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    )
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        plain["output"] = HydraConfig.get().runtime.output_dir
    run_job(parse(plain), OmegaConf.to_yaml(config, resolve=True))


@_errors_in_one_line()
def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would report its errors itself
    _register_users_solvers(sys.argv[1:])
    hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")(task)()


def _register_users_solvers(arguments: list[str]) -> None:
    """Let `solver=module.function` be a choice of the solver group, with its arguments as keys."""
    for key, _, names in (argument.partition("=") for argument in arguments):
        for name in names.split(",") if key == "solver" else []:
            if re.fullmatch(r"\w+([.:]\w+)+", name):
                ConfigStore.instance().store(name, default_config(name), group="solver")


def _explain(error: Exception) -> str:
    """One line with the cause and the remedy. Hydra's own advice is for programmers."""
    text, cause = str(error), error.__cause__
    if isinstance(error, InputError):
        return text
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"{group}={name} is unknown. {suggest(name, error.options)}"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read {error.override}. Write key=value, key=[a,b] or key=\"'odd text'\"; "
            "see irsfd --help."
        )
    if isinstance(cause, ConfigAttributeError | ConfigKeyError) and cause.full_key:
        return _unknown_key(cause.full_key)
    if text.startswith("Ambiguous value for argument"):
        key, _, values = text.split("'")[1].partition("=")
        return f"{key}={values} has several values. Write '{key}=[{values}]', or add --multirun."
    return " ".join(text.split("\n\n")[0].split())


def _unknown_key(key: str) -> str:
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        known = list(_keys(hydra.compose("config"), ""))
    if elsewhere := [name for name in known if name.endswith(f".{key.rpartition('.')[2]}")]:
        return f"{key} is no setting. Did you mean {' or '.join(elsewhere)}?"
    section = key.rpartition(".")[0]
    siblings = [name for name in known if name.rpartition(".")[0] == section]
    return f"{key} is no setting. {suggest(key, siblings or [x for x in known if '.' not in x])}"


def _keys(config: DictConfig, prefix: str) -> Iterator[str]:
    for key, value in config.items_ex(resolve=False):
        if not str(key).startswith("_"):
            yield f"{prefix}{key!s}"
        if isinstance(value, DictConfig):
            yield from _keys(value, f"{prefix}{key!s}.")
