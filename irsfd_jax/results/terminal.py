"""The tables that a run shows when it ends."""

import math

from irsfd_jax.results.columns import spelled
from irsfd_jax.results.panels import Panel

_MOST_TABLES = 4


def aligned(lines: list[list[str]]) -> str:
    """Columns of text: the first flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def rounded(value: float, digits: int = 2) -> str:
    """A dash where there are too few drops for a value."""
    return f"{value:.{digits}f}" if math.isfinite(value) else "-"


def terminal_tables(panels: list[Panel]) -> list[str]:
    return [_table(panel) for panel in panels[:_MOST_TABLES]]


def _table(panel: Panel) -> str:
    # An SNR that follows from a file's gains has many digits.
    is_derived = panel.x == "snr_db" and len(panel.positions) == 1
    places = [round(x, 2) if is_derived else x for x in panel.positions]
    lines = [[panel.x, *(spelled("", x) or "mean" for x in places), "± at most"]]
    for curve in panel.curves:
        means, half_widths = curve.estimates
        mean_at = {x: rounded(mean) for x, mean in zip(curve.x, means, strict=True)}
        cells = [mean_at.get(x, "") for x in panel.positions]
        widest = max(filter(math.isfinite, half_widths), default=math.nan)
        lines.append([curve.label, *cells, rounded(widest)])
    for overlay in panel.overlays if not panel.region else ():
        points = zip(overlay.places_among(panel.positions), overlay.x, overlay.y, strict=True)
        given = {}
        for place, x, y in points:
            if place not in given or x == place:
                given[place] = y
        if given.keys() & set(panel.positions):
            cells = [rounded(given[x]) if x in given else "" for x in panel.positions]
            lines.append([" ".join(overlay.label.split()), *cells, ""])
    heading = f"{panel.rate_name} in bit/s/Hz ({', '.join(panel.metrics)}) {panel.caption}"
    return f"{heading.rstrip()}\n{aligned(lines)}"
