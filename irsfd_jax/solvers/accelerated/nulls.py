"""Starts at a θ that cancels the links from the uplink users to the downlink users.

With barely enough elements, few such θ exist, and an ascent on the rates seldom finds one.
Levenberg-Marquardt steps on the interference alone are cheap, so many starts can be tried.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from irsfd_jax.model import irs_rows
from irsfd_jax.model.folding import channel_between
from irsfd_jax.model.linalg import abs2, hermitian, inverse_root, product, repeated
from irsfd_jax.model.network import Network
from irsfd_jax.solvers.accelerated.continuation import Continuation
from irsfd_jax.solvers.accelerated.search import Attempt, Goal, Progress, Stage
from irsfd_jax.solvers.accelerated.stream_stages import StartPhases

_TRIES, _STEPS = 8, 24  # of each start
_DAMPING, _LEAST_DAMPING = 0.3, 1e-6  # times the interference, and times its curvature
_MOST_EQUATIONS = 32  # a step's time grows with their cube


def _equations(network: Network) -> int:
    """Real ones. Each needs an element."""
    return 2 * network.direct[1][0].estimate.size


@dataclass(frozen=True, eq=False)
class StartsAtNulls(Stage):
    continuation: Continuation
    phases: StartPhases
    count: ArrayLike
    steps: ArrayLike

    @staticmethod
    def suits(network: Network) -> bool:
        surface = network.surface
        has_phases = surface.is_diagonal and surface.fixed is None and not surface.has_power_limit
        is_small = _equations(network) <= min(network.ports, _MOST_EQUATIONS)
        return has_phases and is_small and not network.subcarriers

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        network = self.phases.given
        may_null = self.continuation.may_null & (_equations(network) <= network.surface.live)
        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0) & ~goal.is_pilot
        return goal.sending.all() & may_null & has_time & (now.attempts < self.count)

    def propose(self, goal: Goal, now: Progress, memory: Any) -> tuple[Attempt, Any]:
        assert self.phases.angles is not None
        variants = 1 + goal.shift + _TRIES * now.attempts + jnp.arange(_TRIES)
        first = jnp.exp(1j * jnp.outer(variants, self.phases.angles))
        theta = irs_rows.from_complex(least_interfering(self.phases.given, first))
        coordinates = self.continuation.coordinates
        position, _ = coordinates.start(theta, jnp.ones(2), now.attempts, jnp.int32(0))
        return Attempt(now.lead.started(position), self.steps), memory


def least_interfering(
    network: Network, first: Complex[Array, "start element"]
) -> Complex[Array, " element"]:
    """The best of the θ to which these starts lead."""
    weights = jnp.sqrt(network.power[0][None] / network.noise[1][:, None])[..., None, None]

    def leakage(theta: Complex[Array, " element"]) -> Complex[Array, " entry"]:
        return jnp.ravel(weights * channel_between(network, 1, 0, irs_rows.from_complex(theta)))

    direct, linear = jax.linearize(leakage, jnp.zeros_like(first[0]))
    paths = jax.vmap(jax.linear_transpose(linear, first[0]))(jnp.eye(len(direct)) + 0j)[0]
    scale = 1 / jnp.maximum(jnp.abs(paths).max(), jnp.finfo(weights.dtype).tiny)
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
