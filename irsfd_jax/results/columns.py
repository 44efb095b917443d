"""Settings as the cells of a table, and which of them tell some results apart."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from irsfd_jax.errors import InputError, check_type, suggest
from irsfd_jax.simulation.experiment import SCENARIO
from irsfd_jax.simulation.names import listed, setting_named
from irsfd_jax.simulation.schemes import scheme_named
from irsfd_jax.simulation.series import Series
from irsfd_jax.simulation.spellings import AXES, position_of
from irsfd_jax.units import UNITS

PATH = "channels.path"


def spelled(key: str, value: Any) -> str:
    """A setting's value as one would type it."""
    if key == "hardware.phase_bits" and value is None:
        return "continuous"
    if isinstance(value, list):
        parts = [spelled("", each) for each in value]
        if key == "irs_size":
            return "x".join(parts)
        return parts[0] if len(parts) == 1 else f"[{','.join(parts)}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) else json.dumps(value)


def cell(key: str, value: Any) -> Any:
    """A setting's value as a number where it is one, and as text otherwise."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    # An axis, and a NetCDF variable, have no place for true, inf or a count past 64 bits.
    exact = isinstance(value, int) and not isinstance(value, bool) and abs(value) <= 2**53
    finite = isinstance(value, float) and math.isfinite(value)
    return value if exact or finite else spelled(key, value)


def is_derived(key: str, series: Series) -> bool:
    """Whether this is no setting of its own: a coordinate, or an SNR that follows from dBm."""
    in_units = any(series.settings.get(f"scenario.{unit}") is not None for unit in UNITS)
    return bool(position_of(key)) or (key == "snr_db" and in_units)


def varying(results: list[Series], within: Iterable[str] = ()) -> list[str]:
    """The settings that differ among the results of one solver, file and value of `within`."""
    groups: dict[tuple[Any, ...], dict[str, Any]] = defaultdict(dict)  # the first of each value
    differing: set[str] = set()
    for series in results:
        held = series.settings["solver"], *(spelled(x, series.settings.get(x)) for x in within)
        # What follows from the choice of a file is not a setting of its own.
        of_all, of_file = groups[held], groups[*held, series.settings.get(PATH, "")]
        for key, value in series.settings.items():
            first = (of_all if key in (PATH, SCENARIO) else of_file).setdefault(key, value)
            if key not in differing and (first != value or type(first) is not type(value)):
                is_new = spelled(key, first) != spelled(key, value)
                differing |= {key} if is_new and not is_derived(key, series) else set()
    keys = dict.fromkeys(key for x in results for key in x.settings if key in differing)
    return [part for key in keys for part in _swept_parts(key, results) if part not in within]


def distinct_values(key: str, results: list[Series]) -> int:
    return len({spelled(key, series.settings.get(key)) for series in results})


def _swept_parts(key: str, results: list[Series]) -> list[str]:
    """A position's moving coordinates, if they move independently. Otherwise the setting."""
    if not position_of(f"{key}.x"):
        return [key]
    counts = {f"{key}.{axis}": distinct_values(f"{key}.{axis}", results) for axis in AXES}
    is_grid = math.prod(counts.values()) == distinct_values(key, results)
    numbers = all(isinstance(x.settings.get(part), float) for x in results for part in counts)
    return [part for part, count in counts.items() if count > 1] if is_grid and numbers else [key]


def point_columns(results: list[Series]) -> list[dict[str, Any]]:
    """For each series, the settings that a table shows: the main ones, and any that vary."""
    swept = (each for key in varying(results) for each in (position_of(key) or key, key))
    keys = dict.fromkeys(["snr_db", "rho", "irs_size", "solver", *swept])
    return [
        {"irs_elements": math.prod(series.settings["irs_size"])}
        | {key: cell(key, series.settings.get(key, "")) for key in keys}
        for series in results
    ]


def by_point(results: list[Series]) -> list[tuple[dict[str, Any], list[Series]]]:
    """Each point's columns, and its series."""
    points: dict[str, tuple[dict[str, Any], list[Series]]] = {}
    for series, point in zip(results, point_columns(results), strict=True):
        points.setdefault(repr(point), (point, []))[1].append(series)
    return list(points.values())


def selected(results: list[Series], where: Mapping[str, Any]) -> list[Series]:
    """Those with one of the given values of each setting, or of "scheme"."""
    check_type("where", where, Mapping, 'Give a dict, as in {"rho": 0.4}.')
    for name, wanted in where.items():
        key = setting_named("where", name, ["scheme", *(k for x in results for k in x.settings)])
        values = [x.scheme if key == "scheme" else x.settings.get(key, "") for x in results]
        spellings = [{spelled(key, x)} for x in values]
        if key == "irs_size":
            spellings = [{spelled(key, x), str(math.prod(x))} for x in values]
        words = {spelled(key, x) for x in listed(wanted)}
        if key == "scheme":
            words = {scheme_named("scheme", word) for word in words}
        if missing := words.difference(*spellings):
            known = dict.fromkeys(spelled(key, x) for x in values)
            raise InputError(f"No result has {key}={min(missing)}. {suggest(min(missing), known)}")
        results = [x for x, own in zip(results, spellings, strict=True) if own & words]
    return results
