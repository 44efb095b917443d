"""The settings from which random drops are drawn. The defaults are the paper's system."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import yaml

from irsfd_jax import limits
from irsfd_jax.checks import as_choice, plain
from irsfd_jax.declarations import FLAG, Kind, Settings, choice, count, declared, number, setting
from irsfd_jax.errors import InputError, counted
from irsfd_jax.model import layout
from irsfd_jax.model.hardware import IRS
from irsfd_jax.paths import CONF
from irsfd_jax.scenario import kinds
from irsfd_jax.scenario import model_settings as models
from irsfd_jax.scenario.kinds import DIRECTION, POSITION, POSITIONS, PerLink, Position, per_link
from irsfd_jax.units import DBM_RANGE, DEFAULT_SNR_DB, POWER_DBM, UNITS

_ANTENNAS, _USERS = count(1, limits.MOST_ANTENNAS), count(0, limits.MOST_USERS)
_DBM, _SNR, _EXPONENT = number(*DBM_RANGE, "dBm"), number(-100, 150, "dB"), number(0, 10)
_LOSS, _NMSE = (
    kinds.number_or(math.inf, -100, 200, "dB"),
    kinds.number_or(-math.inf, -200, 60, "dB"),
)
STATISTICS = "statistics"
_FIT, _FOR_USERS = "At most the antennas at either end.", "One for all, or one for each user."
_IN_TURN = "Several areas, to which the users are dealt in turn."

# A list with an entry for each IRS: the setting that it stands for, and what an entry is.
_OF_EACH_IRS = {
    "irs_positions": ("irs_position", "place"),
    "irs_sizes": ("irs_size", "size"),
    "irs_row_axes": ("irs_row_axis", "direction"),
    "irs_column_axes": ("irs_column_axis", "direction"),
}
_RADIUS = "relative_error_radius"
RELATIVE_ERRORS = "relative_cascade_error", _RADIUS, "direct_error_radius"
_RIGHT_ANGLE_SLACK = 0.01  # directions are typed with a few digits

# The reasons for having no effect that several settings share. See `Setting.idle`.
_NO_PILOTS = {"it needs pilot_frames": lambda s: not s.pilot_frames}
_PILOTS = {"the pilots give the errors": lambda s: s.pilot_frames}
_ONE_STATION = {"it needs several bs_positions": lambda s: s.bs_count == 1}
_NO_LISTENERS = {"it needs listeners": lambda s: not s.listeners}
_RANDOM = "line_of_sight=random has no geometry{}. Give plane_wave or spherical"
_NO_GEOMETRY = {
    _RANDOM.format(""): lambda s: s.line_of_sight == "random" and models.has_plain_links(s)
}
NO_PLANE = {
    _RANDOM.format(", unless the IRS is a STAR surface"): lambda s: (
        s.line_of_sight == "random" and models.has_plain_links(s) and not s.irs_pattern
    )
}
_NO_POWER_LAW = {
    "path_loss gives every link another law": lambda s: (
        models.EXPONENT not in map(s.path_loss.of, (kinds.ALL_LINKS, *models.links_in_the_air(s)))
    )
}
_LAW = per_link(choice(*models.LAWS), True, all=models.EXPONENT)


@dataclass(frozen=True, kw_only=True)
class Scenario(Settings):
    """A system from which random drops are drawn: its nodes, path loss, fading and errors.

    The defaults are the full-duplex system of arXiv:2308.08016. `downlink` and `uplink` start from
    one direction. BS is the base station, and SI its self-interference. A setting for each link is
    a dict, as in `exponent={"bs_to_dl": 3.5}`. The links are `ul_to_bs`, `bs_to_dl`, `bs_to_bs`,
    `ul_to_dl`, `bs_to_irs`, `irs_to_bs`, `irs_to_dl` and `ul_to_irs`. Listeners add
    `bs_to_listener`, `irs_to_listener` and `ul_to_listener`, and double reflection `irs_to_irs`.

    Example:
        >>> irs.Scenario(snr_db=20, irs_size="8x8").sizes["element"]
        64
    """

    # fmt: off
    snr_db: float | None = setting(
        DEFAULT_SNR_DB, Kind(lambda name, x: None if x is None else _SNR.check(name, x), "dB"),
        "SNR", "Power times reference gain, over noise. Powers in dBm replace it.", for_files=True)
    rho: float = setting(
        0.4, number(0, 1e6), "CSI error scale ρ", "A link's error variance is ρ / SNR^α times its "
        "gain, so 0 gives exact channels.", legend="ρ = {}", for_files=True)
    irs_size: Any = setting(
        (10, 10), kinds.GRID, "IRS elements",
        "Rows x columns, as in 8x8, or a count for its squarest grid. 0 is no IRS.", for_files=True)

    power_bs_dbm: float | None = setting(
        None, _DBM, "BS transmit power", legend="BS power = {} dBm", for_files=True)
    power_ul_dbm: float | None = setting(
        None, _DBM, "Transmit power of each uplink user",
        legend="user power = {} dBm", for_files=True)
    noise_dbm: float | None = setting(None, _DBM, "Noise power", "At each antenna.", for_files=True)
    bandwidth_mhz: float | None = setting(
        None, number(1e-6, 1e6, "MHz"), "Bandwidth",
        "It spaces the subcarriers. It also gives the noise, unless noise_dbm or snr_db does.",
        idle={"snr_db sets the noise": lambda s: s.snr_db is not None and not s.subcarriers,
              "noise_dbm sets the noise": lambda s: s.noise_dbm is not None and not s.subcarriers})
    noise_figure_db: float = setting(
        0.0, number(0, 100, "dB"), "Noise figure", "It is added to the bandwidth's noise.",
        idle={"snr_db sets the noise": lambda s: s.snr_db is not None,
              "noise_dbm sets the noise": lambda s: s.noise_dbm is not None})

    subcarriers: int | None = setting(
        None, count(1, limits.MOST_SUBCARRIERS), "Subcarriers",
        "They share bandwidth_mhz and the IRS's phases. None is one narrow band.",
        legend="{} subcarriers", words={"1": "1 subcarrier", "null": "narrowband"})
    delay_spread_ns: Any = setting(
        PerLink(), per_link(number(0, 1e6, "ns"), True), "Delay spread",
        "Of the scattered paths, for all links or for each. None is 0.",
        legend="delay spread = {} ns", idle={"it needs subcarriers": lambda s: not s.subcarriers})

    bs_tx_antennas: int = setting(15, _ANTENNAS, "BS transmit antennas")
    bs_rx_antennas: int = setting(8, _ANTENNAS, "BS receive antennas")
    ul_antennas: int = setting(5, _ANTENNAS, "Antennas of each uplink user")
    dl_antennas: int = setting(5, _ANTENNAS, "Antennas of each downlink user")
    ul_users: int = setting(1, _USERS, "Uplink users", "0 is no uplink.")
    dl_users: int = setting(1, _USERS, "Downlink users", "0 is no downlink.")
    users: int | None = setting(
        None, count(1, limits.MOST_USERS), "Users in each direction", "It sets both.",
        for_files=True)
    streams_ul: int = setting(2, count(), "Streams of each uplink user", _FIT)
    streams_dl: int = setting(2, count(), "Streams of each downlink user", _FIT)
    weight_ul: Any = setting(1.0, kinds.WEIGHTS, "Uplink weights", _FOR_USERS)
    weight_dl: Any = setting(1.0, kinds.WEIGHTS, "Downlink weights", _FOR_USERS)
    ul_share: float | None = setting(
        None, number(0, 1), "The uplink's share",
        "Of the weights and, in half duplex, of the time. None is one half.", for_files=True)
    access_ul: str = setting(
        layout.LINEAR, choice(*layout.ACCESS_KINDS["ul"]), "Uplink access",
        "`linear`; `sic`, which decodes one user after another; or `orthogonal`, where they take "
        "turns.",
        words={"linear": "linear receiver", "sic": "SIC", "orthogonal": "orthogonal uplink"},
        idle={"there is no uplink": lambda s: "ul" not in s.directions}, for_files=True)
    access_dl: str = setting(
        layout.LINEAR, choice(*layout.ACCESS_KINDS["dl"]), "Downlink access",
        "`linear`, `noma`, `rsma` (rate splitting) or `orthogonal`.",
        words={"linear": "linear precoding", "noma": "NOMA", "rsma": "rate splitting",
               "orthogonal": "orthogonal access"},
        idle={"there is no downlink": lambda s: "dl" not in s.directions}, for_files=True)

    listeners: int = setting(
        0, _USERS, "Listeners", "Receivers with no data: eavesdroppers, harvesters or targets.",
        legend="{} listeners", words={"1": "1 listener", "0": "no listener"})
    listener_antennas: int = setting(1, _ANTENNAS, "Antennas of each listener", idle=_NO_LISTENERS)
    weight_listener: Any = setting(
        (1.0,), kinds.WEIGHTS, "Listeners' weights", "One for all, or one for each.",
        idle=_NO_LISTENERS)
    extra_streams: int = setting(
        0, count(0), "Extra streams", "The BS sends them with no data: artificial noise, or beams "
        "for energy or sensing.", legend="{} extra streams",
        words={"0": "no extra stream", "1": "1 extra stream"})
    listener_centre: Position = setting(
        (30, 0, 10), POSITION, "Centre of the listeners", idle=_NO_LISTENERS | {
            "listener_centres takes its place": lambda s: s.listener_centres})
    listener_centres: Any = setting(
        None, POSITIONS, "Centres of the listeners",
        "Several areas, to which they are dealt in turn.", idle=_NO_LISTENERS)
    listener_box: Position | None = setting(
        None, kinds.BOX, "Sides of a box in place of the listeners' disc", idle=_NO_LISTENERS)
    listener_positions: Any = setting(
        None, POSITIONS, "Position of the listener", "One for each.", idle=_NO_LISTENERS)
    listener_direct_loss_db: float = setting(
        0.0, _LOSS, "Extra loss of the listeners' direct links", "With `inf`, only the IRS reaches "
        "them.", words={"inf": "listeners blocked", "0": "listeners in the open"},
        idle=_NO_LISTENERS)
    listener_nmse_db: float | None = setting(
        None, _NMSE, "NMSE of the listeners' links", "For these, it replaces rho and nmse_db.",
        legend="listeners' NMSE = {} dB", idle=_NO_LISTENERS | {
            "only the statistics are known": lambda s: s.listener_knowledge == STATISTICS})
    listener_knowledge: str = setting(
        "estimates", choice("estimates", STATISTICS), "Knowledge of the listeners' links",
        "With `statistics`, a design knows only their gains and lines of sight.",
        words={"estimates": "listeners estimated", STATISTICS: "listeners' statistics"},
        idle=_NO_LISTENERS)

    bs_position: Position = setting(
        (0, 0, 0), POSITION, "Position of the BS", "[x, y] has z = 0.",
        idle={"bs_positions takes its place": lambda s: s.bs_positions})
    bs_positions: Any = setting(
        None, POSITIONS, "Position of the stations",
        "Several, each with the BS's antennas and power, in place of bs_position.")
    bs_disc_radius: float | None = setting(
        None, number(0, 1e6, "m"), "Radius of the stations' discs",
        "In each drop, a station stands anywhere in a disc about its position.")
    serving: str = setting(
        "all", choice("all", "strongest", "paired"), "Serving stations",
        "A user has `all`, or the `strongest` by its mean gain. With `paired`, they take turns.",
        words={"all": "joint transmission", "strongest": "strongest station", "paired": "pairs"},
        idle=_ONE_STATION)
    intercell_gain_db: float | None = setting(
        None, number(-200, 100, "dB"), "Gain from the other stations",
        "Over the gain of a user's own direct link, in place of their path loss.",
        idle=_ONE_STATION | {"all stations serve every user": lambda s: s.serving == "all"})
    irs_position: Position = setting(
        (20, 10, 0), POSITION, "Position of the IRS",
        idle={"irs_positions takes its place": lambda s: s.irs_positions})
    irs_positions: Any = setting(
        None, POSITIONS, "Position of the IRSs",
        "Several, each of irs_size, in place of irs_position.")
    irs_sizes: Any = setting(
        None, kinds.GRIDS, "IRS sizes",
        "One for each of irs_positions, as in `[4x4,8x8]`, in place of irs_size.", needs=IRS)
    irs_side: float | None = setting(
        None, number(1e-3, 1e4, "wavelengths")._replace(static=True), "Side of the IRS",
        "It is then a square with as many elements as irs_spacing lets in, in place of irs_size.",
        needs=IRS)
    double_reflection: bool = setting(
        False, FLAG, "Double reflection", "Waves also travel from one IRS to another.",
        words={"true": "double reflection", "false": "single reflection"},
        idle={"it needs several irs_positions": lambda s: s.irs_count == 1})
    split_irs_size: bool = setting(
        False, FLAG, "IRSs share irs_size", "Each then gets an equal part of its grid.",
        idle={"it needs several irs_positions": lambda s: s.irs_count == 1})
    ul_centre: Position = setting((20, 0, 30), POSITION, "Centre of the uplink users")
    dl_centre: Position = setting(
        (30, 0, 20), POSITION, "Centre of the downlink users",
        idle={"dl_centres takes its place. Give dl_centres=null": lambda s: s.dl_centres})
    ul_centres: Any = setting(None, POSITIONS, "Centres of the uplink users", _IN_TURN)
    dl_centres: Any = setting(None, POSITIONS, "Centres of the downlink users", _IN_TURN)
    disc_radius: float = setting(
        8.0, number(0, 1e6, "m"), "Radius of the users' discs",
        idle={"the users are in boxes or at fixed places": lambda s: not any(
            has_disc(s, name) for name in placed_nodes(s))})
    disc_plane: str | None = setting(
        None, choice("xy", "xz"), "Plane of the discs", "Give `xy` for a flat map. None is `xz`.")
    ul_box: Position | None = setting(
        None, kinds.BOX, "Sides of a box in place of the uplink's disc")
    dl_box: Position | None = setting(
        None, kinds.BOX, "Sides of a box in place of the downlink's disc")
    ul_positions: Any = setting(None, POSITIONS, "Position of the uplink user", "One for each.")
    dl_positions: Any = setting(None, POSITIONS, "Position of the downlink user", "One for each.")

    path_loss: Any = setting(
        _LAW.check("", {}), _LAW, "Path loss",
        "For all links or for each: `exponent`, the default; `free_space`; or 3GPP's `uma`, `umi` "
        "and `office`. With `_los` or `_nlos` after these three, a line of sight is not drawn.",
        words={"exponent": "power law", "free_space": "free space", **{
            f"{key}{state}": f"{name}{words}"
            for key, name in zip(models.STANDARDS, ("UMa", "UMi", "office"), strict=True)
            for state, words in (("", ""), ("_los", ", LoS"), ("_nlos", ", NLoS"))}})
    shadowing_db: Any = setting(
        PerLink(), per_link(number(0, 30, "dB"), True), "Shadowing",
        "Its standard deviation, for all links or for each. None is 0, or the standard's.")
    bs_gain_dbi: float = setting(0.0, number(-50, 60, "dBi"), "Gain of each BS antenna")
    user_gain_dbi: float = setting(
        0.0, number(-50, 60, "dBi"), "Gain of each user's antenna", "Listeners have it too.")
    gain_at_1m_db: float = setting(
        -30.0, number(-200, 100, "dB"), "Path gain at 1 m", idle=_NO_POWER_LAW)
    direct_exponent: float = setting(
        3.75, _EXPONENT, "Path-loss exponent of the direct links", idle=_NO_POWER_LAW)
    irs_exponent: float = setting(
        2.2, _EXPONENT, "Path-loss exponent of the IRS links", idle=_NO_POWER_LAW)
    min_distance: float = setting(
        1.0, number(1e-3, unit="m"), "Minimum distance",
        "A shorter link has the path loss of this.")
    reference_gain_db: float | None = setting(
        None, number(-200, 100, "dB"), "Reference gain",
        "snr_db and si_db refer to it. None is the gain from the BS to ul_centre.")
    direct_loss_db: float = setting(
        0.0, _LOSS, "Extra loss of the direct links",
        "Between the BS and its users. `inf` is no direct link.",
        words={"inf": "no direct link", "0": "with direct link"})
    si_db: float = setting(
        0.0, number(-200, 150, "dB"), "Residual self-interference over the reference gain",
        legend="SI = {} dB", for_files=True)
    gain_db: Any = setting(
        PerLink(), per_link(number(-250, 100, "dB")), "Gain at 1 m",
        "For each link, in place of gain_at_1m_db. For bs_to_bs, it is the whole gain.")
    exponent: Any = setting(
        PerLink(), per_link(_EXPONENT), "Path-loss exponent", "For each link. 0 fixes its gain.")

    rician: Any = setting(
        kinds.RICIAN.check("", {}), kinds.RICIAN, "Rician factor (linear)",
        "For all links or for each. `10dB` is in dB, 0 is Rayleigh fading, and `inf` is no fading. "
        "By default it is 0 on IRS links, else 1, or the standard's.",
        legend="Rician factor = {}", words={"0": "Rayleigh", "inf": "LoS"})
    paths: Any = setting(
        PerLink(), per_link(count(1, limits.MOST_PATHS), True), "Scattered paths",
        "Their number, for all links or for each. None is so many that they give Rayleigh fading.",
        legend="{} paths", words={"1": "1 path", "null": "rich scattering"})
    channel_model: Any = setting(
        None, models.MODEL, "Channel model",
        "Your own function of a link's `Places` and `Channel`, or its name as module.function.")
    model_parameters: Any = setting(
        None, models.PARAMETERS, "Parameters of channel_model", "Its further arguments, by name.",
        idle={"it needs channel_model": lambda s: s.channel_model is None})
    line_of_sight: str = setting(
        "random", choice("random", "plane_wave", "spherical"), "Line of sight",
        "With `random`, its angles are drawn. `plane_wave` and `spherical` follow the positions.",
        idle={"every link is Rayleigh. Give rician.<link>": lambda s: all(
            models.rician_of(s, x) == 0 for x in models.links_in_the_air(s) if x != "bs_to_bs")
              and not (s.channel_model or (s.irs_pattern and s.line_of_sight == "spherical"))})
    carrier_ghz: float | None = setting(
        None, number(1e-3, 1e4, "GHz"), "Carrier frequency",
        "For path_loss, for `spherical` waves, and for the beam squint of paths.",
        idle={"it sets no path loss, unless you give path_loss=free_space or a standard's":
              lambda s: s.line_of_sight != "spherical" and not models.use_of_carrier(s)
              and not s.channel_model})
    bs_axis: Position = setting(
        (1, 0, 0), DIRECTION, "Direction of the BS's arrays", idle=_NO_GEOMETRY)
    bs_rows: int = setting(
        1, _ANTENNAS, "Rows of the BS's arrays", "Several make them planar.", idle=_NO_GEOMETRY)
    bs_row_axis: Position = setting(
        (0, 0, 1), DIRECTION, "Direction from one row of the BS to the next",
        idle={"it needs several bs_rows": lambda s: s.bs_rows == 1})
    user_axis: Position = setting(
        (1, 0, 0), DIRECTION, "Direction of the users' arrays", idle=_NO_GEOMETRY)
    irs_row_axis: Position = setting(
        (0, 1, 0), DIRECTION, "Direction from one IRS row to the next", idle=NO_PLANE)
    irs_column_axis: Position = setting(
        (0, 0, 1), DIRECTION, "Direction along an IRS row", idle=NO_PLANE)
    irs_row_axes: Any = setting(None, kinds.DIRECTIONS, "Each IRS's irs_row_axis", idle=NO_PLANE)
    irs_column_axes: Any = setting(
        None, kinds.DIRECTIONS, "Each IRS's irs_column_axis", idle=NO_PLANE)
    los_spread_deg: float = setting(
        360.0, number(0, 360, "degrees"), "Range of the random angles",
        idle={"line_of_sight={line_of_sight} draws no angles": lambda s: s.line_of_sight != "random"
              and ("bs_to_bs" not in s.links or s.si_model == "near_field")})
    si_model: str = setting(
        "far_field", choice("far_field", "near_field"), "SI model", "It may be near_field.")
    si_gap: float = setting(2.0, number(0.01, 1e4, "wavelengths"), "Gap between the BS's arrays")
    si_angle_deg: float = setting(30.0, number(0, 90, "degrees"), "Angle between the BS's arrays")
    irs_spacing: float | None = setting(
        None, number(1e-3, 100, "wavelengths")._replace(static=True), "IRS spacing",
        "None is 0.5. See irs_scattering.")
    irs_scattering: str | None = setting(
        None, choice("independent", models.ISOTROPIC), "Scattering at the IRS",
        "`isotropic` correlates the elements' fading. None is `independent`, unless you give "
        "irs_spacing.", needs=IRS,
        words={"independent": "independent fading", "isotropic": "isotropic scattering"},
        idle={"paths gives the fading of every IRS link": lambda s: s.sizes["element"] and all(
            s.paths.of(x) for x in models.links_in_the_air(s) if "irs" in layout.ends(x))})
    irs_pattern: str | None = setting(
        None, choice("cosine", "two_sided"), "Pattern of an element",
        "With `cosine`, it has an area and a front, which faces the BS. `two_sided` is for a STAR "
        "surface. None is a point with no direction.", needs=IRS,
        words={"null": "point elements", "cosine": "cosine pattern", "two_sided": "two sides"})
    irs_element_area: float | None = setting(
        None, number(1e-6, 1e4, "square wavelengths"), "Area of an element",
        "None is the square of irs_spacing.", needs=IRS,
        idle={"it needs irs_pattern": lambda s: not s.irs_pattern})
    antenna_spacing: float = setting(
        0.5, number(1e-3, 100, "wavelengths"), "Antenna spacing", "Not for a random line of sight.",
        idle=_NO_GEOMETRY)

    alpha: float = setting(0.6, number(0, 1), "Decay α of the CSI errors", "See rho.", idle=_PILOTS)
    nmse_db: Any = setting(
        PerLink(), per_link(_NMSE, True),
        "Channel estimation NMSE",
        "Error variance over gain, for all links or for each. It replaces rho. `-inf` is exact.",
        legend="NMSE = {} dB", words={"-inf": "exact CSI"})
    error_model: str = setting(
        "added", choice("added", "fixed_power"), "Error model",
        "With `added`, errors add to the channel's power. With fixed_power, they are part of it.",
        idle=_PILOTS)
    error_scale: str = setting(
        "relative", choice("relative", "absolute"), "Error scale",
        "With `absolute`, ρ / SNR^α is not multiplied by the link's gain.", idle=_PILOTS)
    error_correlation: float = setting(
        0.0, number(0, 1), "Error correlation", "Between neighbouring antennas or elements.")
    relative_cascade_error: float | None = setting(
        None, number(0, 10), "Error of the cascades δ",
        "Each entry of a user's cascade C gets a further error of variance δ² ‖C‖².",
        legend="δ = {}", needs=IRS)
    relative_error_radius: float | None = setting(
        None, number(0, 10), "Bound δ on the errors",
        "Their norms are at most δ times those of each user's cascade and direct row.",
        legend="δ = {}")
    direct_error_radius: float | None = setting(
        None, number(0, 10), "Bound on the direct row's error", "None is relative_error_radius.",
        idle={"it needs relative_error_radius": lambda s: s.relative_error_radius is None})

    pilot_frames: int | None = setting(
        None, count(1, limits.MOST_PILOT_FRAMES, static=False), "Pilot frames",
        "The surface holds one pattern in each. They replace rho and nmse_db.",
        legend="{} frames", words={"1": "1 frame", "null": "no pilots"})
    pilot_phases: str = setting(
        "dft", choice("dft", "random"), "Patterns of the pilots", "They are `dft` or `random`.",
        words={"dft": "DFT patterns", "random": "random patterns"}, idle=_NO_PILOTS)
    estimator: str = setting(
        "lmmse", choice("lmmse", "ls"), "Estimator", "`ls` needs more frames than elements.",
        words={"lmmse": "LMMSE", "ls": "LS"}, idle=_NO_PILOTS)
    prior: str = setting(
        "all_drops", choice("all_drops", "each_drop"), "Prior of the estimator",
        "With each_drop, it knows the drop's path gains and lines of sight.",
        words={"all_drops": "one prior", "each_drop": "prior of each drop"}, idle=_NO_PILOTS)
    pilot_power_dbm: float | None = setting(
        None, _DBM, "Pilot power of each node", "None is power_ul_dbm, or else 20.",
        idle=_NO_PILOTS)
    pilot_noise_dbm: float | None = setting(
        None, _DBM, "Noise power during the pilots", "None is the noise of the data.",
        idle=_NO_PILOTS)
    coherence_symbols: float | None = setting(
        None, number(1, 1e12, "symbols"), "Coherence time",
        "The pilots take a part of it. With None, they take no time.", idle=_NO_PILOTS)

    origin: str = setting(
        "paper", choice("paper", "downlink", "uplink", "cells", "wiretap", "swipt", "isac"),
        "Starting scenario",
        "What it sets needs no note when it is idle. It changes no drop: leave it as it is.")
    # fmt: on

    def __new__(cls, *unnamed: Any, **settings: Any) -> Self:
        # `dataclasses.replace` passes every setting, so there a default was not asked for.
        if len(settings) < len(declared(cls)):
            refuse_snr_with_units(settings)
        return super().__new__(cls, *unnamed, **settings)

    def __post_init__(self) -> None:
        super().__post_init__()
        if all(getattr(self, unit) is None for unit in UNITS):
            _SNR.check("snr_db", self.snr_db)
        elif self.snr_db == DEFAULT_SNR_DB:
            vars(self)["snr_db"] = None
        _refuse_conflicts(self)

    @classmethod
    def downlink(cls, **settings: Any) -> "Scenario":
        """A BS that sends to single-antenna users on a flat x-y map, with `settings` changed.

        Powers are in dBm, all links have Rayleigh fading, and the channels are known exactly.
        """
        return with_changes(cls(), preset("downlink") | _by_part(settings))

    @classmethod
    def uplink(cls, **settings: Any) -> "Scenario":
        """The same as `downlink`, where the users send."""
        return with_changes(cls(), preset("uplink") | _by_part(settings))

    @classmethod
    def cells(cls, **settings: Any) -> "Scenario":
        """The same as `downlink`, with two cells and the IRS at their edge."""
        return with_changes(cls(), preset("cells") | _by_part(settings))

    @classmethod
    def wiretap(cls, **settings: Any) -> "Scenario":
        """A `downlink` with eavesdroppers near the users, and artificial noise."""
        return with_changes(cls(), preset("wiretap") | _by_part(settings))

    @classmethod
    def swipt(cls, **settings: Any) -> "Scenario":
        """A `downlink` that also powers energy harvesters, which stand near the BS and the IRS."""
        return with_changes(cls(), preset("swipt") | _by_part(settings))

    @classmethod
    def isac(cls, **settings: Any) -> "Scenario":
        """A `downlink` that also lights a radar's targets, which only the IRS can see."""
        return with_changes(cls(), preset("isac") | _by_part(settings))

    @property
    def directions(self) -> tuple[str, ...]:
        """Those of "ul" and "dl" that have users."""
        return tuple(name for name in layout.DIRECTION_AXES if self.sizes[f"{name}_user"])

    @property
    def links(self) -> list[str]:
        """The links that those directions use."""
        axes = {axis for name in self.directions for axis in layout.DIRECTION_AXES[name]}
        axes |= {"element"} if self.sizes["element"] else set()
        axes |= {*layout.LISTENER_AXES} if self.listeners else set()
        return [name for name, own in layout.LINK_AXES.items() if axes >= set(own)]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis of a link, and any stations. They share the BS's axes."""
        users = {"ul_user": self.users or self.ul_users, "dl_user": self.users or self.dl_users}
        antennas = {axis: getattr(self, key) for axis, key in layout.SETTING_OF_AXIS.items()}
        if (count := self.bs_count) > 1:
            antennas |= {x: count * antennas[x] for x in ("bs_tx", "bs_rx")} | {
                layout.STATION: count
            }
        grids = own_grids(self) or [self.irs_size] * (1 if self.split_irs_size else self.irs_count)
        band = {layout.SUBCARRIER: self.subcarriers} if self.subcarriers else {}
        sizes = band | users | antennas | {"element": sum(map(math.prod, grids))}
        if self.listeners:
            return sizes | {layout.LISTENER: self.listeners}
        return {axis: size for axis, size in sizes.items() if axis not in layout.LISTENER_AXES}

    @property
    def access(self) -> dict[str, str]:
        """That of each direction, where it is not linear."""
        return layout.access_of(self, self.directions)

    @property
    def bs_count(self) -> int:
        """How many stations there are."""
        return len(self.bs_positions or [self.bs_position])

    @property
    def irs_count(self) -> int:
        """How many IRSs share the element axis."""
        return len(self.irs_positions) if self.irs_positions and all(self.irs_size) else 1


def own_grids(s: Scenario) -> tuple[tuple[int, int], ...] | None:
    """Of each IRS, where another setting takes the place of irs_size."""
    return (models.grid_within(s, s.irs_side),) * s.irs_count if s.irs_side else s.irs_sizes


def each_irs(s: Scenario) -> list[Scenario]:
    """The scenario with one of its IRSs at a time."""
    lists = {key: x for several, (key, _) in _OF_EACH_IRS.items() if (x := getattr(s, several))}
    lists |= {"irs_size": own_grids(s), "irs_side": [None] * s.irs_count} if s.irs_side else {}
    if not lists:
        return [s]
    if s.split_irs_size and s.irs_count > 1:  # the grid is cut, so a line of elements stays a line
        (rows, columns), across = s.irs_size, math.gcd(s.irs_size[1], s.irs_count)
        lists["irs_size"] = [(rows * across // s.irs_count, columns // across)] * s.irs_count
    each: Any = ({key: x[n] for key, x in lists.items()} for n in range(s.irs_count))
    return [replace(s, **dict.fromkeys(_OF_EACH_IRS) | own) for own in each]


def sizes_of_a_station(s: Scenario) -> dict[str, int]:
    return s.sizes | {"bs_tx": s.bs_tx_antennas, "bs_rx": s.bs_rx_antennas}


def placed_nodes(s: Scenario) -> dict[str, int]:
    """The kinds of node that stand in areas, with their counts: "ul", "dl" and "listener"."""
    sizes = s.sizes
    return {name: count for name, axis in layout.NODE_AXIS.items() if (count := sizes.get(axis))}


def nmse_db_of(s: Scenario, link: str) -> float | None:
    """None leaves its errors to rho. What statistics do not tell counts as an error too."""
    if layout.ends(link)[1] != layout.LISTENER:
        return s.nmse_db.of(link)  # type: ignore[no-any-return]
    if s.listener_knowledge == STATISTICS:
        # Where the Rician factor is a model's, each drop has its own errors.
        return -10 * math.log10(1 + (0 if s.channel_model else models.rician_of(s, link) or 0))
    given = getattr(s.nmse_db, link), s.listener_nmse_db, s.nmse_db.of(link)
    return next((x for x in given if x is not None), None)


def has_cells(s: Scenario) -> bool:
    return s.bs_count > 1 and s.serving != "all"


def has_relative_errors(s: Scenario) -> bool:
    return s.relative_cascade_error is not None or s.relative_error_radius is not None


def has_disc(s: Scenario, direction: str) -> bool:
    return not (getattr(s, f"{direction}_box") or getattr(s, f"{direction}_positions"))


def weight_tilt(direction: str, ul_share: float | None) -> float:
    """The factor on a direction's weights."""
    return 1 if ul_share is None else 2 * (ul_share if direction == "ul" else 1 - ul_share)


def pilot_symbols(s: Scenario, is_duplex: bool) -> int:
    """S: one for each user's antenna and, in full duplex, for each transmit antenna of the BS."""
    users = sum(s.sizes[f"{name}_user"] * s.sizes[f"{name}_antenna"] for name in s.directions)
    return users + (s.sizes["bs_tx"] if is_duplex and len(s.directions) == 2 else 0)


def data_share(s: Scenario, is_duplex: bool, frames: int | None = None) -> float:
    """`1 − F S / T`."""
    symbols = (frames or s.pilot_frames or 0) * pilot_symbols(s, is_duplex)
    return 1 - symbols / (s.coherence_symbols or math.inf)


def with_changes(s: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """A key may name a part of a setting, as `rician.bs_to_dl` and `irs_position.x` do."""
    values = vars(s) | {key: x for key, x in changes.items() if "." not in key}
    refuse_snr_with_units(values | {"snr_db": changes.get("snr_db")})
    for key in (key for key in changes if "." in key):
        name, _, part = key.partition(".")
        kind = declared(Scenario)[name].kind
        values[name] = kinds.with_part(name, kind, plain(values[name]), part, changes[key])
    return type(s)(**values)


def _by_part(settings: Mapping[str, Any]) -> dict[str, Any]:
    """So that a dict of links changes only those that it names."""
    changes = dict(settings)
    for name, own in declared(Scenario).items():
        is_by_link = kinds.ALL_LINKS in own.kind.parts or isinstance(changes.get(name), Mapping)
        if name in changes and isinstance(own.default, PerLink) and is_by_link:
            changes |= {f"{name}.{k}": x for k, x in kinds.links_in(changes.pop(name)).items()}
    return changes


@cache
def preset(name: str) -> dict[str, Any]:
    """The changes to the paper's system in `scenario=<name>`."""
    files = {path.stem: path for path in sorted((CONF / "scenario").glob("*.yaml"))}
    settings = yaml.safe_load(files[as_choice("scenario", name, files)].read_text(encoding="utf-8"))
    settings |= settings.pop("scenario", {})  # where it also sets a key of the top level
    return _by_part({key: value for key, value in settings.items() if key != "defaults"})


def asked_settings(s: Scenario) -> set[str]:
    """Those that are neither at their defaults, nor as the starting scenario has them."""
    start = {} if s.origin == "paper" else preset(s.origin)
    return {
        key
        for key, own in declared(Scenario).items()
        if plain(getattr(s, key)) not in (plain(own.default), start.get(key, own.default))
    }


def refuse_snr_with_units(settings: Mapping[str, object]) -> None:
    given = [unit for unit in UNITS if settings.get(unit) is not None]
    if given and settings.get("snr_db") is not None:
        raise InputError(
            f"snr_db and {given[0]} contradict each other: in physical units the SNR follows from "
            "the powers and the noise. Leave snr_db out, and sweep a power."
        )


def _refuse_conflicts(s: Scenario) -> None:
    asked = asked_settings(s)
    if s.users is not None and (s.ul_users, s.dl_users) != (1, 1):
        raise InputError("users sets both ul_users and dl_users. Give it or them, not both.")
    if not s.directions:
        raise InputError("ul_users=0 and dl_users=0 leave nobody to serve. Raise one of them.")
    serving = sizes_of_a_station(s) if has_cells(s) else s.sizes
    for name in s.directions:
        layout.check_streams(name, getattr(s, f"streams_{name}"), serving)
    for name, nodes in placed_nodes(s).items():
        _check_nodes(s, name, nodes, asked)
    layout.check_extra_streams(s.extra_streams, s.sizes if "dl" in s.directions else {})
    if (antennas := max(s.sizes["bs_tx"], s.sizes["bs_rx"])) > limits.MOST_ANTENNAS:
        raise InputError(
            f"bs_positions gives {antennas} antennas in all, past the limit of "
            f"{limits.MOST_ANTENNAS}. Lower bs_tx_antennas and bs_rx_antennas."
        )
    _check_units(s)
    _check_irs_count(s, asked)
    models.check_models(s)
    if each_irs(s)[0] is s:  # otherwise each IRS has just been checked as a scenario of its own
        _check_arrays(s)
    if s.subcarriers and s.bandwidth_mhz is None:
        raise InputError("subcarriers needs bandwidth_mhz, over which they are spread. Give it.")
    if s.pilot_frames:
        _check_pilots(s, s.pilot_frames, asked)
    if s.relative_error_radius is not None:
        _check_bounded_errors(s)
    if s.gain_db.bs_to_bs is not None and s.si_db:
        raise InputError("si_db and gain_db.bs_to_bs both set the self-interference. Keep one.")
    if s.rho and "rho" in asked and all(nmse_db_of(s, x) is not None for x in s.links):
        raise InputError("rho and nmse_db both set the errors of every link. Keep one.")


def _check_nodes(s: Scenario, name: str, users: int, asked: Container[str]) -> None:
    weights, stated = getattr(s, f"weight_{name}"), f"{layout.NODE_AXIS[name]}s={users}"
    node = name if name == layout.LISTENER else "user"
    if len(weights) not in (1, users):
        raise InputError(
            f"weight_{name} has {len(weights)} values, but {stated}. "
            f"Give one weight for all, or one for each {node}."
        )
    if (places := getattr(s, f"{name}_positions")) is None:
        return
    if len(places) != users:
        raise InputError(
            f"{name}_positions has {counted(len(places), 'place')}, but {stated}. "
            f"Give a place for each {node}. To move them, sweep {name}_positions.x."
        )
    # The uplink's centre is also where g₀ is taken.
    for rival in (f"{name}_box", f"{name}_centres", *[f"{name}_centre"] * (name != "ul")):
        if rival in asked:
            raise InputError(f"{name}_positions and {rival} both place the {node}s. Keep one.")


def _check_units(s: Scenario) -> None:
    given = [key for key in UNITS if getattr(s, key) is not None]
    if not given:
        return
    refuse_snr_with_units(vars(s))
    if s.noise_dbm is None and s.bandwidth_mhz is None:
        raise InputError(
            f"{given[0]} needs noise_dbm. Give it, or bandwidth_mhz and noise_figure_db, or use "
            "snr_db in place of the power."
        )
    for name in s.directions:
        if POWER_DBM[name] not in given:
            raise InputError(
                f"noise_dbm needs {POWER_DBM[name]}, since there are {name} users. "
                f"Give it, or {name}_users=0."
            )


def _check_pilots(s: Scenario, frames: int, asked: Container[str]) -> None:
    others = {"subcarriers": s.subcarriers, "several stations": s.bs_count > 1}
    for what in (x for x, is_there in (others | {"listeners": s.listeners}).items() if is_there):
        raise InputError(
            f"pilot_frames has no model with {what}. Give nmse_db in place of the pilots."
        )
    levels = {"rho": s.rho and "rho" in asked, "error_correlation": s.error_correlation}
    levels["nmse_db"] = any(x is not None for x in s.nmse_db)
    levels |= {x: getattr(s, x) is not None for x in RELATIVE_ERRORS[:2]}
    for key in (key for key, is_given in levels.items() if is_given):
        raise InputError(f"pilot_frames and {key} both set the errors. Keep one.")
    for key in ("pilot_power_dbm", "pilot_noise_dbm") if s.snr_db is not None else ():
        if getattr(s, key) is not None:
            raise InputError(
                f"{key} needs physical units, and snr_db has none. Give noise_dbm and the powers, "
                "or leave it out: the pilots then have the SNR of the data."
            )
    if (elements := s.sizes["element"]) > (most := limits.MOST_PILOT_ELEMENTS):
        raise InputError(f"pilot_frames allows {most} elements at most. Lower {_size_key(s)}.")
    if s.estimator == "ls" and frames <= elements:
        raise InputError(
            f"estimator=ls needs more frames than the {elements} elements. "
            f"Give pilot_frames={elements + 1} or more, or estimator=lmmse."
        )
    if data_share(s, True) <= 0:
        symbols = pilot_symbols(s, True)
        raise InputError(
            f"pilot_frames={frames}, of {counted(symbols, 'symbol')} each, leave no time for data. "
            f"Give coherence_symbols above {frames * symbols}, or fewer frames."
        )


def _check_bounded_errors(s: Scenario) -> None:
    if "dl" not in s.directions or s.dl_antennas > 1:
        raise InputError(
            f"{_RADIUS} needs downlink users with one antenna. Give dl_antennas=1 and "
            "streams_dl=1, or Gaussian errors and max_outage."
        )
    levels = [nmse_db_of(s, x) for x in s.links]
    rivals = {"rho": s.rho and None in levels, "nmse_db": {*levels} - {None, -math.inf}}
    for key, is_given in (rivals | {"relative_cascade_error": s.relative_cascade_error}).items():
        if is_given:
            remedy = "Give rho=0" if key == "rho" else "Keep one"
            raise InputError(f"{_RADIUS} gives bounded errors, and {key} Gaussian ones. {remedy}.")


def _size_key(s: Scenario) -> str:
    return "irs_side" if s.irs_side else "irs_sizes" if s.irs_sizes else "irs_size"


def _check_irs_count(s: Scenario, asked: Container[str]) -> None:
    count, elements = len(s.irs_positions or [s.irs_position]), s.sizes["element"]
    for key, (_, entry) in _OF_EACH_IRS.items():
        if (given := getattr(s, key)) and len(given) != count:
            raise InputError(
                f"{key} has {counted(len(given), entry)}, for {counted(count, 'IRS')}. "
                "Give one for each place in irs_positions."
            )
    for rival in ("irs_size", "split_irs_size", "irs_sizes"):
        if own_grids(s) and rival in asked and rival != _size_key(s):
            raise InputError(f"{_size_key(s)} and {rival} both set the size of each IRS. Keep one.")
    if s.irs_side and not elements:
        raise InputError(f"irs_side={s.irs_side:g} holds no element. Give irs_spacing or more.")
    if s.split_irs_size and elements % count:
        raise InputError(
            f"split_irs_size cannot split {elements} elements over {count} IRSs. "
            f"Give an irs_size that is a multiple of {count}."
        )
    if elements > limits.MOST_ELEMENTS:
        key = "irs_side" if s.irs_side else "irs_positions"
        raise InputError(
            f"{key} gives {elements} elements in all, past the limit of "
            f"{limits.MOST_ELEMENTS}. Lower {_size_key(s)}."
        )


def _check_arrays(s: Scenario) -> None:
    if models.is_isotropic(s) and s.sizes["element"] > (most := limits.MOST_CORRELATED_ELEMENTS):
        key = "irs_scattering=isotropic" if s.irs_scattering else "irs_spacing"
        raise InputError(
            f"{key} allows {most} elements at most. Lower irs_size, or give "
            "irs_scattering=independent."
        )
    if s.line_of_sight == "spherical" and s.carrier_ghz is None:
        raise InputError("line_of_sight=spherical needs carrier_ghz. Give it, or use plane_wave.")
    for keys, is_planar in {
        ("irs_row_axis", "irs_column_axis"): min(s.irs_size) > 1
        or (s.irs_pattern and all(s.irs_size)),
        ("bs_row_axis", "bs_axis"): s.bs_rows > 1,
    }.items():
        rows, columns = (getattr(s, key) for key in keys)
        along = sum(a * b for a, b in zip(rows, columns, strict=True))
        if is_planar and abs(along) > _RIGHT_ANGLE_SLACK * math.hypot(*rows) * math.hypot(*columns):
            raise InputError(
                f"{keys[0]}={list(rows)} and {keys[1]}={list(columns)} are not at a right angle. "
                "Give two that are."
            )
