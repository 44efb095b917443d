"""Successive decoding: which receiver decodes which message of a flow, and after which others.

A flow's messages are its users' streams, and then any common streams. Its decodings come in rows,
with one for each user's receiver. In the first row, each decodes its user's own message.

In reference.py: `decodings`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from irsfd_jax.pytree import frozen_pytree

ByMessage = Float[Array, "decoding message"]  # 1 or 0
ForEachDecoding = Float[Array, " decoding"]


class Table(NamedTuple):
    wanted: ByMessage  # a decoding that is not needed wants none
    cancelled: ByMessage  # before it
    credits: Float[Array, "user message"]  # each user's part of each message's rate

    def least(self, values: ForEachDecoding) -> Float[Array, " message"]:
        """Among the decodings of each message, or 0 if it has none."""
        is_wanted = self.wanted > 0
        each = jnp.where(is_wanted, values[:, None], jnp.inf).min(axis=0)
        return jnp.where(is_wanted.any(axis=0), each, 0)

    def credited(self, of_messages: Float[Array, " message"]) -> Float[Array, " user"]:
        return jnp.sum(self.credits * of_messages[None], axis=1)

    def user_rates(self, rates: ForEachDecoding) -> Float[Array, " user"]:
        return self.credited(self.least(rates))


@frozen_pytree
class Ordered:
    """Users are decoded one after another. Each cancels only its peers: those of its cell."""

    peers: Bool[Array, "user user"]
    places: Float[Array, " user"]  # the lowest is decoded first

    @property
    def earlier(self) -> Float[Array, "user user"]:
        """1 where the second user is a peer that is decoded before the first."""
        own, other = self.places[:, None], self.places[None]
        is_before = (other < own) | ((other == own) & np.tri(len(own), k=-1, dtype=bool))
        return jnp.where(self.peers & is_before, 1.0, 0.0)


@frozen_pytree
class Sic(Ordered):
    """The users share the receiver."""

    def table(self) -> Table:
        own = jnp.eye(len(self.places))
        return Table(own, self.earlier, own)


@frozen_pytree
class Noma(Ordered):
    """In row r, the receiver of user j decodes user j + r, if that one comes before it."""

    def table(self) -> Table:
        own, earlier = jnp.eye(count := len(self.places)), self.earlier
        users = np.add.outer(np.arange(count), np.arange(count)).ravel() % count
        wanted = np.eye(count)[users] * jnp.tile(earlier + own, (count, 1))
        return Table(wanted, earlier[users], own)


@frozen_pytree
class RateSplitting:
    """Each cell has a common stream. In the second row, each user decodes that of its cell."""

    cells: Float[Array, "user cell"]  # 1 or 0
    shares: Float[Array, " user"]  # of the common rate. They add up to 1 in each cell.

    def table(self) -> Table:
        users, cells = self.cells.shape
        own, common = jnp.eye(users, users + cells), jnp.pad(self.cells, [(0, 0), (users, 0)])
        wanted, cancelled = jnp.concatenate([own, common]), jnp.concatenate([common, 0 * own])
        return Table(wanted, cancelled, own + self.shares[:, None] * common)


Decoding = Sic | Noma | RateSplitting


class StreamTable(NamedTuple):
    """A `Table` over all streams that arrive."""

    picks: Float[Array, "decoding own stream"]  # 1 at each stream of the wanted message
    cancelled: Float[Array, "decoding stream"]

    @staticmethod
    def of(table: Table, firsts: tuple[int, int], own: int, streams: int) -> "StreamTable":
        """The users' messages start at the first of `firsts`, and common ones at the second."""

        def spread(values: Shaped[Array, "row message"], width: int) -> Float[Array, "row stream"]:
            parts = jnp.split(jnp.repeat(values, width, axis=1), [users * own], axis=1)
            pairs = zip(firsts, parts, strict=True)
            return sum(  # type: ignore[return-value]
                jnp.pad(x, [(0, 0), (n, streams - n - x.shape[1])]) for n, x in pairs if x.size
            )

        users, messages = table.credits.shape
        within = spread(jnp.tile(jnp.eye(own), (1, messages)), 1)
        return StreamTable(
            spread(table.wanted, own)[:, None] * within[None], spread(table.cancelled, own)
        )

    @property
    def others(self) -> Float[Array, "decoding stream"]:
        """1 at the streams that are neither wanted nor cancelled."""
        return 1 - self.picks.sum(axis=1) - self.cancelled

    def for_each(self, of_nodes: Shaped[Array, "node *rest"]) -> Shaped[Array, "decoding *rest"]:
        return jnp.tile(of_nodes, (len(self.picks) // len(of_nodes), *[1] * (of_nodes.ndim - 1)))

    def wanted(self, rows: Shaped[Array, "decoding stream n"]) -> Shaped[Array, "decoding own n"]:
        return jnp.sum(self.picks[..., None] * rows[:, None], axis=2)

    def heard(
        self,
        rows: Shaped[Array, "node stream n"],
        left: Shaped[Array, "node stream n"] | None = None,
    ) -> Shaped[Array, "decoding stream_and_own n"]:
        """The wanted streams move to the end. Of a cancelled one, there is what is `left`."""
        rows = self.for_each(rows)
        rest = self.others[..., None] * rows
        if left is not None:
            rest += self.cancelled[..., None] * self.for_each(left)
        return jnp.concatenate([rest, self.wanted(rows)], axis=1)
