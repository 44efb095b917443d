"""One iteration of the paper's Algorithm 2: combiners and weights, precoders, then IRS phases.

The precoders are `P_i = (X_t + λ_t I)⁻¹ H̄ᴴ F_iᴴ W_i`, with the least λ_t that fits the power. Let
the receivers transmit `A_i = C_i F_i`, where `W_i = C_iᴴ C_i`, through the reciprocal network. Then
`X_tᵀ` arrives at transmitter t, λ_t acts as its noise, and `P_iᵀ` is `C_iᵀ` times the MMSE filter.

In reference.py: `precoding`, and the loop of `algorithm_2`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from irsfd_jax.core.band import band_least, band_mean
from irsfd_jax.core.covariance import Arrival, Covariance, power_into
from irsfd_jax.core.flows import Beams, by_flow, by_node, first_streams
from irsfd_jax.core.goal import ForEachUser, sum_rate
from irsfd_jax.core.linalg import identity_like, product
from irsfd_jax.core.mmse import listen, mmse
from irsfd_jax.core.network import Network
from irsfd_jax.core.propagation import Field, illuminate, propagate, propagate_directly
from irsfd_jax.core.rates import receivers
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.solvers.ewmmse.phases import PhaseStep, Quadratic, cascade_terms

Multipliers = tuple[Float[Array, " _node"], ...]

# The least λ · power, in units of `_objective_scale`. It makes X + λI invertible when the errors
# are zero, and changes the weighted MSE by no more than itself. Round-off that leaks into
# the null space of X grows as its inverse.
_MULTIPLIER_FLOOR = {"float32": 3e-5, "float64": 1e-10}
_ROUND_OFFS = 4  # of the bound, in units of its last place. A smaller fall is none.

_MOST_NEWTON_STEPS = 20  # a guard alone: it converges quadratically
# A step in λ below this share of the least diagonal entry is taken to first order, with no
# new solve. After the first iterations, most steps are.
_LINEAR_RANGE = 0.02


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
    def value(self) -> Float[Array, ""]:
        """The bound, which is never negative: −1 before the first step."""
        return self.receivers.bound


def init(network: Network, weights: ForEachUser, beams: Beams, theta: Phases) -> State:
    """A state whose first step only finds the start's receivers, so that those compile once."""
    roots = tuple(identity_like(rows) for rows in beams)
    combiners = tuple(
        jnp.ones((*rows.shape[:2], network.link(n, n).estimate.shape[2]), rows.dtype)
        for n, rows in enumerate(beams)
    )
    unknown = Receivers(roots, combiners, -jnp.ones(()))
    return State(
        beams, theta, theta, _first_multipliers(network, weights), unknown, jnp.array(False)
    )


def step(network: Network, weights: ForEachUser, state: State, phase_step: PhaseStep) -> State:
    """The next state; or this one, if too long a phase step or round-off would lower the bound."""
    beams, multipliers, combined = _precoders(
        network, weights, state.receivers, state.theta, state.multipliers
    )
    unless_first = partial(jax.tree.map, partial(jnp.where, state.value >= 0))
    beams, multipliers = unless_first((beams, multipliers), (state.beams, state.multipliers))
    sent = illuminate(network, beams)  # T
    theta, mode, moves = state.theta, state.mode, jnp.array(False)
    if theta is not None and network.surface.fixed is None:
        assert mode is not None
        offset = _direct_error(network, state.receivers, beams)
        own = cascade_terms(network, state.receivers.combiners, beams)
        mse = Quadratic(combined, sent, network.correlation, own, offset)
        moved, new_mode = phase_step(theta, mode, mse)
        moves = (state.value >= 0) & ~state.retrying & jnp.any(moved != theta)
        theta, mode = jnp.where(moves, moved, theta), unless_first(new_mode, mode)
    heard = _receivers(network, weights, beams, sent, theta)
    lower = heard.bound < state.value * (1 - _ROUND_OFFS * jnp.finfo(state.value.dtype).eps)
    before, after = (state.beams, state.theta, state.receivers), (beams, theta, heard)
    beams, theta, heard = jax.tree.map(partial(jnp.where, lower), before, after)
    # The new mode and multipliers make the next try more exact.
    return State(beams, theta, mode, multipliers, heard, lower & moves)


def improve_precoders(
    network: Network, weights: ForEachUser, beams: Beams, theta: Phases, steps: ArrayLike
) -> Beams:
    """Iterations that leave θ as it is."""

    def improve(_: Array, now: tuple[Beams, Multipliers]) -> tuple[Beams, Multipliers]:
        heard = _receivers(network, weights, now[0], illuminate(network, now[0]), theta)
        return _precoders(network, weights, heard, theta, now[1])[:2]

    return lax.fori_loop(0, steps, improve, (beams, _first_multipliers(network, weights)))[0]


def _receivers(
    network: Network, weights: ForEachUser, beams: Beams, sent: Field | None, theta: Phases
) -> Receivers:
    """`F_i = S_iᴴ R_r⁻¹` and `W_i = w_i E_i⁻¹`."""
    filters = receivers(network, beams, sent, theta)
    rates = band_mean(jnp.concatenate([f.rate() for f in filters]))
    scales = [jnp.sqrt(weight)[:, None, None] for weight in by_flow(network.flows, weights)]
    return Receivers(
        roots=tuple(scale * f.root for scale, f in zip(scales, filters, strict=True)),
        combiners=tuple(s * f.root_times_filter() for s, f in zip(scales, filters, strict=True)),
        bound=jnp.maximum(sum_rate(weights, rates), 0),
    )


def _precoders(
    network: Network,
    weights: ForEachUser,
    heard: Receivers,
    theta: Phases,
    multipliers: Multipliers,
) -> tuple[Beams, Multipliers, Field | None]:
    """Each `P_i` and `λ_t`, and Z."""
    reciprocal = network.reciprocal()
    combined = illuminate(reciprocal, heard.combiners)
    arrivals = propagate(reciprocal, heard.combiners, combined, theta)
    arrivals = reciprocal.digitised(heard.combiners, arrivals)  # X_t
    floor = _MULTIPLIER_FLOOR[heard.bound.dtype.name] * _objective_scale(weights, heard.bound)
    firsts = first_streams(heard.combiners)
    updates = [
        update_precoders(arrival, first, roots, power, multiplier, floor / power)
        for arrival, first, roots, power, multiplier in zip(
            arrivals, firsts, heard.roots, network.limits, multipliers, strict=True
        )
    ]
    beams, multipliers = zip(*updates, strict=True)
    return beams, multipliers, combined


def _first_multipliers(network: Network, weights: ForEachUser) -> Multipliers:
    return tuple(weights.max() / power for power in network.limits)


def _objective_scale(weights: ForEachUser, bound: Float[Array, ""]) -> Float[Array, ""]:
    """One weighted bit, or the whole bound where that is less."""
    return jnp.maximum(jnp.minimum(weights.max(), bound), 1e-12)


def _direct_error(
    network: Network, heard: Receivers, beams: Beams
) -> Complex[Array, "stream stream"]:
    """`A D̂ P − C`: the weighted error of each stream's estimate, without the IRS."""
    direct = propagate_directly(network, beams)
    arrivals = [direct[flow.receiver] for flow in network.flows]
    gains = [
        product(by_node(combiners, len(at.signals)), at.signals.mT).reshape(-1, at.signals.shape[1])
        for combiners, at in zip(heard.combiners, arrivals, strict=True)
    ]
    return jnp.concatenate(gains) - block_diag(*(c for roots in heard.roots for c in roots))


class _Search(NamedTuple):
    beams: Complex[Array, "node stream antenna"]
    multiplier: Float[Array, " node"]
    settled: Bool[Array, ""]
    steps: Int[Array, ""]


def update_precoders(
    arrival: Arrival,
    first: int,
    roots: Complex[Array, "user stream stream"],
    power: Float[Array, " node"],
    multiplier: Float[Array, " node"],
    least_multiplier: Float[Array, " node"],
) -> tuple[Complex[Array, "user stream antenna"], Float[Array, " node"]]:
    """One flow's beams and multipliers, by Newton's method from the last multipliers."""
    users, streams, _ = roots.shape
    nodes, _, antennas = arrival.signals.shape
    own = users * streams // nodes
    heard = listen(arrival, first, nodes, own)
    eps = jnp.finfo(power.dtype).eps

    def newton_step(search: _Search) -> _Search:
        old = search.multiplier
        noise = heard.scattered + Covariance.scaled(old)
        solved = mmse(heard.signals, noise, own)
        beams = by_node(product(roots.mT, solved.filter().reshape(users, streams, -1)), nodes)
        shrink = solved.divide(beams)  # −dP/dλ
        used = band_mean(power_into(beams, None))
        slope = band_mean((beams * shrink.conj()).real.sum(axis=(-2, -1)))
        # 1/‖P‖ is concave and nearly linear in λ, so Newton's method on it cannot diverge.
        excess = jnp.sqrt(used / power) - 1
        step = jnp.where(slope > 0, used * excess / slope, jnp.sign(excess) * old)
        new = jnp.maximum(old + step, least_multiplier)
        linear = jnp.abs(new - old) <= _LINEAR_RANGE * band_least(noise.diagonal.min(axis=-1))
        beams -= jnp.where(linear, new - old, 0)[:, None, None] * shrink
        settled = linear | (jnp.abs(excess) <= 4 * eps)
        new = jnp.where(settled & ~linear, old, new)
        return _Search(beams, new, settled.all(), search.steps + 1)

    no_beams = jnp.zeros((nodes, own, antennas), roots.dtype)
    beams, multiplier, _, _ = lax.while_loop(
        lambda search: ~search.settled & (search.steps < _MOST_NEWTON_STEPS),
        newton_step,
        _Search(
            no_beams, jnp.maximum(multiplier, least_multiplier), jnp.array(False), jnp.array(0)
        ),
    )
    scale = lax.rsqrt(jnp.maximum(band_mean(power_into(beams, None)) / power, 1))
    return (beams * scale[:, None, None]).reshape(users, streams, antennas), multiplier
