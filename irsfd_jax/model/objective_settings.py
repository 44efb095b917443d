"""What a design is for, as users state it. `objectives.py` has the equations."""

import math
from collections.abc import Container
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple, Self

from irsfd_jax.checks import as_choice, is_tracer, plain
from irsfd_jax.declarations import Kind, SparseSettings, choice, level, setting
from irsfd_jax.errors import InputError
from irsfd_jax.model.layout import LISTENER
from irsfd_jax.units import DBM_RANGE, from_db, watts


class Quantity(NamedTuple):
    """For a table or an axis."""

    words: str
    unit: str = ""


RATE_UNIT = "bit/s/Hz"
SUM_RATE, LEAST_POWER, SECRECY = "sum_rate", "least_power", "secrecy_rate"
HARVESTING, SENSING = "harvested_power", "beampattern_gain"
# Each kind, and what its value is.
KINDS = {
    SUM_RATE: Quantity("Weighted sum rate", RATE_UNIT),
    "max_min": Quantity("Least weighted rate", RATE_UNIT),
    "proportional_fair": Quantity("Geometric mean rate", RATE_UNIT),
    "energy_efficiency": Quantity("Energy efficiency", "bit/Hz/J"),
    LEAST_POWER: Quantity("Mean transmit power", "dBm"),
    HARVESTING: Quantity("Harvested power", "dBm"),
    SENSING: Quantity("Beampattern gain", "dBm"),
    SECRECY: Quantity("Secrecy rate in closed form", RATE_UNIT),
}
NEED_LISTENERS = HARVESTING, SENSING, SECRECY
MIN_RATES = {"ul": "min_rate_ul", "dl": "min_rate_dl"}
RECEIVED_LIMITS = "min_received", "max_received"
# The settings that have a value for each user or listener, and the kind of that node.
OF_NODES = {key: name for name, key in MIN_RATES.items()} | dict.fromkeys(RECEIVED_LIMITS, LISTENER)
POWER_MODEL = ("amplifier_efficiency", "static_power", "element_power")
OUTAGE = ("max_outage", "outage_rate")
LEAST_OUTAGE = 1e-3  # the solver's draws could not resolve a lower one
MOST_MIN_RATE = 1000
LEAST_TIME_SHARE = MOST_MIN_RATE**-2  # by which a minimum rate is divided, in a slot of no time
# A rate that is short of its minimum rate by at most this share meets it.
RATE_TOLERANCE = 1e-3


def _as_kind(name: str, value: Any) -> Any:
    is_own = callable(value) and not isinstance(value, type)
    return value if is_own else as_choice(name, value, KINDS)


def _as_constraints(name: str, value: Any) -> Any:
    if not callable(value) or isinstance(value, type):
        raise InputError(
            f"{name}={str(value)[:80]} is not allowed. Give a function of the outcome, whose "
            "values must be at most 0."
        )
    return value


def _for_users(least: float, most: float, unit: str, node: str = "user") -> Kind:
    """One number, one for each user, or one for each drop and user."""

    def check(name: str, value: Any) -> Any:
        import numpy as np

        if value is None or is_tracer(value):
            return value
        try:
            array = np.asarray(plain(value))
        except ValueError:
            array = np.asarray(None)
        is_numbers = array.dtype.kind in "iuf" and array.size and array.ndim <= 2
        if not is_numbers or not np.all((least <= array) & (array <= most)):
            value = array.flat[0] if is_numbers and np.ptp(array) == 0 else value
            raise InputError(
                f"{name}={str(value)[:80]} is not allowed. Give a number from {least:g} to "
                f"{f'{most:g} {unit}'.rstrip()}, or one for each {node}."
            )
        if array.ndim == 2 and (array == array[:1]).all():  # another problem's then serve too
            array = array[0, :1] if np.ptp(array) == 0 else array[0]
        if unit == RATE_UNIT and not array.any():
            return 0.0
        return float(array.item()) if array.size == 1 else array.astype(float)

    return Kind(check, unit, takes_arrays=True)


def _as_outage(name: str, value: Any) -> Any:
    try:
        return level(LEAST_OUTAGE, 0.5).check(name, value)
    except InputError:
        raise InputError(
            f"{name}={str(value)[:80]} is not allowed. Give a share from {LEAST_OUTAGE:g} to 0.5, "
            "such as 0.05 for 5 %. The solver's draws cannot resolve a lower one."
        ) from None


def _rate_at(sinr_db: Any) -> Any:
    if isinstance(sinr_db, float):
        return math.log2(1 + from_db(sinr_db))
    return sinr_db.__array_namespace__().log2(1 + from_db(sinr_db))


_setting = partial(setting, since=4)
_RATES, _SINRS = _for_users(0, MOST_MIN_RATE, RATE_UNIT), _for_users(-100, 300, "dB")
_RECEIVED_DBM = _for_users(*DBM_RANGE, "dBm", LISTENER)


@dataclass(frozen=True, repr=False)
class Objective(SparseSettings):
    """What a design maximises or minimises, and the minimum rate that each user must get.

    Your own is a JAX function of one drop, and is maximised. `f(rates, powers)` gets each user's
    bound and transmit power, uplink users first. `f(outcome)` gets an `Outcome`, which also has the
    covariances and θ. If it returns several values, the least counts.

    Example:
        >>> irs.Objective("least_power", min_rate_dl=2)
        Objective(kind='least_power', min_rate_dl=2.0)
    """

    # fmt: off
    kind: Any = _setting(
        SUM_RATE, Kind(_as_kind, static=True), "Objective",
        "`sum_rate`, `max_min`, `proportional_fair`, `energy_efficiency`, `least_power`, "
        "`secrecy_rate`, `harvested_power`, `beampattern_gain`, or your own function.",
        words={SUM_RATE: "sum rate", "max_min": "max-min", "proportional_fair": "proportional fair",
               "energy_efficiency": "energy efficiency", LEAST_POWER: "power minimisation",
               SECRECY: "secrecy rate", HARVESTING: "harvested power", SENSING: "beampattern gain"})
    _: KW_ONLY
    min_rate_ul: Any = _setting(
        0.0, _RATES, "Minimum uplink rate", "One for all users, or one for each.")
    min_rate_dl: Any = _setting(
        0.0, _RATES, "Minimum downlink rate", "One for all users, or one for each.")
    amplifier_efficiency: Any = _setting(
        1.0, level(1e-6, 1), "Amplifier efficiency",
        "The share of the amplifiers' consumption that is sent.")
    static_power: Any = _setting(
        0.0, level(0, 1e30), "Static power", "What all circuits consume, but for the IRS's.")
    element_power: Any = _setting(
        0.0, level(0, 1e30), "Power of an element", "What each element of the IRS consumes.")
    constraints: Any = _setting(
        None, Kind(_as_constraints, static=True), "Constraints",
        "Your own function, like an objective. Each of its values must be at most 0.")
    max_outage: Any = setting(
        None, Kind(_as_outage, takes_arrays=True), "Outage target",
        "A user's rate is then the one that it falls below in this share of the error draws.",
        legend="{percent:g} % outage", words={"null": "for the mean"})
    outage_rate: Any = setting(
        "simulated", choice("simulated", "ideal_receiver"), "Rate on an error draw",
        "The one that max_outage is for: `simulated` or `ideal_receiver`.",
        words={"simulated": "receivers with estimates", "ideal_receiver": "ideal receivers"})
    min_received: Any = setting(
        None, _for_users(0, 1e30, "", LISTENER), "Least power at a listener",
        "One for all listeners, or one for each. 0 asks for none.", since=9)
    max_received: Any = setting(
        None, _for_users(1e-30, 1e30, "", LISTENER), "Most power at a listener",
        "One for all listeners, or one for each.", since=9)

    # Other ways to give the above. They are None once they have been read.
    min_sinr_ul_db: Any = _setting(
        None, _SINRS, "Minimum uplink SINR", "It stands for the rate log2(1 + SINR).",
        spells=("min_rate_ul", _rate_at))
    min_sinr_dl_db: Any = _setting(
        None, _SINRS, "Minimum downlink SINR", "As for the uplink.",
        spells=("min_rate_dl", _rate_at))
    static_power_dbm: Any = _setting(
        None, level(*DBM_RANGE, "dBm"), "Static power", spells=("static_power", watts))
    element_power_dbm: Any = _setting(
        None, level(*DBM_RANGE, "dBm"), "Power of an element", spells=("element_power", watts))
    min_received_dbm: Any = setting(
        None, _RECEIVED_DBM, "Least power at a listener", spells=("min_received", watts), since=9)
    max_received_dbm: Any = setting(
        None, _RECEIVED_DBM, "Most power at a listener", spells=("max_received", watts), since=9)
    # fmt: on

    @property
    def has_min_rates(self) -> bool:
        """Whether some user has a minimum rate."""
        return any(key in self.given for key in MIN_RATES.values())

    @property
    def has_constraints(self) -> bool:
        """Whether it has any beside the minimum rates: your own, or on the listeners' powers."""
        return bool(self.only("constraints", *RECEIVED_LIMITS).given)

    @property
    def functions(self) -> dict[str, Any]:
        """The settings that are functions of your own."""
        return {key: x for key, x in self.given.items() if callable(x)}

    @property
    def couples_slots(self) -> bool:
        """Whether the best design for one slot of half duplex depends on that for the other."""
        is_joint = self.kind in ("energy_efficiency", SENSING) or callable(self.kind)
        return is_joint or self.has_constraints

    def for_directions(self, directions: Container[str]) -> Self:
        """A copy without the minimum rates of the other directions."""
        return self.without(*(key for name, key in MIN_RATES.items() if name not in directions))

    @property
    def is_sum_rate(self) -> bool:
        """Whether it asks for the highest weighted sum rate, and for nothing else."""
        return not self.without(*POWER_MODEL, "outage_rate").given

    @property
    def has_outage(self) -> bool:
        """Whether the rates are quantiles."""
        return self.max_outage is not None
