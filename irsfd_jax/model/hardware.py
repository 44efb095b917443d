"""What real hardware allows, and what it adds. docs/hardware.md has the equations."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from irsfd_jax.errors import InputError, as_count, as_flag, as_number, check_keys, plain
from irsfd_jax.model.responses import as_response, as_states
from irsfd_jax.pytree import STATIC, pytree
from irsfd_jax.units import DBM_RANGE, watts

MOST_BITS = 12
TABLES = ("surface_states", "surface_response")
AMPLITUDE_KEYS = ("min_amplitude", "amplitude_shift_deg", "amplitude_steepness")
AMPLIFIER_KEYS = ("power_irs", "noise_irs")
SURFACE_KEYS = ("phase_bits", *AMPLITUDE_KEYS, *TABLES)  # they say which θ are allowed
RADIO_KEYS = ("tx_distortion_db", "rx_distortion_db", "cancel_si")


def _level(default: float | None, least: float, most: float) -> Any:
    """At its default it is no leaf, so ideal hardware adds nothing to a problem or a kernel."""
    return dataclasses.field(default=default, metadata={"range": (least, most), "elided": True})


@pytree
@dataclass(frozen=True, kw_only=True)
class Hardware:
    """The surface and the radios. Each effect is off by default.

    A level is one number, or one for each drop. In a `Problem`, each gains the drop axis.
    """

    phase_bits: int | None = dataclasses.field(default=None, metadata=STATIC)
    min_amplitude: Any = _level(1.0, 0, 1)
    amplitude_shift_deg: Any = _level(77.4, -360, 360)
    amplitude_steepness: Any = _level(1.6, 0, 100)
    phase_noise_deg: Any = _level(0.0, 0, 360)
    tx_distortion_db: Any = _level(None, -300, 0)
    rx_distortion_db: Any = _level(None, -300, 0)
    cancel_si: bool = dataclasses.field(default=False, metadata=STATIC)
    power_irs: Any = _level(None, 1e-30, 1e30)
    noise_irs: Any = _level(None, 0, 1e30)
    surface_states: Any = None
    surface_response: Any = None

    # Other ways to give the above. They are None once they have been read.
    power_irs_dbm: Any = _level(None, *DBM_RANGE)
    noise_irs_dbm: Any = _level(None, *DBM_RANGE)
    control_range: Any = None

    def __new__(cls, *unnamed: Any, **settings: Any) -> "Hardware":
        if unnamed:
            raise InputError("Hardware takes its settings by name, as in Hardware(phase_bits=2).")
        check_keys("", settings, cls.__dataclass_fields__)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        values = vars(self)
        for field in dataclasses.fields(self):
            if "range" in field.metadata:
                values[field.name] = _as_level(field, values[field.name])
        for key in AMPLIFIER_KEYS:
            if (dbm := values[f"{key}_dbm"]) is not None:
                if values[key] is not None:
                    raise InputError(f"{key} and {key}_dbm are both given. Keep one.")
                values |= {key: watts(dbm), f"{key}_dbm": None}
        bits = None if str(self.phase_bits).lower() in ("inf", "continuous") else self.phase_bits
        values["phase_bits"] = None if bits is None else as_count("phase_bits", bits, 1, MOST_BITS)
        values["cancel_si"] = as_flag("cancel_si", self.cancel_si)
        values["surface_states"] = as_states(self.surface_states)
        values["surface_response"] = as_response(self.surface_response, self.control_range)
        values["control_range"] = None
        self._refuse_conflicts()

    def _refuse_conflicts(self) -> None:
        given = self.given
        if "noise_irs" in given and "power_irs" not in given:
            raise InputError("noise_irs is that of an active surface. Give its budget, power_irs.")
        if "power_irs" in given and "noise_irs" not in given:
            raise InputError("power_irs needs noise_irs, the noise of each element. It may be 0.")
        rivals = [key for key in ("min_amplitude", *TABLES, "power_irs") if key in given]
        rivals += ["phase_bits"] * bool(self.phase_bits and given.keys() & TABLES)
        if rivals[1:]:
            raise InputError(
                f"{rivals[0]} and {rivals[1]} both say which θ an element has. Keep one."
            )

    @property
    def given(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        return {
            field.name: value
            for field in dataclasses.fields(self)
            if type(value := getattr(self, field.name)) is not type(field.default)
            or value != field.default
        }

    @property
    def effects(self) -> list[str]:
        """Those of `given` that change anything."""
        idle = () if "min_amplitude" in self.given else AMPLITUDE_KEYS
        return [key for key in self.given if key not in idle]

    def only(self, *keys: str) -> Self:
        """With every other setting at its default."""
        return self.changed(
            {x.name: x.default for x in dataclasses.fields(self) if x.name not in keys}
        )

    def without(self, *keys: str) -> Self:
        return self.only(*(key for key in self.given if key not in keys))

    def changed(self, checked: Mapping[str, Any]) -> Self:
        """As `dataclasses.replace`, for values that need no check."""
        other = object.__new__(type(self))
        vars(other).update(vars(self) | dict(checked))
        return other

    def for_drops(self, drops: tuple[int, ...]) -> Self:
        """With these leading axes on every array. What cannot have them is left as it is."""
        arrays = {k: x for k, x in self.given.items() if k not in ("phase_bits", "cancel_si")}
        return self.changed({k: _for_drops(x, drops, int(k in TABLES)) for k, x in arrays.items()})

    def __repr__(self) -> str:
        return f"Hardware({', '.join(f'{key}={value!r}' for key, value in self.given.items())})"


def _as_level(field: dataclasses.Field[Any], value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    if getattr(value, "ndim", 0) == 1 and len(value) and (np.asarray(value) == value[0]).all():
        value = value[0]
    value, limits = plain(value), field.metadata["range"]
    if value is None or (field.name.endswith("_db") and str(value).lower() == str(-math.inf)):
        return field.default
    if not isinstance(value, list) or not value:
        return as_number(field.name, value, *limits)
    each = [as_number(field.name, x, *limits) for x in value]
    return each[0] if len(set(each)) == 1 else np.array(each)


def _for_drops(value: Any, drops: tuple[int, ...], own_axes: int) -> Any:
    shape = np.shape(value)
    leading, own = shape[: len(shape) - own_axes], shape[len(shape) - own_axes :]
    if leading == drops and not isinstance(value, float):
        return value
    if isinstance(value, jax.core.Tracer):
        return value if leading else jnp.broadcast_to(value, drops + own)
    if isinstance(value, jax.ShapeDtypeStruct):
        return value
    rows = np.reshape(np.asarray(value), (-1, *own))  # those of another problem serve, if all alike
    return np.broadcast_to(rows[0], drops + own) if (rows == rows[:1]).all() else value
