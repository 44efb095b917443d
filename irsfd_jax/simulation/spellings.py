"""Keys that stand for a part of a setting, or for all its parts. It imports no JAX."""

import re
from collections.abc import Mapping
from typing import Any

from irsfd_jax.errors import InputError, check_keys

POSITIONS = ("bs_position", "irs_position", "ul_centre", "dl_centre")
USERS_POSITIONS = ("ul_positions", "dl_positions")
AXES = ("x", "y", "z")
# Under this key, a scenario's section has the coordinates that replace those of its positions.
COORDINATES = "coordinates"

_COORDINATE = re.compile(rf"scenario\.({'|'.join(POSITIONS + USERS_POSITIONS)})\.([xyz])")


def position_of(key: str) -> str | None:
    """The position of which this key is one coordinate."""
    return key[:-2] if _COORDINATE.fullmatch(key) else None


def config_key(key: str, is_mapping: bool) -> str:
    """Where a config holds the value that a user gives for `key`."""
    if key in ("scenario.nmse_db", "scenario.rician") and not is_mapping:
        return f"{key}.all"
    return key.replace(".", f".{COORDINATES}.", 1) if position_of(key) else key


def coordinates_of(key: str, value: Any) -> dict[str, Any]:
    """A position's coordinates by their keys. Users' are lists, unless they share the value."""
    places = value if value is None or isinstance(value[0], list) else [value]
    each = [[place[index] for place in places] if places else [None] for index in range(3)]
    return {f"{key}.{x}": y if len(set(y)) > 1 else y[0] for x, y in zip(AXES, each, strict=True)}


def with_coordinates(section: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario's section, with its single coordinates put into its positions."""
    settings = dict(section)
    moves = settings.pop(COORDINATES, {})
    check_keys(f"scenario.{COORDINATES}", moves, POSITIONS + USERS_POSITIONS)
    for name, given in moves.items():
        check_keys(f"scenario.{name}", given, AXES)
        if (value := settings.get(name, defaults[name])) is None:
            raise InputError(
                f"scenario.{name}.{next(iter(given))} moves fixed users, but there are none. "
                f"Give scenario.{name}, or move scenario.{name[:2]}_centre."
            )
        settings[name] = _moved(value, given)
    return settings


def _moved(value: Any, given: Mapping[str, Any]) -> Any:
    if not isinstance(value, list | tuple):
        return value  # refused where it is checked
    if any(isinstance(each, list | tuple) for each in value):
        return [_moved(each, given) for each in value]
    place = [*value, *[0] * (len(value) == 2)]
    return [given.get(axis, old) for axis, old in zip(AXES, place, strict=False)] + place[3:]
