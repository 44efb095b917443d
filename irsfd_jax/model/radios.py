"""What real transmitters and receivers do to the signals: distortion, and cancellation.

In reference.py: `sent` and `received`.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.model.covariance import Arrival, Covariance
from irsfd_jax.model.network import Beams, Network, by_node, first_streams
from irsfd_jax.model.small import abs2


def radiated(network: Network, beams: Beams) -> tuple[Network, Beams]:
    """`Q + κ diag(Q)`: each antenna sends one more stream, which nobody wants.

    These are further groups of transmitters, on the same links, and come last.
    """
    if network.tx_distortion is None:
        return network, beams
    distortion = []
    for rows, link in zip(beams, network.direct[0], strict=True):
        power = network.tx_distortion * abs2(by_node(rows, link.estimate.shape[1])).sum(axis=1)
        amplitude = jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)
        distortion.append(amplitude[..., None] * jnp.eye(rows.shape[-1], dtype=rows.dtype)[None])
    direct = tuple(2 * links for links in network.direct)
    clean = replace(network, direct=direct, to_irs=2 * network.to_irs, tx_distortion=None)
    return clean, (*beams, *distortion)


def digitised(
    network: Network,
    beams: Beams,
    arrivals: tuple[Arrival, ...],
    expected: tuple[Arrival, ...] | None = None,
) -> tuple[Arrival, ...]:
    """`R + η diag(R)`, less the streams that a node sent itself, as it `expected` them."""
    heard = list(arrivals)
    if network.rx_distortion is not None:
        heard = [_distorted(at, network.rx_distortion) for at in heard]
    if network.cancelled is not None:
        r, t = network.cancelled
        known = (expected or arrivals)[r].signals
        heard[r] = Arrival(_without(heard[r].signals, known, beams, t), heard[r].scatter)
    return tuple(heard)


def _distorted(at: Arrival, share: Float[Array, ""]) -> Arrival:
    power = abs2(at.signals).sum(axis=1) + at.scatter.powers()
    return Arrival(at.signals, at.scatter + Covariance(share * power))


def _without(
    signals: Complex[Array, "node stream antenna"],
    known: Complex[Array, "node stream antenna"],
    beams: Beams,
    t: int,
) -> Complex[Array, "node stream antenna"]:
    stream = np.arange(signals.shape[1])[None, :, None] - first_streams(beams)[t]
    is_own = (stream >= 0) & (stream < beams[t].shape[0] * beams[t].shape[1])
    return jnp.where(is_own, 0 if known is signals else signals - known, signals)
