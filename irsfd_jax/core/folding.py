"""The mean channel `D̂ + Ĝ Θ B̂` as one matrix, for streams that cross the IRS more than once."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.covariance import Arrival, Covariance
from irsfd_jax.core.flows import Beams, by_node, first_streams
from irsfd_jax.core.linalg import abs2, apart, product, product_apart
from irsfd_jax.core.network import Hop, Network
from irsfd_jax.core.propagation import illuminate, propagate, propagate_directly
from irsfd_jax.core.stations import within_stations
from irsfd_jax.core.surfaces.elements import Phases


def folded(network: Network, theta: Phases) -> Network:
    """The network with its `mean` at this θ, unless its errors need the field across the IRS."""
    network = network.at(theta)
    if theta is None or not network.to_irs or not _can_fold(network):
        return network
    g, b = map(_antennas, (network.from_irs, network.to_irs))
    blocks = [[link.estimate.swapaxes(1, 2) for link in links] for links in network.direct]
    direct = jnp.block([[x.reshape(x.shape[0] * x.shape[1], -1) for x in row] for row in blocks])
    columns = jnp.concatenate([hop.columns for hop in network.to_irs], axis=1)
    reflected = irs_rows.inner(network.operator.transposed().on_rows(theta, g), columns, b)
    return replace(network, mean=apart(direct + reflected))


def channel_between(
    network: Network, n: int, k: int, theta: Phases
) -> Complex[Array, "rx_node tx_node rx tx"]:
    """`D̂ + Ĝ Θ B̂` with any cascade, to the receivers of flow n from the transmitters of flow k."""
    r, t = network.flows[n].receiver, network.flows[k].sender
    network = network.at(theta)
    channel = network.direct[r][t].estimate
    if theta is None or not network.to_irs:
        return channel
    rx_nodes, tx_nodes, rx, tx = channel.shape
    g = network.operator.transposed().on_rows(theta, network.from_irs[r].rows)
    reflected = irs_rows.inner(g.reshape(-1, *g.shape[2:]), network.to_irs[t].columns)
    return channel + reflected.reshape(rx_nodes, rx, tx_nodes, tx).swapaxes(1, 2)


def arrivals(network: Network, beams: Beams, theta: Phases) -> tuple[Arrival, ...]:
    """What reaches each receiving group, whether the network is folded or not."""
    if network.mean is None or theta is None:
        arriving = propagate(network, beams, illuminate(network, beams), theta)
    else:
        arriving = _over_mean(network, beams, theta)
    return with_uncancelled(network, beams, theta, arriving)


def with_uncancelled(
    network: Network, beams: Beams, theta: Phases, arriving: tuple[Arrival, ...]
) -> tuple[Arrival, ...]:
    """The mean channel between different stations. No subtraction would survive a strong SI."""
    found, receivers = list(arriving), [flow.receiver for flow in network.flows]
    senders = network.senders_of(beams)
    for k, stations in network.stations.items():
        if (r := network.flows[k].cancelled_at) is not None:
            mean = theta if theta is None else network.surface.mean(theta)
            channel = channel_between(network.at(theta), receivers.index(r), k, mean)[0]
            channel *= ~within_stations(stations.count, *channel.shape[1:])[None]
            left = jnp.zeros_like(found[r].signals)
            for flow, own, first in zip(senders, beams, first_streams(beams), strict=True):
                if flow.shares_sender(network.flows[k]):
                    rows = product(by_node(own, 1), channel.mT)
                    left = left.at[:, first : first + rows.shape[1]].set(rows)
            found[r] = replace(found[r], uncancelled=left)
    return tuple(found)


def _over_mean(network: Network, beams: Beams, theta: Phases) -> tuple[Arrival, ...]:
    assert network.mean is not None
    signals = product_apart(_on_all_antennas(network, beams), network.mean.T)
    shapes = [hop.rows.shape[:2] for hop in network.from_irs]
    groups = jnp.split(signals, np.cumsum(np.prod(shapes, axis=1))[:-1], axis=1)
    scattered_parts = [at.scattered for at in propagate_directly(network, beams, theta)]
    if any(hop.error_var is not None for hop in network.to_irs + network.from_irs):
        scattered_parts = [
            x + y for x, y in zip(scattered_parts, _white_scattered(network, beams), strict=True)
        ]
    return tuple(
        Arrival(rows.reshape(-1, *shape).swapaxes(0, 1), scattered)
        for rows, shape, scattered in zip(groups, shapes, scattered_parts, strict=True)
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
    network, beams = network.radiating(beams)
    starts = np.cumsum([0, *(np.prod(hop.rows.shape[:2]) for hop in network.to_irs)])
    each = []
    for (t, *_), rows in zip(network.flows, beams, strict=True):
        own = jax.scipy.linalg.block_diag(*by_node(rows, len(network.to_irs[t].rows)))
        each.append(jnp.pad(own, [(0, 0), (starts[t], starts[-1] - starts[t + 1])]))
    return jnp.concatenate(each)


def _white_scattered(network: Network, beams: Beams) -> list[Covariance]:
    """The hops' errors, as in `propagate`, where Θ is unitary and each hop's `gram` is diagonal."""
    errors, incident = jnp.zeros(()), jnp.zeros(())
    for flow, rows in zip(network.senders_of(beams), beams, strict=True):
        hop = network.to_irs[flow.sender]
        assert hop.gram is not None
        powers = abs2(by_node(rows, len(hop.rows))).sum(axis=1)
        incident += jnp.sum(powers * hop.gram.diagonal)
        if hop.error_var is not None:
            errors += jnp.sum(powers * hop.error_var[:, None])
    incident += network.to_irs[0].rows.shape[-1] * errors
    scattered_parts = []
    for hop in network.from_irs:
        assert hop.gram is not None
        own = jnp.zeros(len(hop.rows)) if hop.error_var is None else hop.error_var * incident
        scattered_parts.append(hop.gram * errors + Covariance.scaled(own))
    return scattered_parts
