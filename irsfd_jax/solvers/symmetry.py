"""Whether a problem has a symmetry that holds an ascent at the paper's start, or near it.

Every step keeps a symmetry that the start shares with the problem. Random drops have none, and
textbook channels often do. A false alarm costs time alone.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from irsfd_jax.model import wide
from irsfd_jax.model.network import Network
from irsfd_jax.model.small import abs2, orthonormalise, product
from irsfd_jax.solvers.start import generic, own_channels, unit_phases

# Round-off of channels that were stored in single precision, with a margin.
_COINCIDENCE = 2e-5
_HIDDEN = 1e-4


def is_symmetric(network: Network, streams: tuple[int, ...]) -> Bool[Array, ""]:
    theta = unit_phases(network)
    channels = [own_channels(network, index, theta) for index in range(len(streams))]
    ties = repeated_users(network)
    found = [ties.any()]
    found += [_hides_a_stream(network, i, channels[i], count) for i, count in enumerate(streams)]
    if network.to_irs and network.fixed_theta is None:
        found += [_is_mirrored(network, i, channel) for i, channel in enumerate(channels)]
    elif len(ties) > 1:
        found += [jnp.all(channel.imag == 0) for channel in channels]
    return jnp.stack(found).any()


def repeated_users(network: Network) -> Bool[Array, " user"]:
    """Users as strong as an earlier one: they share for ever, where one should get all."""
    theta, directions = unit_phases(network), range(len(network.weight))
    gains = jnp.concatenate([abs2(own_channels(network, i, theta)).sum((1, 2)) for i in directions])
    ties = jnp.abs(gains[:, None] - gains[None]) < _COINCIDENCE * gains[None]
    return jnp.triu(ties, 1).any(axis=0)


def _hides_a_stream(
    network: Network, direction: int, channel: Complex[Array, "user rx tx"], count: int
) -> Bool[Array, ""]:
    """Paths that cancel at θ = 1 leave a stream with no signal, and so with no gradient."""
    if not network.to_irs:
        return jnp.array(False)
    g, b = (wide.abs2(hop[direction].rows).sum(1) for hop in (network.from_irs, network.to_irs))
    typical = jnp.sqrt(jnp.sum(g * b, axis=-1))
    received = product(generic((1, count, channel.shape[-1]), 0), channel.mT)
    strengths = jnp.diagonal(orthonormalise(received)[1], axis1=1, axis2=2).real
    return ~jnp.all(strengths > _HIDDEN * typical[:, None])


def _is_mirrored(
    network: Network, direction: int, channel: Complex[Array, "user rx tx"]
) -> Bool[Array, ""]:
    """Conjugation, with the elements in any order, leaves the problem as it is.

    The slopes of `‖H̄‖²` in the phases then come in opposite pairs. For real channels all are 0.
    """
    g, b = network.from_irs[direction].rows, network.to_irs[direction].rows
    users = len(channel)
    through = wide.combine(channel.conj(), jnp.broadcast_to(b, (users, *b.shape[1:])))
    pull = wide.multiply(g, through).sum(axis=(0, 1))
    slopes = pull[1] / jnp.max(jnp.abs(pull))
    moments = jnp.stack([slopes.mean(), jnp.mean(slopes**3)])
    return jnp.all(jnp.abs(moments) < _COINCIDENCE * 0.1)
