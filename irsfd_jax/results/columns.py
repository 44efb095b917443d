"""Settings as the cells of a table and the words of a figure, and which tell results apart."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from irsfd_jax.checks import check_type, listed
from irsfd_jax.config.keys import (
    DRAWN,
    KIND,
    MODEL,
    PARAMETERS,
    POINT_SETTINGS,
    SCENARIO,
    kind_of,
    position_of,
    setting_named,
)
from irsfd_jax.config.measures import is_ours, metric_named
from irsfd_jax.config.schemes import scheme_named
from irsfd_jax.config.solvers import BUILT_IN
from irsfd_jax.declarations import CHECKED_IN_USE, Setting, declared
from irsfd_jax.errors import InputError, suggest
from irsfd_jax.model.layout import ends
from irsfd_jax.scenario.kinds import COORDINATES
from irsfd_jax.store.series import Series
from irsfd_jax.units import POWER_DBM, UNITS

Key = TypeVar("Key")
Item = TypeVar("Item")

PATH = "channels.path"
_NMSE = "scenario.nmse_db"

NODES = {
    "bs": "BS",
    "irs": "IRS",
    "ul": "uplink user",
    "dl": "downlink user",
    "listener": "listener",
}
_WORDS = {"csi": "CSI", "jain": "Jain's", "least": "minimum", "_dbm": "", "_": " "}  # of metrics


def unique(items: Iterable[Item]) -> list[Item]:
    return list(dict.fromkeys(items))


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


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


def value_of(key: str, series: Series, default: str | None = None) -> Any:
    """Of a setting, or of "scheme"."""
    return series.scheme if key == "scheme" else series.settings.get(key, default)


def keys_of(results: list[Series]) -> list[str]:
    return unique(key for series in results for key in series.settings)


def is_derived(key: str, series: Series) -> bool:
    """Whether this is no setting of its own: a coordinate, or an SNR that follows from dBm."""
    in_units = any(series.settings.get(f"scenario.{unit}") is not None for unit in UNITS)
    if key == "irs_size":  # then it is the total
        return any(series.settings.get(f"scenario.{x}") for x in ("irs_sizes", "irs_side"))
    return bool(position_of(key)) or (key == "snr_db" and in_units)


def varying(results: list[Series], within: Iterable[str] = ()) -> list[str]:
    """The settings that differ among the results of one solver, file and value of `within`."""
    groups: dict[tuple[Any, ...], dict[str, Any]] = defaultdict(dict)  # the first of each value
    differing: set[str] = set()
    for series in results:
        held = series.settings["solver"], *(spelled(x, series.settings.get(x)) for x in within)
        # What follows from the choice of a file is not a setting of its own.
        of_all, of_file = groups[held], groups[*held, series.settings.get(PATH, "")]
        for key, value in ((k, x) for k, x in series.settings.items() if x != DRAWN):
            first = (of_all if key in (PATH, SCENARIO) else of_file).setdefault(key, value)
            if key not in differing and (first != value or type(first) is not type(value)):
                is_new = spelled(key, first) != spelled(key, value)
                differing |= {key} if is_new and not is_derived(key, series) else set()
    keys = (key for key in keys_of(results) if key in differing)
    return [part for key in keys for part in _swept_parts(key, results) if part not in within]


def by_solver(results: list[Series]) -> dict[str, list[Series]]:
    return grouped(results, lambda series: series.settings["solver"])


def schemes_by_solver(results: list[Series]) -> dict[str, frozenset[str]]:
    return {label: frozenset(x.scheme for x in own) for label, own in by_solver(results).items()}


def most_users(results: list[Series]) -> dict[str, int]:
    return {name: max((x.users[name] for x in results), default=0) for name in ("ul", "dl")}


def has_one_direction(results: list[Series]) -> bool:
    return not any(all(series.users.values()) for series in results)


def _swept_parts(key: str, results: list[Series]) -> list[str]:
    """A position's moving coordinates, if they move independently. Otherwise the setting."""

    def count(name: str) -> int:
        return len({spelled(name, series.settings.get(name)) for series in results})

    parts = [f"{key}.{axis}" for axis in COORDINATES]
    numbers = (isinstance(x.settings.get(part), float) for x in results for part in parts)
    if position_of(parts[0]) and all(numbers) and math.prod(map(count, parts)) == count(key):
        return [part for part in parts if count(part) > 1]
    return [key]


def powers_in_dbm(series: Series) -> list[str]:
    """The settings by which its transmitters' powers were given so."""
    keys = [f"scenario.{POWER_DBM[name]}" for name in ("dl", "ul") if series.users[name]]
    return [key for key in keys if series.settings.get(key) is not None]


def levels_in_use(series: Series) -> Iterator[str]:
    """The settings of the powers and the errors: `snr_db` and `rho`, or what replaces them."""
    given = [key for key, value in series.settings.items() if value is not None]
    if is_derived("snr_db", series):
        yield from [*powers_in_dbm(series), *{"scenario.noise_dbm"}.intersection(given)]
    else:
        yield "snr_db"
    errors = [key for key in given if key.startswith((_NMSE, "scenario.pilot_frames"))]
    yield from errors
    if not errors or (series.settings["rho"] and _NMSE not in errors):  # some links may use it
        yield "rho"


def has_value(series: Series, key: str, word: str) -> bool:
    """`word` is as `spelled` gives it. The size of an IRS may also be its count of elements."""
    value = value_of(key, series, "")
    return word == spelled(key, value) or (key == "irs_size" and word == str(math.prod(value)))


def selected(results: list[Series], where: Mapping[str, Any]) -> list[Series]:
    """Those with one of the given values of each setting, or of "scheme"."""
    check_type("where", where, Mapping, 'Give a dict, as in {"rho": 0.4}.')
    for name, wanted in where.items():
        key = setting_named("where", name, ["scheme", *keys_of(results)])
        words = [spelled(key, x) for x in listed(wanted)]
        words = sorted(scheme_named(key, x) if key == "scheme" else x for x in words)
        for word in words:
            if not any(has_value(series, key, word) for series in results):
                known = (spelled(key, value_of(key, series, "")) for series in results)
                raise InputError(f"No result has {key}={word}. {suggest(word, known)}")
        results = [x for x in results if any(has_value(x, key, word) for word in words)]
    return results


def _setting(key: str) -> Setting:
    """Also of a link's part, of a coordinate, and of a solver's argument."""
    whole, _, part = key.rpartition(".")
    if key in POINT_SETTINGS:
        return POINT_SETTINGS[key]
    if whole == PARAMETERS:
        return Setting(None, CHECKED_IN_USE, part.replace("_", " ").capitalize())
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
    if key in ("solver", SCENARIO, PATH) or (
        key in (KIND, MODEL) and value and text not in own.words
    ):
        return text
    if key == "irs_size":
        return f"{text.replace('x', ' × ') if with_grid else math.prod(value)} elements"
    if position_of(key):
        return f"{own.label.split(' of the ')[1].replace(',', ' at')} = {text} m"
    if text in own.words:
        return own.words[text]
    keeps_capital = own.label[1:2].isupper() or own.label.startswith("Rician")
    name = own.label if keeps_capital else own.label[:1].lower() + own.label[1:]
    if value is None or isinstance(value, bool):
        return f"{name}: {'yes' if value else 'none' if value is None else 'no'}"
    text = re.sub(r"\binf\b", "∞", re.sub(r"(?<!\w)-", "−", text))
    if own.legend and isinstance(value, int | float):
        return own.legend.format(text, percent=100 * value)
    return f"{name} = {text} {own.kind.unit}".rstrip()


def metric_in_words(name: str, with_measure: bool = True) -> str:
    """For a legend, as in "downlink user 1, ideal receiver, outage"."""
    if not is_ours(name):
        return name * with_measure
    rates, direction, user, measure = metric = metric_named(name)
    if direction:
        users = f"{NODES.get(direction, direction)} {user}" if user else NODES[direction].split()[0]
        parts = [users, rates * (rates != metric.row.usual_rates), measure * with_measure]
        name = ", ".join(filter(None, parts))
    elif not with_measure:
        name = name.removesuffix(measure).rstrip("_")
    return re.sub("|".join(_WORDS), lambda word: _WORDS[word[0]], name)


def own_metrics(results: list[Series]) -> list[str]:
    return unique(name for series in results for name in series.own_metrics)
