"""Mean rates and their distributions, with confidence bands."""

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from irsfd_jax.report.panels import RATE_AXIS, Curve, Panel
from irsfd_jax.report.style import column_figure, line_style, literal
from irsfd_jax.simulation.schemes import SCHEMES

_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "rho": r"CSI error scale $\rho$",
    "irs_size": "IRS elements",
    "solver.max_iterations": "Iterations",
    "scenario.users": "Users in each direction",
    "scenario.si_db": "Residual self-interference over the reference gain (dB)",
}
_RATE_LABELS = {"simulated": "Average WSR", "bound": "WSR bound"}
_LOGARITHMIC = ("rho", "irs_size", "solver.max_iterations")


def figure(panel: Panel) -> dict[str, bytes]:
    """The panel's PDF and PNG, by file name."""
    files: dict[str, bytes] = {}
    with column_figure(files, panel.file_stem) as axes:
        for curve in panel.curves:
            (_draw_region if panel.region else _draw)(axes, panel, curve)
        if panel.region:
            axes.set(xlabel="Uplink rate (bit/s/Hz)", ylabel="Downlink rate (bit/s/Hz)")
        elif panel.x == RATE_AXIS:
            axes.set(xlabel=_rate_label(panel), ylabel="Share of drops below", ylim=(0, 1))
        else:
            _scale_x(axes, panel)
            axes.set(xlabel=_AXIS_LABELS.get(panel.x, literal(panel.x)), ylabel=_rate_label(panel))
        axes.set_title(literal(textwrap.fill(panel.caption, 60)))
    return files


def _style(curve: Curve) -> dict[str, Any]:
    if curve.colour is None:
        return {"color": "black", "linestyle": ":", "marker": "x", "zorder": 3}
    return line_style(curve.colour, solid=SCHEMES[curve.scheme].robust)


def _rate_label(panel: Panel) -> str:
    first, *others = panel.metrics
    return f"{'WSR' if others else _RATE_LABELS.get(first, f'WSR, {first}')} (bit/s/Hz)"


def _draw(axes: Axes, panel: Panel, curve: Curve) -> None:
    positions, y, low, high = panel.band(curve)
    x = [literal(each) if isinstance(each, str) else each for each in positions]
    style = _style(curve)
    (line,) = axes.plot(x, y, label=literal(curve.label), markevery=1 + len(x) // 20, **style)
    if len(x) == 1 or isinstance(x[0], str):  # nothing lies between such points
        line.set_linestyle("none")
        axes.errorbar(x, y, [y - low, high - y], fmt="none", color=style["color"], capsize=2)
    else:
        axes.fill_between(x, low, high, color=style["color"], alpha=0.25, linewidth=0)


def _draw_region(axes: Axes, _: Panel, curve: Curve) -> None:
    (ul, ul_width), (dl, dl_width) = curve.direction_estimates
    style = _style(curve)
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
    elif all(isinstance(x, int) for x in positions):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.margins(x=0.03)
