"""Where one drop's design sends its power: its beam patterns, and a map of the area.

Listeners serve as probes, so the pictures have the equations of the simulation.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from irsfd_jax.checks import as_choice, as_count
from irsfd_jax.engine.effort import Effort, compiling_with
from irsfd_jax.engine.kernels import draw_chunk, outcome_chunk
from irsfd_jax.errors import InputError
from irsfd_jax.files.checks import checked_problem
from irsfd_jax.files.surface_checks import fitted_design
from irsfd_jax.limits import MOST_USERS
from irsfd_jax.model.design import Design
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.layout import LINK_AXES, LISTENER, LISTENER_KEYS, SIDES, ends
from irsfd_jax.model.problem import Problem
from irsfd_jax.results.columns import NODES
from irsfd_jax.results.figures import COLOURS, given_or_new, styled_figure
from irsfd_jax.results.layout import CREATOR, MARKERS, Layout
from irsfd_jax.scenario.distribution import distribution_of
from irsfd_jax.scenario.draw import moves_in_drop
from irsfd_jax.scenario.geometry import centres
from irsfd_jax.scenario.kinds import links_in
from irsfd_jax.scenario.model_settings import EXPONENT, rician_of
from irsfd_jax.scenario.settings import (
    RELATIVE_ERRORS,
    STATISTICS,
    Scenario,
    each_irs,
    placed_nodes,
)
from irsfd_jax.units import dbm

Places = Float[np.ndarray, "place 3"]

_PROBED = [name for name in LINK_AXES if ends(name)[1] == LISTENER]
_ANGLES = np.linspace(-180, 180, 6 * MOST_USERS)
_FAR = 1e5  # metres
_DEPTH_DB, _MAP_DEPTH_DB = 50, 70  # that a pattern and a map show, below the highest value
_PIXELS, _MARGIN = 112, 0.15
_LEGEND: Any = {"fontsize": "small", "ncols": 3, "frameon": False, "loc": "lower center"}
_LEGEND |= {"bbox_to_anchor": (0.5, 1)}
_NO_ERRORS: Any = {"rho": 0, "nmse_db": None, "pilot_frames": None} | dict.fromkeys(RELATIVE_ERRORS)


def check_geometry(s: Scenario) -> None:
    if s.line_of_sight == "random":
        raise InputError(
            "line_of_sight=random has no geometry, so no beam has a direction. Give "
            "scenario.line_of_sight=plane_wave, and a Rician factor above 0."
        )


class Pictures:
    def __init__(
        self, s: Scenario, hardware: Hardware, design: Design, drop: int, seed: int
    ) -> None:
        check_geometry(s)
        self._scenario, self._hardware = s, hardware
        self._drop, self._seed = as_count("drop", drop, 0), as_count("seed", seed, 0)
        self._design, self._drawn = _of_drop(design, self._drop, s), self._draw(s)
        moves = jax.device_get(moves_in_drop(distribution_of(s), self._seed, self._drop))
        self.places = {
            x: np.reshape(centres(s, x) + moves[x], (-1, 3)) for x in ("bs", *placed_nodes(s))
        }
        if s.sizes["element"] and self._design.surface:
            self.places["irs"] = np.array([centres(alone, "irs") for alone in each_irs(s)])

    def _draw(self, s: Scenario) -> Problem:
        with compiling_with(Effort.SOME):
            return draw_chunk(distribution_of(s), self._seed, np.array([self._drop]))  # type: ignore[no-any-return]

    def powers_at(
        self, places: Places, settings: dict[str, Any], reached: dict[str, Any] | None = None
    ) -> Float[np.ndarray, " place"]:
        """The mean over the fading to each. `reached` has a factor for each link's antennas."""
        probes: Any = {"listeners": MOST_USERS, "listener_antennas": 1, "weight_listener": 1}
        probes |= {"listener_knowledge": STATISTICS, "listener_centre": Scenario.listener_centre}
        probes |= {"shadowing_db": 0}
        probes |= dict.fromkeys(("listener_centres", "listener_box")) | _NO_ERRORS | settings
        powers = []
        for first in range(0, len(places), MOST_USERS):
            own = np.resize(places[first : first + MOST_USERS], (MOST_USERS, 3)).tolist()
            probed = self._draw(replace(self._scenario, **probes, listener_positions=own))
            parts = {key: getattr(probed, key) for key in (*LISTENER_KEYS, SIDES[LISTENER])}
            for name in probed.links.keys() & _PROBED:
                link, factor = probed.links[name], 1 if reached is None else reached.get(name, 0)
                parts[name] = replace(link, estimate=np.asarray(link.estimate) * factor)
            problem = replace(self._drawn, **parts, hardware=self._hardware)
            problem = checked_problem(problem if "irs" in self.places else problem.without_irs())
            with compiling_with(Effort.SOME):
                found = outcome_chunk(None, problem, fitted_design(problem, self._design))
            powers.append(np.asarray(found.received)[0])
        return np.concatenate(powers)[: len(places)]

    def pattern(self, source: str, number: int, axes: list[int]) -> Float[np.ndarray, " angle"]:
        """Far from one station or IRS, at the `_ANGLES` from the first of two axes to the other."""
        s, turns = self._scenario, np.deg2rad(_ANGLES)
        places = np.tile(self.places[source][number], (len(turns), 1))
        places[:, axes] += _FAR * np.stack([np.cos(turns), np.sin(turns)], axis=1)
        sizes = [x.sizes["element"] for x in each_irs(s)] if source == "irs" else s.bs_tx_antennas
        own = np.repeat(np.arange(len(self.places[source])) == number, sizes)
        plain = {"path_loss": EXPONENT, "gain_db": 0.0, "exponent": 0.0, "rician": math.inf}
        settings: Any = {k: _for_probes(s, k, dict.fromkeys(_PROBED, x)) for k, x in plain.items()}
        settings |= {"listener_direct_loss_db": 0, "channel_model": None, "model_parameters": None}
        return self.powers_at(places, settings, {f"{source}_to_{LISTENER}": own})

    def plot_pattern(self, source: str, number: int, ax: Axes | None, plane: str | None) -> Axes:
        source = as_choice("source", source, self._sources())
        number = as_count("number", number, 0, len(self.places[source]) - 1)
        plane, shown = self._plane(plane)
        powers, ax = self.pattern(source, number, shown), given_or_new(ax)
        levels = dbm(powers / (powers.max() or 1)) - dbm(1)
        ax.plot(_ANGLES, np.maximum(levels, -2 * _DEPTH_DB), color="black")
        for node, places, style in self._marks():
            x, y = (places - self.places[source][number])[:, shown].T
            angles = np.rad2deg(np.arctan2(y, x))[np.hypot(x, y) > 0]
            if node != source:
                ax.vlines(angles, -_DEPTH_DB, 3, style["color"], linewidth=0.7, linestyle="--")
                ax.plot(angles, 3 + 0 * angles, **style)
        name = NODES[source] + f" {number + 1}" * (len(self.places[source]) > 1)
        ax.set(xlabel=f"Angle from the {plane[0]} axis towards the {plane[1]} axis (degrees)")
        ax.set(ylabel=f"Beam pattern of the {name} (dB)", ylim=(-_DEPTH_DB, 7), xlim=(-180, 180))
        ax.set_xticks(range(-180, 181, 45))
        ax.legend(**_LEGEND)
        return ax

    def plot_power(self, seen_by: str, ax: Axes | None, plane: str | None) -> Axes:
        s, (plane, shown) = self._scenario, self._plane(plane)
        seen_by = as_choice("seen_by", seen_by, ("user", LISTENER))
        every = np.concatenate(list(self.places.values()))
        low, high = every.min(axis=0)[shown], every.max(axis=0)[shown]
        margin = _MARGIN * max(*(high - low), 1)
        x, y = np.linspace(low - margin, high + margin, _PIXELS).T
        receivers = np.concatenate([self.places[name] for name in placed_nodes(s)])
        places = np.tile(receivers.mean(axis=0), (_PIXELS**2, 1))
        places[:, shown] = np.reshape(np.meshgrid(x, y), (2, -1)).T
        powers = self.powers_at(places, _as_users(s) if seen_by == "user" else {})
        # With snr_db, the noise is the only unit that a power has.
        levels = dbm(powers) + (0 if s.snr_db is None else s.snr_db - dbm(1))
        top, ax = np.percentile(np.maximum(levels, -300), 99.5), given_or_new(ax)
        levels = np.maximum(levels, top - _MAP_DEPTH_DB).reshape(_PIXELS, _PIXELS)
        image = ax.pcolormesh(x, y, levels, vmax=top, cmap="magma", rasterized=True)
        unit = "dBm" if s.snr_db is None else "dB over the noise"
        ax.figure.colorbar(image, ax=ax, shrink=0.7, label=f"Power at a {seen_by} ({unit})")
        for _, own, style in self._marks():
            ax.plot(*own[:, shown].T, **style, markeredgecolor="white")
        ax.set(xlabel=f"{plane[0]} (m)", ylabel=f"{plane[1]} (m)", aspect="equal")
        ax.grid(False)
        ax.legend(**_LEGEND)
        return ax

    def files(self) -> dict[str, bytes]:
        """The patterns of the first station and the first IRS, and the maps."""
        files: dict[str, bytes] = {}
        if sources := self._sources():
            with styled_figure(files, "beam_pattern", Creator=CREATOR) as figure:
                figure.set_size_inches(3.5, 2.3 * len(sources))
                for source, (ax,) in zip(
                    sources, figure.subplots(len(sources), squeeze=False), strict=True
                ):
                    self.plot_pattern(source, 0, ax, None)
        seers = ["user", *[LISTENER] * bool(self._scenario.listeners)]
        with styled_figure(files, "power_map", Creator=CREATOR) as figure:
            figure.set_size_inches(3.5, 2.7 * len(seers))
            for seen_by, (ax,) in zip(
                seers, figure.subplots(len(seers), squeeze=False), strict=True
            ):
                self.plot_power(seen_by, ax, None)
        return files

    def _sources(self) -> list[str]:
        return ["bs"] * ("dl" in self.places) + ["irs"] * ("irs" in self.places)

    def _plane(self, plane: str | None) -> tuple[str, list[int]]:
        chosen = Layout(self._scenario, False).chosen_plane(plane)
        return chosen, ["xyz".index(axis) for axis in chosen]

    def _marks(self) -> Iterator[tuple[str, Places, dict[str, Any]]]:
        for node, colour in zip(NODES, COLOURS, strict=False):
            style = {"marker": MARKERS[node], "color": colour, "label": NODES[node]}
            if node in self.places:
                yield node, self.places[node], style | {"linestyle": "none", "markersize": 5}


def _of_drop(design: Design, drop: int, s: Scenario) -> Design:
    """With a drop axis of length 1."""
    precoders = getattr(design, f"{s.directions[0]}_precoders")
    if np.ndim(precoders) <= 3 + bool(s.subcarriers):
        return jax.tree.map(lambda x: np.asarray(x)[None], design.updated())  # type: ignore[no-any-return]
    if drop >= len(precoders):
        raise InputError(f"drop={drop} is not in the design. Give 0 to {len(precoders) - 1}.")
    return jax.tree.map(lambda x: np.asarray(x)[drop, None], design.updated())  # type: ignore[no-any-return]


def _for_probes(s: Scenario, setting: str, values: dict[str, Any]) -> dict[str, Any]:
    """A setting of each link, with these values for the listeners' links."""
    each = links_in(getattr(s, setting)) | values
    return {name: x for name, x in each.items() if x is not None}


def _as_users(s: Scenario) -> dict[str, Any]:
    """The settings that give the listeners the links of downlink users."""
    settings: dict[str, Any] = {"listener_direct_loss_db": s.direct_loss_db}
    for key in ("path_loss", "gain_db", "exponent", "rician", "paths"):
        value_of = partial(rician_of, s) if key == "rician" else getattr(s, key).of
        own = {name: value_of(name.replace(LISTENER, "dl")) for name in _PROBED}
        settings[key] = _for_probes(s, key, own)
    return settings
