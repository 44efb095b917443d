"""The lowest SINR of a single antenna, over a ball about its channel.

Over the streams, let s be what arrives, and G the Gram matrix of the beams times the radius
squared, both in units of the noise. By the S-lemma, with the multiplier 1 / t,

    1 + SINR = max_t  det(I + C) / det(I + C_others),    C = t / (1 + t) · s sᴴ − t G

where `I + C_others` must be positive definite. The ratio has one peak.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from irsfd_jax.core.linalg import abs2, pivots, product

Signals = Complex[Array, "user stream"]  # each user's own stream is last
Gram = Complex[Array, "user stream stream"]
ForEach = Float[Array, " user"]

_LEAST_T, _MOST_T = 1e-9, 1e12  # the first over Tr G. Outside, nothing changes.
_GOLDEN = (3 - math.sqrt(5)) / 2
_FAINT = 1e-6  # a SINR that counts as none


def worst_sinrs(signals: Signals, gram: Gram, barrier: float = 0.0) -> ForEach:
    """A `barrier` on that definiteness gives a smooth lower bound, with a gradient everywhere."""
    held = partial(_sinrs_at, *lax.stop_gradient((signals, gram)), barrier)
    low = jnp.log(_LEAST_T / (1 + lax.stop_gradient(jnp.linalg.trace(gram).real)))

    def golden_section(_: Array, now: tuple[Array, ...]) -> tuple[Array, ...]:
        low, best, high, value = now
        probe = best + _GOLDEN * jnp.where(high - best > best - low, high - best, low - best)
        is_better = (tried := held(probe)) > value
        best, end = jnp.where(is_better, probe, best), jnp.where(is_better, best, probe)
        low, high = jnp.where(end < best, end, low), jnp.where(end > best, end, high)
        return low, best, high, jnp.where(is_better, tried, value)

    start = low, low, jnp.full_like(low, math.log(_MOST_T)), jnp.zeros_like(low)
    best = lax.fori_loop(0, jnp.finfo(low.dtype).bits, golden_section, start)[1]
    sinrs = _sinrs_at(signals, gram, barrier, best)
    if not barrier:
        return sinrs
    powers = abs2(signals)
    return jnp.maximum(sinrs, _FAINT * powers[:, -1] / (1 + powers.sum(1) + gram[:, -1, -1].real))


def _sinrs_at(signals: Signals, gram: Gram, barrier: float, log_t: ForEach) -> ForEach:
    """The ratio is the last pivot. The interference is first taken out as if G were 0."""
    t, own, others = jnp.exp(log_t), signals[:, -1:], signals[:, :-1]
    share = t / (1 + t)
    heard = 1 + share * abs2(others).sum(axis=1)
    z = jnp.concatenate([-(share / heard)[:, None] * others * own.conj(), jnp.ones_like(own)], 1)
    leak = -t[:, None, None] * product(gram, z[..., None])
    last = share * abs2(own[:, 0]) / heard + jnp.sum(z.conj() * leak[..., 0], axis=1)
    block = share[:, None, None] * others[:, :, None] * others[:, None].conj()
    block += jnp.eye(others.shape[1])[None] - t[:, None, None] * gram[:, :-1, :-1]
    each = pivots(jnp.block([[block, leak[:, :-1]], [leak[:, :-1].mT.conj(), last[:, None, None]]]))
    sinrs = jnp.where((each <= 0).any(axis=1), 0, each[:, -1])
    if not barrier:
        return sinrs
    return sinrs * jnp.exp(barrier * (jnp.log(jnp.abs(each[:, :-1])).sum(1) - jnp.log(heard)))
