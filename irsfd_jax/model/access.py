"""A problem's kinds of access as the core's decodings, and the parts that they add to a design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from irsfd_jax.core.decoding import Decoding, Noma, RateSplitting, Sic
from irsfd_jax.core.stations import Stations
from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import NOMA, RSMA, SIC
from irsfd_jax.model.problem import Problem

Served = Bool[Array, " user"]  # in a slot of time


def cancelled_messages(problem: Problem) -> int:
    """The most that a downlink user decodes before its own."""
    return {RSMA: 1, NOMA: problem.sizes.get("dl_user", 1) - 1}.get(problem.access_dl, 0)


def decoding_of(kind: str, stations: Stations | None, is_served: Served) -> Decoding | None:
    """With any order or shares. A cell has the users whom the same stations serve."""
    users, serving = len(is_served), stations.serving if stations else None
    if kind == RSMA:
        cells = stations.cells()[0] if stations and serving is not None else jnp.ones((users, 1))
        return RateSplitting(cells * is_served[:, None], jnp.zeros(users))
    peers = (is_served[:, None] & is_served[None]) | np.eye(users, dtype=bool)
    if serving is not None:
        peers &= jnp.all(serving[:, None] == serving[None], axis=-1)
    if users == 1:
        return None
    return Sic(peers, jnp.zeros(users)) if kind == SIC else Noma(peers, jnp.zeros(users))


def as_designed(decoding: Decoding, design: Design) -> Decoding:
    if isinstance(decoding, RateSplitting):
        return replace(decoding, shares=jnp.asarray(design.common_shares, float))
    order: Any = design.ul_order if isinstance(decoding, Sic) else design.dl_order
    return replace(decoding, places=jnp.argsort(order).astype(float))


def design_parts(direction: str, turns: Sequence[tuple[Any, Served]]) -> dict[str, Array]:
    """The way back, from the direction's decoding in each slot. One user has none."""

    def joined(name: str) -> Float[Array, " user"]:
        return jnp.stack([is_served * getattr(x, name, 0.0) for x, is_served in turns]).sum(axis=0)

    if isinstance(turns[0][0], RateSplitting):
        return {"common_shares": joined("shares")}
    return {f"{direction}_order": jnp.argsort(joined("places")).astype(jnp.int32)}


def sharers(problem: Problem) -> Any:
    """True where two downlink users share a common stream: (drop, user, user)."""
    shape = *problem.drop_shape, problem.sizes["dl_user"]
    marks: list[Any] = [np.zeros((*shape, 1)), problem.dl_serving]
    if problem.used_hardware.star == "time" and problem.dl_behind is not None:
        marks.append(problem.dl_behind.reshape(*shape, -1).any(axis=-1, keepdims=True))
    differs = ((x[..., None, :] != x[..., None, :, :]).any(-1) for x in marks if x is not None)
    return sum(differs) == 0


def share_sums(problem: Problem, shares: Any) -> Any:
    """For each user, the sum over those with its common stream."""
    return (sharers(problem) * shares[..., None, :]).sum(axis=-1)


def excesses_of_access(problem: Problem, design: Design) -> dict[str, Float[Array, ""]]:
    """How far the orders are from naming each user once, and the shares from adding up to 1."""
    orders = {k: x for k in ("ul_order", "dl_order") if (x := getattr(design, k)) is not None}
    excess = {k: 1.0 * jnp.any(jnp.sort(x) != jnp.arange(len(x))) for k, x in orders.items()}
    if (shares := design.common_shares) is None:
        return excess
    distances = jnp.maximum(jnp.abs(share_sums(problem, shares) - 1), -shares)
    return excess | {"common_shares": distances.max()}
