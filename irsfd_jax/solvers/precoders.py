"""The precoder step: `P_i = (X_t + λ_t I)⁻¹ H̄ᴴ F_iᴴ W_i`, with the least λ_t that fits the power.

Let the receivers transmit `A_i = C_i F_i`, where `W_i = C_iᴴ C_i`, through the reciprocal
network. Then `X_tᵀ` is the covariance that arrives at transmitter t, λ_t acts as its noise,
and `P_iᵀ` is `C_iᵀ` times the MMSE filter there.

In reference.py: `precoding`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from irsfd_jax.model.covariance import Arrival, Covariance, power_into
from irsfd_jax.model.mmse import listen, mmse
from irsfd_jax.model.network import by_node
from irsfd_jax.model.small import product

_MOST_NEWTON_STEPS = 20
# A step in λ below this share of the least diagonal entry is taken to first order, with no
# new solve. After the first iterations, most steps are.
_LINEAR_RANGE = 0.02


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
    """One direction's beams and multipliers, by Newton's method from the last multipliers."""
    users, streams, _ = roots.shape
    nodes, _, antennas = arrival.signals.shape
    own = users * streams // nodes
    heard = listen(arrival, first, nodes, own)
    eps = jnp.finfo(power.dtype).eps

    def newton_step(search: _Search) -> _Search:
        old = search.multiplier
        noise = heard.scatter + Covariance.scaled(old)
        solved = mmse(heard.signals, noise, own)
        beams = by_node(product(roots.mT, solved.filter().reshape(users, streams, -1)), nodes)
        shrink = solved.divide(beams)  # −dP/dλ
        used = power_into(beams, None)
        slope = (beams * shrink.conj()).real.sum(axis=(-2, -1))
        # 1/‖P‖ is concave and nearly linear in λ, so Newton's method on it cannot diverge.
        excess = jnp.sqrt(used / power) - 1
        step = jnp.where(slope > 0, used * excess / slope, jnp.sign(excess) * old)
        new = jnp.maximum(old + step, least_multiplier)
        linear = jnp.abs(new - old) <= _LINEAR_RANGE * noise.diagonal.min(axis=-1)
        beams -= jnp.where(linear, new - old, 0)[:, None, None] * shrink
        settled = linear | (jnp.abs(excess) <= 4 * eps)
        new = jnp.where(settled & ~linear, old, new)
        return _Search(beams, new, settled.all(), search.steps + 1)

    beams, multiplier, _, _ = lax.while_loop(
        lambda search: ~search.settled & (search.steps < _MOST_NEWTON_STEPS),
        newton_step,
        _Search(
            jnp.zeros((nodes, own, antennas), roots.dtype),
            jnp.maximum(multiplier, least_multiplier),
            jnp.array(False),
            jnp.array(0),
        ),
    )
    scale = lax.rsqrt(jnp.maximum(power_into(beams, None) / power, 1))
    return (beams * scale[:, None, None]).reshape(users, streams, antennas), multiplier
