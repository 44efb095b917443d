"""Physical units. It imports no JAX, and its functions take numbers or any arrays."""

from typing import Any

DBM_RANGE = (-250, 250)
DEFAULT_SNR_DB = 30.0
LIGHT_SPEED = 0.299792458  # metres a nanosecond
# The settings that put a scenario in physical units, in place of its SNR.
POWER_DBM = {"ul": "power_ul_dbm", "dl": "power_bs_dbm"}
UNITS = (*POWER_DBM.values(), "noise_dbm")


def from_db(decibels: Any) -> Any:
    return 10 ** (decibels / 10)


def watts(dbm: Any) -> Any:
    return from_db(dbm - 30)


def dbm(watts: Any) -> Any:
    import numpy as np

    with np.errstate(divide="ignore"):
        return 10 * np.log10(watts) + 30
