"""Tables as text, for spreadsheets, scripts and pgfplots."""

import math
import re
from typing import Any

import numpy as np
import pandas

from irsfd_jax.results.panels import Panel
from irsfd_jax.simulation.experiment import RATE_AXIS

_DIGITS = "%.10g"


def as_csv(table: pandas.DataFrame) -> bytes:
    """Empty if there are no rows."""
    if table.empty:
        return b""
    texts = table.select_dtypes(exclude="number")
    cells = table.assign(**{str(name): texts[name].map(_cell, "ignore") for name in texts})
    finite = cells.replace([np.inf, -np.inf], np.nan)
    return finite.to_csv(index=False, float_format=_DIGITS, lineterminator="\n").encode()


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return _DIGITS % value if isinstance(value, float) else str(value)
    # A spreadsheet would run it as a formula.
    return "'" * value.startswith(("=", "+", "-", "@", "\t", "\r")) + value.replace("\r", "\n")


def as_pgfplots(panel: Panel) -> bytes:
    """A figure's numbers, with columns for each curve. No name needs escaping in TeX."""
    positions = panel.rate_levels.tolist() if panel.x == RATE_AXIS else panel.positions
    columns: dict[str, list[Any]] = {_word(panel.x): positions}
    for index, curve in enumerate(panel.curves):
        x, *band = panel.band(curve)
        parts = dict(zip(("", "-low", "-high"), band, strict=True))
        if panel.region:
            names = ("-ul", "-ul-half-width", "-dl", "-dl-half-width")
            parts = dict(zip(names, curve.direction_estimates.reshape(4, -1), strict=True))
        name = _word(curve.name)
        name += f"-{index}" * any(name + suffix in columns for suffix in parts)
        for suffix, values in parts.items():
            value_at = dict(zip(x, values, strict=True))
            columns[name + suffix] = [value_at.get(each, math.nan) for each in positions]
    lines = [columns, *zip(*columns.values(), strict=True)]
    return "".join(" ".join(map(_word, line)) + "\n" for line in lines).encode()


def _word(value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r"[^A-Za-z0-9.+-]+", "-", value) or "-"
    return f"{value:.7g}"
