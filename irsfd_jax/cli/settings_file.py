"""`irsfd mine.yaml`: a plain file of settings, as the arguments that it stands for."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from irsfd_jax.errors import InputError
from irsfd_jax.model.hardware import TABLES
from irsfd_jax.text.reading import MINUS_SIGNS, read_yaml

_SUFFIXES = (".yaml", ".yml")
_FLAGS_WITH_A_FILE = ("--config-name", "-cn")
_GROUPS = ("experiment", "scenario", "channels", "solver")
_REFERENCE = "experiment.reference"
_LABELS = "experiment.labels"
_HEADINGS = (*_GROUPS, "hardware", "objective")  # with nothing under them, they set nothing
_WHOLE = ("channels.mapping", _REFERENCE, "schemes", "own_metrics")  # their dicts are one value
_FILE_KEYS = {"channels.path", "channels.mapping", "channels.truth"}
_FILE_KEYS |= {f"hardware.{key}" for key in TABLES}
_TEXTS = ("output", "experiment.name", "channels.path", "label", "file", _LABELS)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)


def with_files_written_out(arguments: list[str]) -> list[str]:
    """A setting on the command line, or in a later file, replaces that of a file."""
    places = [
        index
        for index, argument in enumerate(arguments)
        if argument.lower().endswith(_SUFFIXES)
        and ("=" not in argument or Path(argument).is_file())
        and (index == 0 or arguments[index - 1] not in _FLAGS_WITH_A_FILE)
    ]
    if not places:
        return arguments
    files = [Path(arguments[index]).expanduser() for index in places]
    settings = {key: value for file in files for key, value in _settings(file).items()}
    others = [x for index, x in enumerate(arguments) if index not in places]
    typed = {x.partition("=")[0].lstrip("+~") for x in others if "=" in x}
    if any(key.startswith("channels.") for key in settings):
        settings.setdefault("channels", "file")
    name = re.sub(r"[^\w .+-]+", "_", files[-1].stem).lstrip(" .+-")[:100] or "custom"
    settings = {"experiment": "one_point", "experiment.name": name} | settings
    own = [f"{key}={_typed(key, value)}" for key, value in settings.items() if key not in typed]
    return [*others[: places[0]], *own, *others[places[0] :]]


def _settings(file: Path) -> dict[str, Any]:
    content = read_yaml(file)
    if not isinstance(content, Mapping):
        raise InputError(f"{file} has no settings. Give a line for each, as key: value.")
    settings: dict[str, Any] = {}
    for key, value in _flat("", _without_defaults(file, dict(content))):
        if key in settings:
            raise InputError(f"{file} gives {key} twice. Keep one.")
        if not re.fullmatch(r"[+~]*[\w./@-]+", key):
            raise InputError(f"{file} has the key {key!r}. Give a setting's name, as in snr_db.")
        settings[key] = _beside(file, value) if key in _FILE_KEYS else value
    if (given := settings.get(_REFERENCE)) is not None:
        settings[_REFERENCE] = [
            {k: _beside(file, x) if k == "file" else x for k, x in each.items()}
            if isinstance(each, Mapping)
            else each
            for each in (given if isinstance(given, list) else [given])
        ]
    return settings


def _without_defaults(file: Path, content: dict[Any, Any]) -> dict[Any, Any]:
    """A file that was written for Hydra chooses its solver or scenario under `defaults`."""
    entries = content.pop("defaults", [])
    choices: dict[str, Any] = {}
    for entry in entries if isinstance(entries, list) else [entries]:
        if isinstance(entry, Mapping):
            choices |= {re.sub(r"^(override )?/?", "", str(k)): v for k, v in entry.items()}
        elif entry != "_self_":
            raise InputError(f"{file} has {entry} under defaults. Write it as experiment: {entry}.")
    return {"": choices, **content}


def _flat(prefix: str, section: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in section.items():
        key = ".".join(filter(None, (prefix, str(name).strip())))
        if isinstance(value, Mapping) and key == _LABELS:
            yield key, [list(pair) for pair in value.items()]
        elif isinstance(value, Mapping) and key not in _WHOLE:
            yield from _flat(key, value)
        elif value is not None or key not in _HEADINGS:
            yield key, value


def _beside(file: Path, value: Any) -> Any:
    """A path starts from the current folder or, if nothing is there, from the file's."""
    if isinstance(value, list):
        return [_beside(file, each) for each in value]
    moved = isinstance(value, str) and not Path(value).exists() and (file.parent / value).exists()
    return str(file.parent / value) if moved else value


def _typed(key: str, value: Any) -> str:
    """The value in the grammar of Hydra's arguments."""
    if isinstance(value, list):
        return f"[{','.join(_typed(key, each) for each in value)}]"
    if isinstance(value, Mapping):
        items = (f"{k}:{_typed(k if k in _TEXTS else key, each)}" for k, each in value.items())
        return "{" + ",".join(items) + "}"
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    text = str(value).strip()
    if key in ("label", _LABELS):  # OmegaConf would read ${...} as a reference
        text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    if key not in _TEXTS:
        if _NUMBER.fullmatch(number := text.translate(MINUS_SIGNS)):  # YAML reads 1e4 as text
            return re.sub(r"^([-+]?)0+(?=\d)", r"\1", number)
        if re.fullmatch(r"range\([-+\d., ]+\)", text):
            return text
        if key in _GROUPS and re.fullmatch(r"[\w.:/-]+", text):
            return text
    return QuotedString(text, Quote.single).with_quotes()
