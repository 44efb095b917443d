"""Where a scenario's nodes stand, and on which side of each IRS its users are."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from irsfd_jax.model.layout import ends
from irsfd_jax.scenario.kinds import Position
from irsfd_jax.scenario.settings import Scenario, each_irs, has_disc

FRONT = "in front"


class Area(NamedTuple):
    """Where users may stand about their centres: in a disc or a box. The other has no size."""

    radius: Float[ArrayLike, ""]
    box: Float[np.ndarray, " 3"]
    across: Float[np.ndarray, " 3"]  # the disc's direction beside x


def area_of(s: Scenario, direction: str) -> Area:
    box = np.array(getattr(s, f"{direction}_box") or (0.0,) * 3)
    across = np.eye(3)[1 if s.disc_plane == "xy" else 2]
    return Area(s.disc_radius if has_disc(s, direction) else 0.0, box, across)


def centres(s: Scenario, node: str) -> Float[np.ndarray, "*user 3"]:
    """Where "bs" or "irs" stands, or the middle of where each "ul" or "dl" user may."""
    assert node != "irs" or s.irs_positions is None, "take `each_irs` in turn"
    if node in ("bs", "irs"):
        return np.array(getattr(s, f"{node}_position"))
    places = getattr(s, f"{node}_positions") or getattr(s, f"{node}_centre")
    return np.broadcast_to(places, (s.sizes[f"{node}_user"], 3))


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
    """Of one IRS, away from the BS. It is zero if the BS lies in the plane, and so on no side."""
    normal = np.cross(unit(s.irs_row_axis), unit(s.irs_column_axis))
    return normal * np.sign(_along(normal, mean_spans(s, "bs_to_irs")))


def depths(s: Scenario, direction: str) -> Float[np.ndarray, " user"]:
    """How far behind one IRS the users' centres are."""
    return _along(normal_of(s), centres(s, direction) - centres(s, "irs"))


def _along(normal: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return np.round(spans @ normal, 9)  # so that round-off takes no node out of the plane


def sides_of(s: Scenario) -> list[tuple[str, ...]]:
    """Where each user may stand, seen from the BS, with an entry for each IRS."""

    def of(alone: Scenario, direction: str) -> list[str]:
        (radius, box, across), normal = area_of(s, direction), normal_of(alone)
        reach = radius * math.hypot(normal[0], normal @ across) + np.abs(normal) @ box / 2
        behind = depths(alone, direction)
        return [FRONT if x <= -reach else "behind" if x >= reach else "either" for x in behind]

    return [
        y for name in s.directions for y in zip(*(of(x, name) for x in each_irs(s)), strict=True)
    ]
