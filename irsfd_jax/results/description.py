"""`describe`: a scenario's link budget and layout, before anything is simulated."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

from irsfd_jax.checks import check_type
from irsfd_jax.errors import note
from irsfd_jax.results.tables import Row, aligned, frame
from irsfd_jax.scenario.advice import on_idle_settings, on_levels
from irsfd_jax.scenario.link_budget import (
    link_rows,
    noise_dbm,
    path_rows,
    reference_gain_db,
    snr_db,
)
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.units import POWER_DBM, watts

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_DB_A_MARK = 5
_MARKS = (8, 16)  # below 0 dB and above it
_LINK_COLUMNS = {
    "link": "link",
    "users": "users",
    "distance_m": "distance m",
    "gain_db": "gain dB",
    "nmse_db": "NMSE dB",
    "rician": "Rician",
    "snr_db": "SNR dB",
}
_PATH_COLUMNS = {
    "user": "user",
    "direct_snr_db": "direct",
    "random_irs_snr_db": "IRS, random",
    "aligned_irs_snr_db": "IRS, aligned",
    "irs_over_direct_db": "aligned over direct",
}


def describe(scenario: Scenario) -> "Description":
    """Work out the link budget of a `scenario`, and simulate nothing. Print the result.

    Example:
        >>> links = irs.describe(irs.Scenario.downlink()).links
        >>> float(links.set_index("link").gain_db["bs_to_irs"].round(1))
        -74.0
    """
    check_type("scenario", scenario, Scenario, "Give one, as in Scenario(snr_db=20).")
    note(*on_idle_settings([scenario]))
    return Description(scenario)


class Description:
    """What `describe` returns. Each user stands at the middle of its area, with one antenna."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    @cached_property
    def links(self) -> "pandas.DataFrame":
        """A table of each link's `distance_m`, `gain_db`, `snr_db`, `nmse_db` and `rician`."""
        return frame(link_rows(self._scenario), [])

    @cached_property
    def paths(self) -> "pandas.DataFrame":
        """A table of each user's SNR in dB: direct, and by the IRS at random or aligned phases."""
        return frame(path_rows(self._scenario), [])

    def plot(self, ax: "Axes | None" = None, plane: str | None = None) -> "Axes":
        """Draw the layout on `ax`, in a `plane` such as "xz". None is the one that shows most."""
        from irsfd_jax.results.layout import plot

        return plot(self._scenario, ax, plane)

    def __repr__(self) -> str:
        s = self._scenario
        links = _alike_merged(link_rows(s), "users")
        lines = _table(links, _LINK_COLUMNS).split("\n")
        bars = ["", *(_bar(row["snr_db"]) for row in links)]
        parts = [
            _levels(s),
            "Links, with each user at the middle of its area. The SNR is for one antenna at each\n"
            "end and, after the IRS, one element. "
            f"Each # is {_DB_A_MARK} dB.\n"
            + "\n".join(f"{x}  {bar}".rstrip() for x, bar in zip(lines, bars, strict=True)),
            f"SNR of each path in dB, with {s.sizes['element']} elements\n"
            + _table(_alike_merged(path_rows(s), "user"), _PATH_COLUMNS),
            *(f"CHECK: {text}" for text in on_levels([s])),
        ]
        return "\n\n".join(parts)


def _levels(s: Scenario) -> str:
    reference = f"{snr_db(s):z.1f} dB at the reference gain of {reference_gain_db(s):.1f} dB"
    if s.snr_db is not None:
        return f"SNR {reference}"
    names, noise = {"dl": "BS power", "ul": "Power of each uplink user"}, noise_dbm(s)
    levels = {names[x]: getattr(s, POWER_DBM[x]) for x in s.directions} | {"Noise": noise}
    lines = [f"{name} {dbm:g} dBm = {watts(dbm):.3g} W" for name, dbm in levels.items()]
    return "\n".join([*lines, f"The tables' snr_db is {reference}"])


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
    return aligned([[*columns.values()], *([_cell(k, row[k]) for k in columns] for row in rows)])


def _cell(key: str, value: Any) -> str:
    if isinstance(value, str) or key == "rician":
        return value if isinstance(value, str) else f"{value:g}"
    if value == -math.inf:
        return "exact" if key == "nmse_db" else "none"
    return "" if math.isnan(value) else f"{value:z.1f}"


def _bar(level_db: float) -> str:
    below, above = (
        "#" * min(most, round(min(1e3, max(0, sign * level_db)) / _DB_A_MARK))
        for sign, most in zip((-1, 1), _MARKS, strict=True)
    )
    return f"{below:>{_MARKS[0]}}|{above}"
