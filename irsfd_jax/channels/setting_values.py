"""The kinds of value that a scenario's settings take, each from what a user may type."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from irsfd_jax.channels.limits import MOST_ELEMENTS, MOST_USERS
from irsfd_jax.errors import InputError, as_choice, as_count, as_number
from irsfd_jax.model.problem import LINK_AXES
from irsfd_jax.units import from_db

Position = tuple[float, ...]

ALL_LINKS = "all"


class PerLink(NamedTuple):
    """A value for each link. None leaves it to `all`, or to the scenario's shared setting."""

    ul_to_bs: float | None = None
    bs_to_dl: float | None = None
    bs_to_bs: float | None = None
    ul_to_dl: float | None = None
    bs_to_irs: float | None = None
    irs_to_bs: float | None = None
    irs_to_dl: float | None = None
    ul_to_irs: float | None = None
    all: float | None = None

    def of(self, link: str, shared: Any = None) -> Any:
        return next((x for x in (getattr(self, link), self.all) if x is not None), shared)


# Line-of-sight power over scattered power, linear. 0 is Rayleigh fading, inf is none.
PAPERS_RICIAN = PerLink(*(0.0 if "element" in axes else 1.0 for axes in LINK_AXES.values()))


def as_grid(name: str, value: Any) -> tuple[int, int]:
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


def _as_vector(name: str, value: Any, meaning: str, least: float = -1e6) -> Position:
    if not isinstance(value, list | tuple) or len(value) not in (2, 3):
        raise InputError(f"{name}={value} is not allowed. Give {meaning}.")
    return tuple(as_number(name, coordinate, least, 1e6) for coordinate in [*value, 0][:3])


def as_position(name: str, value: Any) -> Position:
    return _as_vector(name, value, "[x,y] or [x,y,z] in metres")


def as_positions(name: str, value: Any) -> tuple[Position, ...]:
    several = isinstance(value, list) and any(isinstance(each, list) for each in value)
    if several and len(value) > MOST_USERS:
        raise InputError(f"{name} has {len(value)} places. Give at most {MOST_USERS}.")
    return tuple(as_position(name, each) for each in (value if several else [value]))


def as_box(name: str, value: Any) -> Position:
    return _as_vector(name, value, "the side lengths [x,y,z] in metres", least=0)


def as_direction(name: str, value: Any) -> Position:
    vector = _as_vector(name, value, "a direction [x,y,z], as in [0,1,0]")
    if math.hypot(*vector) < 1e-30:
        raise InputError(f"{name}={value} points nowhere. Give a direction, as in [0,1,0].")
    return vector


def as_loss(name: str, value: Any) -> float:
    """In dB. With `inf`, there is no link."""
    return math.inf if str(value).lower() == "inf" else as_number(name, value, -100, 200)


def as_weights(name: str, value: Any) -> tuple[float, ...]:
    each = value if isinstance(value, list | tuple) else [value]
    return tuple(as_number(name, weight, 0, 1e6) for weight in each)


def _per_link(name: str, value: Any, links: Sequence[str], check: Callable[..., float]) -> Any:
    given = value._asdict() if isinstance(value, PerLink) else {} if value is None else value
    if not isinstance(given, Mapping):
        raise InputError(f"{name}={value} is not allowed. Name a link, as in {name}.ul_to_bs=3.")
    return {
        as_choice(name, link, links): None if each is None else check(f"{name}.{link}", each)
        for link, each in given.items()
        if each is not None or link != ALL_LINKS
    }


def as_link_numbers(name: str, value: Any, least: float, most: float) -> PerLink:
    def number(key: str, each: Any) -> float:
        return as_number(key, each, least, most)

    return PerLink(**_per_link(name, value, list(LINK_AXES), number))


def as_rician(name: str, value: Any) -> PerLink:
    def factor(key: str, each: Any) -> float:
        key = key.removesuffix(f".{ALL_LINKS}")
        if in_db := re.fullmatch(r"([-+]?\d+\.?\d*)\s*db", str(each).lower()):
            return float(from_db(as_number(key, float(in_db[1]), -300, 300)))
        return math.inf if str(each).lower() == "inf" else as_number(key, each, 0)  # YAML's is text

    each = value if isinstance(value, Mapping | PerLink) else {ALL_LINKS: value}
    given = _per_link(name, each, [*LINK_AXES, ALL_LINKS], factor)
    others = PerLink() if ALL_LINKS in given else PAPERS_RICIAN
    return others._replace(**{link: x for link, x in given.items() if x is not None})


def as_nmse(name: str, value: Any) -> PerLink:
    def level(key: str, each: Any) -> float:
        key = key.removesuffix(f".{ALL_LINKS}")
        return -math.inf if str(each).lower() == "-inf" else as_number(key, each, -200, 60)

    given = value if isinstance(value, Mapping | PerLink) else {ALL_LINKS: value}
    return PerLink(**_per_link(name, given, [*LINK_AXES, ALL_LINKS], level))
