"""The look of every figure: one IEEE column, readable in grey and by the colour-blind."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irsfd_jax.errors import check_type
from irsfd_jax.results.curves import Look

# Okabe and Ito's palette. Each colour has its own marker, so colour is never the only cue.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P")
_DASHES = (
    "-",
    *((0, x) for x in [(4, 2), (6, 1.5, 1, 1.5), (1.5, 1.5), (9, 2), (5, 1, 1, 1, 1, 1), (2, 4)]),
    (0, (8, 1, 3, 1)),
)
_COLUMN_INCHES = 3.5
_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7.5,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.4,
    "lines.linewidth": 0.9,
    "lines.markersize": 2.8,
    "lines.markeredgewidth": 0.7,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
    "savefig.dpi": 300,
    "savefig.bbox": "standard",
    "text.usetex": False,
}


def line_style(look: Look) -> dict[str, Any]:
    colour: Any = "black" if look.colour is None else COLOURS[look.colour % len(COLOURS)]
    if look.colour is not None and look.colours > len(COLOURS):
        colour = matplotlib.colormaps["viridis"](0.9 * look.colour / (look.colours - 1))
    if look.analytical:
        return {"color": colour, "linestyle": ":", "marker": "x", "zorder": 3}
    style = {"color": colour, "marker": _MARKERS[look.marker % len(_MARKERS)]}
    style["linestyle"] = _DASHES[look.dashes % len(_DASHES)]
    if look.hollow:  # wide enough to ring the robust scheme's marker
        size = 1.64 * matplotlib.rcParams["lines.markersize"]
        style |= {"markerfacecolor": "none", "markersize": size}
    return style


def overlay_style(look: Look | None, index: int) -> dict[str, Any]:
    """Large open markers, in the colour of the curve that they belong to."""
    own = (
        line_style(look) if look else {"color": "black", "marker": _MARKERS[index % len(_MARKERS)]}
    )
    size = 2.3 * matplotlib.rcParams["lines.markersize"]
    return own | {"linestyle": "none", "markerfacecolor": "none", "markersize": size, "zorder": 4}


def literal(text: str) -> str:
    """Text that matplotlib will neither read as mathematics nor leave out of a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


@contextmanager
def styled_figure(files: dict[str, bytes], stem: str, **metadata: str) -> Iterator[Figure]:
    """On exit, adds a PDF and a PNG of it to `files`."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(layout="constrained")
        yield figure
        for kind, own in (("pdf", {"CreationDate": None}), ("png", {})):
            content = io.BytesIO()
            figure.savefig(content, format=kind, metadata=own | metadata)
            files[f"{stem}.{kind}"] = content.getvalue()
            figure.set_layout_engine("none")  # it takes as long as drawing, and once is enough


@contextmanager
def column_figure(files: dict[str, bytes], stem: str) -> Iterator[Axes]:
    """Axes to draw on, whose legend goes below them."""
    with styled_figure(files, stem) as figure:
        axes = figure.subplots()
        yield axes
        handles, labels = axes.get_legend_handles_labels()
        columns = 2 if max(map(len, labels), default=0) <= 30 else 1
        figure.set_size_inches(_COLUMN_INCHES, 2.5 + 0.14 * math.ceil(len(labels) / columns))
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            handlelength=2.8,
            handletextpad=0.5,
            columnspacing=1,
            labelspacing=0.3,
            borderpad=0,
        )


def given_or_new(axes: Axes | None) -> Axes:
    """In the caller's own style."""
    if axes is None:
        from matplotlib import pyplot  # it chooses a back end, which files do not need

        axes = pyplot.figure(layout="constrained").subplots()
    check_type("ax", axes, Axes, "Give one of the axes that plt.subplots returns.")
    return axes
