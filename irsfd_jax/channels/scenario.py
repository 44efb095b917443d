"""The settings from which random drops are drawn. The defaults are the paper's system."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from irsfd_jax.channels.limits import MOST_ANTENNAS, MOST_ELEMENTS, MOST_USERS, check_streams
from irsfd_jax.errors import InputError, as_choice, as_count, as_number, check_keys
from irsfd_jax.pytree import check_settings, pytree, setting

Position = tuple[float, float, float]

_MOST_CORRELATED_ELEMENTS = 4096


class RicianFactors(NamedTuple):
    """Line-of-sight power over scattered power, linear. 0 is Rayleigh fading, inf is none."""

    ul_to_bs: float = 1.0
    bs_to_dl: float = 1.0
    bs_to_bs: float = 1.0
    ul_to_dl: float = 1.0
    bs_to_irs: float = 0.0
    irs_to_bs: float = 0.0
    irs_to_dl: float = 0.0
    ul_to_irs: float = 0.0


def as_grid(name: str, value: Any) -> tuple[int, int]:
    """Rows and columns from "10x10", from a pair, or from a count: its squarest grid."""
    if isinstance(value, str) and (match := re.fullmatch(r"(\d+)\s*[xX×]\s*(\d+)", value.strip())):
        sides = [int(side) for side in match.groups()]
    elif isinstance(value, str):
        sides = []
    elif isinstance(value, Sequence):
        sides = [as_count(name, side) for side in value]
    else:
        count = as_count(name, value, 1, MOST_ELEMENTS)
        rows = max(side for side in range(1, math.isqrt(count) + 1) if count % side == 0)
        sides = [rows, count // rows]
    if len(sides) != 2 or not 1 <= math.prod(sides) <= MOST_ELEMENTS:
        raise InputError(
            f"{name}={value} is not allowed. Give rows x columns, as in 10x10, or a count, "
            f"as in 100, of 1 to {MOST_ELEMENTS} elements."
        )
    return sides[0], sides[1]


def _as_position(name: str, value: Any) -> tuple[float, ...]:
    if isinstance(value, str) or not isinstance(value, Sequence) or len(value) != 3:
        raise InputError(f"{name}={value} is not allowed. Give [x,y,z] in metres.")
    return tuple(as_number(name, coordinate, -1e6, 1e6) for coordinate in value)


def _as_weights(name: str, value: Any) -> tuple[float, ...]:
    each = value if isinstance(value, list | tuple) else [value]
    return tuple(as_number(name, weight, 0, 1e6) for weight in each)


def _as_factor(name: str, value: Any) -> float:
    # YAML reads a bare inf as text.
    return math.inf if str(value).lower() == "inf" else as_number(name, value, 0)


def _as_rician(name: str, value: Any) -> RicianFactors:
    if isinstance(value, RicianFactors):
        value = value._asdict()
    if not isinstance(value, Mapping):
        raise InputError(f"{name}={value} is not allowed. Name a link, as in {name}.ul_to_bs=3.")
    return RicianFactors(
        **{
            as_choice(name, link, RicianFactors._fields): _as_factor(f"{name}.{link}", factor)
            for link, factor in value.items()
        }
    )


def _optional(name: str, value: Any, check: Any, *limits: Any) -> Any:
    return None if value is None else check(name, value, *limits)


@pytree
@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Geometry, fading and estimation errors. docs/settings.md describes each field."""

    snr_db: float = setting(30.0, as_number, -100, 150)
    rho: float = setting(0.4, as_number, 0, 1e6)
    irs_size: Any = setting((10, 10), as_grid, static=True)

    bs_tx_antennas: int = setting(15, as_count, 1, MOST_ANTENNAS, static=True)
    bs_rx_antennas: int = setting(8, as_count, 1, MOST_ANTENNAS, static=True)
    ul_antennas: int = setting(5, as_count, 1, MOST_ANTENNAS, static=True)
    dl_antennas: int = setting(5, as_count, 1, MOST_ANTENNAS, static=True)
    ul_users: int = setting(1, as_count, 0, MOST_USERS, static=True)
    dl_users: int = setting(1, as_count, 0, MOST_USERS, static=True)
    users: int | None = setting(None, _optional, as_count, 1, MOST_USERS, static=True)
    streams_ul: int = setting(2, as_count, static=True)
    streams_dl: int = setting(2, as_count, static=True)
    weight_ul: Any = setting(1.0, _as_weights)
    weight_dl: Any = setting(1.0, _as_weights)
    ul_share: float | None = setting(None, _optional, as_number, 0, 1)

    bs_position: Position = setting((0, 0, 0), _as_position)
    irs_position: Position = setting((20, 10, 0), _as_position)
    ul_centre: Position = setting((20, 0, 30), _as_position)
    dl_centre: Position = setting((30, 0, 20), _as_position)
    disc_radius: float = setting(8.0, as_number, 0, 1e6)

    gain_at_1m_db: float = setting(-30.0, as_number, -200, 100)
    direct_exponent: float = setting(3.75, as_number, 0, 10)
    irs_exponent: float = setting(2.2, as_number, 0, 10)
    min_distance: float = setting(1.0, as_number, 1e-3)
    reference_gain_db: float | None = setting(None, _optional, as_number, -200, 100)
    direct_loss_db: float = setting(0.0, as_number, -100, 200)
    si_db: float = setting(0.0, as_number, -200, 150)
    rician: Any = setting(RicianFactors(), _as_rician)
    los_spread_deg: float = setting(360.0, as_number, 0, 360)
    si_model: str = setting("far_field", as_choice, ("far_field", "near_field"), static=True)
    si_gap: float = setting(2.0, as_number, 0.01, 1e4)
    si_angle_deg: float = setting(30.0, as_number, 0, 90)
    irs_spacing: float | None = setting(None, _optional, as_number, 1e-3, 100, static=True)

    alpha: float = setting(0.6, as_number, 0, 1)
    error_model: str = setting("added", as_choice, ("added", "fixed_power"), static=True)
    error_scale: str = setting("relative", as_choice, ("relative", "absolute"), static=True)
    error_correlation: float = setting(0.0, as_number, 0, 1)

    def __new__(cls, *unnamed: Any, **settings: Any) -> "Scenario":
        if unnamed:
            raise InputError("Scenario takes its settings by name, as in Scenario(snr_db=20).")
        check_keys("", settings, cls.__dataclass_fields__)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        check_settings(self)
        if self.users is not None and (self.ul_users, self.dl_users) != (1, 1):
            raise InputError("users sets both ul_users and dl_users. Give it or them, not both.")
        if self.irs_spacing is not None and self.sizes["element"] > _MOST_CORRELATED_ELEMENTS:
            raise InputError(
                f"irs_spacing allows {_MOST_CORRELATED_ELEMENTS} elements at most. Lower irs_size."
            )
        if not self.ul_users and not self.dl_users:
            raise InputError("ul_users=0 and dl_users=0 leave nobody to serve. Raise one of them.")
        for direction in ("ul", "dl"):
            users, weights = self.sizes[f"{direction}_user"], getattr(self, f"weight_{direction}")
            if users:
                check_streams(direction, getattr(self, f"streams_{direction}"), self.sizes)
            if users and len(weights) not in (1, users):
                raise InputError(
                    f"weight_{direction} has {len(weights)} values, but {direction}_users={users}. "
                    "Give one weight for all, or one for each user."
                )

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis of a link."""
        return {
            "ul_user": self.users or self.ul_users,
            "dl_user": self.users or self.dl_users,
            "ul_antenna": self.ul_antennas,
            "dl_antenna": self.dl_antennas,
            "bs_tx": self.bs_tx_antennas,
            "bs_rx": self.bs_rx_antennas,
            "element": math.prod(self.irs_size),
        }
