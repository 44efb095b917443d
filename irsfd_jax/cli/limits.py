"""Refuse at once the settings that would take Hydra for ever to read or to expand."""

import itertools
import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override, RangeSweep

from irsfd_jax.errors import InputError
from irsfd_jax.files.text import MOST_ALIASED_VALUES, MOST_YAML_LEVELS, check_yaml_size
from irsfd_jax.simulation.limits import MOST_POINTS

MOST_CONFIG_BYTES = 200_000

Place = tuple[str, ...]

_check_yaml_once = cache(check_yaml_size)  # each job of a multirun reads the same files


def check_argument(argument: str) -> None:
    key, _, value = argument.partition("=")
    if key.count(".") + _bracket_depth(value) > MOST_YAML_LEVELS:
        raise InputError(
            f"{key[:40]} is nested past the limit of {MOST_YAML_LEVELS} levels. Flatten it."
        )
    if value.count(",") >= MOST_POINTS:
        raise InputError(f"{key[:40]} is past the limit of {MOST_POINTS:,} values. Give fewer.")


def _bracket_depth(text: str) -> int:
    steps = (1 if x in "([{" else -1 for x in re.findall(r"[][(){}]", text))
    return max(itertools.accumulate(steps), default=0)


def check_config_file(path: Path) -> None:
    if path.stat().st_size > MOST_CONFIG_BYTES:
        raise InputError(
            f"{path} is past the limit of {MOST_CONFIG_BYTES:,} bytes for a config file. "
            "Give fewer values, and keep arrays in a data file."
        )
    _check_yaml_once(path.read_text(encoding="utf-8-sig"), str(path))


def sweep_length(override: Override) -> float:
    """How many values an override has. A range is not written out."""
    if not override.is_sweep_override():
        return 1
    sweep: Any = override.value()
    if not isinstance(sweep, RangeSweep):
        return sum(1 for _ in override.sweep_string_iterator())
    start, stop, step = (float(x or 0) for x in (sweep.start, sweep.stop, sweep.step))
    length = (stop - start) / step if step else math.nan
    if not length > 0:
        raise InputError(f"{override.input_line} is empty. Give range(start,stop,step).")
    return math.ceil(length) if math.isfinite(length) else length


def check_references(config: dict[Any, Any]) -> None:
    """Like YAML's aliases, `${key}` can multiply a few lines into billions of values."""
    nodes = dict(_nodes((), config))
    sizes: dict[Place, float] = {}

    def size(place: Place) -> float:
        if place not in sizes:
            sizes[place] = math.inf  # what a reference to itself would find
            node = nodes[place]
            parts = [(*place, key) for key, _ in _children(node)]
            if isinstance(node, str):
                parts = [x for x in _referred_to(node, place) if x in nodes]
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


def _referred_to(text: str, place: Place) -> Iterator[Place]:
    for dots, key in re.findall(r"\$\{\s*(?:oc\.select:\s*)?(\.*)([\w.[\]-]+)\s*[,}]", text):
        yield (*(place[: -len(dots)] if dots else ()), *re.findall(r"[\w-]+", key))
