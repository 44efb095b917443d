"""Settings as the cells of a table and the words of a figure, and which tell results apart."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from irsfd_jax.checks import check_type, listed
from irsfd_jax.config.keys import (
    KIND,
    POINT_SETTINGS,
    SCENARIO,
    kind_of,
    position_of,
    setting_named,
)
from irsfd_jax.config.measures import OUTAGE, measure_named, part_named
from irsfd_jax.config.schemes import scheme_named
from irsfd_jax.config.solvers import BUILT_IN
from irsfd_jax.declarations import CHECKED_IN_USE, Setting, declared
from irsfd_jax.errors import InputError, suggest
from irsfd_jax.model.layout import ends
from irsfd_jax.scenario.kinds import COORDINATES
from irsfd_jax.store.series import Series
from irsfd_jax.units import POWER_DBM, UNITS

PATH = "channels.path"
_NMSE = "scenario.nmse_db"

NODES = {"bs": "BS", "irs": "IRS", "ul": "uplink user", "dl": "downlink user"}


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


def has_one_direction(results: list[Series]) -> bool:
    return not any(all(series.users.values()) for series in results)


def solver_keys(results: list[Series]) -> list[str]:
    return ["solver"] if distinct_values("solver", results) > 1 else []


def distinct_values(key: str, results: list[Series]) -> int:
    return len({spelled(key, series.settings.get(key)) for series in results})


def _swept_parts(key: str, results: list[Series]) -> list[str]:
    """A position's moving coordinates, if they move independently. Otherwise the setting."""
    if not position_of(f"{key}.x"):
        return [key]
    counts = {f"{key}.{axis}": distinct_values(f"{key}.{axis}", results) for axis in COORDINATES}
    is_grid = math.prod(counts.values()) == distinct_values(key, results)
    numbers = all(isinstance(x.settings.get(part), float) for x in results for part in counts)
    return [part for part, count in counts.items() if count > 1] if is_grid and numbers else [key]


def levels_in_use(results: list[Series]) -> list[str]:
    """The settings of the powers and the errors: `snr_db` and `rho`, or what replaces them."""

    def of(series: Series) -> Iterator[str]:
        settings = series.settings
        given = [key for key, value in settings.items() if value is not None]
        if is_derived("snr_db", series):
            powers = [POWER_DBM[name] for name in ("dl", "ul") if series.users[name]]
            yield from (key for x in (*powers, "noise_dbm") if (key := f"scenario.{x}") in given)
        else:
            yield "snr_db"
        errors = [key for key in given if key.startswith((_NMSE, "scenario.pilot_frames"))]
        yield from errors
        if not errors or (settings["rho"] and _NMSE not in errors):  # some links may still use it
            yield "rho"

    return list(dict.fromkeys(key for series in results for key in of(series)))


def point_columns(results: list[Series]) -> list[dict[str, Any]]:
    """For each series, the settings that a table shows: the main ones, and any that vary."""
    swept = (each for key in varying(results) for each in (position_of(key) or key, key))
    keys = dict.fromkeys([*levels_in_use(results), "snr_db", "rho", "irs_size", "solver", *swept])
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


def _setting(key: str) -> Setting:
    """Also of a link's part, of a coordinate, and of a solver's argument."""
    whole, _, part = key.rpartition(".")
    if key in POINT_SETTINGS:
        return POINT_SETTINGS[key]
    if part in kind_of(whole).parts:
        own = POINT_SETTINGS[whole]
        link = part if position_of(key) else " to ".join(NODES[node] for node in ends(part))
        is_whole_gain = key == "scenario.gain_db.bs_to_bs"
        return Setting(None, own.kind, "SI gain" if is_whole_gain else f"{own.label}, {link}")
    ours = (declared(x)[part] for x in BUILT_IN.values() if part in declared(x))
    return next(ours, Setting(None, CHECKED_IN_USE, part.replace("_", " ").capitalize()))


def axis_label(key: str) -> str:
    own = _setting(key)
    return f"{own.label} ({own.kind.unit})" if own.kind.unit else own.label


def value_in_words(key: str, value: Any, with_grid: bool = False) -> str:
    """For a legend or a title, as in "64 elements" or "SNR = 10 dB"."""
    text, own = spelled(key, value), _setting(key)
    if key in ("solver", SCENARIO, PATH) or (key == KIND and text not in own.words):
        return text
    if key == "irs_size":
        return f"{text.replace('x', ' × ') if with_grid else math.prod(value)} elements"
    if position_of(key):
        return f"{own.label.split(' of the ')[1].replace(',', ' at')} = {text} m"
    if text in own.words:
        return own.words[text]
    name = (
        own.label
        if own.label[1:2].isupper() or own.label.startswith("Rician")
        else own.label[:1].lower() + own.label[1:]
    )
    if value is None or isinstance(value, bool):
        return f"{name}: {'yes' if value else 'none' if value is None else 'no'}"
    text = re.sub(r"\binf\b", "∞", re.sub(r"(?<!\w)-", "−", text))
    if own.legend and isinstance(value, int | float):
        return own.legend.format(text, percent=100 * value)
    return f"{name} = {text} {own.kind.unit}".rstrip()


def metric_in_words(metric: str) -> str:
    if (measure := measure_named(metric)) and measure.user:
        return f"{metric_in_words(metric.removesuffix(f'_{OUTAGE}'))}, {OUTAGE}"
    if not (part := part_named(metric)):
        return (
            metric.replace("_", " ")
            .replace("csi", "CSI")
            .replace("jain", "Jain's")
            .removesuffix(" dbm")
        )
    name = f"{NODES[part.direction]} {part.user}" if part.user else NODES[part.direction].split()[0]
    return name if part.metric == "simulated" else f"{name}, {metric_in_words(part.metric)}"
