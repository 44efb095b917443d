"""A scenario as the numbers from which drops are drawn.

They are worked out in double precision, outside JAX. Scenarios that differ in their units, laws or
places then have distributions of one structure, and share one compiled program.
"""

import math
from collections.abc import Container
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from irsfd_jax.model.correlation import correlation_across_irs
from irsfd_jax.model.covariance import SharedCorrelation
from irsfd_jax.model.layout import DIRECTION_KEYS, LINK_AXES, NUMBER_AXES, SIDES
from irsfd_jax.model.padding import resized
from irsfd_jax.pytree import STATIC, frozen_pytree, pytree
from irsfd_jax.scenario import link_budget
from irsfd_jax.scenario.kinds import Position
from irsfd_jax.scenario.settings import Scenario, each_irs, weight_tilt
from irsfd_jax.units import LIGHT_SPEED, POWER_DBM, from_db, watts

Number = Float[ArrayLike, ""]
Vector = Float[ArrayLike, " 3"]
Places = Float[np.ndarray, "count 3"]

FRONT = "in front"

# A Rician factor that leaves no scattering in either precision, and overflows in neither.
_PURE_LINE_OF_SIGHT = 1e36


pytree(Scenario)


class Area(NamedTuple):
    """Where users may stand about their centres. At most one of the two has a size."""

    radius: Number
    box: Vector
    across: Vector  # the disc's direction beside x


class MeanLink(NamedTuple):
    span: Any  # between the centres of its ends, in metres
    path_loss: link_budget.PathLoss
    errors: link_budget.ErrorLevel
    rician: Number


class Wavefronts(NamedTuple):
    """Plane waves have 0 for the last three."""

    offsets: dict[str, Any]  # of the antennas along each axis of a link, in wavelengths
    wavelength: Number
    waves_per_metre: Number
    turns: dict[str, Any]  # the part of a wave that each link's span leaves over


@frozen_pytree
class Band:
    width_ghz: Number
    delay_spreads_ns: dict[str, Any]
    subcarriers: int = field(metadata=STATIC)


@frozen_pytree
class Distribution:
    links: dict[str, MeanLink]
    areas: dict[str, Area]
    numbers: dict[str, Any]  # the problem's powers, noises and weights
    spread: Number  # of random angles, in radians
    wavefronts: Wavefronts | None
    near_field: tuple[Number, Number] | None  # the gap and the angle of the base station's arrays
    keeps_power: Bool[ArrayLike, ""]
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata=STATIC)
    streams: tuple[tuple[str, int], ...] = field(metadata=STATIC)
    irs_grid: tuple[float, tuple[int, int]] | None = field(metadata=STATIC)  # if it is correlated
    depths: dict[str, Any]  # of the users' centres behind the IRS, along its `normal`
    normal: Vector
    band: Band | None
    live: Int[ArrayLike, ""] | None = None  # the IRS's elements, where `shapes` has room for more
    # With several IRSs: their hops, along a first axis. The rest is as with the first alone.
    each_irs: "Distribution | None" = None

    def only(self, names: Container[str]) -> "Distribution":
        """These links. Each has its own random numbers, so they are drawn as before."""
        links = {name: link for name, link in self.links.items() if name in names}
        return replace(self, links=links, shapes=tuple(x for x in self.shapes if x[0] in names))

    def with_room_for(self, elements: int) -> "Distribution":
        """It draws the same drops, with meaningless elements after their own."""
        if self.irs_grid is not None:
            return self
        shapes = {k: dict(zip(LINK_AXES[k], x, strict=True)) for k, x in self.shapes}
        live = next(sizes["element"] for sizes in shapes.values() if "element" in sizes)
        wide = (
            (link, tuple(elements if axis == "element" else n for axis, n in sizes.items()))
            for link, sizes in shapes.items()
        )
        if waves := self.wavefronts:
            places = resized(waves.offsets["element"], elements, axis=0)
            waves = waves._replace(offsets=waves.offsets | {"element": places})
        return replace(self, shapes=tuple(wide), wavefronts=waves, live=live)


def distribution_of(s: Scenario) -> Distribution:
    laws = list(map(_with_one_irs, each_irs(s)))
    if len(laws) == 1:
        return laws[0]
    hops = [law.only([x for x in s.links if "element" in LINK_AXES[x]]) for law in laws]
    return replace(laws[0], depths={}, each_irs=jax.tree.map(lambda *x: np.stack(x), *hops))


def irs_correlation_of(s: Scenario) -> SharedCorrelation | None:
    if not s.error_correlation:
        return None
    return correlation_across_irs(s.error_correlation, each_irs(s)[0].irs_size, s.irs_count)


def _with_one_irs(s: Scenario) -> Distribution:
    return Distribution(
        links={name: _mean_link(s, name) for name in s.links},
        areas={name: area_of(s, name) for name in s.directions},
        numbers={key: x for name in s.directions for key, x in _numbers(s, name).items()},
        spread=math.radians(s.los_spread_deg),
        wavefronts=None if s.line_of_sight == "random" else _wavefronts(s),
        near_field=(s.si_gap, s.si_angle_deg) if s.si_model == "near_field" else None,
        keeps_power=s.error_model == "fixed_power",
        shapes=tuple((x, tuple(s.sizes[axis] for axis in LINK_AXES[x])) for x in s.links),
        streams=tuple((f"streams_{x}", getattr(s, f"streams_{x}")) for x in s.directions),
        irs_grid=(s.irs_spacing, s.irs_size) if s.irs_spacing and s.sizes["element"] else None,
        depths={SIDES[x]: depths(s, x) for x in s.directions if s.sizes["element"]},
        normal=normal_of(s),
        band=_band(s),
    )


def _band(s: Scenario) -> Band | None:
    if s.subcarriers is None or s.bandwidth_mhz is None:
        return None
    spreads = {name: s.delay_spread_ns.of(name, 0.0) for name in s.links}
    return Band(s.bandwidth_mhz / 1000, spreads, s.subcarriers)


def normal_of(s: Scenario) -> Float[np.ndarray, " 3"]:
    """Of the IRS, away from the BS. It is zero if the BS lies in the plane, and so on no side."""
    normal = np.cross(unit(s.irs_row_axis), unit(s.irs_column_axis))
    return np.asarray(normal * np.sign(_along(normal, np.subtract(s.irs_position, s.bs_position))))


def depths(s: Scenario, direction: str) -> Float[np.ndarray, " user"]:
    return _along(normal_of(s), link_budget.centres(s, direction) - np.array(s.irs_position))


def sides_of(s: Scenario, direction: str) -> list[str]:
    """Where each user may stand, seen from the BS."""
    (radius, box, across), normal = area_of(s, direction), normal_of(s)
    reach = radius * math.hypot(normal[0], normal @ across) + np.abs(normal) @ box / 2
    return [
        FRONT if x <= -reach else "behind" if x >= reach else "either" for x in depths(s, direction)
    ]


def _along(normal: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Round-off takes no node out of the plane."""
    return np.asarray(np.round(spans @ normal, 9))


def area_of(s: Scenario, direction: str) -> Area:
    box, places = getattr(s, f"{direction}_box"), getattr(s, f"{direction}_positions")
    across = np.eye(3)[1 if s.disc_plane == "xy" else 2]
    return Area(0.0 if box or places else s.disc_radius, np.array(box or (0.0,) * 3), across)


def unit(direction: Position) -> Float[np.ndarray, " 3"]:
    return np.array(direction) / math.hypot(*direction)


def _mean_link(s: Scenario, name: str) -> MeanLink:
    law = link_budget.path_loss(s, name)
    return MeanLink(
        link_budget.mean_spans(s, name),
        law._replace(gain_at_1m_db=law.gain_at_1m_db - link_budget.unit_gain_db(s, name)),
        link_budget.error_level(s, name),
        min(s.rician.of(name), _PURE_LINE_OF_SIGHT),
    )


def _numbers(s: Scenario, direction: str) -> dict[str, Any]:
    if s.snr_db is None:
        power, noise = watts(getattr(s, POWER_DBM[direction])), watts(link_budget.noise_dbm(s))
    else:
        power, noise = 1.0, from_db(-s.snr_db)
    weight = weight_tilt(direction, s.ul_share) * np.array(getattr(s, f"weight_{direction}"))
    return {
        key: np.full([s.sizes[axis] for axis in NUMBER_AXES[key]], value)
        for key, value in zip(DIRECTION_KEYS[direction], (power, noise, weight), strict=False)
    }


def _wavefronts(s: Scenario) -> Wavefronts:
    def line(count: int, axis: Position, spacing: float = s.antenna_spacing) -> Places:
        return np.outer(spacing * (np.arange(count) - (count - 1) / 2), unit(axis))

    offsets = {axis: line(s.sizes[axis], s.bs_axis) for axis in ("bs_tx", "bs_rx")}
    offsets |= {axis: line(s.sizes[axis], s.user_axis) for axis in ("ul_antenna", "dl_antenna")}
    rows, columns = (
        line(count, axis, s.irs_spacing or 0.5)
        for count, axis in zip(s.irs_size, (s.irs_row_axis, s.irs_column_axis), strict=True)
    )
    offsets["element"] = (rows[:, None] + columns).reshape(-1, 3)
    per_metre = (
        s.carrier_ghz / LIGHT_SPEED if s.carrier_ghz and s.line_of_sight == "spherical" else 0.0
    )
    lengths = {name: np.linalg.norm(link_budget.mean_spans(s, name), axis=-1) for name in s.links}
    turns = {name: np.asarray(per_metre * length % 1) for name, length in lengths.items()}
    return Wavefronts(offsets, per_metre and 1 / per_metre, per_metre, turns)
