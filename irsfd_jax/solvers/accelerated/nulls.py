"""Starts at a θ that cancels the links between sending and receiving users, and between cells.

With barely enough elements, few such θ exist, and an ascent on the rates seldom finds one.
Levenberg-Marquardt steps on the interference alone are cheap, so many starts can be tried.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.flows import interferers
from irsfd_jax.core.linalg import abs2, hermitian, inverse_root, product, repeated
from irsfd_jax.core.network import Network
from irsfd_jax.solvers.accelerated.continuation import Continuation, crowded_cells, interference
from irsfd_jax.solvers.accelerated.search import Attempt, Progress, Search, Stage
from irsfd_jax.solvers.accelerated.stream_stages import StartPhases

_TRIES = 8  # of each start: a try costs far less than the ascent that follows
_STEPS = 24  # near a null it converges quadratically
_DAMPING, _LEAST_DAMPING = 0.3, 1e-6  # times the interference, and times its curvature
_MOST_EQUATIONS = 32  # a step's time grows with their cube


def _to_null(network: Network) -> list[tuple[int, int]]:
    """Pairs of flows: one whose users each receive and one whose users each send, or cells."""
    flows = network.flows
    pairs = [(n, k) for n in range(len(flows)) for k in interferers(flows, n)]
    pairs = [(n, k) for n, k in pairs if flows[n].is_broadcast and not flows[k].is_broadcast]
    return pairs + [(n, n) for n in crowded_cells(network)]


def _equations(network: Network) -> int:
    """Real ones. Each needs an element."""

    def entries(n: int, k: int) -> int:
        size, own = network.link(n, k).estimate.size, network.stations.get(n)
        return size - size * own.cluster_size // own.count if own and n == k else size

    return 2 * sum(entries(*pair) for pair in _to_null(network))


@dataclass(frozen=True, eq=False)
class StartsAtNulls(Stage):
    continuation: Continuation
    phases: StartPhases
    count: ArrayLike
    steps: ArrayLike

    @staticmethod
    def suits(network: Network) -> bool:
        surface = network.surface
        has_phases = (
            surface.operator.is_diagonal and surface.fixed is None and not surface.amplifiers
        )
        is_small = 0 < _equations(network) <= min(network.ports, _MOST_EQUATIONS)
        return has_phases and is_small and not network.subcarriers

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        network = self.phases.given
        may_null = self.continuation.may_null & (_equations(network) <= network.wiring.live)
        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0) & ~search.is_warm_up
        return search.sending.all() & may_null & has_time & (now.attempts < self.count)

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        assert self.phases.angles is not None
        variants = 1 + search.shift + _TRIES * now.attempts + jnp.arange(_TRIES)
        first = jnp.exp(1j * jnp.outer(variants, self.phases.angles))
        theta = irs_rows.from_complex(least_interfering(self.phases.given, first))
        coordinates, amplitudes = self.continuation.coordinates, jnp.ones(len(search.sending))
        position, _ = coordinates.start(theta, amplitudes, now.attempts, jnp.int32(0))
        return Attempt(now.lead.started(position), self.steps), memory


def least_interfering(
    network: Network, first: Complex[Array, "start element"]
) -> Complex[Array, " element"]:
    """The best of the θ to which these starts lead."""

    def of_pair(n: int, k: int, theta: Complex[Array, " element"]) -> Complex[Array, " _entry"]:
        weights = jnp.sqrt(network.limits[k][None] / network.noises[n][:, None])[..., None, None]
        return jnp.ravel(weights * interference(network, n, k, irs_rows.from_complex(theta)))

    def leakage(theta: Complex[Array, " element"]) -> Complex[Array, " entry"]:
        return jnp.concatenate([of_pair(*pair, theta) for pair in _to_null(network)])

    direct, linear = jax.linearize(leakage, jnp.zeros_like(first[0]))
    paths = jax.vmap(jax.linear_transpose(linear, first[0]))(jnp.eye(len(direct)) + 0j)[0]
    scale = 1 / jnp.maximum(jnp.abs(paths).max(), jnp.finfo(paths.dtype).tiny)
    direct, paths = scale * direct, scale * paths

    def left_at(theta: Complex[Array, " element"]) -> Complex[Array, " entry"]:
        return direct + jnp.sum(paths * theta[None], axis=1)

    def step(theta: Complex[Array, " element"]) -> Complex[Array, " element"]:
        residual, jacobian = _real(left_at(theta)[:, None]), _real(1j * paths * theta[None])
        damping = _DAMPING * jnp.sum(residual**2) + _LEAST_DAMPING * jnp.sum(jacobian**2)
        normal = product(jacobian, jacobian.T) + damping * jnp.eye(len(residual))
        root = inverse_root(normal + 0j, damping)
        turns = product(jacobian.T, product(hermitian(root), product(root, residual)).real)
        return theta * jnp.exp(-1j * turns[:, 0])

    each = repeated(jax.vmap(step), first, _STEPS)
    return each[jnp.argmin(abs2(jax.vmap(left_at)(each)).sum(axis=1))]


def _real(rows: Complex[Array, "entry n"]) -> Float[Array, "equation n"]:
    return jnp.concatenate([rows.real, rows.imag])
