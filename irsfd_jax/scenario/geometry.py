"""Where a scenario's nodes stand, where their antennas are, and on which side of each IRS."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from irsfd_jax.model.layout import BETWEEN_IRSS, LINK_AXES, NODE_AXIS, OWN_LINK, ends
from irsfd_jax.scenario.channel_model import Places, length
from irsfd_jax.scenario.kinds import Position
from irsfd_jax.scenario.model_settings import has_double_reflection, links_in_the_air, spacing_of
from irsfd_jax.scenario.settings import (
    Scenario,
    each_irs,
    has_disc,
    placed_nodes,
    sizes_of_a_station,
)

FRONT = "in front"


class Area(NamedTuple):
    """Where users may stand about their centres: in a disc or a box. The other has no size."""

    radius: Float[ArrayLike, ""]
    box: Float[np.ndarray, " 3"]
    across: Float[np.ndarray, " 3"]  # the disc's direction beside x


def area_of(s: Scenario, direction: str) -> Area:
    """Of the "ul" or "dl" users, of the "listener"s, or of the "bs"."""
    across = np.eye(3)[1 if s.disc_plane == "xy" else 2]
    if direction == "bs":
        return Area(s.bs_disc_radius or 0.0, np.zeros(3), across)
    box = np.array(getattr(s, f"{direction}_box") or (0.0,) * 3)
    return Area(s.disc_radius if has_disc(s, direction) else 0.0, box, across)


def centres(s: Scenario, node: str) -> Float[np.ndarray, "*user 3"]:
    """Where "irs" stands, or the middle of where each other kind of node may."""
    assert node != "irs" or s.irs_positions is None, "take `each_irs` in turn"
    if node == "irs":
        return np.array(s.irs_position)
    if node == "bs":
        return np.array(s.bs_positions if s.bs_count > 1 else first_station(s))
    places = getattr(s, f"{node}_positions") or getattr(s, f"{node}_centres")
    return np.resize(places or getattr(s, f"{node}_centre"), (s.sizes[NODE_AXIS[node]], 3))


def first_station(s: Scenario) -> Position:
    place: Position = s.bs_positions[0] if s.bs_positions else s.bs_position
    return place


def by_user(link: str, values: Any) -> Any:
    """Of a direct link with stations: (user, station), and back."""
    return values.T if link == OWN_LINK["ul"] else values


def serving_of(rule: str, distances: Any) -> Any:
    """From (user, station), in NumPy or JAX. `strongest` takes the nearest."""
    xp, (users, count) = distances.__array_namespace__(), distances.shape
    chosen = xp.arange(users) % count if rule == "paired" else distances.argmin(axis=1)
    return chosen[:, None] == xp.arange(count)[None]


def usual_serving(s: Scenario, direction: str) -> Bool[np.ndarray, "user station"]:
    """With all at their centres. Of stations that all serve, it is the nearest."""
    each = by_user(link := OWN_LINK[direction], distances(s, link))
    return np.asarray(serving_of(s.serving, each.reshape(-1, s.bs_count)))


def spans(start: Any, end: Any) -> Any:
    """From each of `start` to each of `end`, with the axes of a link's users and then x, y, z."""
    rows = end.reshape(*end.shape[:-1], *[1] * (start.ndim - 1), 3)
    return rows - start.reshape(*[1] * (end.ndim - 1), *start.shape)


def places_of(s: Scenario, link: str, at_start: Scenario | None = None) -> Places:
    """Of all its pairs of nodes, at their centres. Between IRSs, `at_start` has the first."""
    (start, end), each = ends(link), (at_start or s, s)
    axes = ("element",) * 2 if link == BETWEEN_IRSS else LINK_AXES[link][:-3:-1]
    first, span = centres(each[0], start), spans(centres(each[0], start), centres(s, end))
    fronts = (_front_of(x) if y == "element" else None for x, y in zip(each, axes, strict=True))
    arrays = *map(_antennas, each, axes), *fronts, s.carrier_ghz
    return Places(link, np.broadcast_to(first, span.shape), span, *arrays)


def _antennas(s: Scenario, axis: str) -> Float[np.ndarray, "antenna 3"]:
    """Along an axis of a link: row by row, and in wavelengths from their centre."""
    count, spacing = sizes_of_a_station(s)[axis], s.antenna_spacing
    sides = [(1, s.user_axis), (count, s.user_axis)]
    if axis == "element":
        sides, spacing = (
            [*zip(s.irs_size, (s.irs_row_axis, s.irs_column_axis), strict=True)],
            spacing_of(s),
        )
    elif axis.startswith("bs"):
        sides = [(s.bs_rows, s.bs_row_axis), (count // s.bs_rows, s.bs_axis)]
    rows, columns = (np.outer(spacing * (np.arange(n) - (n - 1) / 2), unit(x)) for n, x in sides)
    return (rows[:, None] + columns).reshape(-1, 3)


def _front_of(s: Scenario) -> Float[np.ndarray, " 3"]:
    normal = normal_of(s)
    return -normal if normal.any() else np.cross(unit(s.irs_row_axis), unit(s.irs_column_axis))


def distances(s: Scenario, link: str) -> Float[np.ndarray, "*users"]:
    return np.asarray(length(spans(*(centres(s, node) for node in ends(link)))))


def irss_from_bs(s: Scenario) -> list[int]:
    """The nearest to the first station comes first."""
    metres = [math.dist(first_station(s), x.irs_position) for x in each_irs(s)]
    return sorted(range(len(metres)), key=metres.__getitem__)


def irs_pairs(s: Scenario) -> list[tuple[int, int]]:
    """Those with double reflection, in the direction of a downlink."""
    return list(itertools.combinations(irss_from_bs(s), 2)) if has_double_reflection(s) else []


def unit(direction: Position) -> Float[np.ndarray, " 3"]:
    return np.array(direction) / math.hypot(*direction)


def normal_of(s: Scenario) -> Float[np.ndarray, " 3"]:
    """Of one IRS, away from the first station. It is zero if that lies in the plane."""
    normal = np.cross(unit(s.irs_row_axis), unit(s.irs_column_axis))
    return normal * np.sign(_along(normal, centres(s, "irs") - first_station(s)))


def depths(s: Scenario, direction: str) -> Float[np.ndarray, "*user"]:
    """How far behind one IRS the centres of the users, or of the stations, are."""
    return _along(normal_of(s), centres(s, direction) - centres(s, "irs"))


def _along(normal: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return np.round(spans @ normal, 9)  # so that round-off takes no node out of the plane


def sides_of(s: Scenario) -> list[tuple[str, ...]]:
    """Where each user and listener may stand, seen from the BS, with an entry for each IRS."""

    def of(alone: Scenario, direction: str) -> list[str]:
        (radius, box, across), normal = area_of(s, direction), normal_of(alone)
        reach = radius * math.hypot(normal[0], normal @ across) + np.abs(normal) @ box / 2
        behind = depths(alone, direction)
        return [FRONT if x <= -reach else "behind" if x >= reach else "either" for x in behind]

    return [
        y for name in placed_nodes(s) for y in zip(*(of(x, name) for x in each_irs(s)), strict=True)
    ]


def every_link(s: Scenario) -> list[Places]:
    """Of all IRSs, but for the SI of a single station."""
    surfaces = each_irs(s)
    each = [places_of(x, name) for x in surfaces for name in links_in_the_air(x)]
    return each + [places_of(surfaces[b], BETWEEN_IRSS, surfaces[a]) for a, b in irs_pairs(s)]


def extremes(s: Scenario, places: Places, axes: int) -> tuple[float, ...]:
    """The least and the most of a link's length along the first `axes`, and of its lower z."""
    areas = [
        Area(0.0, *np.zeros((2, 3))) if x == "irs" else area_of(s, x) for x in ends(places.link)
    ]
    is_link = ~np.eye(s.bs_count, dtype=bool) if places.link == "bs_to_bs" else ...
    span, box = np.abs(places.span[is_link][..., :axes]), (areas[0].box + areas[1].box)[:axes] / 2
    radius = sum(x.radius for x in areas)
    near, far = length((span - box).clip(0)).min() - radius, length(span + box).max() + radius
    reach = [x.radius * x.across[2] + x.box[2] / 2 for x in areas]
    z = [x[..., 2] for x in (places.start, places.end)]
    low, high = (np.minimum(z[0] + x * reach[0], z[1] + x * reach[1]) for x in (-1, 1))
    return max(near, 0), far, low.min(), high.max()
