"""Refuse the configs that Hydra would take for ever to read, or would read otherwise than meant."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from irsfd_jax.errors import InputError, note
from irsfd_jax.limits import MOST_ALIASED_VALUES, MOST_CONFIG_BYTES
from irsfd_jax.text.reading import check_yaml_size

Place = tuple[str, ...]

_check_yaml_once = cache(check_yaml_size)  # each job of a multirun reads the same files
GROUP = r"(scenario|experiment|solver|channels|hydra/launcher)"


def check_config_file(path: Path) -> None:
    if path.stat().st_size > MOST_CONFIG_BYTES:
        raise InputError(
            f"{path} is past the limit of {MOST_CONFIG_BYTES:,} bytes for a config file. "
            "Give fewer values, and keep arrays in a data file."
        )
    _check_yaml_once(path.read_text(encoding="utf-8-sig"), str(path))


def check_interpolations(config: dict[Any, Any]) -> None:
    """Like YAML's aliases, `${key}` can multiply a few lines into billions of values."""
    nodes = dict(_nodes((), config))
    sizes: dict[Place, float] = {}

    def size(place: Place) -> float:
        if place not in sizes:
            sizes[place] = math.inf  # what a reference to itself would find
            node = nodes[place]
            parts = [(*place, key) for key, _ in _children(node)]
            if isinstance(node, str):
                parts = [x for x in _interpolated(node, place) if x in nodes]
            sizes[place] = 1 + sum(map(size, parts))
        return sizes[place]

    repeated = 0.0
    for place in (place for place, node in nodes.items() if isinstance(node, str)):
        if (repeated := repeated + size(place) - 1) > MOST_ALIASED_VALUES:
            raise InputError(
                f"{'.'.join(place)} has references (${{key}}) that lead back to it, or that repeat "
                f"more than the limit of {MOST_ALIASED_VALUES:,} values. Use fewer references."
            )


def _children(node: Any) -> list[tuple[str, Any]]:
    if isinstance(node, list):
        node = dict(enumerate(node))
    return [(str(key), child) for key, child in node.items()] if isinstance(node, dict) else []


def _nodes(place: Place, node: Any) -> Iterator[tuple[Place, Any]]:
    yield place, node
    for key, child in _children(node):
        yield from _nodes((*place, key), child)


def _interpolated(text: str, place: Place) -> Iterator[Place]:
    for dots, key in re.findall(r"\$\{\s*(?:oc\.select:\s*)?(\.*)([\w.[\]-]+)\s*[,}]", text):
        yield (*(place[: -len(dots)] if dots else ()), *re.findall(r"[\w-]+", key))


def refuse_merged_choices(overrides: list[str]) -> None:
    for override in overrides:
        if listed := re.match(rf"\+*{GROUP}(?:@\w*)?=[^{{[]*\[([^]]*,[^]]*)\]", override):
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
            if isinstance(choices, list) and choices[1:] and (group := re.search(GROUP, key))
        ]
    return []


def _advice(group: str, choices: list[str]) -> str:
    other = ", or use compare_with" if group == "solver" else ""
    sweep = f"Sweep them with -m {group}={','.join(choices)}{other}"
    return (
        f"{group}=[{','.join(choices)}] merges these into one, in which the last wins. "
        f"{'Choose one' if group.startswith('hydra/') else sweep}."
    )
