"""`irsfd`, the Hydra application. No other module knows Hydra."""

import itertools
import os
import pkgutil
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from hydra.plugins.config_source import ConfigSource
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from yaml import YAMLError

from irsfd_jax.commands import job
from irsfd_jax.commands.channel_settings import OpenFiles
from irsfd_jax.commands.settings import Run, parse
from irsfd_jax.commands.solver_lookup import default_config
from irsfd_jax.errors import InputError, suggest
from irsfd_jax.files.text import invalid_yaml

# In a checkout conf/ lies beside the package; a wheel carries it inside.
_PACKAGE = Path(__file__).parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# Unquoted, Hydra refuses accents and brackets in them.
_PATH_KEYS = ("output", "compilation_cache", "channels.path", "channels.mapping")

SUBCOMMANDS = {
    "redraw": "irsfd_jax.commands.redraw:main",
    "inspect": "irsfd_jax.commands.inspect_file:main",
    "export": "irsfd_jax.commands.export:main",
    "score": "irsfd_jax.commands.score:main",
    "benchmark": "irsfd_jax.benchmark.command:main",
}


# Hydra misses the `# @package` line behind the byte-order mark that Windows editors write.
_read_header = ConfigSource._get_header_dict
ConfigSource._get_header_dict = staticmethod(  # type: ignore[method-assign, assignment]
    lambda text: _read_header(text.removeprefix("\ufeff"))
)


@contextmanager
def _errors_in_one_line() -> Iterator[None]:
    try:
        yield
    except (
        InputError,
        HydraException,
        OmegaConfBaseException,
        YAMLError,
        UnicodeDecodeError,
    ) as error:
        print(f"irsfd: {_explain(error)}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(
            f"irsfd: cannot write: {error}. Free some space or choose another output, then run "
            "the same command again to resume.",
            file=sys.stderr,
        )
        sys.exit(1)
    except KeyboardInterrupt:
        print("irsfd: interrupted. Run the same command again to resume.", file=sys.stderr)
        sys.exit(130)


def _run_of(config: DictConfig, files: OpenFiles) -> Run:
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return parse(
        cast(dict[str, Any], OmegaConf.to_container(own, resolve=True, throw_on_missing=True)),
        files,
    )


def compose_run(arguments: list[str]) -> Run:
    """The run that these overrides describe."""
    overrides = _prepared(arguments)
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return _run_of(hydra.compose("config", overrides), {})


def task(config: DictConfig) -> None:
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        job.compute(_run_of(config, {}))  # the launcher brings any error back to `main`
    else:
        with _errors_in_one_line():
            job.run_alone(_run_of(config, {}))


class SweepPlanner(Callback):
    """Checks every job of a multirun before the first is launched."""

    runs: ClassVar[list[Run]] = []

    @_errors_in_one_line()  # Hydra would turn an exception here into a warning
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        loader = GlobalHydra.instance().config_loader()
        arguments = [f"{k}={v}" for k, v in (config.hydra.sweeper.get("params") or {}).items()]
        arguments += cast(list[str], OmegaConf.to_container(config.hydra.overrides.task))
        choices = {}
        for override in OverridesParser.create(loader).parse_overrides(arguments):
            if override.is_sweep_override():
                values = list(override.sweep_string_iterator())
            else:
                values = [override.get_value_element_as_str()]
            key = override.get_key_element()
            choices[key] = [f"{key}={value}" for value in values]
        jobs = itertools.product(*choices.values())
        files: OpenFiles = {}
        self.runs[:] = [
            _run_of(loader.load_sweep_config(config, list(each)), files) for each in jobs
        ]
        job.announce(self.runs)


@_errors_in_one_line()
def main() -> None:
    arguments = sys.argv[1:]
    if arguments and arguments[0] in SUBCOMMANDS:
        pkgutil.resolve_name(SUBCOMMANDS[arguments[0]])(arguments[1:])
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would report its errors itself
    sys.argv[1:] = _prepared(arguments)
    SweepPlanner.runs.clear()
    hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")(task)()
    job.report(SweepPlanner.runs)


def _prepared(arguments: list[str]) -> list[str]:
    """What a user typed, as Hydra's grammar needs it."""
    _register_users_solvers(arguments)
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    prepared = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key in _PATH_KEYS and value != "null" and not value.startswith(("'", '"', "[", "{")):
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


def _explain(error: Exception) -> str:
    """One line with the cause and the remedy. Hydra's own advice is for programmers."""
    text, cause = str(error), error.__cause__
    if isinstance(error, InputError):
        return text
    if isinstance(error, UnicodeDecodeError):
        return "a config file is not UTF-8. Save it as UTF-8, with or without a byte-order mark."
    if isinstance(error, YAMLError):
        mark = getattr(error, "problem_mark", None)
        return str(invalid_yaml(Path(mark.name if mark else "a config file"), error))
    if launcher := re.search(r"hydra/launcher/(submitit|joblib)", text):
        return f"This launcher is not installed. In the checkout: pip install '.[{launcher[1]}]'."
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
    if key.startswith("channels.") and "channels=file" not in sys.argv:
        return f"{key} is a setting of channels=file. Add that."
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        chosen = [x for x in sys.argv if re.fullmatch(r"(solver|channels)=[\w.:]+", x)]
        known = list(_keys(hydra.compose("config", chosen), ""))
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
