"""An ascent during which the interference between the directions rises to its true strength.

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
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.model.band import mean_over_band, over_band
from irsfd_jax.model.folding import channel_between
from irsfd_jax.model.linalg import abs2
from irsfd_jax.model.network import Network, by_direction
from irsfd_jax.model.objectives import ForEachUser, Usage
from irsfd_jax.model.propagation import incident_on_irs
from irsfd_jax.model.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.start import generic_beams
from irsfd_jax.units import from_db

Ended = tuple[lbfgs.State, Int[Array, ""], Int[Array, ""]]  # with its status and steps
# Into each direction from the other: an entry's mean power, and the part that crosses the IRS.
CrossGains = tuple[Float[Array, "2 _rx_node _tx_node"], ...]
Ascend = Callable[[Coordinates, lbfgs.State, Array], Ended]

_LEVELS = 4  # below the true one
_ROUND_OFF = 6  # of a sum over antennas, in units of the last digit
_SAMPLES = 8  # of θ, over which a link's power is averaged
_LEAST_REACH = 2  # the power of all paths over the IRS in phase, over that of the whole link


class Weakening(NamedTuple):
    """How an ascent starts."""

    inr_db: ArrayLike = jnp.inf  # the interference over the noise, at most
    is_fair: ArrayLike = False  # for proportional fairness, until the interference is the true one


def lacks_antennas(network: Network, streams: tuple[int, ...], r: int) -> bool:
    """Whether a receiver of direction r has fewer than its own streams plus those of the other."""
    totals = [len(users) * each for users, each in zip(network.weight, streams, strict=True)]
    nodes, _, antennas, _ = network.direct[r][0].estimate.shape[-4:]
    return bool(antennas < totals[r] // nodes + sum(totals) - totals[r])


def cross_gains(
    network: Network, streams: tuple[int, ...], theta_of: Callable[[Array], Phases]
) -> CrossGains:
    """`theta_of` gives unrelated phases for each whole number, unless there are none to choose."""

    def at_one(own: Network) -> CrossGains:
        incident = incident_on_irs(own, generic_beams(own, streams))

        def links(variant: Array) -> list[Array]:
            theta = theta_of(variant)
            theta = theta if theta is None else own.surface.at_limit(theta, incident)
            return [channel_between(own, r, 1 - r, theta) for r in (0, 1)]

        each = jax.vmap(links)(jnp.arange(1, _SAMPLES + 1))
        return tuple(jnp.stack([abs2(x).mean(0), x.var(0)]).mean(axis=(3, 4)) for x in each)

    return tuple(mean_over_band(at_one, network))


def _link_inrs(network: Network, gains: CrossGains, usage: Usage | None) -> list[Array]:
    """With no nulls, at these powers or else at the limits."""
    powers = network.power
    if usage:
        pairs = zip(by_direction(network, usage.powers), powers, strict=True)
        powers = tuple(own.reshape(len(limit), -1).sum(axis=1) for own, limit in pairs)
    return [x[0] * powers[1 - r][None] / network.noise[r][:, None] for r, x in enumerate(gains)]


def round_off_of_nulls(network: Network, gains: CrossGains, usage: Usage) -> ForEachUser:
    """The share of each SINR that may be lost when the design is rounded to its precision."""
    pairs = zip(_link_inrs(network, gains, usage), network.weight, strict=True)
    inrs = jnp.concatenate([jnp.broadcast_to(x.sum(axis=1), users.shape) for x, users in pairs])
    return jnp.minimum(_ROUND_OFF * jnp.finfo(inrs.dtype).eps * jnp.sqrt(inrs), 1)


@dataclass(frozen=True, eq=False)
class Continuation:
    coordinates: Coordinates
    inr: Float[Array, " 2"]  # in each direction's worst receiver, with no nulls
    may_null: Bool[Array, ""]  # the IRS can change much a link that neither of its ends can null
    steps: ArrayLike  # at each level

    @staticmethod
    def of(coordinates: Coordinates, gains: CrossGains, warm_up: ArrayLike) -> "Continuation":
        network, streams = coordinates.network, coordinates.streams
        back, may_null = over_band(Network.reciprocal, network), jnp.array(False)
        inrs = _link_inrs(network, gains, coordinates.first_usage)
        for r, (whole, reflected) in enumerate(gains):
            is_in_reach = network.surface.live * reflected >= _LEAST_REACH * whole
            if lacks_antennas(network, streams, r) and lacks_antennas(back, streams, 1 - r):
                may_null |= jnp.any(is_in_reach & (inrs[r] > 1))
        inr = [each.sum(axis=1).max() for each in inrs]
        steps = 3 * warm_up // jnp.where(may_null, 1, 4)
        return Continuation(coordinates, jnp.stack(inr), may_null, steps)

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
