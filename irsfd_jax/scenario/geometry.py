"""Where a scenario's nodes stand, and on which side of each IRS its users are."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from irsfd_jax.model.layout import NODE_AXIS, OWN_LINK, ends
from irsfd_jax.scenario.kinds import Position
from irsfd_jax.scenario.settings import Scenario, each_irs, has_disc, placed_nodes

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
    """From (user, station), in NumPy or JAX. The nearest station has the highest mean gain."""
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


def mean_spans(s: Scenario, link: str) -> Float[np.ndarray, "*users 3"]:
    return spans(*(centres(s, node) for node in ends(link)))


def distances(s: Scenario, link: str) -> Float[np.ndarray, "*users"]:
    return np.asarray(np.linalg.norm(mean_spans(s, link), axis=-1))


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
