"""Mean rates and their distributions, with confidence bands."""

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from irsfd_jax.results.curves import Curve
from irsfd_jax.results.panels import Panel
from irsfd_jax.results.style import column_figure, given_or_new, line_style, literal, overlay_style
from irsfd_jax.results.words import axis_label, metric_in_words
from irsfd_jax.simulation.experiment import RATE_AXIS

_LOGARITHMIC = ("rho", "irs_size", "solver.max_iterations")


def figure_files(panel: Panel) -> dict[str, bytes]:
    """The panel's PDF and PNG, by file name."""
    files: dict[str, bytes] = {}
    with column_figure(files, panel.file_stem) as axes:
        _draw_panel(axes, panel)
        axes.set_title(literal(textwrap.fill(panel.title, 60)))
    return files


def plot(panel: Panel, axes: Axes | None) -> Axes:
    axes = given_or_new(axes)
    _draw_panel(axes, panel)
    legend = axes.legend(fontsize="small", ncols=1 + len(panel.curves) // 13, handlelength=3)
    ours = legend.get_texts()[-len(panel.curves) - len(panel.overlays) :]
    for text in (*ours, axes.xaxis.label, axes.yaxis.label, axes.title):
        text.set_usetex(False)  # labels are users' text
    return axes


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for curve in panel.curves:
        (_draw_region if panel.region else _draw)(axes, panel, curve)
    for index, overlay in enumerate(panel.overlays):
        style = overlay_style(overlay.curve.look if overlay.curve else None, index)
        axes.plot(_as_text(overlay.x), overlay.y, label=literal(overlay.label), **style)
    if panel.region:
        axes.set(xlabel="Uplink rate (bit/s/Hz)", ylabel="Downlink rate (bit/s/Hz)")
    elif panel.x == RATE_AXIS:
        axes.set(xlabel=_rate_label(panel), ylabel="CDF", ylim=(0, 1))
    else:
        _scale_x(axes, panel)
        axes.set(xlabel=literal(axis_label(panel.x)), ylabel=_rate_label(panel))
    for key, name in (("x", "xlabel"), ("y", "ylabel"), ("title", "title")):
        if key in panel.labels:
            axes.set(**{name: literal(panel.labels[key])})


def _rate_label(panel: Panel) -> str:
    first, *others = panel.metrics
    detail = "" if others or first == "simulated" else f", {metric_in_words(first)}"
    return f"{panel.rate_name}{detail} (bit/s/Hz)"


def _as_text(positions: list[Any]) -> list[Any]:
    return [literal(each) if isinstance(each, str) else each for each in positions]


def _draw(axes: Axes, panel: Panel, curve: Curve) -> None:
    positions, y, low, high = panel.band(curve)
    x = _as_text(positions)
    style = line_style(curve.look)
    (line,) = axes.plot(x, y, label=literal(curve.label), markevery=1 + len(x) // 20, **style)
    if len(x) == 1 or isinstance(x[0], str):  # nothing lies between such points
        line.set_linestyle("none")
        axes.errorbar(x, y, [y - low, high - y], fmt="none", color=style["color"], capsize=2)
    else:
        axes.fill_between(x, low, high, color=style["color"], alpha=0.25, linewidth=0)


def _draw_region(axes: Axes, _: Panel, curve: Curve) -> None:
    (ul, ul_width), (dl, dl_width) = curve.direction_estimates
    style = line_style(curve.look)
    axes.plot(ul, dl, label=literal(curve.label), **style)
    axes.errorbar(ul, dl, dl_width, ul_width, fmt="none", color=style["color"], linewidth=0.6)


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
