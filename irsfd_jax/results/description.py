"""`describe`: a scenario's link budget and layout, before anything is simulated."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from irsfd_jax.checks import check_type
from irsfd_jax.errors import counted, note, percent
from irsfd_jax.files.surface_checks import check_surface
from irsfd_jax.model.design import Design, as_design
from irsfd_jax.model.hardware import WIRING_KEYS, Hardware
from irsfd_jax.results.columns import value_in_words
from irsfd_jax.results.tables import Row, aligned, frame
from irsfd_jax.scenario import advice, budget_tables, link_budget
from irsfd_jax.scenario.geometry import sides_of
from irsfd_jax.scenario.settings import Scenario, data_share, each_irs, pilot_symbols
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.units import POWER_DBM, watts

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

    from irsfd_jax.results.pictures import Pictures
    from irsfd_jax.solvers.interface import Solution

_DB_A_MARK = 5
_MARKS = (8, 16)  # below 0 dB and above it
_SERVING = {
    "all": "All serve every user, and the paths are those of the nearest",
    "strongest": "In each drop, the strongest serves a user. The paths are those of the nearest",
    "paired": "They serve the users in turn",
}
_LINK_COLUMNS = {
    "link": "link",
    "irs": "IRS",
    "users": "users",
    "distance_m": "distance m",
    "gain_db": "gain dB",
    "nmse_db": "NMSE dB",
    "rician": "Rician",
    "los_probability": "P(LoS)",
    "shadowing_db": "shadowing dB",
    "spread_ns": "spread ns",
    "spread_turns": "× bandwidth",
    "snr_db": "SNR dB",
}
_PATH_COLUMNS = {
    "user": "user",
    "station": "station",
    "side": "side",
    "direct_snr_db": "direct",
    "random_irs_snr_db": "IRS, random",
    "aligned_irs_snr_db": "IRS, aligned",
    "double_irs_snr_db": "two IRSs, LoS",
    "irs_over_direct_db": "aligned over direct",
    "irs_delay_ns": "IRS later by ns",
    "irs_delay_turns": "× bandwidth",
}


def describe(scenario: Scenario, hardware: Hardware | None = None) -> "Description":
    """Work out the link budget of a `scenario`, and simulate nothing. Print the result.

    Of a `hardware`, it shows the kind of surface: its groups, or the sides of a STAR surface.
    The elements count as ideal and passive.

    Example:
        >>> links = irs.describe(irs.Scenario.downlink()).links
        >>> float(links.set_index("link").gain_db["bs_to_irs"].round(1))
        -74.0
    """
    check_type("scenario", scenario, Scenario, "Give one, as in Scenario(snr_db=20).")
    check_type("hardware", hardware, Hardware | None, 'Give one, as in Hardware(star="split").')
    described = Description(scenario, hardware)
    note(*advice.on_settings([scenario], bool(hardware and hardware.star)))
    return described


class Description:
    """What `describe` returns. Each user stands at the middle of its area, with one antenna."""

    def __init__(self, scenario: Scenario, hardware: Hardware | None = None) -> None:
        self._hardware = hardware or Hardware()
        hardware = hardware if hardware and scenario.sizes["element"] else Hardware()
        wiring = hardware.only(*WIRING_KEYS)
        if wiring.given:
            check_surface(replace(RandomDrops(scenario).one_drop_shapes(), hardware=wiring))
        self._scenario, self._wiring = scenario, wiring
        flaws = (x for x in hardware.effects if x in hardware.flaws)
        self._left_out = ", ".join([*flaws, *["channel_model"] * bool(scenario.channel_model)])
        self._links = budget_tables.link_rows(scenario)
        self._paths = budget_tables.path_rows(scenario, wiring)
        self._listeners = budget_tables.listener_rows(scenario) if scenario.listeners else []
        rows = self._paths + self._listeners
        for row, sides in zip(rows, sides_of(scenario) if wiring.star else (), strict=False):
            row["side"] = " / ".join(sides)

    @cached_property
    def links(self) -> "pandas.DataFrame":
        """A table of each link's `distance_m`, `gain_db`, `snr_db`, `nmse_db` and `rician`.

        With subcarriers, also the delay spread `spread_ns`, and `spread_turns`: that × bandwidth.
        With a standard's law, also `los_probability` and `shadowing_db`. The gain and the Rician
        factor are then the medians in the likelier state.
        """
        return frame(self._links, [])

    @cached_property
    def paths(self) -> "pandas.DataFrame":
        """A table of each user's SNR in dB: direct, and by the IRS at random or aligned phases.

        Any listeners follow, for a diagonal surface.
        """
        return frame(self._paths + self._listeners, [])

    def plot(self, ax: "Axes | None" = None, plane: str | None = None) -> "Axes":
        """Draw the layout on `ax`, in a `plane` such as "xz". None is the one that shows most."""
        from irsfd_jax.results.layout import Layout

        return Layout(self._scenario, bool(self._wiring.star)).plot(ax, plane)

    def plot_pattern(
        self,
        design: "Design | Solution",
        source: str = "bs",
        drop: int = 0,
        seed: int = 0,
        *,
        number: int = 0,
        ax: "Axes | None" = None,
        plane: str | None = None,
    ) -> "Axes":
        """Draw the power that a design sends in each direction, over its peak, and mark the nodes.

        Args:
            design: For the drops that `draw_problem` gives for this scenario and `seed`.
            source: "bs" or "irs".
            drop: Which of those drops, counted from 0.
            seed: That of the drops.
            number: Which station or IRS, counted from 0.
            ax: The axes to draw on. None makes new ones.
            plane: That of the directions, as for `plot`.
        """
        return self._pictures(design, drop, seed).plot_pattern(source, number, ax, plane)

    def plot_power(
        self,
        design: "Design | Solution",
        drop: int = 0,
        seed: int = 0,
        *,
        seen_by: str = "user",
        ax: "Axes | None" = None,
        plane: str | None = None,
    ) -> "Axes":
        """Draw a map of the mean power that one antenna would receive from a design.

        It is `seen_by` a "user" or a "listener", whose path loss and Rician factors it takes. The
        other arguments are those of `plot_pattern`.
        """
        return self._pictures(design, drop, seed).plot_power(seen_by, ax, plane)

    def _pictures(self, design: "Design | Solution", drop: int, seed: int) -> "Pictures":
        from irsfd_jax.results.pictures import Pictures

        return Pictures(self._scenario, self._hardware, as_design(design), drop, seed)

    def __repr__(self) -> str:
        s, links = self._scenario, _alike_merged(self._links, "users")
        lines = _table(links, _LINK_COLUMNS).split("\n")
        bars = ["", *(_bar(row["snr_db"]) for row in links)]
        with_star = [s] if self._wiring.star else []
        checks = *advice.on_levels([s]), *advice.on_bands([s]), *advice.on_planes(with_star)
        parts = [
            "\n".join(_heading(s)),
            "Links, with each user at the middle of its area. The SNR is for one antenna at each\n"
            f"end and, after the IRS, one element. Each # is {_DB_A_MARK} dB.\n"
            + "\n".join(f"{x}  {bar}".rstrip() for x, bar in zip(lines, bars, strict=True)),
            f"SNR of each path in dB, with {_surfaces(s, self._wiring)}\n"
            + _table(_alike_merged(self._paths, "user"), _PATH_COLUMNS),
            "The same at the listeners, for a diagonal surface\n"
            + _table(_alike_merged(self._listeners, "user"), _PATH_COLUMNS | {"user": "listener"})
            if self._listeners
            else "",
            f"These SNRs leave out {self._left_out}." if self._left_out else "",
            *(f"CHECK: {text}" for text in checks),
        ]
        return "\n\n".join(filter(None, parts))


def _heading(s: Scenario) -> Iterator[str]:
    if s.snr_db is None:
        names = {"dl": "BS power", "ul": "Power of each uplink user"}
        levels = {names[x]: getattr(s, POWER_DBM[x]) for x in s.directions}
        for name, dbm in (levels | {"Noise": link_budget.noise_dbm(s)}).items():
            yield f"{name} {dbm:g} dBm = {watts(dbm):.3g} W"
    else:
        gain_db = link_budget.reference_gain_db(s)
        yield f"SNR {s.snr_db:z.1f} dB at the reference gain of {gain_db:.1f} dB"
    if s.bs_count > 1:
        yield f"{s.bs_count} stations, each with that power. {_SERVING[s.serving]}."
    if s.pilot_frames:
        size = f"{counted(s.pilot_frames, 'frame')} of {counted(pilot_symbols(s, True), 'symbol')}"
        power = f" at {link_budget.pilot_power_dbm(s):g} dBm" if s.snr_db is None else ""
        yield f"Pilots: {size}{power}, in {percent(1 - data_share(s, True))} of the time"
    if s.subcarriers:
        yield f"Band: {counted(s.subcarriers, 'subcarrier')} over {s.bandwidth_mhz:g} MHz."
        yield "It is narrow only if each number under '× bandwidth' is far below 1."


def _surfaces(s: Scenario, wiring: Hardware) -> str:
    counts = [str(alone.sizes["element"]) for alone in each_irs(s)]
    each = f"{' + '.join(counts) if len({*counts}) > 1 else counts[0]} elements"
    kinds = [value_in_words(f"hardware.{key}", x) for key, x in wiring.given.items()]
    return ", ".join([f"{s.irs_count} IRSs of {each}" if s.irs_count > 1 else each, *kinds])


def _alike_merged(rows: list[Row], name: str) -> list[Row]:
    """Users in one area have one budget."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(repr(row | {name: row[name][:2]}), []).append(row)
    merged = []
    for alike in groups.values():
        names = [row[name] for row in alike]
        text = ", ".join(names) if len(names) < 4 else f"{names[0]} and {len(names) - 1} more"
        merged.append(alike[0] | {name: text})
    return merged


def _table(rows: list[Row], columns: dict[str, str]) -> str:
    columns = {key: title for key, title in columns.items() if key in rows[0]}
    return aligned([[*columns.values()], *([_cell(k, row[k]) for k in columns] for row in rows)])


def _cell(key: str, value: Any) -> str:
    if isinstance(value, str) or key == "rician":
        return value if isinstance(value, str) else f"{value:.4g}"
    if value == -math.inf:
        return "exact" if key == "nmse_db" else "none"
    return (
        ""
        if math.isnan(value)
        else f"{value:z.{2 if key.endswith(('_turns', '_probability')) else 1}f}"
    )


def _bar(level_db: float) -> str:
    if math.isnan(level_db):
        return ""
    below, above = (
        "#" * min(most, round(min(1e3, max(0, sign * level_db)) / _DB_A_MARK))
        for sign, most in zip((-1, 1), _MARKS, strict=True)
    )
    return f"{below:>{_MARKS[0]}}|{above}"
