"""The designs in which users exchange their parts: their places in an order, or their streams.

The multipliers belong to the parts, so a short ascent with the old ones would misjudge such a
design. Each gets a search of its own: see `schedule.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from irsfd_jax.core.band import band_mean
from irsfd_jax.core.decoding import Noma, Ordered, Sic
from irsfd_jax.core.flows import by_flow
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.dual import Streams
from irsfd_jax.solvers.accelerated.packing import BEAMS, Vector
from irsfd_jax.solvers.accelerated.successive import Successive
from irsfd_jax.solvers.accelerated.ties import Ties

Partners = Int[Array, " user"]  # whose part each user takes

FEW_USERS = 4  # their tries are cheap
_OF_FEW, _OF_MANY = 3, 2  # tries for each user but one
_FOR_THE_SUM_RATE = 3  # in all. Only the last places of its order count.
_FURTHEST = 2  # places between two NOMA users
_SILENT = 1e-3  # a user's power, over the highest


class Neighbour(NamedTuple):
    position: Vector
    partners: Partners
    choices: Int[Array, ""]  # how many neighbours are worth a try


def most_neighbours(coordinates: Coordinates) -> int:
    each = (coordinates.network.flows[n].users for n in _flows_with_parts(coordinates))
    most = sum((x - 1) * (_OF_FEW if x <= FEW_USERS else _OF_MANY) for x in each)
    return most if coordinates.lagrangian else min(most, _FOR_THE_SUM_RATE)


def _flows_with_parts(coordinates: Coordinates) -> list[int]:
    """For the plain sum rate, the best order of SIC is known, and other stages choose streams."""
    network = coordinates.network
    each = (
        n for n, x in network.decodings.items() if coordinates.lagrangian or isinstance(x, Noma)
    )
    return [n for n in each if network.flows[n].users > 1]


def neighbour(dual: Successive, position: Vector, number: Int[Array, ""]) -> Neighbour:
    parts = dual.parts_at(position)

    def at_one(one: Successive, flows: list[Streams]) -> tuple[list[Streams], Partners, Array]:
        network, pairs = one.network, {n: _pairs(one, n, flows) for n in _flows_with_parts(one)}
        counts = jnp.stack([jnp.sum(x < jnp.inf) for x in pairs.values()])
        turn = number % jnp.maximum(counts.sum(), 1)
        flows, partners = list(flows), by_flow(network.flows, jnp.arange(len(one.goal.weights)))
        for (n, costs), before in zip(pairs.items(), jnp.cumsum(counts) - counts, strict=True):
            turns = jnp.argsort(jnp.argsort(costs.ravel())).reshape(costs.shape)
            is_chosen = (turns == turn - before) & (costs < jnp.inf)
            others = jnp.argmax(2 * (is_chosen | is_chosen.T) + np.eye(len(costs)), axis=1)
            flows[n], partners[n] = _exchanged(one, n, flows[n], others), partners[n][others]
        return flows, jnp.concatenate(partners), counts.sum()

    flows, *shared = dual.on_each(at_one, parts[BEAMS])
    shared = [x[0] for x in shared] if dual.network.subcarriers else shared
    return Neighbour(dual.vector_of(parts | {BEAMS: flows}), *shared)


def _pairs(dual: Successive, n: int, flows: list[Streams]) -> Float[Array, "user user"]:
    """When two users of flow n have their turn: the lowest first, and ∞ for never."""
    if isinstance(decoding := dual.decodings(flows)[n], Ordered):
        places = decoding.earlier.sum(axis=1)
        apart = places[:, None] - places[None]
        is_near = (decoding.earlier > 0) & (
            apart <= (_FURTHEST if isinstance(decoding, Noma) else 1)
        )
        return jnp.where(is_near, apart - places[:, None] / len(places), jnp.inf)
    # One whose own streams are on, and one who has only a share of the common stream.
    powers = band_mean(dual.shares_of(flows)[n].reshape(len(decoding.cells), -1).sum(axis=1))
    is_on, users = powers > _SILENT * powers.max(), np.arange(len(powers))
    share_a_cell = jnp.any(decoding.cells[:, None] * decoding.cells[None], axis=-1)
    turns = np.subtract.outer(users, users) % len(users)
    return jnp.where(is_on[:, None] & ~is_on[None] & share_a_cell, turns, jnp.inf)


def _exchanged(dual: Successive, n: int, own: Streams, partners: Partners) -> Streams:
    def of(rows: Array) -> Array:
        return rows.reshape(len(partners), -1)[partners].reshape(rows.shape)

    old, given, count = own.of_decoding, dual.network.decodings[n], len(partners)
    new = old._replace(places=jax.tree.map(of, old.places), roots=jax.tree.map(of, old.roots))
    if isinstance(given, Sic):
        return own._replace(of_decoding=new)
    if isinstance(given, Noma):  # its beams, and their receivers' multipliers, stay at their places
        rows, receivers = np.divmod(np.arange(count**2), count)
        before = (partners[(rows + receivers) % count] - receivers) % count * count + receivers
        new = new._replace(mixture=jax.tree.map(of, old.mixture), ties=old.ties.moved(before))
        return own._replace(levels=of(own.levels), of_decoding=new)
    new = new._replace(ties=Ties.first(2 * count))
    return own._replace(levels=of(own.levels), duals=of(own.duals), of_decoding=new)
