"""A scenario as the numbers from which drops are drawn.

They are worked out in double precision, outside JAX. Scenarios that differ in their units, path
losses or places then have distributions of one structure, and share one compiled program.
"""

import itertools
import math
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from irsfd_jax.core.covariance import SharedCorrelation
from irsfd_jax.model.correlation import correlation_across_irs
from irsfd_jax.model.layout import (
    DIRECTION_KEYS,
    HOPS_OF,
    LINK_AXES,
    LISTENER,
    LISTENER_KEYS,
    NUMBERS,
    STATION,
    access_keys,
    ends,
)
from irsfd_jax.model.padding import resized
from irsfd_jax.pytree import STATIC, frozen_pytree, pytree
from irsfd_jax.scenario import geometry, link_budget
from irsfd_jax.scenario.kinds import Position
from irsfd_jax.scenario.settings import (
    STATISTICS,
    Scenario,
    each_irs,
    has_cells,
    placed_nodes,
    sizes_of_a_station,
    weight_tilt,
)
from irsfd_jax.units import LIGHT_SPEED, POWER_DBM, from_db, watts

Number = Float[ArrayLike, ""]

# A Rician factor that leaves no scattering in either precision, and overflows in neither.
_PURE_LINE_OF_SIGHT = 1e36

pytree(Scenario)


class MeanLink(NamedTuple):
    span: Float[np.ndarray, "*users 3"]  # between the centres of its ends, in metres
    turns: Float[np.ndarray, "*users"]  # the part of a spherical wave that the span leaves over
    path_loss: link_budget.PathLoss
    errors: link_budget.ErrorLevel
    rician: Number
    delay_spread_ns: float
    known: float  # 1 if the estimate has the scattered paths, and 0 if they are the error


class Wavefronts(NamedTuple):
    """Plane waves have 0 for the last two."""

    offsets: dict[str, np.ndarray]  # of the antennas along each axis of a link, in wavelengths
    wavelength: Number
    waves_per_metre: Number


@frozen_pytree
class LinkSet:
    """Links that are drawn together. Each has its own random numbers, whatever set it is in."""

    means: dict[str, MeanLink]
    spread: Number  # of random angles, in radians
    wavefronts: Wavefronts | None
    near_field: tuple[Number, Number] | None  # the gap and the angle of the base station's arrays
    keeps_power: Bool[ArrayLike, ""]
    bandwidth_ghz: Number
    subcarriers: int | None = field(metadata=STATIC)
    sizes: tuple[tuple[str, int], ...] = field(metadata=STATIC)
    irs_grid: tuple[float, tuple[int, int]] | None = field(metadata=STATIC)  # if it is correlated
    irs: Int[ArrayLike, ""] | None  # its IRS's place among several
    live: Int[ArrayLike, ""] | None = None  # the IRS's elements, where `sizes` has room for more
    intercell_gain_db: Number | None = None

    @property
    def stations(self) -> int:
        return dict(self.sizes).get(STATION, 1)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of several stations, each is drawn as a node of its own, as a user is."""

        def axes(name: str) -> list[str]:
            start, end = ([STATION] * (x == "bs" and self.stations > 1) for x in ends(name))
            return [*end, *LINK_AXES[name][:-2], *start, *LINK_AXES[name][-2:]]

        return {name: tuple(dict(self.sizes)[x] for x in axes(name)) for name in self.means}

    def with_room_for(self, elements: int) -> "LinkSet":
        """It draws the same drops, with meaningless elements after their own."""
        if self.irs_grid is not None:
            return self
        if waves := self.wavefronts:
            places = resized(waves.offsets["element"], elements, axis=0)
            waves = waves._replace(offsets=waves.offsets | {"element": places})
        sizes = dict(self.sizes)
        wide = tuple((sizes | {"element": elements}).items())
        return replace(self, sizes=wide, wavefronts=waves, live=sizes["element"])


@frozen_pytree
class Distribution:
    links: LinkSet  # with several IRSs, only the direct ones
    hops: list[LinkSet]  # of several IRSs: consecutive ones of one grid, along a first axis
    areas: dict[str, geometry.Area]
    depths: dict[str, Float[np.ndarray, "user irs"]]  # of the users' centres behind each IRS
    normals: Float[np.ndarray, "irs 3"]
    numbers: dict[str, np.ndarray]  # the problem's powers, noises and weights
    counts: tuple[tuple[str, Any], ...] = field(metadata=STATIC)  # its streams, IRSs and stations
    serving: str | None = field(default=None, metadata=STATIC)  # the rule, if there are cells

    @property
    def has_errors(self) -> bool:
        return any(
            np.any(x.errors) for each in (self.links, *self.hops) for x in each.means.values()
        )


def distribution_of(s: Scenario) -> Distribution:
    surfaces, direct = each_irs(s), [name for name in s.links if name in HOPS_OF]
    hops, elements = [], tuple(x.sizes["element"] for x in surfaces)
    several = enumerate(surfaces if s.irs_count > 1 else [])
    for _, run in itertools.groupby(several, lambda x: x[1].irs_size):
        each = (_link_set(x, [k for k in s.links if k not in direct], n) for n, x in run)
        hops.append(jax.tree.map(lambda *x: np.stack(x), *each))
    counts = {f"streams_{name}": getattr(s, f"streams_{name}") for name in s.directions}
    counts |= {"irs_count": s.irs_count, "irs_sizes": elements if len({*elements}) > 1 else None}
    counts |= {
        "bs_count": s.bs_count,
        "cluster_size": 1 if has_cells(s) and s.sizes["dl_user"] else None,
    }
    counts |= {"extra_streams": s.extra_streams} | access_keys(s.access)
    moving = (*placed_nodes(s), *["bs"] * (s.bs_disc_radius is not None))
    with_sides = placed_nodes(s) if s.sizes["element"] else ()
    return Distribution(
        links=_link_set(surfaces[0], direct if hops else s.links),
        hops=hops,
        areas={name: geometry.area_of(s, name) for name in moving},
        depths={k: np.transpose([geometry.depths(x, k) for x in surfaces]) for k in with_sides},
        normals=np.array([geometry.normal_of(x) for x in surfaces]),
        numbers=_numbers(s),
        counts=tuple(counts.items()),
        serving=s.serving if has_cells(s) else None,
    )


def irs_correlation_of(s: Scenario) -> SharedCorrelation | None:
    if not s.error_correlation or not s.sizes["element"]:
        return None
    return correlation_across_irs(s.error_correlation, [x.irs_size for x in each_irs(s)])


def _link_set(s: Scenario, names: list[str], irs: int | None = None) -> LinkSet:
    is_spherical = s.line_of_sight == "spherical"
    per_metre = s.carrier_ghz / LIGHT_SPEED if s.carrier_ghz and is_spherical else 0.0
    axes = {axis for name in names for axis in LINK_AXES[name]} | {STATION}
    return LinkSet(
        means={name: _mean_link(s, name, per_metre) for name in names},
        spread=math.radians(s.los_spread_deg),
        wavefronts=None if s.line_of_sight == "random" else _wavefronts(s, per_metre),
        near_field=(s.si_gap, s.si_angle_deg) if s.si_model == "near_field" else None,
        keeps_power=s.error_model == "fixed_power",
        bandwidth_ghz=(s.bandwidth_mhz or 0) / 1000,
        subcarriers=s.subcarriers,
        sizes=tuple((axis, size) for axis, size in sizes_of_a_station(s).items() if axis in axes),
        irs_grid=(s.irs_spacing, s.irs_size) if s.irs_spacing and "element" in axes else None,
        irs=irs,
        intercell_gain_db=s.intercell_gain_db if has_cells(s) and irs is None else None,
    )


def _mean_link(s: Scenario, name: str, waves_per_metre: float) -> MeanLink:
    loss, span = link_budget.path_loss(s, name), geometry.mean_spans(s, name)
    return MeanLink(
        span,
        np.asarray(waves_per_metre * np.linalg.norm(span, axis=-1) % 1),
        loss._replace(gain_at_1m_db=loss.gain_at_1m_db - link_budget.unit_gain_db(s, name)),
        link_budget.error_level(s, name),
        min(s.rician.of(name), _PURE_LINE_OF_SIGHT),
        s.delay_spread_ns.of(name, 0.0),
        float(ends(name)[1] != LISTENER or s.listener_knowledge != STATISTICS),
    )


def _numbers(s: Scenario) -> dict[str, np.ndarray]:
    noise = watts(link_budget.noise_dbm(s)) if s.snr_db is None else from_db(-s.snr_db)
    values: dict[str, Any] = {}
    for name in s.directions:
        power = watts(getattr(s, POWER_DBM[name])) if s.snr_db is None else 1.0
        weight = weight_tilt(name, s.ul_share) * np.array(getattr(s, f"weight_{name}"))
        values |= zip(DIRECTION_KEYS[name], (power, noise, weight), strict=False)
    if s.listeners:
        values |= zip(LISTENER_KEYS, (noise, s.weight_listener), strict=True)
    return {key: np.full(NUMBERS[key].shape(s.sizes), value) for key, value in values.items()}


def _wavefronts(s: Scenario, per_metre: float) -> Wavefronts:
    def line(count: int, axis: Position, spacing: float = s.antenna_spacing) -> np.ndarray:
        return np.outer(spacing * (np.arange(count) - (count - 1) / 2), geometry.unit(axis))

    offsets = {axis: line(sizes_of_a_station(s)[axis], s.bs_axis) for axis in ("bs_tx", "bs_rx")}
    offsets |= {x: line(size, s.user_axis) for x, size in s.sizes.items() if x.endswith("antenna")}
    rows = line(s.irs_size[0], s.irs_row_axis, s.irs_spacing or 0.5)
    columns = line(s.irs_size[1], s.irs_column_axis, s.irs_spacing or 0.5)
    offsets["element"] = (rows[:, None] + columns).reshape(-1, 3)
    return Wavefronts(offsets, per_metre and 1 / per_metre, per_metre)
