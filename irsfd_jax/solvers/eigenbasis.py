"""Rotate each node's antennas once, so that the solvers' loops meet only diagonal covariances.

With white errors the only dense term of Δ is a multiple of the constant `Ĝ Ĝᴴ`. In that
matrix's eigenbasis it is diagonal. A unitary rotation changes no rate and no power.
"""

from dataclasses import replace

import jax
from jaxtyping import Array, Complex

from irsfd_jax.model import irs_rows
from irsfd_jax.model.covariance import Covariance
from irsfd_jax.model.linalg import eigh, hermitian, product
from irsfd_jax.model.network import Hop, Network
from irsfd_jax.model.radios import Beams, by_node

Rotations = tuple[Complex[Array, "_node _antenna _antenna"], ...]


def diagonalise(network: Network) -> tuple[Network, Rotations]:
    """The rotated network and each transmitter's rotation; no rotations if none would help."""
    hops = network.to_irs + network.from_irs
    shapes = [(hop.error_at_node, hop.error_at_irs) for hop in hops]
    shapes += [(link.error_tx, link.error_rx) for links in network.direct for link in links]
    # What real radios add belongs to single antennas.
    if (
        not hops
        or jax.tree.leaves((shapes, network.radios))
        or any(hop.gram is None for hop in hops)
    ):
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
    return replace(network, direct=direct, to_irs=to_irs, from_irs=from_irs), at_tx


def rotate(beams: Beams, rotations: Rotations) -> Beams:
    """Beams of the original network, as beams of the rotated one."""
    return rotate_back(beams, tuple(map(hermitian, rotations)))


def rotate_back(beams: Beams, rotations: Rotations) -> Beams:
    """Beams of the rotated network, as beams of the original one."""
    if not rotations:
        return beams
    return tuple(
        product(by_node(rows, len(rotation)), rotation).reshape(rows.shape)
        for rows, rotation in zip(beams, rotations, strict=True)
    )


def _rotate_hop(hop: Hop) -> tuple[Hop, Complex[Array, "node antenna antenna"]]:
    assert hop.gram is not None and hop.gram.dense is not None
    rotation = hermitian(eigh(hop.gram.dense)[1])
    rows = irs_rows.combine(rotation, hop.rows)
    # The rows' norms are the eigenvalues, and round-off cannot make them negative.
    gram = Covariance((rows**2).sum(axis=(-2, -1)))
    return replace(hop, rows=rows, columns=irs_rows.columns(rows), gram=gram), rotation
