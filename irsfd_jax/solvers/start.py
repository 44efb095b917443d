"""The starting point: θ = 1, and each user's strongest eigenmodes at equal power."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from irsfd_jax.model import wide
from irsfd_jax.model.network import Beams, Network, Phases
from irsfd_jax.model.small import abs2, eigh, hermitian, product


def starting_point(network: Network, streams: tuple[int, ...]) -> tuple[Beams, Phases]:
    beams, theta = [], network.fixed_theta
    if network.to_irs and theta is None:
        theta = wide.from_complex(jnp.ones(network.to_irs[0].rows.shape[-1], complex))
    for direction, count in enumerate(streams):
        channel = _own_channels(network, direction, theta)
        power = network.power[direction]
        streams_per_node = count * len(channel) // len(power)
        amplitude = jnp.sqrt(power / streams_per_node)
        beams.append(amplitude[:, None, None] * _strongest_modes(channel, count))
    return tuple(beams), theta


def _own_channels(network: Network, direction: int, theta: Phases) -> Complex[Array, "user rx tx"]:
    """`D̂ + Ĝ Θ B̂` from each user's transmitter to its receiver."""
    channel = network.direct[direction][direction].estimate
    rx_nodes, tx_nodes, rx, tx = channel.shape
    if theta is not None:
        g = wide.multiply(network.from_irs[direction].rows, theta[None, None])
        reflected = wide.inner(g.reshape(-1, *g.shape[2:]), network.to_irs[direction].columns)
        channel += reflected.reshape(rx_nodes, rx, tx_nodes, tx).swapaxes(1, 2)
    return channel.reshape(-1, rx, tx)


def _strongest_modes(
    channel: Complex[Array, "user rx tx"], count: int
) -> Complex[Array, "user stream tx"]:
    """Right singular vectors as rows, from the smaller of the two Gram matrices."""
    _, rx, tx = channel.shape
    if tx <= rx:
        return eigh(product(hermitian(channel), channel))[1].mT[:, ::-1][:, :count]
    modes = product(_strongest_modes(hermitian(channel), count), channel.conj())
    norm = jnp.sqrt(abs2(modes).sum(axis=-1, keepdims=True))
    return modes / jnp.where(norm > 0, norm, 1)
