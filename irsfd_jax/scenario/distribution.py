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
from irsfd_jax.model.correlation import block_diagonal, correlation_across_irs
from irsfd_jax.model.layout import (
    BETWEEN_IRSS,
    DIRECTION_KEYS,
    HOPS_OF,
    LISTENER,
    LISTENER_KEYS,
    NUMBERS,
    access_keys,
    ends,
)
from irsfd_jax.model.padding import resized
from irsfd_jax.pytree import STATIC, frozen_pytree, pytree
from irsfd_jax.scenario import geometry, link_budget
from irsfd_jax.scenario import model_settings as models
from irsfd_jax.scenario.arrays import Aperture, Isotropic, Paths, sinc_correlation_root
from irsfd_jax.scenario.channel_model import Places, UserModel
from irsfd_jax.scenario.path_loss import Law, Shadowing, Standard
from irsfd_jax.scenario.settings import (
    STATISTICS,
    Scenario,
    each_irs,
    has_cells,
    placed_nodes,
    weight_tilt,
)
from irsfd_jax.units import LIGHT_SPEED, POWER_DBM, from_db, watts

Number = Float[ArrayLike, ""]

# A Rician factor that leaves no scattering in either precision, and overflows in neither.
PURE_LINE_OF_SIGHT = 1e36

pytree(Scenario)


class Models(NamedTuple):
    """A link's channel models, in their order. Append only: a place fixes its random numbers."""

    path_loss: Law | None = None
    shadowing: Shadowing | None = None
    scattering: Paths | Isotropic | None = None
    user_defined: UserModel | None = None
    element: Aperture | None = None


class MeanLink(NamedTuple):
    places: Places  # of all its pairs of nodes, at their centres
    turns: Float[np.ndarray, "*users"]  # the part of a spherical wave that the span leaves over
    models: Models
    errors: link_budget.ErrorLevel
    rician: Number
    delay_spread_ns: float
    known: float  # 1 if the estimate has the scattered paths, and 0 if they are the error
    si_gain_db: float | None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of several stations, each is drawn as a node of its own, as a user is."""
        places = self.places
        return *places.span.shape[:-1], len(places.rx_antennas), len(places.tx_antennas)

    @property
    def paths(self) -> int | None:
        return self.models.scattering.count if isinstance(self.models.scattering, Paths) else None

    @property
    def has_users_fading(self) -> bool:
        own = self.models.user_defined
        return own is not None and self.places.link in own.faded_links


class Wavefronts(NamedTuple):
    """Plane waves have 0 for both."""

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
    stations: int = field(metadata=STATIC)
    irs: Int[ArrayLike, ""] | None  # the place of its IRS among several, or of its pair of IRSs
    live: Int[ArrayLike, ""] | None = None  # the IRS's elements, where its links have room for more
    intercell_gain_db: Number | None = None

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: mean.shape for name, mean in self.means.items()}

    def with_room_for(self, elements: int) -> "LinkSet":
        """It draws the same drops, with meaningless elements after their own."""
        hops = {name: mean for name, mean in self.means.items() if "irs" in ends(name)}
        if not hops or any(any(x.models[2:]) for x in hops.values()):  # these see all elements
            return self
        for name, mean in hops.items():
            key = "tx_antennas" if ends(name)[0] == "irs" else "rx_antennas"
            wide: Any = {key: resized(own := getattr(mean.places, key), elements, axis=0)}
            hops[name] = mean._replace(places=replace(mean.places, **wide))
        return replace(self, means=self.means | hops, live=len(own))


@frozen_pytree
class Distribution:
    links: LinkSet  # with several IRSs, only the direct ones
    hops: list[LinkSet]  # of several IRSs: consecutive ones of one grid, along a first axis
    between: list[LinkSet]  # the same for the `pairs` of IRSs
    pairs: tuple[tuple[int, int], ...] = field(metadata=STATIC)
    areas: dict[str, geometry.Area]
    nodes: tuple[tuple[str, int], ...] = field(metadata=STATIC)  # how many stand in those
    depths: dict[str, Float[np.ndarray, "user irs"]]  # of the users' centres behind each IRS
    normals: Float[np.ndarray, "irs 3"]
    numbers: dict[str, np.ndarray]  # the problem's powers, noises and weights
    counts: tuple[tuple[str, Any], ...] = field(metadata=STATIC)  # its streams, IRSs and stations
    serving: str | None = field(default=None, metadata=STATIC)  # the rule, if there are cells

    @property
    def means(self) -> list[MeanLink]:
        return [x for each in (self.links, *self.hops) for x in each.means.values()]

    @property
    def has_errors(self) -> bool:
        return any(np.any(x.errors) for x in self.means)


def distribution_of(s: Scenario) -> Distribution:
    surfaces, direct = each_irs(s), [name for name in s.links if name in HOPS_OF]
    elements, pairs = tuple(x.sizes["element"] for x in surfaces), geometry.irs_pairs(s)
    several = enumerate(surfaces if s.irs_count > 1 else [])
    hops = [_link_set(x, [k for k in s.links if k not in direct], n) for n, x in several]
    links = _link_set(surfaces[0], direct if hops else s.links)
    between = [
        _link_set(surfaces[b], [BETWEEN_IRSS], len(elements) * a + b, surfaces[a]) for a, b in pairs
    ]
    if s.channel_model is not None:
        links, *others = _with_user_model(s, [links, *hops, *between])
        hops, between = others[: len(hops)], others[len(hops) :]
    counts = {f"streams_{name}": getattr(s, f"streams_{name}") for name in s.directions}
    counts |= {"irs_count": s.irs_count, "irs_sizes": elements if len({*elements}) > 1 else None}
    counts |= {
        "bs_count": s.bs_count,
        "cluster_size": 1 if has_cells(s) and s.sizes["dl_user"] else None,
    }
    counts |= {"extra_streams": s.extra_streams} | access_keys(s.access)
    counts |= _of_double_reflection(s, elements) if pairs else {}
    moving = placed_nodes(s) | ({} if s.bs_disc_radius is None else {"bs": s.bs_count})
    with_sides = placed_nodes(s) if s.sizes["element"] else ()
    return Distribution(
        links=links,
        hops=_in_runs(hops),
        between=_in_runs(between),
        pairs=tuple(pairs),
        nodes=tuple(moving.items()),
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


def fading_correlation(s: Scenario) -> Float[np.ndarray, "_n _n"]:
    """Of Gaussian scattered parts, across the elements of all IRSs."""
    if not models.is_isotropic(s) or not s.sizes["element"]:
        return np.eye(s.sizes["element"])
    roots = (sinc_correlation_root(models.spacing_of(s), x.irs_size) for x in each_irs(s))
    return block_diagonal([root @ root for root in roots])


def _in_runs(sets: list[LinkSet]) -> list[LinkSet]:
    """Consecutive ones that are alike, along a first axis."""
    runs = itertools.groupby(sets, lambda x: (jax.tree.structure(x), x.shapes))
    return [jax.tree.map(lambda *x: np.stack(x), *run) for _, run in runs]


def _of_double_reflection(s: Scenario, elements: tuple[int, ...]) -> dict[str, Any]:
    """A problem's fields. With both directions, waves go both ways, and so have no order."""
    ranks = np.argsort(geometry.irss_from_bs(s))
    order = np.repeat(ranks if "dl" in s.directions else ranks.max() - ranks, elements)
    is_one_way = len(s.directions) == 1
    return {
        "reflection_order": tuple(order.tolist()) if is_one_way else None,
        "most_reflections": None if is_one_way and len(elements) == 2 else 2,
    }


def _link_set(
    s: Scenario, names: list[str], irs: int | None = None, at_start: Scenario | None = None
) -> LinkSet:
    is_spherical = s.line_of_sight == "spherical"
    per_metre = s.carrier_ghz / LIGHT_SPEED if s.carrier_ghz and is_spherical else 0.0
    wavefronts = Wavefronts(per_metre and 1 / per_metre, per_metre)
    return LinkSet(
        means={name: _mean_link(s, name, per_metre, at_start or s) for name in names},
        spread=math.radians(s.los_spread_deg),
        wavefronts=None if s.line_of_sight == "random" else wavefronts,
        near_field=(s.si_gap, s.si_angle_deg) if s.si_model == "near_field" else None,
        keeps_power=s.error_model == "fixed_power",
        bandwidth_ghz=(s.bandwidth_mhz or 0) / 1000,
        subcarriers=s.subcarriers,
        stations=s.bs_count,
        irs=irs,
        intercell_gain_db=s.intercell_gain_db if has_cells(s) and irs is None else None,
    )


def _mean_link(s: Scenario, name: str, waves_per_metre: float, at_start: Scenario) -> MeanLink:
    places, unit_db = geometry.places_of(s, name, at_start), link_budget.unit_gain_db(s, name)
    own = Models() if name == "bs_to_bs" and s.bs_count == 1 else _models(s, name, at_start)
    if not (isinstance(own.path_loss, Standard) or s.paths.of(name) or s.channel_model):
        places = replace(places, carrier_ghz=None)  # so that a carrier alone compiles nothing
    return MeanLink(
        places,
        np.asarray(waves_per_metre * places.distance % 1),
        own,
        link_budget.error_level(s, name),
        min(s.rician.of(name), PURE_LINE_OF_SIGHT),
        s.delay_spread_ns.of(name, 0.0),
        float(ends(name)[1] != LISTENER or s.listener_knowledge != STATISTICS),
        link_budget.si_gain_db(s) - unit_db if name == "bs_to_bs" else None,
    )


def _models(s: Scenario, name: str, at_start: Scenario) -> Models:
    law = link_budget.path_loss(s, name, 0.0 if s.channel_model else _offset_db(s, name))
    scattering: Paths | Isotropic | None = None
    deviation_db = None if isinstance(law, Standard) else s.shadowing_db.of(name)
    each = list(zip((at_start, s), ends(name), strict=True))
    if count := s.paths.of(name):
        start, end = ({"irs": x.irs_size[0], "bs": s.bs_rows}.get(node, 1) for x, node in each)
        scattering = Paths(count, s.delay_spread_ns.of(name, 0.0), (start, end))
    elif models.is_isotropic(s) and "irs" in ends(name):
        first, second = (x.irs_size if node == "irs" else None for x, node in each)
        scattering = Isotropic(models.spacing_of(s), (first, second))
    return Models(
        law,
        Shadowing(deviation_db) if deviation_db else None,
        scattering,
        element=link_budget.aperture(s, name),
    )


def _offset_db(s: Scenario, name: str) -> float:
    """From the gain of a law, or of a user's model, to that which a drop holds."""
    return link_budget.extra_gain_db(s, name) - link_budget.unit_gain_db(s, name)


def _with_user_model(s: Scenario, sets: list[LinkSet]) -> list[LinkSet]:
    places = [x.places for each in sets for x in each.means.values() if x.models.path_loss]
    model = UserModel.of(
        models.user_model(s.channel_model), models.parameters_of(s), places, s.subcarriers or 1
    )

    def with_it(name: str, mean: MeanLink) -> MeanLink:
        own = replace(model, offset_db=_offset_db(s, name))
        return mean._replace(models=mean.models._replace(user_defined=own))

    return [
        replace(
            each,
            means={k: with_it(k, x) if x.models.path_loss else x for k, x in each.means.items()},
        )
        for each in sets
    ]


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
