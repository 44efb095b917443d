"""The mean channel `D̂ + Ĝ Θ B̂` as one matrix, for streams that cross the IRS more than once."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.model import irs_rows
from irsfd_jax.model.covariance import Arrival, Covariance
from irsfd_jax.model.linalg import abs2, apart, product_apart
from irsfd_jax.model.network import Hop, Network
from irsfd_jax.model.propagation import illuminate, propagate, propagate_directly
from irsfd_jax.model.radios import Beams, by_node
from irsfd_jax.model.surfaces.elements import Phases


def folded(network: Network, theta: Phases) -> Network:
    """The network with its `mean` at this θ, unless its errors need the field across the IRS."""
    network = network.at(theta)
    if theta is None or not network.to_irs or not _can_fold(network):
        return network
    g, b = map(_antennas, (network.from_irs, network.to_irs))
    blocks = [[link.estimate.swapaxes(1, 2) for link in links] for links in network.direct]
    direct = jnp.block([[x.reshape(x.shape[0] * x.shape[1], -1) for x in row] for row in blocks])
    columns = jnp.concatenate([hop.columns for hop in network.to_irs], axis=1)
    reflected = irs_rows.inner(network.surface.reciprocal().on_rows(theta, g), columns, b)
    return replace(network, mean=apart(direct + reflected))


def channel_between(
    network: Network, r: int, t: int, theta: Phases
) -> Complex[Array, "rx_node tx_node rx tx"]:
    """`D̂ + Ĝ Θ B̂`, with any cascade."""
    channel = network.at(theta).direct[r][t].estimate
    if theta is None or not network.to_irs:
        return channel
    rx_nodes, tx_nodes, rx, tx = channel.shape
    g = network.surface.reciprocal().on_rows(theta, network.from_irs[r].rows)
    reflected = irs_rows.inner(g.reshape(-1, *g.shape[2:]), network.to_irs[t].columns)
    return channel + reflected.reshape(rx_nodes, rx, tx_nodes, tx).swapaxes(1, 2)


def arrivals(network: Network, beams: Beams, theta: Phases) -> tuple[Arrival, ...]:
    """What reaches each receiving group, whether the network is folded or not."""
    if network.mean is None or theta is None:
        return propagate(network, beams, illuminate(network, beams), theta)
    signals = product_apart(_on_all_antennas(network, beams), network.mean.T)
    shapes = [hop.rows.shape[:2] for hop in network.from_irs]
    groups = jnp.split(signals, np.cumsum(np.prod(shapes, axis=1))[:-1], axis=1)
    scatters = [at.scatter for at in propagate_directly(network, beams, theta)]
    if any(hop.error_var is not None for hop in network.to_irs + network.from_irs):
        scatters = [x + y for x, y in zip(scatters, _white_scatter(network, beams), strict=True)]
    return tuple(
        Arrival(rows.reshape(-1, *shape).swapaxes(0, 1), scatter)
        for rows, shape, scatter in zip(groups, shapes, scatters, strict=True)
    )


def _can_fold(network: Network) -> bool:
    hops = network.to_irs + network.from_irs
    if not network.surface.is_noiseless:
        return False
    is_diagonal = all(hop.gram is not None and hop.gram.dense is None for hop in hops)
    return is_diagonal or all(hop.error_var is None for hop in hops)


def _antennas(hops: tuple[Hop, ...]) -> Float[Array, "antenna 2 element"]:
    return jnp.concatenate([hop.rows.reshape(-1, *hop.rows.shape[2:]) for hop in hops])


def _on_all_antennas(network: Network, beams: Beams) -> Complex[Array, "stream tx"]:
    """Each stream's beam, with zeros at the antennas of other nodes."""
    groups, nodes = len(beams), [len(hop.rows) for hop in network.to_irs]
    sent, copies = network.radiating(beams)[1], []
    for first in range(0, len(sent), groups):  # the streams, and then any distortion
        pairs = zip(sent[first : first + groups], nodes, strict=True)
        copies.append(jax.scipy.linalg.block_diag(*(x for pair in pairs for x in by_node(*pair))))
    return jnp.concatenate(copies)


def _white_scatter(network: Network, beams: Beams) -> list[Covariance]:
    """The hops' errors, as in `propagate`, where Θ is unitary and each hop's `gram` is diagonal."""
    errors, incident = jnp.zeros(()), jnp.zeros(())
    for hop, rows in zip(network.to_irs, beams, strict=True):
        assert hop.gram is not None
        powers = abs2(by_node(rows, len(hop.rows))).sum(axis=1)
        incident += jnp.sum(powers * hop.gram.diagonal)
        if hop.error_var is not None:
            errors += jnp.sum(powers * hop.error_var[:, None])
    incident += network.to_irs[0].rows.shape[-1] * errors
    scatters = []
    for hop in network.from_irs:
        assert hop.gram is not None
        own = jnp.zeros(len(hop.rows)) if hop.error_var is None else hop.error_var * incident
        scatters.append(hop.gram * errors + Covariance.scaled(own))
    return scatters
