"""Draws of the signals that arrive over the true channels.

An error `K^½ N (J^½)ᵀ` matters only through the beams P that cross it. Its product with them is
exactly `K^½ N′ R`, with N′ i.i.d. CN(0, 1) too and `Rᴴ R = Pᴴ Jᵀ P`. So a draw takes a normal for
each stream, and not for each transmit antenna or element.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from irsfd_jax.model import wide
from irsfd_jax.model.correlation import SharedCorrelation
from irsfd_jax.model.network import Beams, Network, Phases, by_node
from irsfd_jax.model.problem import Link
from irsfd_jax.model.propagation import illuminate, propagate_directly, signals_from_irs
from irsfd_jax.model.randomness import Normals
from irsfd_jax.model.rates import first_streams
from irsfd_jax.model.small import cholesky, hermitian, product

Signals = tuple[Complex[Array, "_node _stream _antenna"], ...]  # at each receiving group
Root = Complex[Array, "..."] | None


class _Error(NamedTuple):
    """`over_streams · N′ · over_antennasᵀ`: what one link's error adds to each stream."""

    over_streams: Complex[Array, "*node stream stream"]
    over_antennas: Root
    antennas: int

    def drawn(self, normals: Normals) -> Complex[Array, "*node stream antenna"]:
        mixed = product(
            self.over_streams, normals.take(*self.over_streams.shape[:-1], self.antennas)
        )
        return mixed if self.over_antennas is None else product(mixed, self.over_antennas.mT)


def signal_sampler(
    network: Network, beams: Beams, theta: Phases
) -> Callable[[PRNGKeyArray], Signals]:
    """A function from a key to S on one draw of the true channels, with a row for each stream."""
    turns = tuple(map(_phase_of_each, beams))
    beams = tuple(rows * each.conj() for rows, each in zip(beams, turns, strict=True))
    sent = [by_node(rows, len(power)) for rows, power in zip(beams, network.power, strict=True)]
    direct, field = propagate_directly(network, beams), illuminate(network, beams)
    firsts = first_streams(beams)
    direct_errors = [
        (r, firsts[t], error)
        for r, links in enumerate(network.direct)
        for t, link in enumerate(links)
        for error in _direct_errors(link, sent[t][None], theta)
    ]
    incoming_errors = [
        (
            firsts[t],
            _error(
                hop.error_var,
                _gram(sent[t], hop.error_at_node),
                hop.error_at_irs,
                hop.rows.shape[-1],
            ),
        )
        for t, hop in enumerate(network.to_irs)
        if hop.error_var is not None
    ]
    outgoing_roots = [_root(hop.error_at_node) for hop in network.from_irs]
    shared = network.correlation
    shared_root = shared and SharedCorrelation(tuple(cholesky(x + 0j).real for x in shared.factors))

    def signals_with(normals: Normals) -> Signals:
        signals = [arrival.signals for arrival in direct]
        for r, first, error in direct_errors:
            rows = error.drawn(normals).reshape(len(signals[r]), -1, error.antennas)
            signals[r] += _among(signals[r].shape[1], first, rows, axis=1)
        if field is None or theta is None:
            return tuple(signals)
        on_irs = field.rows
        for first, error in incoming_errors:
            rows = wide.from_complex(error.drawn(normals)).reshape(-1, *theta.shape)
            on_irs += _among(
                len(on_irs), first, shared_root.times(rows) if shared_root else rows, axis=0
            )
        reflected = wide.multiply(on_irs, theta[None])
        common = cholesky(_gram_on_irs(reflected, shared))[None]
        for r, (hop, root) in enumerate(zip(network.from_irs, outgoing_roots, strict=True)):
            signals[r] += signals_from_irs(hop, reflected)
            if hop.error_var is not None:
                left = common
                if hop.error_at_irs is not None:
                    left = cholesky(_gram(wide.to_complex(reflected)[None], hop.error_at_irs))
                left = jnp.sqrt(hop.error_var)[:, None, None] * left
                signals[r] += _Error(left, root, hop.rows.shape[1]).drawn(normals)
        return tuple(signals)

    streams = direct[0].signals.shape[1]
    errors = [each[-1] for each in direct_errors] + [each[-1] for each in incoming_errors]
    count = sum(math.prod(x.over_streams.shape[:-1]) * x.antennas for x in errors)
    count += sum(streams * math.prod(hop.rows.shape[:2]) for hop in network.from_irs)
    back = jnp.concatenate([each.reshape(1, -1, 1) for each in turns], axis=1)
    return lambda key: tuple(back * each for each in signals_with(Normals(key, count)))


def _phase_of_each(
    beams: Complex[Array, "user stream antenna"],
) -> Complex[Array, "user stream 1"]:
    """A stream's phase is arbitrary, and differs between LAPACKs. No draw may depend on it."""
    probe = jnp.exp(1j * jnp.arange(beams.shape[-1]) ** 2)
    along = jnp.sum(beams * probe[None, None], axis=-1, keepdims=True)
    along = jnp.where(jnp.abs(along) > 1e-18, along, 1)
    return along / jnp.abs(along)


def _direct_errors(
    link: Link, sent: Complex[Array, "1 tx_node stream antenna"], theta: Phases
) -> Iterator[_Error]:
    """The link's own, and the cascade's, which is white and grows with ‖θ‖²."""
    antennas = link.estimate.shape[-2]
    if link.error_var is not None:
        yield _error(link.error_var, _gram(sent, link.error_tx), link.error_rx, antennas)
    if link.cascaded_error_var is not None and theta is not None:
        yield _error(link.cascaded_error_var * jnp.sum(theta**2), _gram(sent, None), None, antennas)


def _error(variance: Float[Array, "*node"], gram: Array, shape: Root, antennas: int) -> _Error:
    return _Error(cholesky(variance[..., None, None] * gram), _root(shape), antennas)


def _among(streams: int, first: int, rows: Array, axis: int) -> Array:
    """One direction's rows, with zeros for the other's."""
    widths = [(0, 0)] * rows.ndim
    widths[axis] = first, streams - first - rows.shape[axis]
    return jnp.pad(rows, widths)


def _gram(
    rows: Complex[Array, "*#node stream n"], shape: Root
) -> Complex[Array, "... stream stream"]:
    """The covariance, across streams, of an error with the transmit side `shape`."""
    return product(rows if shape is None else product(rows, shape), hermitian(rows))


def _gram_on_irs(
    rows: Float[Array, "stream 2 element"], shared: SharedCorrelation | None
) -> Complex[Array, "stream stream"]:
    return wide.inner(shared.times(rows) if shared else rows, wide.columns(wide.conjugate(rows)))


def _root(shape: Root) -> Root:
    return None if shape is None else cholesky(shape)
