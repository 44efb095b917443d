"""What real hardware allows, and what it adds. docs/model.md has the equations."""

from dataclasses import dataclass
from typing import Any

from irsfd_jax.checks import as_choice, as_count, as_flag
from irsfd_jax.declarations import (
    CHECKED_IN_USE,
    FLAG,
    Kind,
    SparseSettings,
    declared,
    level,
    setting,
)
from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_BITS, MOST_GROUP
from irsfd_jax.units import DBM_RANGE, watts

IRS, BOTH_DIRECTIONS, LOSSES, GROUPS = "an IRS", "both directions", "min_amplitude", "group_size"
FULLY_CONNECTED = "all"
STARS = ("split", "coupled", "switch", "halves", "time", "reflect")
_OTHER_STARS = {
    "es": "split",
    "energy_splitting": "split",
    "ms": "switch",
    "mode_switching": "switch",
    "ts": "time",
    "time_switching": "time",
}


def _as_bits(name: str, value: object) -> int | None:
    is_continuous = str(value).lower() in ("inf", "continuous")
    return None if is_continuous else as_count(name, value, 1, MOST_BITS)


def _as_group_size(name: str, value: object) -> int | str | None:
    if value is None or str(value).lower() == FULLY_CONNECTED:
        return value and FULLY_CONNECTED  # type: ignore[return-value]
    try:
        return as_count(name, value, 1, MOST_GROUP)
    except InputError as error:
        raise InputError(f"{str(error).removesuffix('.')}, or {FULLY_CONNECTED}.") from None


def _as_star(name: str, value: object) -> str | None:
    spelled = str(value).lower().replace(" ", "_").replace("-", "_")
    kind = as_choice(name, _OTHER_STARS.get(spelled, value), ["none", *STARS])
    return kind if kind in STARS else None


_ON_BY_DEFAULT = FLAG._replace(check=lambda name, value: value is None or as_flag(name, value))
_LIST = CHECKED_IN_USE._replace(depth=1)


@dataclass(frozen=True, kw_only=True, repr=False)
class Hardware(SparseSettings):
    """The effects of a real surface and real radios. Each is off by default, and they combine.

    A number may also be an array with a value for each drop.

    Example:
        >>> irs.Hardware(phase_bits=2, phase_noise_deg=10)
        Hardware(phase_bits=2, phase_noise_deg=10.0)
    """

    # fmt: off
    phase_bits: int | None = setting(
        None, Kind(_as_bits, "bits", static=True), "Phase resolution",
        "With b bits, each phase is a multiple of 2π / 2^b. None is continuous.",
        legend="{} bits", words={"1": "1 bit", "continuous": "continuous phases"},
        since=3, needs=IRS, limits_theta=True)
    min_amplitude: Any = setting(
        1.0, level(0, 1), "Least amplitude of an element",
        "Below 1, the amplitude depends on the phase.", since=3, needs=IRS, limits_theta=True)
    amplitude_shift_deg: Any = setting(
        77.4, level(-360, 360, "degrees"), "Amplitude shift",
        "The amplitude is least 90 degrees below it.", since=3, needs=LOSSES, limits_theta=True)
    amplitude_steepness: Any = setting(
        1.6, level(0, 100), "Amplitude steepness",
        "A larger value widens the range of weak phases.", since=3, needs=LOSSES, limits_theta=True)
    phase_noise_deg: Any = setting(
        0.0, level(0, 360, "degrees"), "Phase noise, standard deviation",
        "Each element has its own Gaussian error.", legend="phase noise {}°", since=3, needs=IRS)
    tx_distortion_db: Any = setting(
        None, level(-300, 0, "dB"), "Transmit distortion",
        "Each antenna adds noise of this share of the power that it sends.", since=3)
    rx_distortion_db: Any = setting(
        None, level(-300, 0, "dB"), "Receive distortion",
        "Each antenna adds noise of this share of the power that reaches it.", since=3)
    cancel_si: bool = setting(
        False, FLAG, "Self-interference cancellation", "The BS subtracts its own streams.",
        words={"true": "SI cancelled", "false": "SI not cancelled"}, since=3, needs=BOTH_DIRECTIONS)
    power_irs: Any = setting(
        None, level(1e-30, 1e30), "Power of the active IRS",
        "A limit on its output makes the IRS active. Give noise_irs too.", since=3, needs=IRS)
    noise_irs: Any = setting(
        None, level(0, 1e30), "Noise of each active element",
        "It is added before the gain. Both have the unit of the other powers.", since=3, needs=IRS)
    surface_states: Any = setting(
        None, _LIST, "States of an element",
        "The complex θ that it may take, or a file of them.", since=3, needs=IRS, limits_theta=True)
    surface_response: Any = setting(
        None, _LIST, "Response of an element",
        "A function from control values to θ, or a list or file of θ along that curve.",
        since=3, needs=IRS, limits_theta=True)
    group_size: Any = setting(
        1, Kind(_as_group_size, static=True), "Group size",
        "A beyond-diagonal surface connects so many elements. `all` is fully connected.",
        legend="groups of {}", words={"1": "diagonal", "all": "fully connected"},
        since=5, needs=IRS)
    reciprocal: bool = setting(
        True, _ON_BY_DEFAULT, "Reciprocal groups", "Their blocks are symmetric.",
        words={"true": "reciprocal", "false": "non-reciprocal"}, since=5, needs=GROUPS)
    star: str | None = setting(
        None, Kind(_as_star, static=True), "STAR surface",
        "It also transmits to the users behind it: `split`, `coupled`, `switch`, `halves` or "
        "`time`. With `reflect`, it does not. `ES` is `split`, `MS` is `switch`, and `TS` is "
        "`time`.",
        words={"null": "no STAR", **{x: f"STAR, {x}" for x in STARS}}, since=5, needs=IRS)

    # Other ways to give the above. They are None once they have been read.
    power_irs_dbm: Any = setting(
        None, level(*DBM_RANGE, "dBm"), "Power of the active IRS", since=3, needs=IRS,
        spells=("power_irs", watts))
    noise_irs_dbm: Any = setting(
        None, level(*DBM_RANGE, "dBm"), "Noise of each active element", since=3, needs=IRS,
        spells=("noise_irs", watts))
    control_range: Any = setting(
        None, _LIST, "Range of the control", "[lowest, highest] for a function. None is −π to π.")
    # fmt: on

    def __post_init__(self) -> None:
        from irsfd_jax.model.responses import as_response, as_states  # they import JAX

        super().__post_init__()
        values = vars(self)
        values["surface_states"] = as_states(self.surface_states)
        values["surface_response"] = as_response(self.surface_response, self.control_range)
        values["control_range"] = None
        self._refuse_conflicts()

    def _refuse_conflicts(self) -> None:
        given = self.given
        if "noise_irs" in given and not self.is_active:
            raise InputError("noise_irs is that of an active surface. Give its limit, power_irs.")
        if self.is_active and "noise_irs" not in given:
            raise InputError("power_irs needs noise_irs, the noise of each element. It may be 0.")
        rivals = [key for key in ("min_amplitude", *TABLES, "power_irs") if key in given]
        if self.phase_bits and given.keys() & TABLES:
            rivals.append("phase_bits")
        if rivals[1:]:
            raise InputError(
                f"{rivals[0]} and {rivals[1]} both say which θ an element has. Keep one."
            )
        for key in self.only(*SURFACE_KEYS).effects if self.has_groups else ():
            raise InputError(
                f"{key} has no meaning with group_size={self.group_size}: it describes the "
                "phase shifter of an element, and a group has one network in its place. Keep one."
            )
        if self.has_groups and self.star == "switch":
            raise InputError(
                "star=switch has no meaning with group_size: an element cannot choose a side for a "
                "wave that leaves through its whole group. Give star=split or star=halves."
            )
        for key in self.only(*TABLES).given if self.star == "coupled" else ():
            raise InputError(
                f"star=coupled has no meaning with {key}: it needs two values 90 degrees apart, "
                "which a table need not have. Give star=split."
            )

    @property
    def turns(self) -> int:
        """The parts of the time: a STAR surface that switches in time has two."""
        return 2 if self.star == "time" else 1

    @property
    def has_groups(self) -> bool:
        """Whether the surface is beyond-diagonal."""
        return self.group_size != 1

    @property
    def surface_fields(self) -> list[str]:
        """The fields of a `Design` that hold its Θ."""
        sides = ["theta", "theta_through"][: 1 + bool(self.star)]
        return [f"{name}_blocks" for name in sides] if self.has_groups else sides

    @property
    def effects(self) -> list[str]:
        """The keys of `given` that change a full-duplex system with an IRS."""
        return [key for key in self.given if key not in idle_settings(self)]

    @property
    def flaws(self) -> set[str]:
        """The keys of `given`, but for those that only say how the elements are wired."""
        return self.given.keys() - set(WIRING_KEYS)

    @property
    def is_active(self) -> bool:
        """Whether the surface amplifies."""
        return self.power_irs is not None


WIRING_KEYS = (GROUPS, "reciprocal", "star")
# These are no flaws, so even an unaware designer knows them.
KNOWN_TO_ALL = (*WIRING_KEYS, "cancel_si")
HARDWARE_KEYS = tuple(key for key in declared(Hardware) if key != "control_range")
TABLES = tuple(key for key in HARDWARE_KEYS if declared(Hardware)[key].kind.depth)
SURFACE_KEYS = tuple(key for key, own in declared(Hardware).items() if own.limits_theta)


def idle_settings(
    hardware: Hardware, has_irs: bool = True, is_duplex: bool = True
) -> dict[str, str]:
    """The given settings that have nothing to act on, each with what it needs."""
    has = {IRS: has_irs, BOTH_DIRECTIONS: is_duplex}
    has |= {key: has_irs and key in hardware.given for key in (LOSSES, GROUPS)}
    needs = {key: declared(Hardware)[key].needs for key in hardware.given}
    return {key: need for key, need in needs.items() if need and not has[need]}
