"""The dual coordinates of several stations: a multiplier for each, and a limit on each.

A precoder is `(Σ E[Hᴴ Y H] + Λ)⁻¹ H̄ᴴ a` over its cluster's antennas, where Λ holds the stations'
multipliers (Yu and Lan, IEEE Transactions on Signal Processing, 2007). Each user then backs off
for the most loaded station of its cluster, which keeps its nulls.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from irsfd_jax.core.band import band_mean
from irsfd_jax.core.linalg import abs2, repeated
from irsfd_jax.core.stations import Rows, Stations

Commons = Complex[Array, "cell stream antenna"]

_FIXED_POINT_STEPS = 8  # each halves the error in the logarithms, and only a start needs them
_SHARPNESS = 64  # of the smooth maximum of the loads. Of n equal ones, it is 1.6 % · ln n too high.
_FAINT = 1e-12  # a share of a gain or of a limit, whose logarithm must be finite
# Radians, near none and near the whole: at those two, a top-up would have no gradient.
_FIRST_TOP_UP, _LAST_TOP_UP = 0.15, 1.45


class OfStations(NamedTuple):
    """The coordinates that stations add to a flow's."""

    multipliers: Float[Array, " station"]  # logarithms of amplitudes, beside the node's
    top_ups: Float[Array, " station"] | None  # angles

    def topped_up(self) -> "OfStations":
        assert self.top_ups is not None
        angle = _LAST_TOP_UP / math.sqrt(self.top_ups.shape[-1])
        return self._replace(top_ups=jnp.full_like(self.top_ups, angle))


class StationLimits(NamedTuple):
    """In its units, equal shares of the node's limit about fill every station."""

    stations: Stations
    serving: Float[Array, "user station"]
    shares: Float[Array, " station"]
    costs: Float[Array, " station"]  # the first multipliers, over that of one node
    user_costs: Float[Array, " user"]  # their mean, over where that user's power is sent
    coupling: Float[Array, "stream stream"]  # from the shares to the load that each stream meets

    @staticmethod
    def of(
        stations: Stations, gains: Float[Array, "user station"], streams: int
    ) -> "StationLimits":
        """The multipliers are those at which matched filters would fill every station."""
        assert stations.shares is not None
        shares = jnp.maximum(stations.shares, _FAINT)
        serving = jnp.ones_like(gains) if stations.serving is None else stations.serving
        gains = lax.stop_gradient(serving * (_over_sum(gains) + _FAINT))

        def budgets(costs: Array) -> Float[Array, " station"]:
            return _over_sum(gains / costs[None]).mean(axis=0) + _FAINT

        costs = repeated(
            lambda x: jnp.sqrt(x * budgets(x) / shares), 1 / shares, _FIXED_POINT_STEPS
        )
        costs = budgets(costs) / shares
        parts = _over_sum(serving * (costs * shares)[None])
        coupling = jnp.sum(parts[:, None] * (parts / (costs * shares)[None])[None], axis=-1)
        user_costs = jnp.sum(_over_sum(gains / costs[None] / costs[None]) * costs[None], axis=1)
        coupling = coupling.repeat(streams, 0).repeat(streams, 1)
        return StationLimits(stations, serving, shares, costs, user_costs + _FAINT, coupling)

    def first(self) -> OfStations:
        zeros, is_joint = jnp.zeros_like(self.shares), self.stations.is_joint
        return OfStations(zeros, zeros + _FIRST_TOP_UP / self._unit if is_joint else None)

    @property
    def _unit(self) -> float:
        return math.sqrt(self.stations.count)

    def multipliers(self, own: OfStations, antennas: int) -> Float[Array, "1 antenna"]:
        each = self.costs * jnp.exp(2 * self._unit * own.multipliers)
        return jnp.repeat(each, antennas // len(each))[None]

    def within_limits(self, own: OfStations, rows: Rows) -> Rows:
        """`2 e / (1 + load)`, as for one node. The result is in amplitudes of the node's limit."""
        rows *= lax.rsqrt(self.user_costs)[:, None, None]
        loads = self.serving * self._loads(rows)[None]
        rows *= 2 / (1 + self._largest(loads))[:, None, None]
        gains = jnp.where(self.shares > _FAINT, 1.0, 0.0)  # a station may be switched off
        if own.top_ups is not None:
            # A station may also use what that leaves it, at the price of the nulls. With the whole
            # top-up, a load of 1 − u becomes 1 − u⁴.
            u = 1 - self._loads(rows)
            gains *= jnp.sqrt(1 + jnp.sin(self._unit * own.top_ups) ** 2 * u * (1 + u * (1 + u)))
        return rows * jnp.repeat(gains, rows.shape[-1] // len(gains))[None, None]

    def beside(
        self, rows: Rows, commons: Commons, cells: Stations
    ) -> tuple[Commons, Float[Array, " cell"]]:
        """Each cell's common stream in the node's unit, and a factor on all that the cell sends.

        `rows` keep the limits. A load u of those, and v of this, becomes (u + v) / (1 + v).
        """
        own = jnp.ones((1, cells.count)) if cells.serving is None else cells.serving
        commons *= jnp.sqrt(jnp.sum(own * self.shares[None], axis=1) + _FAINT)[:, None, None]
        commons *= jnp.repeat(self.shares > _FAINT, rows.shape[-1] // cells.count)[None, None]
        loads = self._loads(rows), self._loads(commons)
        u, v, both = (self._largest(own * x[None]) for x in (*loads, loads[0] + loads[1]))
        return commons, jnp.sqrt((jnp.minimum(u, 1) + v + _FAINT) / ((1 + v) * (both + _FAINT)))

    def _loads(self, rows: Rows) -> Float[Array, " station"]:
        loads: Array = band_mean(self.stations.powers(rows).sum(axis=0)) / self.shares
        return loads

    def _largest(self, loads: Float[Array, "user station"]) -> Float[Array, " user"]:
        """At least that."""
        if self.stations.cluster_size == 1:
            return loads.sum(axis=1)
        logarithms = _SHARPNESS * jnp.log(loads + _FAINT)
        return jnp.exp(jax.nn.logsumexp(logarithms, axis=1) / _SHARPNESS)


def station_gains(
    stations: Stations, channels: Complex[Array, "user rx tx"]
) -> Float[Array, "user station"]:
    """Over the user's strongest entry, so that they stay in range."""
    largest = abs2(channels).max(axis=(1, 2), keepdims=True)
    return stations.powers(channels * lax.rsqrt(jnp.where(largest > 0, largest, 1)))


def _over_sum(values: Float[Array, "user station"]) -> Float[Array, "user station"]:
    total = values.sum(axis=1, keepdims=True)
    return values / jnp.where(total > 0, total, 1)
