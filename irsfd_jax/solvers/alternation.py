"""One iteration of the paper's Algorithm 2: combiners and weights, precoders, then IRS phases.

In reference.py: the loop of `algorithm_2`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from irsfd_jax.model.network import Beams, Network, Phases, by_node, first_streams
from irsfd_jax.model.propagation import Field, illuminate, propagate, propagate_directly
from irsfd_jax.model.radios import digitised
from irsfd_jax.model.rates import receivers, weighted_sum
from irsfd_jax.model.small import identity_like, product
from irsfd_jax.solvers.phases import gradient_of, update_phases
from irsfd_jax.solvers.precoders import update_precoders

Multipliers = tuple[Float[Array, " _node"], ...]

# The least λ · power, in units of `_objective_scale`. It makes X + λI invertible when the errors
# are zero, and changes the weighted MSE by no more than itself. Round-off that leaks into
# the null space of X grows as its inverse.
_MULTIPLIER_FLOOR = {"float32": 3e-5, "float64": 1e-10}
_ROUND_OFFS = 4


class Receivers(NamedTuple):
    """For each user C and `A = C F`, where `W = Cᴴ C`, and the bound that they give."""

    roots: tuple[Complex[Array, "_user _stream _stream"], ...]
    combiners: Beams
    bound: Float[Array, ""]


class State(NamedTuple):
    beams: Beams
    theta: Phases
    mode: Phases  # where the next power iteration starts
    multipliers: Multipliers  # where the next search for λ starts
    receivers: Receivers
    retrying: Bool[Array, ""]  # the last iteration was undone, and the next leaves θ as it is

    @property
    def bound(self) -> Float[Array, ""]:
        return self.receivers.bound


def init(network: Network, beams: Beams, theta: Phases) -> State:
    """A state whose first step only finds the start's receivers, so that those compile once."""
    roots = tuple(identity_like(rows) for rows in beams)
    combiners = tuple(
        jnp.ones((*rows.shape[:2], links[0].estimate.shape[2]), rows.dtype)
        for rows, links in zip(beams, network.direct, strict=True)
    )
    unknown = Receivers(roots, combiners, -jnp.ones(()))
    return State(beams, theta, theta, _first_multipliers(network), unknown, jnp.array(False))


def step(network: Network, state: State, mm_steps: ArrayLike) -> State:
    """The next state; or this one, if too long a phase step or round-off would lower the bound."""
    beams, multipliers, combined = _precoders(
        network, state.receivers, state.theta, state.multipliers
    )
    unless_first = partial(jax.tree.map, partial(jnp.where, state.bound >= 0))
    beams, multipliers = unless_first((beams, multipliers), (state.beams, state.multipliers))
    sent = illuminate(network, beams)  # T
    theta, mode, moves = state.theta, state.mode, jnp.array(False)
    if combined and sent and network.fixed_theta is None:
        assert theta is not None and mode is not None
        offset = _direct_error(network, state.receivers, beams)
        gradient = gradient_of(combined, sent, network.correlation)
        moved, new_mode = update_phases(theta, mode, gradient, offset, mm_steps)
        moves = (state.bound >= 0) & ~state.retrying
        theta, mode = jnp.where(moves, moved, theta), unless_first(new_mode, mode)
    heard = _receivers(network, beams, sent, theta)
    lower = heard.bound < state.bound * (1 - _ROUND_OFFS * jnp.finfo(state.bound.dtype).eps)
    before, after = (state.beams, state.theta, state.receivers), (beams, theta, heard)
    beams, theta, heard = jax.tree.map(partial(jnp.where, lower), before, after)
    # The new mode and multipliers make the next try more exact.
    return State(beams, theta, mode, multipliers, heard, lower & moves)


def improve_precoders(network: Network, beams: Beams, theta: Phases, steps: ArrayLike) -> Beams:
    """Iterations that leave θ as it is."""

    def improve(_: Array, now: tuple[Beams, Multipliers]) -> tuple[Beams, Multipliers]:
        heard = _receivers(network, now[0], illuminate(network, now[0]), theta)
        return _precoders(network, heard, theta, now[1])[:2]

    improved: Beams = lax.fori_loop(0, steps, improve, (beams, _first_multipliers(network)))[0]
    return improved


def _receivers(network: Network, beams: Beams, sent: Field | None, theta: Phases) -> Receivers:
    """`F_i = S_iᴴ R_r⁻¹` and `W_i = w_i E_i⁻¹`."""
    filters = receivers(network, beams, sent, theta)
    scales = [jnp.sqrt(weight)[:, None, None] for weight in network.weight]
    return Receivers(
        roots=tuple(scale * f.root for scale, f in zip(scales, filters, strict=True)),
        combiners=tuple(s * f.root_times_filter() for s, f in zip(scales, filters, strict=True)),
        bound=jnp.maximum(weighted_sum(network, jnp.concatenate([f.rate() for f in filters])), 0),
    )


def _precoders(
    network: Network, heard: Receivers, theta: Phases, multipliers: Multipliers
) -> tuple[Beams, Multipliers, Field | None]:
    """Each `P_i` and `λ_t`, and Z."""
    reciprocal = network.reciprocal()
    combined = illuminate(reciprocal, heard.combiners)
    arrivals = propagate(reciprocal, heard.combiners, combined, theta)
    arrivals = digitised(reciprocal, heard.combiners, arrivals)  # X_t
    floor = _MULTIPLIER_FLOOR[heard.bound.dtype.name] * _objective_scale(network, heard.bound)
    firsts = first_streams(heard.combiners)
    updates = [
        update_precoders(arrival, first, roots, power, multiplier, floor / power)
        for arrival, first, roots, power, multiplier in zip(
            arrivals, firsts, heard.roots, network.power, multipliers, strict=True
        )
    ]
    beams, multipliers = zip(*updates, strict=True)
    return beams, multipliers, combined


def _first_multipliers(network: Network) -> Multipliers:
    return tuple(jnp.concatenate(network.weight).max() / power for power in network.power)


def _objective_scale(network: Network, bound: Float[Array, ""]) -> Float[Array, ""]:
    """One weighted bit, or the whole bound where that is less."""
    return jnp.maximum(jnp.minimum(jnp.concatenate(network.weight).max(), bound), 1e-12)


def _direct_error(
    network: Network, heard: Receivers, beams: Beams
) -> Complex[Array, "stream stream"]:
    """`A D̂ P − C`: the weighted error of each stream's estimate, without the IRS."""
    gains = [
        product(by_node(combiners, len(at.signals)), at.signals.mT).reshape(-1, at.signals.shape[1])
        for combiners, at in zip(heard.combiners, propagate_directly(network, beams), strict=True)
    ]
    return jnp.concatenate(gains) - block_diag(*(c for roots in heard.roots for c in roots))
