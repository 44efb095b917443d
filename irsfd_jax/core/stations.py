"""A node that is several equal stations: blocks of its antennas, one after the other.

Each station has its own power limit, serves only some users, and cancels only its own signal.

In reference.py: `combining` and `digitised`.
"""

from dataclasses import field, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Shaped

from irsfd_jax.core.covariance import Arrival, Covariance
from irsfd_jax.core.linalg import abs2
from irsfd_jax.pytree import STATIC, frozen_pytree

Rows = Complex[Array, "user stream antenna"]


@frozen_pytree
class Stations:
    """Those of the node that one flow's users share. A user's cluster is those that serve it."""

    count: int = field(metadata=STATIC)
    cluster_size: int = field(metadata=STATIC)  # at most
    serving: Float[Array, "user station"] | None  # 1 or 0. With None, all serve every user.
    shares: Float[Array, " station"] | None  # of the node's power limit, if it sends

    @property
    def is_joint(self) -> bool:
        """Whether several may send to one user."""
        return self.shares is not None and self.cluster_size > 1

    def served(self, rows: Rows) -> Rows:
        """With zeros at the stations that do not serve the user."""
        return rows if self.serving is None else rows * self._mask(rows.shape[-1])[:, None]

    def _mask(self, antennas: int) -> Float[Array, "user antenna"]:
        assert self.serving is not None
        return jnp.repeat(self.serving, antennas // self.count, axis=1)

    def cells(self) -> tuple[Float[Array, "user cell"], "Stations"]:
        """1 at each user's cell, and the stations with the cells as their users.

        Clusters must be equal or apart. A cell has the number of its first station.
        """
        assert self.serving is not None
        cells = self.serving * (jnp.cumsum(self.serving, axis=1) == 1)
        return cells, replace(self, serving=jnp.max(cells[..., None] * self.serving[:, None], 0))

    def powers(self, rows: Rows) -> Float[Array, "user station"]:
        return abs2(rows).sum(axis=1).reshape(len(rows), self.count, -1).sum(axis=-1)

    def heard(self, arrival: Arrival) -> Arrival:
        """At each user's own node, the other stations' antennas have only white noise."""
        if self.serving is None:
            return arrival
        mask, dense = self._mask(arrival.signals.shape[-1]), arrival.scattered.dense
        dense = None if dense is None else dense * mask[:, :, None] * mask[:, None]
        return Arrival(self.served(arrival.signals), Covariance(arrival.scattered.diagonal, dense))

    def in_clusters(self, arrival: Arrival) -> Arrival:
        """From the one node, a node for each user with its cluster's antennas alone."""
        picks, dense = self._picks(), arrival.scattered.dense
        signals = self._picked(picks, arrival.signals)
        diagonal = jnp.broadcast_to(arrival.scattered.diagonal, arrival.signals.shape[::2])
        # A place that a smaller cluster leaves empty has only noise.
        is_empty = jnp.repeat(1 - picks.sum(axis=-1), diagonal.shape[-1] // self.count, axis=-1)
        diagonal = self._picked(picks, diagonal[:, None])[:, 0] + is_empty
        if dense is not None:
            dense = self._picked(picks, self._picked(picks, dense).mT).mT
        return Arrival(signals, Covariance(diagonal, dense))

    def from_clusters(self, rows: Complex[Array, "user stream _own"]) -> Rows:
        """The way back, for rows over the antennas of `in_clusters`."""
        return self._picked(self._picks().mT, rows)

    def _picks(self) -> Float[Array, "user place station"]:
        assert self.serving is not None
        places = jnp.cumsum(self.serving, axis=1) - 1
        return self.serving[:, None] * (
            places[:, None] == np.arange(self.cluster_size)[None, :, None]
        )

    @staticmethod
    def _picked(
        picks: Float[Array, "user new old"], rows: Shaped[Array, "#user row _antenna"]
    ) -> Shaped[Array, "user row _picked"]:
        """A sum of products, since a gather is slower."""
        blocks = rows.reshape(*rows.shape[:2], 1, picks.shape[-1], -1)
        picked = jnp.sum(picks[:, None, :, :, None] * blocks, axis=3)
        return picked.reshape(*picked.shape[:2], -1)


def within_stations(count: int, rows: int, columns: int) -> Bool[np.ndarray, "_rows _columns"]:
    """The diagonal blocks of a matrix between the stations' antennas."""
    return np.kron(np.eye(count, dtype=bool), np.ones((rows // count, columns // count), bool))
