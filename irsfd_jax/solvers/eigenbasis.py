"""Changes of basis, made once, that make the solvers' loops cheaper where the errors are white.

At a node, the only dense term of Δ is a multiple of the constant `Ĝ Ĝᴴ`. In that matrix's
eigenbasis it is diagonal. A unitary rotation changes no rate and no power. At the IRS, a surface
that can turn its own basis matters only on the span of the hops.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import over_band
from irsfd_jax.core.covariance import Covariance
from irsfd_jax.core.factorisations import eigh
from irsfd_jax.core.flows import Beams, by_node
from irsfd_jax.core.linalg import hermitian, product
from irsfd_jax.core.link import Link
from irsfd_jax.core.network import Hop, Network
from irsfd_jax.core.surfaces.elements import Phases

Rotations = tuple[Complex[Array, "_node _antenna _antenna"], ...]


def condensed(network: Network) -> tuple[Network, Callable[[Phases], Phases]]:
    """A network with fewer ports and the same optimum, and the way back for its θ."""
    hops, senders = network.to_irs + network.from_irs, len(network.to_irs)
    each = [hop.rows.reshape(-1, *hop.rows.shape[-2:]) for hop in hops]
    surface = network.surface
    is_free = surface.fixed is None and surface.suggested is None and surface.is_unitary
    suits = hops and is_free and _has_white_errors(network)
    if not (span := suits and surface.wiring.on_span(jnp.concatenate(each))):
        return network, lambda theta: theta
    surface, all_rows = replace(surface, wiring=span.wiring), span.rows
    ports, dropped = all_rows.shape[-1], each[0].shape[-1] - all_rows.shape[-1]

    def shortened(hop: Hop, rows: Array) -> Hop:
        profile = None if hop.error_profile is None else hop.error_profile[:, :ports]
        return replace(hop, rows=rows, columns=irs_rows.columns(rows), error_profile=profile)

    def variances_beyond(hop: Hop) -> Array:
        profile = (
            jnp.ones((1, dropped)) if hop.error_profile is None else hop.error_profile[:, ports:]
        )
        return jnp.asarray(hop.error_var)[:, None] * profile

    def with_what_passes(link: Link, g: Hop, b: Hop) -> Link:
        """The other ports still pass the product of the two hops' errors, as a white error."""
        if g.error_var is None or b.error_var is None:
            return link
        passing = jnp.sum(variances_beyond(g)[:, None] * variances_beyond(b)[None], axis=-1)
        return replace(link, error_var=passing + (0 if link.error_var is None else link.error_var))

    def at_one(own: Network, rows: list[Array]) -> Network:
        direct = tuple(
            tuple(with_what_passes(link, g, b) for link, b in zip(links, own.to_irs, strict=True))
            for links, g in zip(own.direct, own.from_irs, strict=True)
        )
        short = tuple(map(shortened, own.to_irs + own.from_irs, rows))
        changes: Any = {"to_irs": short[:senders], "from_irs": short[senders:]}
        return replace(own, direct=direct, surface=surface, ports=ports, **changes)

    parts = jnp.split(all_rows, np.cumsum(list(map(len, each)))[:-1])
    rows = [x.reshape(*hop.rows.shape[:-1], ports) for x, hop in zip(parts, hops, strict=True)]
    return over_band(at_one, network, rows), span.lifted  # type: ignore[return-value]


def _has_white_errors(network: Network) -> bool:
    shapes = [(hop.error_at_node, hop.error_at_irs) for hop in network.to_irs + network.from_irs]
    shapes += [(link.error_tx, link.error_rx) for links in network.direct for link in links]
    return not jax.tree.leaves(shapes)


def diagonalise(network: Network) -> tuple[Network, Rotations]:
    """The rotated network and the rotations of each flow's transmitters, if any would help."""
    hops = network.to_irs + network.from_irs
    has_grams = hops and not network.own_cascades and all(hop.gram is not None for hop in hops)
    # What real radios add belongs to single antennas, and so does a station.
    is_tied = jax.tree.leaves(network.radios) or network.stations
    if is_tied or not (has_grams and _has_white_errors(network)):
        return network, ()
    to_irs, at_tx = zip(*map(_rotate_hop, network.to_irs), strict=True)
    from_irs, at_rx = zip(*map(_rotate_hop, network.from_irs), strict=True)
    direct = tuple(
        tuple(
            replace(link, estimate=product(product(rx[:, None], link.estimate), tx.mT[None]))
            for link, tx in zip(links, at_tx, strict=True)
        )
        for links, rx in zip(network.direct, at_rx, strict=True)
    )
    rotated = replace(network, direct=direct, to_irs=to_irs, from_irs=from_irs)
    return rotated, tuple(at_tx[flow.sender] for flow in network.senders)


def rotate(beams: Beams, rotations: Rotations) -> Beams:
    """Beams of the original network, as beams of the rotated one."""
    return rotate_back(beams, tuple(map(hermitian, rotations)))


def rotate_back(beams: Beams, rotations: Rotations) -> Beams:
    """Beams of the rotated network, as beams of the original one."""
    if not rotations:
        return beams
    return tuple(
        product(by_node(rows, len(rotation)), rotation).reshape(rows.shape)
        for rows, rotation in zip(beams, rotations, strict=False)
    )


def _rotate_hop(hop: Hop) -> tuple[Hop, Complex[Array, "node antenna antenna"]]:
    assert hop.gram is not None and hop.gram.dense is not None
    rotation = hermitian(eigh(hop.gram.dense)[1])
    rows = irs_rows.combine(rotation, hop.rows)
    # The rows' norms are the eigenvalues, and round-off cannot make them negative.
    gram = Covariance((rows**2).sum(axis=(-2, -1)))
    return replace(hop, rows=rows, columns=irs_rows.columns(rows), gram=gram), rotation
