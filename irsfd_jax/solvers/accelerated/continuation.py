"""A continuation (homotopy) method: the interference between flows and cells rises to the truth.

A receiver with no antenna to spare needs θ to null that interference. At full strength, a plain
ascent gains sooner by switching a stream off. While it is weak, no stream is worth giving up, and
θ moves towards the null.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from irsfd_jax.core.band import mean_over_band
from irsfd_jax.core.flows import by_flow, interferers
from irsfd_jax.core.folding import channel_between
from irsfd_jax.core.goal import ForEachUser
from irsfd_jax.core.linalg import abs2
from irsfd_jax.core.network import Network
from irsfd_jax.core.propagation import leaving_irs
from irsfd_jax.core.stations import Stations
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.start import generic_beams, own_channels
from irsfd_jax.units import from_db

Ended = tuple[lbfgs.State, Int[Array, ""], Int[Array, ""]]  # with its status and steps
Channels = Complex[Array, "_rx_node _tx_node _rx _tx"]
Ascend = Callable[[Coordinates, lbfgs.State, Array], Ended]

_LEVELS = 4  # below the true one, so that each step is a few tens of dB at most
_ROUND_OFF = 6  # of a sum over antennas, in units of the last digit
_SAMPLES = 8  # of θ, over which a link's power is averaged: its order of magnitude is enough
_LEAST_REACH = 2  # the power of all paths over the IRS in phase, over that of the whole link
_STRONG_SHARE = 0.5  # of a link's power: the IRS then carries more than the direct path


class Weakening(NamedTuple):
    """How an ascent starts."""

    inr_db: ArrayLike = jnp.inf  # the interference over the noise, at most
    is_fair: ArrayLike = False  # for proportional fairness, until the interference is the true one


def lacks_antennas(network: Network, n: int, sends: bool = False) -> bool:
    """Whether a node of flow n has fewer than its own streams plus all those that interfere."""
    totals = [flow.users * flow.streams for flow in network.flows]
    nodes, antennas = network.link(n, n).estimate.shape[sends - 4 :: 2]
    others = sum(totals[k] for k in interferers(network.flows, n))
    return bool(antennas < totals[n] // nodes + others)


def crowded_cells(network: Network) -> list[int]:
    """The flows with cells, at neither end of which the antennas could null all other streams."""

    def is_crowded(n: int, stations: Stations) -> bool:
        flow, antennas = network.flows[n], max(network.antennas(n)[0], network.serving_antennas(n))
        return stations.serving is not None and 1 < flow.users > antennas / flow.streams

    return [n for n, stations in network.stations.items() if is_crowded(n, stations)]


def interference(network: Network, n: int, k: int, theta: Phases) -> Channels:
    """Into flow n from flow k. Within one flow, it is that between users and the other stations."""
    return channel_between(network, n, k, theta) - (_wanted(network, n, theta) if n == k else 0)


def _wanted(network: Network, n: int, theta: Phases) -> Channels:
    return own_channels(network, n, theta).reshape(network.link(n, n).estimate.shape)


# Into a flow from another, or from its own other cells.
ByPair = dict[tuple[int, int], Float[Array, "_rx_node _tx_node"]]


def _counts(network: Network, of_links: Bool[Array, "_rx_node _tx_node"]) -> Bool[Array, ""]:
    """One link is enough for one BS. In a network of stations, some user is always near an IRS."""
    return of_links.mean() >= 0.5 if network.stations else of_links.any()


class Gains(NamedTuple):
    """Means over θ."""

    whole: ByPair  # an entry's power
    reflected: ByPair  # the part that crosses the IRS
    has_strong_irs: Bool[Array, ""]  # most of some user's own signal crosses it

    @staticmethod
    def of(network: Network, theta_of: Callable[[Array], Phases]) -> "Gains":
        """`theta_of` gives unrelated phases for each whole number, unless they are fixed."""
        flows, cells = range(len(network.flows)), crowded_cells(network)
        pairs = [
            (n, k) for n in flows for k in (*[n] * (n in cells), *interferers(network.flows, n))
        ]

        def at_one(own: Network) -> list[Array]:
            leaving = leaving_irs(own, generic_beams(own))

            def links(variant: Array) -> list[Array]:
                theta = theta_of(variant)
                theta = theta if theta is None else own.surface.at_limit(theta, leaving)
                wanted = [_wanted(own, n, theta) for n in flows]
                return [*(interference(own, *pair, theta) for pair in pairs), *wanted]

            each = jax.vmap(links)(jnp.arange(1, _SAMPLES + 1))
            return [jnp.stack([abs2(x).mean(0), x.var(0)]).mean(axis=(3, 4)) for x in each]

        means = mean_over_band(at_one, network)
        whole, reflected = ({k: x[n] for k, x in zip(pairs, means, strict=False)} for n in (0, 1))
        is_strong = [_counts(network, x[1] > _STRONG_SHARE * x[0]) for x in means[len(pairs) :]]
        return Gains(whole, reflected, jnp.stack(is_strong).any())

    def inrs(self, network: Network, powers: ForEachUser | None) -> ByPair:
        """With no nulls: at these powers, or at the limits."""
        sent = network.limits
        if powers is not None:
            pairs = zip(by_flow(network.flows, powers), sent, strict=True)
            sent = [own.reshape(len(limit), -1).sum(axis=1) for own, limit in pairs]
        noises = network.noises
        return {(n, k): x * sent[k][None] / noises[n][:, None] for (n, k), x in self.whole.items()}

    def total_inrs(self, network: Network, powers: ForEachUser | None) -> list[Array]:
        """At each flow's receivers."""
        totals = list(map(jnp.zeros_like, network.noises))
        for (n, _), inrs in self.inrs(network, powers).items():
            totals[n] += inrs.sum(axis=1)
        return totals

    def round_off_of_nulls(self, network: Network, powers: ForEachUser) -> ForEachUser:
        """The share of each SINR that may be lost when the design is rounded to its precision."""
        pairs = zip(self.total_inrs(network, powers), network.flows, strict=True)
        inrs = jnp.concatenate([jnp.broadcast_to(x, flow.users) for x, flow in pairs])
        return jnp.minimum(_ROUND_OFF * jnp.finfo(inrs.dtype).eps * jnp.sqrt(inrs), 1)


@dataclass(frozen=True, eq=False)
class Continuation:
    coordinates: Coordinates
    inr: Float[Array, " flow"]  # in each flow's worst receiver, with no nulls
    may_null: Bool[Array, ""]  # the IRS can change much a link that neither of its ends can null
    is_short: Bool[Array, ""]  # the IRS is weak, so only the beams have to move
    steps: ArrayLike  # at each level

    @staticmethod
    def of(coordinates: Coordinates, gains: Gains, warm_up: ArrayLike) -> "Continuation":
        network, may_null = coordinates.network, jnp.array(False)
        for (n, k), inrs in gains.inrs(network, coordinates.first_powers).items():
            reach = network.wiring.live * gains.reflected[n, k]
            if n == k or (lacks_antennas(network, n) and lacks_antennas(network, k, sends=True)):
                may_null |= _counts(
                    network, (reach >= _LEAST_REACH * gains.whole[n, k]) & (inrs > 1)
                )
        inr = [each.max() for each in gains.total_inrs(network, coordinates.first_powers)]
        is_short = ~(may_null | gains.has_strong_irs)
        steps = 3 * warm_up // jnp.where(is_short, 4, 1)
        return Continuation(coordinates, jnp.stack(inr), may_null, is_short, steps)

    def fits(self, steps: ArrayLike, left: Array) -> Bool[Array, ""]:
        return left >= (_LEVELS + 1) * self.steps + steps

    def ascend(
        self, ascend: Ascend, start: Weakening, first: lbfgs.State, steps: ArrayLike, left: Array
    ) -> Ended:
        """The levels rise by equal factors. The true one gets `steps` more than the others."""
        weakest = jnp.sqrt(from_db(jnp.asarray(start.inr_db)) / self.inr)
        weakest = jnp.where(self.fits(steps, left) & (weakest < 1), weakest, 1)
        levels, zero = jnp.int32(_LEVELS) * (weakest < 1).any(), jnp.int32(0)

        def at_level(carry: tuple[Array, Ended]) -> tuple[Array, Ended]:
            level, (state, _, used) = carry
            own = self.coordinates.weakened(weakest ** (level / _LEVELS), start.is_fair)
            most = jnp.where(levels > 0, self.steps, 0) + jnp.where(level > 0, 0, steps)
            state, status, taken = ascend(own, state, jnp.minimum(most, left - used))
            anew = lbfgs.restart(state, state.position, keep_curvature=True)
            state = jax.tree.map(lambda x, y: jnp.where(level > 0, x, y), anew, state)
            return level - 1, (state, status, used + taken)

        return lax.while_loop(lambda x: x[0] >= 0, at_level, (levels, (first, zero, zero)))[1]
