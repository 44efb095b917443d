"""Refuse the configs that Hydra would take for ever to read, or would read otherwise than meant."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import yaml
from omegaconf import DictConfig, OmegaConf

from irsfd_jax.errors import InputError, note
from irsfd_jax.limits import MOST_ALIASED_VALUES, MOST_CONFIG_BYTES, MOST_POINTS, MOST_YAML_LEVELS
from irsfd_jax.text.reading import check_yaml_size

Place = tuple[str, ...]

GROUP = r"(scenario|experiment|solver|channels|hydra/launcher)"


def check_argument(key: str, value: str) -> None:
    steps = (1 if x in "([{" else -1 for x in re.findall(r"[][(){}]", value))
    if key.count(".") + max(itertools.accumulate(steps), default=0) > MOST_YAML_LEVELS:
        raise InputError(
            f"{key[:40]} is nested past the limit of {MOST_YAML_LEVELS} levels. Flatten it."
        )
    if value.count(",") >= MOST_POINTS:
        raise InputError(f"{key[:40]} is past the limit of {MOST_POINTS:,} values. Give fewer.")


def check_config_file(path: Path) -> None:
    if path.stat().st_size > MOST_CONFIG_BYTES:
        raise InputError(
            f"{path} is past the limit of {MOST_CONFIG_BYTES:,} bytes for a config file. "
            "Give fewer values, and keep arrays in a data file."
        )
    note(*_checked_text(path.read_text(encoding="utf-8-sig"), path))


@cache  # each job of a multirun reads the same files
def _checked_text(text: str, path: Path) -> list[str]:
    """Its notes. In a file's `defaults`, merging choices may be what was meant."""
    check_yaml_size(text, str(path))
    with suppress(yaml.YAMLError, AttributeError, TypeError):  # Hydra reports a malformed file
        return [
            f"in {path}, {_advice(group[1], list(map(str, choices)))}"
            for entry in yaml.safe_load(text).get("defaults", [])
            if isinstance(entry, dict)
            for key, choices in entry.items()
            if isinstance(choices, list) and choices[1:] and (group := re.search(GROUP, key))
        ]
    return []


def check_interpolations(config: DictConfig) -> None:
    """Like YAML's aliases, `${key}` can multiply a few lines into billions of values."""
    nodes = dict(nodes_of(OmegaConf.to_container(config)))
    sizes: dict[Place, float] = {}

    def size(place: Place) -> float:
        if place not in sizes:
            sizes[place] = math.inf  # what a reference to itself would find
            node = nodes[place]
            parts = _interpolated(node, place) if isinstance(node, str) else _children(node, place)
            sizes[place] = 1 + sum(size(part) for part in parts if part in nodes)
        return sizes[place]

    repeated = 0.0
    for place in (place for place, node in nodes.items() if isinstance(node, str)):
        if (repeated := repeated + size(place) - 1) > MOST_ALIASED_VALUES:
            raise InputError(
                f"{'.'.join(place)} has references (${{key}}) that lead back to it, or that repeat "
                f"more than the limit of {MOST_ALIASED_VALUES:,} values. Use fewer references."
            )


def nodes_of(node: object, place: Place = ()) -> Iterator[tuple[Place, object]]:
    """A config's sections, lists and values, each before those within it."""
    yield place, node
    for own, child in _children(node, place).items():
        yield from nodes_of(child, own)


def _children(node: object, place: Place) -> dict[Place, object]:
    node = dict(enumerate(node)) if isinstance(node, list) else node
    return {(*place, str(key)): x for key, x in node.items()} if isinstance(node, dict) else {}


def _interpolated(text: str, place: Place) -> Iterator[Place]:
    for dots, key in re.findall(r"\$\{\s*(?:oc\.select:\s*)?(\.*)([\w.[\]-]+)\s*[,}]", text):
        yield (*(place[: -len(dots)] if dots else ()), *re.findall(r"[\w-]+", key))


def refuse_merged_choices(overrides: list[str]) -> None:
    for override in overrides:
        if listed := re.match(rf"\+*{GROUP}(?:@\w*)?=[^{{[]*\[([^]]*,[^]]*)\]", override):
            raise InputError(_advice(listed[1], re.findall(r"[\w.:/-]+", listed[2])))


def _advice(group: str, choices: list[str]) -> str:
    other = ", or use compare_with" if group == "solver" else ""
    sweep = f"Sweep them with -m {group}={','.join(choices)}{other}"
    return (
        f"{group}=[{','.join(choices)}] merges these into one, in which the last wins. "
        f"{'Choose one' if group.startswith('hydra/') else sweep}."
    )
