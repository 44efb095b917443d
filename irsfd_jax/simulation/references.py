"""Points from elsewhere, such as a paper's, to be drawn over an experiment's curves."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from irsfd_jax.errors import InputError, as_number, as_path, check_keys
from irsfd_jax.files.point_lists import read_points
from irsfd_jax.simulation.names import listed, setting_named
from irsfd_jax.simulation.schemes import scheme_named

_ROLE = "experiment.reference"
_KEYS = ("label", "x", "y", "file", "curve", "axis", "scheme", "where")


@dataclass(frozen=True)
class Reference:
    label: str
    x: tuple[Any, ...]
    y: tuple[float, ...]
    axis: str  # the setting that x is of; "" is whichever the figure has
    where: str  # JSON: the settings of the curve that the points belong to

    @classmethod
    def from_json(cls, fields: Any) -> Self:
        return cls(**fields | {key: tuple(fields[key]) for key in ("x", "y")})


def references_of(given: Any, axis: str, keys: list[str]) -> tuple[Reference, ...]:
    """`axis` is the experiment's own, and `keys` are its settings."""
    return tuple(_reference(each, axis, keys) for each in listed(given) if each is not None)


def _reference(given: Any, axis: str, keys: list[str]) -> Reference:
    if not isinstance(given, Mapping) or given.get("label") in (None, ""):
        raise InputError(
            f"{_ROLE} has an entry with no label. Give each as {{label: ..., x: [...], y: [...]}}, "
            "and say in the label whose points they are."
        )
    check_keys(_ROLE, given, _KEYS)
    x, y = _points(given)
    if not isinstance(where := given.get("where") or {}, Mapping):
        raise InputError(
            f"{_ROLE}.where={where} is not allowed. Give settings, as in {{rho: 0.4}}."
        )
    chosen = {setting_named(f"{_ROLE}.where", k, keys): listed(x) for k, x in where.items()}
    if given.get("scheme") is not None:
        chosen["scheme"] = [scheme_named(f"{_ROLE}.scheme", given["scheme"])]
    if given.get("axis") is not None:
        axis = setting_named(f"{_ROLE}.axis", given["axis"], keys)
    return Reference(str(given["label"]), x, y, axis, json.dumps(chosen, default=str))


def _points(given: Mapping[str, Any]) -> tuple[tuple[Any, ...], tuple[float, ...]]:
    typed = [key for key in ("x", "y") if key in given]
    if len(typed) != (0 if given.get("file") else 2):
        raise InputError(f"{_ROLE} {given['label']} needs x and y, or a file in place of both.")
    if not typed:
        return read_points(as_path(f"{_ROLE}.file", given["file"]), given.get("curve"))
    x, y = listed(given["x"]), listed(given["y"])
    if len(x) != len(y) or not x:
        raise InputError(
            f"{_ROLE} {given['label']} has {len(x)} x and {len(y)} y. Give a y for each x."
        )
    places = (v if isinstance(v, str | bool | None) else as_number(f"{_ROLE}.x", v) for v in x)
    return tuple(places), tuple(as_number(f"{_ROLE}.y", each) for each in y)
