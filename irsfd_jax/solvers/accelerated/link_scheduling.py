"""Which users to serve, where stations of one antenna cannot steer: greedy binary power control.

At the optimum most links are off, and an ascent keeps whichever it happens to favour first.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from irsfd_jax.core.flows import by_flow
from irsfd_jax.core.folding import channel_between
from irsfd_jax.core.linalg import repeated
from irsfd_jax.core.network import Network
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.packing import BEAMS
from irsfd_jax.solvers.accelerated.search import Attempt, Progress, Search, Stage

_MOST_USERS = 64  # a move takes the cube of their count
_MOST_MOVES = 16  # with more links on, they interfere so little that the ascent finds them


@dataclass(frozen=True, eq=False)
class LinkScheduling(Stage):
    coordinates: Dual
    flow: int
    steps: ArrayLike
    pruning_threshold = 0.9  # as for the starts: it does not depend on them

    @staticmethod
    def suits(network: Network, n: int) -> bool:
        stations, flow = network.stations.get(n), network.flows[n]
        if not stations or stations.serving is None or network.subcarriers:
            return False
        is_scalar = network.serving_antennas(n) == 1 and flow.streams == 1
        return is_scalar and 2 < flow.users <= _MOST_USERS

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0) & ~search.is_warm_up
        return (now.attempts == 0) & has_time & search.sending[self.flow]

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        dual, lead, n = self.coordinates, now.lead, self.flow
        parts = dual.parts_at(lead.position)
        snrs = _snrs(dual.network, n, dual.design_at(lead.position, lead.held)[1])
        shares = dual.shares_of(parts[BEAMS])
        is_on = _best_links(snrs, by_flow(dual.network.flows, dual.goal.weights)[n])
        shares[n] = 1.0 * is_on.reshape(shares[n].shape)
        position = dual.vector_of(parts | {BEAMS: dual.with_shares(parts[BEAMS], shares)})
        return Attempt(lead.moved(position, lead.held), self.steps), memory


def _snrs(network: Network, n: int, theta: Phases) -> Float[Array, "user user"]:
    """At each user's receiver, from each user's transmitter at its limit."""
    stations, channels = network.stations[n], channel_between(network, n, n, theta)
    assert stations.serving is not None
    scale = jnp.sqrt(network.limits[n][None] / network.noises[n][:, None])[..., None, None]
    if stations.shares is None:
        gains = stations.powers((scale * channels)[0].mT)
        return jnp.sum(stations.serving[:, None] * gains[None], axis=-1)
    gains = stations.powers((scale * channels)[:, 0]) * stations.shares[None]
    return jnp.sum(gains[:, None] * stations.serving[None], axis=-1)


def _best_links(
    snrs: Float[Array, "user user"], weights: Float[Array, " user"]
) -> Bool[Array, " user"]:
    """From each link alone, the best one is switched on or off while that gains."""
    count = len(weights)
    alone = jnp.eye(count, dtype=bool)
    own, crossing = jnp.diagonal(snrs), jnp.where(alone, 0, snrs)

    def sum_rate(is_on: Bool[Array, " user"]) -> Float[Array, ""]:
        heard = 1 + jnp.sum(crossing * is_on[None], axis=1)
        return jnp.sum(weights * is_on * jnp.log1p(own / heard))

    def moved(is_on: Bool[Array, " user"]) -> Bool[Array, " user"]:
        choices = jnp.concatenate([is_on[None], is_on[None] ^ alone])
        return choices[jnp.argmax(jax.vmap(sum_rate)(choices))]

    each = repeated(jax.vmap(moved), alone, min(count, _MOST_MOVES))
    return each[jnp.argmax(jax.vmap(sum_rate)(each))]
