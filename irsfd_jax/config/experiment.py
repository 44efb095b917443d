"""What to draw of a sweep. It changes no result."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from irsfd_jax.checks import as_choice, as_number, as_path, check_keys, listed
from irsfd_jax.config.keys import in_section, setting_named
from irsfd_jax.config.measures import AUTO, as_names, metrics_of
from irsfd_jax.config.schemes import scheme_named
from irsfd_jax.declarations import CHECKED_IN_USE, Kind, Settings, declared, number, setting
from irsfd_jax.errors import InputError

# As an experiment's `x`, it asks for the distribution over drops in place of the mean.
RATE_AXIS = "rate"
# This one asks for the downlink's rate against the uplink's, along `SHARE`.
REGION_AXIS = "ul_rate"
SHARE = "scenario.ul_share"

_ROLE = "experiment.reference"
_WAYS = ("rows", "columns")
_KEYS = ("label", "x", "y", "file", "curve", "curves_in", "axis", "scheme", "where")


def axes_named(prefix: str, x: object, by: object, keys: list[str]) -> tuple[str, tuple[str, ...]]:
    # Each scheme always has a curve of its own.
    names = [each for each in listed(by) if each not in (None, "scheme", "schemes")]
    curves = dict.fromkeys(setting_named(f"{prefix}by", each, keys) for each in names)
    return setting_named(f"{prefix}x", x, [RATE_AXIS, REGION_AXIS, *keys]), tuple(curves)


def labels_of(name: str, value: Any) -> tuple[tuple[str, str], ...]:
    """A dict, or a list of pairs: Hydra's arguments allow few signs in a dict's keys."""
    pairs = list(value.items()) if isinstance(value, Mapping) else listed(value or [])
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"{name}={value} is not allowed. Give {{x: Distance, IRS: Proposed}}.")
    return tuple((str(old), "" if new is None else str(new)) for old, new in pairs)


@dataclass(frozen=True)
class GivenPoints:
    """From elsewhere, such as a paper, to be drawn over the curves."""

    label: str
    x: tuple[Any, ...]
    y: tuple[float, ...]
    axis: str  # the setting that x is of; "" is whichever the figure has
    where: str  # JSON: the settings of the curve that the points belong to


def _reference(given: Any, axis: str, keys: list[str]) -> GivenPoints:
    """`axis` is the experiment's own, and `keys` are its settings."""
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
    return GivenPoints(str(given["label"]), x, y, axis, json.dumps(chosen, default=str))


def _points(given: Mapping[str, Any]) -> tuple[tuple[Any, ...], tuple[float, ...]]:
    if given.get("file") and not isinstance(given.get("y"), list | tuple):
        from irsfd_jax.files.point_lists import read_points  # `irsfd --help` needs no NumPy

        lying = given.get("curves_in") and as_choice("curves_in", given["curves_in"], _WAYS)
        path, curve = as_path(f"{_ROLE}.file", given["file"]), given.get("curve", given.get("y"))
        return read_points(path, curve, given.get("x"), lying)
    if given.get("file") or not {"x", "y"} <= given.keys():
        raise InputError(f"{_ROLE} {given['label']} needs x and y, or a file in place of both.")
    x, y = listed(given["x"]), listed(given["y"])
    if len(x) != len(y) or not x:
        raise InputError(
            f"{_ROLE} {given['label']} has {len(x)} x and {len(y)} y. Give a y for each x."
        )
    places = (v if isinstance(v, str | bool | None) else as_number(f"{_ROLE}.x", v) for v in x)
    return tuple(places), tuple(as_number(f"{_ROLE}.y", each) for each in y)


def _as_name(name: str, value: object) -> str:
    if not re.fullmatch(r"\w[\w .+-]{0,99}", str(value)):
        raise InputError(f"{name}={value} cannot name a file. Use letters, digits, _ and -.")
    return str(value)


def as_one_metric(name: str, value: Any, own: Iterable[str]) -> str:
    if len(metrics := metrics_of(name, value, own)) > 1 or AUTO in metrics:
        raise InputError(f"{name}={value} is not allowed. Name one metric, such as downlink.")
    return metrics[0]


def _list_of(check: Callable[[str, Any], Any]) -> Kind:
    return Kind(lambda name, value: tuple(check(name, x) for x in listed(value) if x is not None))


def _as_points(_: str, stored: Any) -> GivenPoints:
    if isinstance(stored, GivenPoints):
        return stored
    return GivenPoints(**stored | {key: tuple(stored[key]) for key in ("x", "y")})


@dataclass(frozen=True)
class Experiment(Settings):
    # fmt: off
    name: str = setting("sweep", Kind(_as_name), "Name of the figures and the default folder")
    x: str = setting(
        "snr_db", CHECKED_IN_USE, "Horizontal axis", "A setting, `rate` for a CDF, or ul_rate for "
        "a rate region. If it has one value, the first swept setting takes its place.")
    metrics: tuple[str, ...] = setting(
        (AUTO,), Kind(as_names), "Metrics to draw",
        "`auto` is `simulated` for the sum rate, and else the objective's value. Others are such "
        "as `downlink`, dl_user_1 or least_rate.")
    analytical: tuple[str, ...] = setting(
        (), _list_of(scheme_named), "Schemes whose bound is drawn too")
    outage_rates: tuple[float, ...] = setting(
        (5.0, 10.0, 20.0, 30.0), _list_of(number(0).check), "Rates of outage.csv, in bit/s/Hz")
    by: tuple[str, ...] = setting(
        (), _list_of(CHECKED_IN_USE.check), "Settings whose values share a figure",
        "They are also compared drop by drop. Each value of any other gets its own figure.")
    reference: tuple[GivenPoints, ...] = setting(
        (), _list_of(_as_points), "Points from elsewhere", "They are drawn over the curves.")
    labels: tuple[tuple[str, str], ...] = setting(
        (), Kind(labels_of), "Your own words", "For x, y, title, or any words of the legend.")
    against: str | None = setting(
        None, CHECKED_IN_USE, "A metric for the horizontal axis",
        "The curves then show a trade-off, with a point for each value of x.")
    # fmt: on


def experiment_of(config: Any, keys: list[str], own: list[str]) -> Experiment:
    """`keys` are the settings that the points have, and `own` the names of the user's metrics."""
    check_keys("experiment", config, declared(Experiment))
    x, by = axes_named("experiment.", config.get("x", Experiment.x), config.get("by"), keys)
    axis = "" if x == Experiment.x else x  # unless x is stated, it is whichever setting is swept
    points = [_reference(x, axis, keys) for x in listed(config.get("reference")) if x is not None]
    with in_section("experiment", declared(Experiment)):
        asked = Experiment(**{**config, "x": x, "by": by, "reference": points})
        against = None if asked.against is None else as_one_metric("against", asked.against, own)
        return replace(asked, metrics=metrics_of("metrics", asked.metrics, own), against=against)
