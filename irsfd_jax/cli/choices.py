"""Elsewhere a list gives a point for each value. Hydra merges a list of a group's choices."""

import itertools
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

from irsfd_jax.errors import InputError, note
from irsfd_jax.simulation.limits import MOST_POINTS, check_point_count

_GROUP = r"(scenario|experiment|solver|channels|hydra/launcher)"


def with_scenarios_swept(arguments: list[str]) -> list[str]:
    """`scenario=[a,b]` as the multirun `-m scenario=a,b`."""
    swept = [re.sub(r"^scenario=\[([^][]*,[^][]*)\]$", r"scenario=\1", x) for x in arguments]
    others = {"-m", "--multirun", "-c", "--cfg", "-h", "--help", "-i", "--info"} & set(arguments)
    if swept == arguments or others - {"-m", "--multirun"}:
        return arguments
    return swept if others else ["-m", *swept]


def with_ranges_listed(arguments: list[str]) -> list[str]:
    """Outside a multirun, `range(0,30,10)` is the list of its values."""
    if {"-m", "--multirun"} & set(arguments):
        return arguments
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


def refuse_merged_choices(overrides: list[str]) -> None:
    for override in overrides:
        if listed := re.match(rf"\+*{_GROUP}(?:@\w*)?=[^{{[]*\[([^]]*,[^]]*)\]", override):
            raise InputError(_advice(listed[1], re.findall(r"[\w.:/-]+", listed[2])))


def note_merged_choices(config_file: Path) -> None:
    """In a file's `defaults`, merging may be what was meant."""
    for group, choices in _listed_defaults(config_file.read_text(encoding="utf-8-sig")):
        note(f"in {config_file}, {_advice(group, choices)}")


@cache
def _listed_defaults(text: str) -> list[tuple[str, list[str]]]:
    with suppress(yaml.YAMLError, AttributeError, TypeError):  # Hydra reports a malformed file
        return [
            (group[1], [str(x) for x in choices])
            for entry in yaml.safe_load(text).get("defaults", [])
            if isinstance(entry, dict)
            for key, choices in entry.items()
            if isinstance(choices, list) and choices[1:] and (group := re.search(_GROUP, key))
        ]
    return []


def _advice(group: str, choices: list[str]) -> str:
    other = ", or use compare_with" if group == "solver" else ""
    sweep = f"Sweep them with -m {group}={','.join(choices)}{other}"
    return (
        f"{group}=[{','.join(choices)}] merges these into one, in which the last wins. "
        f"{'Choose one' if group.startswith('hydra/') else sweep}."
    )
