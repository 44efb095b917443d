"""A drawing of where a scenario's nodes stand, and which way their arrays lie."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, Rectangle

from irsfd_jax.checks import as_choice
from irsfd_jax.model.layout import ends
from irsfd_jax.results.columns import NODES
from irsfd_jax.results.figures import COLOURS, given_or_new, styled_figure
from irsfd_jax.scenario import link_budget
from irsfd_jax.scenario.distribution import area_of, normal_of, unit
from irsfd_jax.scenario.kinds import Position
from irsfd_jax.scenario.settings import Scenario, each_irs

CREATOR = "irsfd describe"

_PLANES = ("xy", "xz", "yz")
_MARKERS = {"bs": "^", "irs": "s", "ul": "o", "dl": "D"}
_ARRAY_LENGTH = 0.12  # of the layout's extent: real arrays are too small to see


def layout_files(s: Scenario, has_star: bool = False) -> dict[str, bytes]:
    """Two views, which between them show all three coordinates."""
    files: dict[str, bytes] = {}
    with styled_figure(files, "layout", Creator=CREATOR) as figure:
        figure.set_size_inches(7, 3.2)
        for axes, plane in zip(figure.subplots(1, 2), _planes_by_extent(s), strict=False):
            _draw(axes, s, plane, has_star)
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=5, frameon=False)
    return files


def plot(s: Scenario, axes: Axes | None, plane: str | None, has_star: bool) -> Axes:
    chosen = _planes_by_extent(s)[0] if plane is None else as_choice("plane", plane, _PLANES)
    axes = given_or_new(axes)
    _draw(axes, s, chosen, has_star)
    axes.legend(fontsize="small")
    return axes


def _places(s: Scenario) -> dict[str, np.ndarray]:
    def of(node: str) -> np.ndarray:
        each = [link_budget.centres(alone, node) for alone in each_irs(s)]
        return np.unique(np.reshape(each, (-1, 3)), axis=0)

    return {node: of(node) for node in ("bs", "irs", *s.directions)}


def _sides(s: Scenario, node: str) -> np.ndarray:
    if node not in s.directions:
        return np.zeros(3)
    radius, box, across = area_of(s, node)
    return np.asarray(box + 2 * radius * (np.eye(3)[0] + across))


def _extent(s: Scenario) -> np.ndarray:
    corners = [x + side * _sides(s, node) for node, x in _places(s).items() for side in (-0.5, 0.5)]
    return np.asarray(np.ptp(np.concatenate(corners), axis=0))


def _planes_by_extent(s: Scenario) -> list[str]:
    extent = dict(zip("xyz", _extent(s), strict=True))
    return sorted(_PLANES, key=lambda plane: -sum(extent[axis] for axis in plane))


def _arrays(s: Scenario, node: str) -> list[tuple[np.ndarray, Position]]:
    """The place and the direction of each line of antennas or elements."""
    if node != "irs":
        return [(place, s.bs_axis if node == "bs" else s.user_axis) for place in _places(s)[node]]
    return [
        (np.array(x.irs_position), axis)
        for x in each_irs(s)
        for axis in (x.irs_row_axis, x.irs_column_axis)
    ]


def _draw(axes: Axes, s: Scenario, plane: str, has_star: bool) -> None:
    shown = ["xyz".index(axis) for axis in plane]
    places = {node: each[:, shown] for node, each in _places(s).items()}
    for start, end in map(ends, s.links):
        for pair in itertools.islice(itertools.product(places[start], places[end]), 256):
            dashes = "-" if "irs" in (start, end) else "--"
            axes.plot(*np.transpose(pair), dashes, color="0.7", linewidth=0.6, zorder=1)
    for (node, own), colour in zip(places.items(), COLOURS, strict=False):
        count = s.irs_count if node == "irs" else s.sizes.get(f"{node}_user", 1)
        label = NODES[node] if count == 1 else f"{count} {NODES[node]}s"
        axes.plot(*own.T, _MARKERS[node], color=colour, markersize=5, label=label, zorder=3)
        if (sides := _sides(s, node)[shown]).any():
            look: dict[str, Any] = {
                "facecolor": (colour, 0.15),
                "edgecolor": colour,
                "linewidth": 0.6,
            }
            is_box = getattr(s, f"{node}_box") is not None
            corner = own[0] - is_box * sides / 2
            axes.add_patch((Rectangle if is_box else Ellipse)(tuple(corner), *sides, **look))
        for place, axis in _arrays(s, node) if s.line_of_sight != "random" else ():
            half = _ARRAY_LENGTH / 2 * _extent(s).max() * unit(axis)
            line = np.transpose([place - half, place + half])[shown]
            axes.plot(*line, color=colour, linewidth=2)
    if has_star and (normal := normal_of(each_irs(s)[0])[shown]).any():
        (place,), look = places["irs"], {"color": COLOURS[1], "linestyle": ":", "linewidth": 1}
        other = place[0] - normal[1], place[1] + normal[0]
        axes.axline(tuple(place), other, label="STAR plane", **look)
    axes.set(xlabel=f"{plane[0]} (m)", ylabel=f"{plane[1]} (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
