"""A drawing of where a scenario's nodes stand, and which way their arrays lie."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, Rectangle

from irsfd_jax.checks import as_choice
from irsfd_jax.model.layout import ends
from irsfd_jax.results.columns import NODES
from irsfd_jax.results.figures import COLOURS, given_or_new, styled_figure
from irsfd_jax.scenario.geometry import area_of, centres, normal_of, unit, usual_serving
from irsfd_jax.scenario.settings import Scenario, each_irs, own_grids, placed_nodes

CREATOR = "irsfd describe"

_PLANES = ("xy", "xz", "yz")
MARKERS = {"bs": "^", "irs": "s", "ul": "o", "dl": "D", "listener": "X"}
_MOST_LINES = 256  # of one link
_ARRAY_LENGTH = 0.12  # of the layout's extent: real arrays are too small to see


class Layout:
    def __init__(self, s: Scenario, has_star: bool) -> None:
        self._scenario, self._surfaces, self._has_star = s, each_irs(s), has_star
        self._places, self._widths, corners = {}, {}, []
        for node in ("bs", "irs", *placed_nodes(s)):
            each = np.reshape([centres(alone, node) for alone in self._surfaces], (-1, 3))
            radius, box, across = (0, 0, 0) if node == "irs" else area_of(s, node)
            widths = box + 2 * radius * (np.eye(3)[0] + across)
            self._places[node], self._widths[node] = np.unique(each, axis=0), widths
            corners += [each - widths / 2, each + widths / 2]
        self._extent = dict(zip("xyz", np.ptp(np.concatenate(corners), axis=0), strict=True))
        self._planes = sorted(_PLANES, key=lambda plane: -sum(self._extent[x] for x in plane))

    def files(self) -> dict[str, bytes]:
        """Two views, which between them show all three coordinates."""
        files: dict[str, bytes] = {}
        with styled_figure(files, "layout", Creator=CREATOR) as figure:
            figure.set_size_inches(7, 3.2)
            for axes, plane in zip(figure.subplots(1, 2), self._planes, strict=False):
                self._draw(axes, plane)
            entries = figure.axes[0].get_legend_handles_labels()
            figure.legend(*entries, loc="outside lower center", ncols=5, frameon=False)
        return files

    def chosen_plane(self, plane: str | None) -> str:
        """None is the one that shows most."""
        return self._planes[0] if plane is None else as_choice("plane", plane, _PLANES)

    def plot(self, axes: Axes | None, plane: str | None) -> Axes:
        chosen = self.chosen_plane(plane)
        self._draw(axes := given_or_new(axes), chosen)
        axes.legend(fontsize="small")
        return axes

    def _arrays(self, node: str) -> list[tuple[np.ndarray, np.ndarray]]:
        """The place and the direction of each line of antennas or elements."""
        if node == "irs":
            axes = ((x, y) for x in self._surfaces for y in (x.irs_row_axis, x.irs_column_axis))
            return [(centres(alone, node), unit(axis)) for alone, axis in axes]
        axis = self._scenario.bs_axis if node == "bs" else self._scenario.user_axis
        return [(place, unit(axis)) for place in self._places[node]]

    def _draw(self, axes: Axes, plane: str) -> None:
        s, shown = self._scenario, ["xyz".index(axis) for axis in plane]
        places = {node: each[:, shown] for node, each in self._places.items()}
        for name in s.directions if s.bs_count > 1 else ():
            serving = usual_serving(s, name) | (s.serving == "all")
            for n, (user, station) in enumerate(np.argwhere(serving)[:_MOST_LINES]):
                pair = np.array([centres(s, name)[user], centres(s, "bs")[station]])[:, shown]
                label = "serves" if n == 0 and name == s.directions[0] else ""
                axes.plot(*pair.T, color=COLOURS[0], linewidth=0.8, label=label, zorder=2)
        # With several stations, those lines take the place of the direct links.
        for start, end in (x for x in map(ends, s.links) if s.bs_count == 1 or "irs" in x):
            for line in itertools.islice(
                itertools.product(places[start], places[end]), _MOST_LINES
            ):
                dashes = "-" if "irs" in (start, end) else "--"
                axes.plot(*np.transpose(line), dashes, color="0.7", linewidth=0.6, zorder=1)
        for (node, own), colour in zip(places.items(), COLOURS, strict=False):
            count = s.irs_count if node == "irs" else placed_nodes(s).get(node, s.bs_count)
            label = NODES[node] if count == 1 else f"{count} {NODES[node]}s"
            axes.plot(*own.T, MARKERS[node], color=colour, markersize=5, label=label, zorder=3)
            for centre in own if (widths := self._widths[node][shown]).any() else ():
                is_box = getattr(s, f"{node}_box", None) is not None
                shape, corner = Rectangle if is_box else Ellipse, centre - is_box * widths / 2
                axes.add_patch(shape(tuple(corner), *widths, fc=(colour, 0.15), ec=colour, lw=0.6))
            for place, axis in self._arrays(node) if s.line_of_sight != "random" else ():
                half = _ARRAY_LENGTH / 2 * max(self._extent.values()) * axis
                axes.plot(*np.transpose([place - half, place + half])[shown], color=colour, lw=2)
        label = "STAR plane"
        for alone in self._surfaces:
            (x, y), (dx, dy) = centres(alone, "irs")[shown], normal_of(alone)[shown]
            if own_grids(s):
                size = " × ".join(map(str, alone.irs_size))
                axes.annotate(size, (x, y), (4, 4), textcoords="offset points", fontsize="small")
            if (self._has_star or s.irs_pattern) and (dx or dy):
                axes.axline((x, y), (x - dy, y + dx), label=label, color=COLOURS[1], ls=":", lw=1)
                label = ""  # one entry in the legend serves all
        axes.set(xlabel=f"{plane[0]} (m)", ylabel=f"{plane[1]} (m)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.08)
