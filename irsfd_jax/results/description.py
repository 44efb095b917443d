"""`describe`: a scenario's link budget and layout, before anything is simulated."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from irsfd_jax.checks import check_type
from irsfd_jax.errors import counted, note, percent
from irsfd_jax.files.surface_checks import check_surface
from irsfd_jax.model.hardware import WIRING_KEYS, Hardware
from irsfd_jax.results.columns import value_in_words
from irsfd_jax.results.tables import Row, aligned, frame
from irsfd_jax.scenario.advice import on_bands, on_idle_settings, on_levels, on_planes
from irsfd_jax.scenario.distribution import sides_of
from irsfd_jax.scenario.link_budget import (
    link_rows,
    noise_dbm,
    path_rows,
    pilot_power_dbm,
    reference_gain_db,
)
from irsfd_jax.scenario.settings import Scenario, data_share, each_irs, pilot_symbols
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.units import POWER_DBM, watts

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_DB_A_MARK = 5
_MARKS = (8, 16)  # below 0 dB and above it
_LINK_COLUMNS = {
    "link": "link",
    "irs": "IRS",
    "users": "users",
    "distance_m": "distance m",
    "gain_db": "gain dB",
    "nmse_db": "NMSE dB",
    "rician": "Rician",
    "spread_ns": "spread ns",
    "spread_turns": "× bandwidth",
    "snr_db": "SNR dB",
}
_PATH_COLUMNS = {
    "user": "user",
    "side": "side",
    "direct_snr_db": "direct",
    "random_irs_snr_db": "IRS, random",
    "aligned_irs_snr_db": "IRS, aligned",
    "irs_over_direct_db": "aligned over direct",
    "irs_delay_ns": "IRS later by ns",
    "irs_delay_turns": "× bandwidth",
}


def describe(scenario: Scenario, hardware: Hardware | None = None) -> "Description":
    """Work out the link budget of a `scenario`, and simulate nothing. Print the result.

    Of a `hardware`, it shows the kind of surface: its groups, or the sides of a STAR surface.

    Example:
        >>> links = irs.describe(irs.Scenario.downlink()).links
        >>> float(links.set_index("link").gain_db["bs_to_irs"].round(1))
        -74.0
    """
    check_type("scenario", scenario, Scenario, "Give one, as in Scenario(snr_db=20).")
    check_type("hardware", hardware, Hardware | None, 'Give one, as in Hardware(star="split").')
    described = Description(scenario, hardware or Hardware())
    note(*on_idle_settings([scenario], bool(hardware and hardware.star)))
    return described


class Description:
    """What `describe` returns. Each user stands at the middle of its area, with one antenna."""

    def __init__(self, scenario: Scenario, hardware: Hardware | None = None) -> None:
        wiring = (hardware or Hardware()).only(*WIRING_KEYS if scenario.sizes["element"] else ())
        if wiring.given:
            check_surface(replace(RandomDrops(scenario).one_drop_shapes(), hardware=wiring))
        self._scenario, self._hardware = scenario, wiring

    @cached_property
    def _path_rows(self) -> list[Row]:
        s, rows = self._scenario, path_rows(self._scenario, self._hardware)
        if not self._hardware.star:
            return rows
        sides = [side for name in s.directions for side in sides_of(each_irs(s)[0], name)]
        return [row | {"side": side} for row, side in zip(rows, sides, strict=True)]

    @cached_property
    def links(self) -> "pandas.DataFrame":
        """A table of each link's `distance_m`, `gain_db`, `snr_db`, `nmse_db` and `rician`.

        With subcarriers, also the delay spread `spread_ns`, and `spread_turns`: that × bandwidth.
        """
        return frame(link_rows(self._scenario), [])

    @cached_property
    def paths(self) -> "pandas.DataFrame":
        """A table of each user's SNR in dB: direct, and by the IRS at random or aligned phases."""
        return frame(self._path_rows, [])

    def plot(self, ax: "Axes | None" = None, plane: str | None = None) -> "Axes":
        """Draw the layout on `ax`, in a `plane` such as "xz". None is the one that shows most."""
        from irsfd_jax.results.layout import plot

        return plot(self._scenario, ax, plane, bool(self._hardware.star))

    def __repr__(self) -> str:
        s = self._scenario
        links = _alike_merged(link_rows(s), "users")
        lines = _table(links, _LINK_COLUMNS).split("\n")
        bars = ["", *(_bar(row["snr_db"]) for row in links)]
        parts = [
            _levels(s) + _pilots(s) + _band(s),
            "Links, with each user at the middle of its area. The SNR is for one antenna at each\n"
            "end and, after the IRS, one element. "
            f"Each # is {_DB_A_MARK} dB.\n"
            + "\n".join(f"{x}  {bar}".rstrip() for x, bar in zip(lines, bars, strict=True)),
            f"SNR of each path in dB, with {_surfaces(s, self._hardware)}\n"
            + _table(_alike_merged(self._path_rows, "user"), _PATH_COLUMNS),
            *(f"CHECK: {text}" for text in (*on_levels([s]), *on_bands([s]))),
            *(f"CHECK: {text}" for text in on_planes([s] if self._hardware.star else [])),
        ]
        return "\n\n".join(parts)


def _surfaces(s: Scenario, hardware: Hardware) -> str:
    each = f"{s.sizes['element'] // s.irs_count} elements"
    kinds = [value_in_words(f"hardware.{key}", x) for key, x in hardware.given.items()]
    return ", ".join([f"{s.irs_count} IRSs of {each}" if s.irs_count > 1 else each, *kinds])


def _pilots(s: Scenario) -> str:
    if not s.pilot_frames:
        return ""
    frames, symbols = counted(s.pilot_frames, "frame"), counted(pilot_symbols(s, True), "symbol")
    power = "" if s.snr_db is not None else f" at {pilot_power_dbm(s):g} dBm"
    return (
        f"\nPilots: {frames} of {symbols}{power}, in {percent(1 - data_share(s, True))} of the time"
    )


def _band(s: Scenario) -> str:
    if not s.subcarriers or s.bandwidth_mhz is None:
        return ""
    return (
        f"\nBand: {counted(s.subcarriers, 'subcarrier')} over {s.bandwidth_mhz:g} MHz.\n"
        "It is narrow only if each number under '× bandwidth' is far below 1."
    )


def _levels(s: Scenario) -> str:
    if s.snr_db is not None:
        return f"SNR {s.snr_db:z.1f} dB at the reference gain of {reference_gain_db(s):.1f} dB"
    names, noise = {"dl": "BS power", "ul": "Power of each uplink user"}, noise_dbm(s)
    levels = {names[x]: getattr(s, POWER_DBM[x]) for x in s.directions} | {"Noise": noise}
    return "\n".join(f"{name} {dbm:g} dBm = {watts(dbm):.3g} W" for name, dbm in levels.items())


def _alike_merged(rows: list[Row], name: str) -> list[Row]:
    """Users in one area have one budget."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(repr(row | {name: row[name][:2]}), []).append(row)
    return [
        first | {name: first[name] if not rest else ", ".join(x[name] for x in (first, *rest))}
        if len(rest) < 3
        else first | {name: f"{first[name]} and {len(rest)} more"}
        for first, *rest in groups.values()
    ]


def _table(rows: list[Row], columns: dict[str, str]) -> str:
    columns = {key: title for key, title in columns.items() if key in rows[0]}
    return aligned([[*columns.values()], *([_cell(k, row[k]) for k in columns] for row in rows)])


def _cell(key: str, value: Any) -> str:
    if isinstance(value, str) or key == "rician":
        return value if isinstance(value, str) else f"{value:g}"
    if value == -math.inf:
        return "exact" if key == "nmse_db" else "none"
    return "" if math.isnan(value) else f"{value:z.{2 if key.endswith('_turns') else 1}f}"


def _bar(level_db: float) -> str:
    below, above = (
        "#" * min(most, round(min(1e3, max(0, sign * level_db)) / _DB_A_MARK))
        for sign, most in zip((-1, 1), _MARKS, strict=True)
    )
    return f"{below:>{_MARKS[0]}}|{above}"
