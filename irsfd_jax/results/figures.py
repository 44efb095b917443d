"""Figures of rates: one IEEE column wide, legible in grey and to the colour-blind."""

import io
import math
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from irsfd_jax.checks import check_type
from irsfd_jax.config.experiment import RATE_AXIS
from irsfd_jax.config.measures import OUTAGE
from irsfd_jax.errors import percent
from irsfd_jax.model.objective_settings import Quantity
from irsfd_jax.results.columns import axis_label, metric_in_words
from irsfd_jax.results.curves import Curve, Look, is_scale
from irsfd_jax.results.panels import Panel

# Okabe and Ito's palette. Each colour has its own marker, so colour is never the only cue.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P")
_DASHES = (
    "-",
    *((0, x) for x in [(4, 2), (6, 1.5, 1, 1.5), (1.5, 1.5), (9, 2), (5, 1, 1, 1, 1, 1), (2, 4)]),
    (0, (8, 1, 3, 1)),
)
_COLUMN_INCHES = 3.5
_STRIP = 0.3  # of the height of the axes
_LEGEND: Any = {"frameon": False, "handlelength": 2.8, "handletextpad": 0.5}
_LEGEND |= {"columnspacing": 1, "labelspacing": 0.3, "borderpad": 0}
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

_LOGARITHMIC = (
    "scenario.bandwidth_mhz",
    "scenario.subcarriers",
    "rho",
    "objective.max_outage",
    "irs_size",
    "solver.max_iterations",
    "scenario.coherence_symbols",
)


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


def _style_in(panel: Panel, curve: Curve) -> dict[str, Any]:
    """With no line to bear the dashes, markers tell apart the curves of one colour."""
    style = line_style(curve.look)
    if panel.x == RATE_AXIS or is_scale(curve.x):
        return style
    looks = {x.look for x in panel.curves}
    if len({x._replace(dashes=0) for x in looks}) < len(looks) and not curve.look.analytical:
        style["marker"] = (*_MARKERS, "X", "*")[curve.look.dashes % len(_DASHES)]
    return style | {"linestyle": "none"}


def _overlay_style(curve: Curve | None, index: int) -> dict[str, Any]:
    """Large open markers, in the colour of the curve that they belong to."""
    style = line_style(curve.look if curve else Look(None, 1, index, 0))
    size = 2.3 * matplotlib.rcParams["lines.markersize"]
    return style | {"linestyle": "none", "markerfacecolor": "none", "markersize": size, "zorder": 4}


def _literal(text: str) -> str:
    """Text that matplotlib will neither read as mathematics nor leave out of a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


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
        height = 2.5 + 0.14 * math.ceil(len(labels) / columns) + 0.7 * len(figure.axes[1:])
        figure.set_size_inches(_COLUMN_INCHES, height)
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, **_LEGEND)


def given_or_new(axes: Axes | None) -> Axes:
    """In the caller's own style."""
    if axes is None:
        from matplotlib import pyplot  # it chooses a back end, which files do not need

        axes = pyplot.figure(layout="constrained").subplots()
    check_type("ax", axes, Axes, "Give one of the axes that plt.subplots returns.")
    return axes


def figure_files(panel: Panel) -> dict[str, bytes]:
    """The panel's PDF and PNG, by file name."""
    files: dict[str, bytes] = {}
    with column_figure(files, panel.file_stem) as axes:
        _draw_panel(axes, panel).set_title(_literal(textwrap.fill(panel.title, 60)))
    return files


def plot(panel: Panel, axes: Axes | None) -> Axes:
    axes = given_or_new(axes)
    _draw_panel(axes, panel)
    handles: Any = {"handlelength": 4.5, "numpoints": 2}  # a marker in the middle would hide a dot
    legend = axes.legend(fontsize="small", ncols=1 + len(panel.curves) // 13, **handles)
    ours = legend.get_texts()[-len(panel.curves) - len(panel.overlays) :]
    for text in (*ours, axes.xaxis.label, axes.yaxis.label, axes.title):
        text.set_usetex(False)  # labels are users' text
    return axes


def _draw_panel(axes: Axes, panel: Panel) -> Axes:
    """Returns the top one of its axes."""
    for curve in panel.curves:
        (_draw_region if panel.region else _draw)(axes, panel, curve)
    for index, overlay in enumerate(panel.overlays):
        style = _overlay_style(overlay.curve, index)
        axes.plot(_as_text(overlay.x), overlay.y, label=_literal(overlay.label), **style)
    if panel.against:
        quantity = panel.curves[0].series[0].quantity(panel.against)
        axes.set(xlabel=_label_of(quantity, [panel.against]), ylabel=_rate_label(panel))
    elif panel.region:
        axes.set(xlabel="Uplink rate (bit/s/Hz)", ylabel="Downlink rate (bit/s/Hz)")
    elif panel.x == RATE_AXIS:
        axes.set(xlabel=_rate_label(panel), ylabel="CDF", ylim=(0, 1))
    else:
        _scale_x(axes, panel)
        axes.set(xlabel=_literal(axis_label(panel.x)), ylabel=_rate_label(panel))
    shares = [OUTAGE] * panel.shows_targets + panel.shares
    top, shares = axes, shares if _has_strips(axes, panel) else []
    for share, top in zip(shares, _strips_above(axes, shares), strict=True):
        if share == OUTAGE:
            _draw_outages(top, panel)
        else:
            _draw_strip(top, panel, share)
        top.tick_params(which="both", labelbottom=False)
    for key, name in (("x", "xlabel"), ("y", "ylabel"), ("title", "title")):
        if key in panel.labels:
            (top if key == "title" else axes).set(**{name: _literal(panel.labels[key])})
    return top


def _has_strips(axes: Axes, panel: Panel) -> bool:
    """Where no setting is on the axis, or there is no room, the shares are in the legend."""
    return not panel.region and panel.x != RATE_AXIS and axes.get_subplotspec() is not None


def _strips_above(axes: Axes, shares: list[str]) -> list[Axes]:
    """One for each share. A second plot on the same axes finds those of the first."""
    strips = {x.get_label(): x for x in axes.get_shared_x_axes().get_siblings(axes)}
    names = [f"{share} above {id(axes)}" for share in shares]
    if (new := [x for x in names if x not in strips]) and (room := axes.get_subplotspec()):
        rows = room.subgridspec(len(new) + 1, 1, height_ratios=[_STRIP] * len(new) + [1])
        axes.set_subplotspec(rows[-1])
        for index, name in enumerate(new):
            strips[name] = axes.figure.add_subplot(rows[-2 - index], sharex=axes, label=name)
    return [strips[name] for name in names]


def _draw_strip(strip: Axes, panel: Panel, share: str) -> None:
    """Above the means: the share of drops that they leave out, or that miss a minimum rate."""
    for curve in (x for x in panel.curves if not x.look.analytical):
        strip.plot(_as_text(curve.x), 100 * curve.shares(share), **_style_in(panel, curve))
    strip.set(ylabel=f"{share.capitalize()} (%)", ylim=(-12, 112), yticks=(0, 50, 100))


def _draw_outages(strip: Axes, panel: Panel) -> None:
    """With their intervals. A black dash marks each target."""
    least = 100.0
    for curve in (x for x in panel.curves if not x.look.analytical):
        x, style, (means, widths, targets) = (
            _as_text(curve.x),
            _style_in(panel, curve),
            100 * curve.outages(),
        )
        strip.plot(x, means, **style)
        strip.errorbar(x, means, widths, fmt="none", color=style["color"], linewidth=0.6)
        strip.plot(x, targets, "k_", markersize=9, zorder=1)
        least = np.fmin.reduce([least, *targets])
    strip.set(ylabel="Outage (%),\ntarget (—)", yscale="log", ylim=(least / 3, 150))
    strip.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}"))


def _label(axes: Axes, panel: Panel, curve: Curve) -> str:
    names = [] if _has_strips(axes, panel) else panel.shares
    shares = {name: np.fmax.reduce(curve.shares(name)) for name in names}
    limit = "up to " if curve.series[1:] else ""
    notes = (f"{limit}{percent(share)} {name}" for name, share in shares.items() if share > 0)
    outage = []
    if panel.shows_targets and not _has_strips(axes, panel):
        mean, width, target = 100 * np.fmax.reduce(curve.outages(), axis=1)
        outage = [f"outage {limit}{mean:.1f} ± {width:.1f} %"] + [f"target {target:g} %"] * int(
            target > 0
        )
    return _literal(", ".join([curve.label, *notes, *outage]))


def _rate_label(panel: Panel) -> str:
    return _label_of(panel.quantity, panel.metrics)


def _label_of(quantity: Quantity, metrics: list[str]) -> str:
    (first, *others), (words, unit) = metrics, quantity
    if not others and first != "simulated":
        words = ", ".join(filter(None, [words, metric_in_words(first, with_measure=False)]))
    return f"{words} ({unit})" if unit else words


def _as_text(positions: list[Any]) -> list[Any]:
    return [_literal(each) if isinstance(each, str) else each for each in positions]


def _draw(axes: Axes, panel: Panel, curve: Curve) -> None:
    positions, y, low, high = panel.band(curve)
    x = _as_text(positions)
    style = _style_in(panel, curve)
    axes.plot(x, y, label=_label(axes, panel, curve), markevery=1 + len(x) // 20, **style)
    if not is_scale(positions):
        axes.errorbar(x, y, [y - low, high - y], fmt="none", color=style["color"], capsize=2)
    else:
        axes.fill_between(x, low, high, color=style["color"], alpha=0.25, linewidth=0)


def _draw_region(axes: Axes, panel: Panel, curve: Curve) -> None:
    x, x_width, y, y_width = panel.pairs(curve)
    style = line_style(curve.look)
    axes.plot(x, y, label=_label(axes, panel, curve), **style)
    axes.errorbar(x, y, y_width, x_width, fmt="none", color=style["color"], linewidth=0.6)


def _scale_x(axes: Axes, panel: Panel) -> None:
    positions = panel.positions
    if any(isinstance(x, str) for x in positions):
        axes.margins(x=0.3)
        return
    positive = [x for x in positions if x > 0]
    if panel.x in _LOGARITHMIC and positive and max(positive) >= 20 * min(positive):
        if len(positive) == len(positions):
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=min(positive), linscale=0.5)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        if panel.x == "irs_size":
            axes.set_xticks(sorted(positions))
            axes.xaxis.set_minor_locator(NullLocator())
    elif all(x == int(x) for x in positions):
        steps = [1, 2, 5, 10]
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=steps, integer=True, min_n_ticks=1))
    axes.margins(x=0.03)
