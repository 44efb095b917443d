"""Numbers in a mapping, as people type and paste them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from irsfd_jax.errors import InputError
from irsfd_jax.files.keys import linear_key
from irsfd_jax.limits import MOST_MAPPING_VALUES, MOST_YAML_LEVELS
from irsfd_jax.model.hardware import TABLES
from irsfd_jax.text.reading import MINUS_SIGNS

_QUANTITY = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]+(?:/s/Hz|(?<=bps)/Hz)?|[%°])"
)
_STARTS_AS_NUMBER = re.compile(r"[-+]?\.?\d")
_WATTS = {"W": 1, "mW": 1e-3, "uW": 1e-6, "µW": 1e-6, "μW": 1e-6, "nW": 1e-9, "pW": 1e-12}
_DEGREES = ("deg", "degrees", "°")
_RATES = ("bit/s/hz", "bits/s/hz", "b/s/hz", "bps/hz")
_DBM_OFFSETS = {"dbm": 0, "dbw": 30}
_NEED_A_BANDWIDTH = {
    r"(db[mw]?|w)\s*/\s*[kmg]?hz$": "Give the band's power: to dBm/Hz, add 10 log10 of the Hz.",
    r"\d\s*[kmgt]?(bps|b(its?)?/s(ec)?)$": "Divide it by the bandwidth, to give bit/s/Hz.",
}


class Quantity(NamedTuple):
    values: np.ndarray
    unit: str


def check_extent(mapping: Mapping[str, Any]) -> None:
    """A dict may come from the user's own YAML loader, with its aliases as shared lists."""
    counted: dict[tuple[int, int], int] = {}

    def count(value: Any, level: int) -> int:
        if not isinstance(value, list | tuple | dict):
            return 1
        if level > MOST_YAML_LEVELS:
            raise InputError(
                f"The mapping is nested past the limit of {MOST_YAML_LEVELS} levels. Flatten it."
            )
        if (id(value), level) not in counted:
            items = value.values() if isinstance(value, dict) else value
            counted[id(value), level] = 1 + sum(count(item, level + 1) for item in items)
        return counted[id(value), level]

    if count(dict(mapping), 1) > MOST_MAPPING_VALUES:
        raise InputError(
            f"The mapping is past the limit of {MOST_MAPPING_VALUES:,} values. "
            "Keep arrays in a data file."
        )


def quantity(key: str, entry: Any) -> Quantity | None:
    """The entry's numbers and their unit, if it is any. YAML reads 1e-3 as text."""
    units: set[str] = set()

    def number(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [number(each) for each in item]
        if isinstance(item, bool) or item is None:
            raise TypeError
        if not isinstance(item, str):
            units.add("")
            return item
        text = _plain(item)
        match = _QUANTITY.fullmatch(text)
        known = match and (
            match[2] in (*_WATTS, *_DEGREES, "%") or match[2].lower().startswith(("db", *_RATES))
        )
        units.add(match[2] if match and known else "")
        if key in TABLES:
            return complex(text.replace(" ", "").replace("i", "j"))
        return float(match[1] if match and known else text)

    try:
        values = np.asarray(number(entry))
        values = values.astype(complex if values.dtype.kind == "c" else float)
    except (TypeError, ValueError, OverflowError):
        return None
    if len(units) > 1:
        raise InputError(f"{key} mixes units. Give each value the same one.")
    return Quantity(values, units.pop() if units else "")


def looks_like_number(entry: Any) -> bool:
    return isinstance(entry, str) and bool(_STARTS_AS_NUMBER.match(_plain(entry)))


def not_a_number(key: str, entry: Any) -> InputError:
    for unit, remedy in _NEED_A_BANDWIDTH.items():
        if re.search(unit, str(entry), re.IGNORECASE):
            return InputError(f"{key} is {str(entry)[:80]}, whose unit needs a bandwidth. {remedy}")
    return InputError(
        f"{key} is {str(entry)[:80]}, which is neither a number nor a variable. Write numbers as "
        "0.001, 1e-3, -80 dBm or [1, 2], with a decimal point."
    )


def in_layout_units(key: str, given: Quantity) -> tuple[str, np.ndarray]:
    """The key that takes this unit, and the values for it."""
    values, unit = given
    is_power = bool({"power", "noise"} & {*key.split("_")}) and not key.endswith("_deg")
    own_units = {"db": ("db",), "deg": _DEGREES}.get(key.rpartition("_")[2], ())
    if not unit or unit.lower() in (_RATES if key.startswith("min_rate") else own_units):
        return key, values
    if is_power and unit in _WATTS:
        return linear_key(key), values * _WATTS[unit]
    if is_power and unit.lower() in _DBM_OFFSETS:
        return f"{linear_key(key)}_dbm", values + _DBM_OFFSETS[unit.lower()]
    if key.endswith(("_fraction", "_var")) and unit.lower() == "db":
        return key, np.asarray(10 ** (values / 10))
    if key.endswith(("_fraction", "_efficiency")) and unit == "%":
        return key, values / 100
    remedy = "Give dBm, dBW, W or mW." if is_power else "Give a number with no unit."
    raise InputError(f"{key} cannot be in {unit}. {remedy}")


def _plain(text: str) -> str:
    return text.translate(MINUS_SIGNS).strip()
