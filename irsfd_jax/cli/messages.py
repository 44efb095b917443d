"""Errors and notes as one line each, with the cause and the remedy."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from yaml import YAMLError

from irsfd_jax.cli.config_checks import nodes_of
from irsfd_jax.errors import InputError, InputWarning, RunFailed, suggest
from irsfd_jax.paths import CONF
from irsfd_jax.text.reading import invalid_yaml

_BAD_INPUT = InputError, HydraException, OmegaConfBaseException, YAMLError, UnicodeDecodeError


def say(text: object) -> None:
    print(f"irsfd: {text}", file=sys.stderr, flush=True)


def say_job_failed(name: object, reason: str, log: Path) -> None:
    say(f"job {name} failed: {reason.rstrip('.')}. Its log is {log}")


@contextmanager
def notes_once_each() -> Iterator[None]:
    said, show_others = set[str](), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **named: Any) -> None:
        if not issubclass(category, InputWarning):
            show_others(message, category, *place, **named)
        elif str(message) not in said:
            said.add(str(message))
            print(f"Note: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = show
        yield


@contextmanager
def errors_in_one_line() -> Iterator[None]:
    def leave(status: int, text: object) -> NoReturn:
        say(text)
        sys.exit(status)

    try:
        yield
    except _BAD_INPUT as error:
        leave(2, _explain(error))
    except RunFailed as error:
        leave(1, error)
    except BrokenPipeError:  # as in `irsfd | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        remedy = "Free some space or choose another output, then run the same command again"
        leave(1, f"cannot write: {error}. {remedy} to resume.")
    except KeyboardInterrupt:
        leave(130, "interrupted. Run the same command again to resume.")


def _explain(error: Exception) -> str:
    """One line with the cause and the remedy. Hydra's own advice is for programmers."""
    text, cause = str(error), error.__cause__
    if isinstance(error, InputError) or isinstance(cause, InputError):
        return text if isinstance(error, InputError) else str(cause)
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
        nodes = nodes_of(OmegaConf.to_container(hydra.compose("config", chosen)))
    # Neither a list's entries nor `_target_` are settings.
    known = [".".join(x) for x, _ in nodes if x and all(part[:1].isalpha() for part in x)]
    if elsewhere := [name for name in known if name.endswith(f".{key.rpartition('.')[2]}")]:
        return f"{key} is no setting. Did you mean {' or '.join(elsewhere)}?"
    section = key.rpartition(".")[0]
    siblings = [name for name in known if name.rpartition(".")[0] == section]
    return f"{key} is no setting. {suggest(key, siblings or [x for x in known if '.' not in x])}"
