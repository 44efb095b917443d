"""The kinds of value that a scenario's settings take, each from what a user may type."""

import math
import re
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from irsfd_jax.checks import as_choice, as_count, as_number, listed
from irsfd_jax.declarations import ANY_PART, Kind
from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_ELEMENTS, MOST_USERS
from irsfd_jax.model.layout import NODE_AXIS, SCENARIO_LINKS, ends
from irsfd_jax.units import from_db

Position = tuple[float, ...]

ALL_LINKS = "all"
COORDINATES = ("x", "y", "z")
_PARTS = (*SCENARIO_LINKS, ALL_LINKS)


class Default(float):
    """A starting scenario's Rician factor, spelled "default 0". It gives way to a standard's."""


class PerLink(namedtuple("PerLink", _PARTS, defaults=[None] * len(_PARTS))):  # type: ignore[misc]
    """A value for each link. None leaves it to `all`, or to the scenario's shared setting."""

    asked: dict[str, float] | None = None  # without the defaults, which give way to `all`

    def of(self, link: str, shared: Any = None) -> Any:
        return next((x for k in (link, ALL_LINKS) if (x := getattr(self, k)) is not None), shared)

    def is_given(self, link: str) -> bool:
        """Whether its value is the user's, and no default."""
        asked = {key: x for key, x in links_in(self).items() if x is not None}
        return not isinstance(asked.get(link, asked.get(ALL_LINKS)), Default | None)


def links_in(value: Any) -> dict[str, Any]:
    """What a user gave for a setting of each link, in any form."""
    if isinstance(value, PerLink):
        return value._asdict() if value.asked is None else value.asked
    return dict(value) if isinstance(value, Mapping) else {ALL_LINKS: value}


def _as_grid(name: str, value: Any) -> tuple[int, int]:
    """Rows and columns from "10x10", from a pair, or from a count: its squarest grid."""
    if isinstance(value, str) and (match := re.fullmatch(r"(\d+)\s*[xX×]\s*(\d+)", value.strip())):
        sides = [int(side) for side in match.groups()]
    elif isinstance(value, str):
        sides = []
    elif isinstance(value, Sequence):
        sides = [as_count(name, side, 0) for side in value]
    else:
        count = as_count(name, value, 0, MOST_ELEMENTS)
        rows = max((x for x in range(1, math.isqrt(count) + 1) if count % x == 0), default=0)
        sides = [rows, rows and count // rows]
    if sides != [0, 0] and (len(sides) != 2 or not 1 <= math.prod(sides) <= MOST_ELEMENTS):
        raise InputError(
            f"{name}={value} is not allowed. Give rows x columns, as in 10x10, or a count, "
            f"as in 100, of up to {MOST_ELEMENTS} elements."
        )
    return sides[0], sides[1]


def _as_grids(name: str, value: Any) -> tuple[tuple[int, int], ...]:
    grids = tuple(_as_grid(name, each) for each in listed(value))
    if not grids or (0, 0) in grids:
        raise InputError(f"{name}={value} is not allowed. Give each IRS one element or more.")
    return grids


def _as_vector(
    name: str, value: Any, meaning: str = "[x,y] or [x,y,z] in metres", least: float = -1e6
) -> Position:
    if not isinstance(value, list | tuple) or len(value) not in (2, 3):
        raise InputError(f"{name}={value} is not allowed. Give {meaning}.")
    return tuple(as_number(name, coordinate, least, 1e6) for coordinate in [*value, 0][:3])


def _as_several(
    name: str, value: Any, each: Callable[[str, Any], Position] = _as_vector
) -> tuple[Position, ...]:
    several = isinstance(value, list) and any(isinstance(x, list) for x in value)
    if several and len(value) > MOST_USERS:
        raise InputError(f"{name} has {len(value)} places. Give at most {MOST_USERS}.")
    return tuple(each(name, x) for x in (value if several else [value]))


def _as_direction(name: str, value: Any) -> Position:
    vector = _as_vector(name, value, "a direction [x,y,z], as in [0,1,0]")
    if math.hypot(*vector) < 1e-30:
        raise InputError(f"{name}={value} points nowhere. Give a direction, as in [0,1,0].")
    return vector


def _as_weights(name: str, value: Any) -> tuple[float, ...]:
    return tuple(as_number(name, weight, 0, 1e6) for weight in listed(value))


def number_or(infinity: float, least: float, most: float, unit: str = "") -> Kind:
    def check(name: str, value: Any) -> float:
        is_infinite = str(value).lower() == str(infinity)  # YAML's is text
        return infinity if is_infinite else as_number(name, value, least, most)

    return Kind(check, unit)


def _as_factor(name: str, value: Any) -> float:
    if isinstance(value, Default) or str(value).startswith("default "):
        text = str(value).removeprefix("default ")
        return Default(_as_factor(name, float(text) if re.fullmatch(r"\d+\.?\d*", text) else text))
    if in_db := re.fullmatch(r"([-+]?\d+\.?\d*)\s*db", str(value).lower()):
        return float(from_db(as_number(name, float(in_db[1]), -300, 300)))
    return float(number_or(math.inf, 0, math.inf).check(name, value))


def per_link(each: Kind, with_all: bool = False, **defaults: Any) -> Kind:
    """A dict by link. `with_all` allows one value for all links, in place of the `defaults`."""
    parts = (ALL_LINKS, *SCENARIO_LINKS) if with_all else tuple(SCENARIO_LINKS)

    def check(name: str, value: Any) -> PerLink:
        if not with_all and not isinstance(value, PerLink | Mapping | None):
            raise InputError(f"{name}={value} is not allowed. Name a link: {name}.ul_to_bs=3.")
        given = {k: x for k, x in links_in(value).items() if x is not None or k != ALL_LINKS}
        links = {as_choice(name, link, parts): x for link, x in given.items()}
        keys = {k: f"{name}.{k}".removesuffix(".all") for k in links if links[k] is not None}
        asked = {link: each.check(key, links[link]) for link, key in keys.items()}
        values = {link: float(x) if isinstance(x, Default) else x for link, x in asked.items()}
        result = PerLink(**values if ALL_LINKS in asked else defaults | values)
        result.asked = asked
        return result

    return Kind(check, each.unit, parts=parts, static=each.static)


GRID = Kind(_as_grid, static=True)
GRIDS = Kind(_as_grids, depth=1, static=True)
POSITION = Kind(_as_vector, "m", depth=1, parts=COORDINATES)
POSITIONS = Kind(_as_several, "m", depth=2, parts=COORDINATES)
BOX = Kind(partial(_as_vector, meaning="the side lengths [x,y,z] in metres", least=0), "m", depth=1)
DIRECTION = Kind(_as_direction, depth=1)
DIRECTIONS = Kind(partial(_as_several, each=_as_direction), depth=2)
WEIGHTS = Kind(_as_weights, depth=1)
RICIAN = per_link(
    Kind(_as_factor), True, **{k: float("irs" not in ends(k)) for k in SCENARIO_LINKS}
)


def with_part(name: str, kind: Kind, whole: Any, part: str, value: Any) -> Any:
    """A setting's value, with that of one link or one coordinate replaced."""
    if ANY_PART in kind.parts:
        return dict(whole or {}) | {part: value}
    part = as_choice(name, part, kind.parts)
    if kind.parts != COORDINATES:
        return links_in(whole) | {part: value}
    if whole is None:
        kinds = {"irs_positions": "IRSs", "bs_positions": "stations"}
        kinds |= {"listener_positions": "fixed listeners"}
        what = kinds.get(name, "several areas" if name.endswith("centres") else "fixed users")
        node = name.partition("_")[0]
        other = f"{node}_centre" if node in NODE_AXIS else name[:-1]
        raise InputError(
            f"{name}.{part} moves {what}, but there are none. "
            f"Give scenario.{name}, or move scenario.{other}."
        )
    if not isinstance(whole, list | tuple):
        return whole  # refused where it is checked
    if any(isinstance(each, list | tuple) for each in whole):
        return [with_part(name, kind, each, part, value) for each in whole]
    place = [*whole, 0] if len(whole) == 2 else whole
    return [value if n == COORDINATES.index(part) else old for n, old in enumerate(place)]


def parts_of(kind: Kind, whole: Any) -> dict[str, Any]:
    """By their names. Users' coordinates are lists, unless all users share the value."""
    if kind.parts != COORDINATES:
        return {part: getattr(whole, part) for part in kind.parts}
    places = [(None,) * 3] if whole is None else whole if kind.depth == 2 else [whole]
    each = zip(COORDINATES, zip(*places, strict=True), strict=True)
    return {part: list(x) if len(set(x)) > 1 else x[0] for part, x in each}
