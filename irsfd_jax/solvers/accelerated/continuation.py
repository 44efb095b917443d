"""An ascent during which the interference between the directions rises to its true strength.

A receiver with no antenna to spare needs θ to null that interference. At full strength, a plain
ascent gains sooner by switching a stream off. While it is weak, no stream is worth giving up, and
θ moves towards the null.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.model.band import mean_over_band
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
Ascend = Callable[[Coordinates, lbfgs.State, Array], Ended]

_LEVELS = 4  # below the true one
_ROUND_OFF = 6  # of a sum over antennas, in units of the last digit
_SAMPLES = 8  # of θ, over which a link's power is averaged
_LEAST_REACH = 2  # the power of all paths over the IRS in phase, over that of the whole link
_STRONG_SHARE = 0.5


class Weakening(NamedTuple):
    """How an ascent starts."""

    inr_db: ArrayLike = jnp.inf  # the interference over the noise, at most
    is_fair: ArrayLike = False  # for proportional fairness, until the interference is the true one


def lacks_antennas(network: Network, streams: tuple[int, ...], n: int, sends: bool = False) -> bool:
    """Whether a node of direction n has fewer than its own streams plus all those of the other."""
    totals = [len(users) * each for users, each in zip(network.weight, streams, strict=True)]
    nodes, antennas = network.direct[n][n].estimate.shape[sends - 4 :: 2]
    return bool(antennas < totals[n] // nodes + sum(totals) - totals[n])


class Gains(NamedTuple):
    """Means over θ. The first two are of the links into each direction from the other."""

    whole: tuple[Float[Array, "_rx_node _tx_node"], ...]  # an entry's power
    reflected: tuple[Float[Array, "_rx_node _tx_node"], ...]  # the part that crosses the IRS
    has_strong_irs: Bool[Array, ""]  # most of some user's own signal crosses it

    @staticmethod
    def of(
        network: Network, streams: tuple[int, ...], theta_of: Callable[[Array], Phases]
    ) -> "Gains":
        """`theta_of` gives unrelated phases for each whole number, unless they are fixed."""

        def at_one(own: Network) -> list[Array]:
            incident = incident_on_irs(own, generic_beams(own, streams))

            def links(variant: Array) -> list[Array]:
                theta = theta_of(variant)
                theta = theta if theta is None else own.surface.at_limit(theta, incident)
                return [channel_between(own, *x, theta) for x in ((0, 1), (1, 0), (0, 0), (1, 1))]

            each = jax.vmap(links)(jnp.arange(1, _SAMPLES + 1))
            return [jnp.stack([abs2(x).mean(0), x.var(0)]).mean(axis=(3, 4)) for x in each]

        whole, reflected = zip(*mean_over_band(at_one, network), strict=True)
        up, down = (jnp.any(reflected[n] > _STRONG_SHARE * whole[n]) for n in (2, 3))
        return Gains(whole[:2], reflected[:2], up | down)

    def inrs(self, network: Network, usage: Usage | None) -> list[Array]:
        """With no nulls: at these powers, or at the limits."""
        powers = network.power
        if usage:
            pairs = zip(by_direction(network, usage.powers), powers, strict=True)
            powers = tuple(own.reshape(len(limit), -1).sum(axis=1) for own, limit in pairs)
        return [self.whole[r] * powers[1 - r][None] / network.noise[r][:, None] for r in (0, 1)]

    def round_off_of_nulls(self, network: Network, usage: Usage) -> ForEachUser:
        """The share of each SINR that may be lost when the design is rounded to its precision."""
        pairs = zip(self.inrs(network, usage), network.weight, strict=True)
        inrs = jnp.concatenate([jnp.broadcast_to(x.sum(axis=1), users.shape) for x, users in pairs])
        return jnp.minimum(_ROUND_OFF * jnp.finfo(inrs.dtype).eps * jnp.sqrt(inrs), 1)


@dataclass(frozen=True, eq=False)
class Continuation:
    coordinates: Coordinates
    inr: Float[Array, " 2"]  # in each direction's worst receiver, with no nulls
    may_null: Bool[Array, ""]  # the IRS can change much a link that neither of its ends can null
    is_short: Bool[Array, ""]  # the IRS is weak, so only the beams have to move
    steps: ArrayLike  # at each level

    @staticmethod
    def of(coordinates: Coordinates, gains: Gains, warm_up: ArrayLike) -> "Continuation":
        network, may_null = coordinates.network, jnp.array(False)
        lacks = partial(lacks_antennas, network, coordinates.streams)
        inrs = gains.inrs(network, coordinates.first_usage)
        for r, (whole, reflected) in enumerate(zip(gains.whole, gains.reflected, strict=True)):
            is_in_reach = network.surface.live * reflected >= _LEAST_REACH * whole
            if lacks(r) and lacks(1 - r, sends=True):
                may_null |= jnp.any(is_in_reach & (inrs[r] > 1))
        inr = [each.sum(axis=1).max() for each in inrs]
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
