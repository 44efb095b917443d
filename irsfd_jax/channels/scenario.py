"""The settings from which random drops are drawn. The defaults are the paper's system."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from irsfd_jax.channels.conflicts import refuse_conflicts, snr_with_units
from irsfd_jax.channels.limits import MOST_ANTENNAS, MOST_USERS
from irsfd_jax.channels.presets import preset
from irsfd_jax.channels.setting_values import (
    PAPERS_RICIAN,
    PerLink,
    Position,
    as_box,
    as_direction,
    as_grid,
    as_link_numbers,
    as_loss,
    as_nmse,
    as_position,
    as_positions,
    as_rician,
    as_weights,
)
from irsfd_jax.errors import InputError, as_choice, as_count, as_number, check_keys, optional
from irsfd_jax.model.problem import DIRECTION_AXES, LINK_AXES
from irsfd_jax.pytree import check_settings, pytree, setting
from irsfd_jax.units import DBM_RANGE, DEFAULT_SNR_DB, UNITS

_SIGHTS = ("random", "plane_wave", "spherical")


@pytree
@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Geometry, fading and estimation errors. docs/settings.md describes each field."""

    snr_db: float | None = setting(DEFAULT_SNR_DB, optional, as_number, -100, 150)
    rho: float = setting(0.4, as_number, 0, 1e6)
    irs_size: Any = setting((10, 10), as_grid, static=True)

    power_bs_dbm: float | None = setting(None, optional, as_number, *DBM_RANGE)
    power_ul_dbm: float | None = setting(None, optional, as_number, *DBM_RANGE)
    noise_dbm: float | None = setting(None, optional, as_number, *DBM_RANGE)
    bandwidth_mhz: float | None = setting(None, optional, as_number, 1e-6, 1e6)
    noise_figure_db: float = setting(0.0, as_number, 0, 100)

    bs_tx_antennas: int = setting(15, as_count, 1, MOST_ANTENNAS, static=True)
    bs_rx_antennas: int = setting(8, as_count, 1, MOST_ANTENNAS, static=True)
    ul_antennas: int = setting(5, as_count, 1, MOST_ANTENNAS, static=True)
    dl_antennas: int = setting(5, as_count, 1, MOST_ANTENNAS, static=True)
    ul_users: int = setting(1, as_count, 0, MOST_USERS, static=True)
    dl_users: int = setting(1, as_count, 0, MOST_USERS, static=True)
    users: int | None = setting(None, optional, as_count, 1, MOST_USERS, static=True)
    streams_ul: int = setting(2, as_count, static=True)
    streams_dl: int = setting(2, as_count, static=True)
    weight_ul: Any = setting(1.0, as_weights)
    weight_dl: Any = setting(1.0, as_weights)
    ul_share: float | None = setting(None, optional, as_number, 0, 1)

    bs_position: Position = setting((0, 0, 0), as_position)
    irs_position: Position = setting((20, 10, 0), as_position)
    ul_centre: Position = setting((20, 0, 30), as_position)
    dl_centre: Position = setting((30, 0, 20), as_position)
    disc_radius: float = setting(8.0, as_number, 0, 1e6)
    disc_plane: str | None = setting(None, optional, as_choice, ("xy", "xz"), static=True)
    ul_box: Position | None = setting(None, optional, as_box)
    dl_box: Position | None = setting(None, optional, as_box)
    ul_positions: Any = setting(None, optional, as_positions)
    dl_positions: Any = setting(None, optional, as_positions)

    gain_at_1m_db: float = setting(-30.0, as_number, -200, 100)
    direct_exponent: float = setting(3.75, as_number, 0, 10)
    irs_exponent: float = setting(2.2, as_number, 0, 10)
    min_distance: float = setting(1.0, as_number, 1e-3)
    reference_gain_db: float | None = setting(None, optional, as_number, -200, 100)
    direct_loss_db: float = setting(0.0, as_loss)
    si_db: float = setting(0.0, as_number, -200, 150)
    gain_db: Any = setting(PerLink(), as_link_numbers, -250, 100)
    exponent: Any = setting(PerLink(), as_link_numbers, 0, 10)

    rician: Any = setting(PAPERS_RICIAN, as_rician)
    line_of_sight: str = setting("random", as_choice, _SIGHTS, static=True)
    carrier_ghz: float | None = setting(None, optional, as_number, 1e-3, 1e4)
    bs_axis: Position = setting((1, 0, 0), as_direction)
    user_axis: Position = setting((1, 0, 0), as_direction)
    irs_row_axis: Position = setting((0, 1, 0), as_direction)
    irs_column_axis: Position = setting((0, 0, 1), as_direction)
    los_spread_deg: float = setting(360.0, as_number, 0, 360)
    si_model: str = setting("far_field", as_choice, ("far_field", "near_field"), static=True)
    si_gap: float = setting(2.0, as_number, 0.01, 1e4)
    si_angle_deg: float = setting(30.0, as_number, 0, 90)
    irs_spacing: float | None = setting(None, optional, as_number, 1e-3, 100, static=True)
    antenna_spacing: float = setting(0.5, as_number, 1e-3, 100)

    alpha: float = setting(0.6, as_number, 0, 1)
    nmse_db: Any = setting(PerLink(), as_nmse)
    error_model: str = setting("added", as_choice, ("added", "fixed_power"), static=True)
    error_scale: str = setting("relative", as_choice, ("relative", "absolute"), static=True)
    error_correlation: float = setting(0.0, as_number, 0, 1)

    # The named scenario that this one began as. What that one sets, the user did not ask for.
    origin: str = setting("paper", as_choice, ("paper", "downlink", "uplink"), static=True)

    def __new__(cls, *unnamed: Any, **settings: Any) -> "Scenario":
        if unnamed:
            raise InputError("Scenario takes its settings by name, as in Scenario(snr_db=20).")
        check_keys("", settings, cls.__dataclass_fields__)
        # `dataclasses.replace` passes every setting, so there a default was not asked for.
        if settings.get("snr_db") is not None and len(settings) < len(cls.__dataclass_fields__):
            for unit in UNITS:
                if settings.get(unit) is not None:
                    raise snr_with_units(unit)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        check_settings(self)
        if all(getattr(self, unit) is None for unit in UNITS):
            as_number("snr_db", self.snr_db, -100, 150)
        elif self.snr_db == DEFAULT_SNR_DB:
            vars(self)["snr_db"] = None
        refuse_conflicts(self)

    @classmethod
    def downlink(cls, **settings: Any) -> "Scenario":
        """`scenario=downlink`, with these settings changed.

        A base station sends to single-antenna users on a flat x-y map. Powers are in dBm, links
        have Rayleigh fading, and the channels are known exactly.
        """
        return cls._from_preset("downlink", settings)

    @classmethod
    def uplink(cls, **settings: Any) -> "Scenario":
        """`scenario=uplink`, with these settings changed. It mirrors `downlink`."""
        return cls._from_preset("uplink", settings)

    @classmethod
    def _from_preset(cls, name: str, settings: dict[str, Any]) -> "Scenario":
        merged = preset(name) | settings
        for key, own in preset(name).items():
            if isinstance(own, dict) and isinstance(merged[key], Mapping):
                merged[key] = own | dict(merged[key])
        return cls(**merged)

    @property
    def directions(self) -> tuple[str, ...]:
        """Those of "ul" and "dl" that have users."""
        return tuple(name for name in DIRECTION_AXES if self.sizes[f"{name}_user"])

    @property
    def links(self) -> list[str]:
        """The links that those directions use."""
        axes = {axis for name in self.directions for axis in DIRECTION_AXES[name]}
        axes |= {"element"} if self.sizes["element"] else set()
        return [name for name, own in LINK_AXES.items() if axes >= set(own)]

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
