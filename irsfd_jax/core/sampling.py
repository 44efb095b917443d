"""Draws of the signals that arrive over the true channels.

An error `K^½ N (J^½)ᵀ` matters only through the beams P that cross it. Its product with them is
exactly `K^½ N′ R`, with N′ i.i.d. CN(0, 1) too and `Rᴴ R = Pᴴ Jᵀ P`. So a draw takes a normal for
each stream, and not for each transmit antenna or element. Only a surface with noise of its own
needs all of G, since each element's noise crosses it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.core import irs_rows
from irsfd_jax.core.cascades import Cascade, Residue
from irsfd_jax.core.covariance import Arrival, Covariance, SharedCorrelation
from irsfd_jax.core.flows import Beams, by_node, by_station, first_streams, of_nodes
from irsfd_jax.core.linalg import cholesky, hermitian, product
from irsfd_jax.core.link import Link
from irsfd_jax.core.network import Hop, Network
from irsfd_jax.core.normals import Normals, past_dead_ends
from irsfd_jax.core.propagation import (
    illuminate,
    propagate_directly,
    signals_from_irs,
    white_over_irs,
)
from irsfd_jax.core.surfaces.elements import Phases

Root = Complex[Array, "..."] | None


class _Error(NamedTuple):
    """`over_streams · N′ · over_antennasᵀ`: what one link's error adds to each stream."""

    over_streams: Complex[Array, "*node stream stream"]
    over_antennas: Root
    antennas: int
    profile: Float[Array, "*#node antenna"] | None = None  # each one's share of the variance

    @property
    def rows(self) -> int:
        return math.prod(self.over_streams.shape[:-1])

    def drawn(self, normals: Normals) -> Complex[Array, "*node stream antenna"]:
        mixed = product(
            self.over_streams, normals.take(*self.over_streams.shape[:-1], self.antennas)
        )
        if self.profile is not None:
            mixed *= jnp.sqrt(self.profile)[..., None, :]
        return mixed if self.over_antennas is None else product(mixed, self.over_antennas.mT)


def arrival_sampler(
    network: Network, beams: Beams, theta: Phases, live: ArrayLike | None = None
) -> Callable[..., tuple[Arrival, ...]]:
    """A function from a key to what arrives on one draw of the true channels and phase noise.

    A second key draws the phase noise apart, so that subcarriers can share it.
    An ideal surface whose θ is 0 after the `live` elements gets the draws of one that ends there.
    """
    if len(beams) > len(network.flows):
        return _with_other_streams(network, beams, theta)
    network, beams = network.at(theta).radiating(beams)
    turns = tuple(map(_phase_of_each, beams))
    beams = tuple(rows * each.conj() for rows, each in zip(beams, turns, strict=True))
    senders = [flow.sender for flow in network.flows]
    sent = [by_node(rows, len(network.power[t])) for rows, t in zip(beams, senders, strict=True)]
    flows = list(zip(senders, first_streams(beams), sent, strict=True))
    direct, field = propagate_directly(network, beams), illuminate(network, beams)
    direct_errors = [
        (r, first, error)
        for r, links in enumerate(network.direct)
        for t, first, rows in flows
        for error in _direct_errors(links[t], network.cascades[r][t], rows[None])
    ]
    elements = 0 if theta is None else network.ports
    incoming_errors = [
        (first, len(rows), _error_across(hop, _gram(by_station(rows, len(x)), hop.error_at_node)))
        for t, first, rows in flows
        if network.to_irs and (x := (hop := network.to_irs[t]).error_var) is not None
    ]
    jittering = [
        (r, first, own.by_element(rows[None]))
        for r, residues in enumerate(network.cascades)
        for t, first, rows in flows
        if isinstance(own := residues[t], Residue) and own.rows is not None
    ]
    outgoing_roots = [_root(hop.error_at_node) for hop in network.from_irs]
    shared = network.correlation
    shared_root = shared and SharedCorrelation(tuple(cholesky(x + 0j).real for x in shared.factors))

    def across_irs(error: _Error, normals: Normals) -> Float[Array, "*rows 2 element"]:
        rows = irs_rows.from_complex(error.drawn(normals))
        return shared_root.times(rows) if shared_root else rows

    def by_streams(hop: Hop, root: Root, rows: Array, common: Array, normals: Normals) -> Arrival:
        signals = signals_from_irs(hop, rows)
        if hop.error_var is not None:
            if hop.error_at_irs is not None:
                common = cholesky(_gram(irs_rows.to_complex(rows)[None], hop.error_at_irs))
            elif hop.error_profile is not None:
                weighted = irs_rows.to_complex(rows)[None] * jnp.sqrt(hop.error_profile)[:, None]
                common = cholesky(_gram(weighted, None))
            left = jnp.sqrt(hop.error_var)[:, None, None] * common
            signals += of_nodes(_Error(left, root, _antennas(hop)).drawn(normals), len(signals))
        return _exact(signals)

    def whole(
        hop: Hop, error: _Error | None, drawn: Array, rows: Array, normals: Normals
    ) -> Arrival:
        assert own_noise is not None
        true = (
            hop.rows
            if error is None
            else hop.rows + across_irs(error, normals).reshape(hop.rows.shape)
        )
        signals = signals_from_irs(replace(hop, rows=true, columns=irs_rows.columns(true)), rows)
        return Arrival(signals, white_over_irs(surface.wiring, drawn, true, own_noise))

    def arrivals_with(normals: Normals, of_surface: Normals) -> list[Arrival]:
        signals = [arrival.signals for arrival in direct]
        for r, first, error in direct_errors:
            rows = error.drawn(normals).reshape(len(error.over_streams), -1, error.antennas)
            rows = of_nodes(rows, len(signals[r]))
            signals[r] += _among(signals[r].shape[1], first, rows, axis=1)
        if theta is None:
            return list(map(_exact, signals))
        incoming = [(n, nodes, across_irs(error, normals)) for n, nodes, error in incoming_errors]
        drawn = surface.drawn(theta, elements, of_surface)
        for r, first, by_element in jittering:
            jitter = irs_rows.to_complex(surface.wiring.diagonal(drawn - surface.mean(theta)))
            rows = jnp.sum(by_element * jitter[None, None, None], axis=-1)
            signals[r] += _among(streams, first, rows, axis=1)
        if field is None:
            return list(map(_exact, signals))
        on_irs = field.rows
        for first, nodes, rows in incoming:
            rows = rows if len(rows) == nodes else rows.sum(axis=0)  # of one node's stations
            on_irs += _among(len(on_irs), first, rows.reshape(-1, 2, elements), axis=0)
        reflected = surface.operator.on_rows(drawn, on_irs)
        if own_noise is None:
            common = cholesky(_gram_on_irs(reflected, shared))[None]
            pairs = zip(network.from_irs, outgoing_roots, strict=True)
            paths = [by_streams(*pair, reflected, common, normals) for pair in pairs]
        else:
            hops = zip(network.from_irs, outgoing_errors, strict=True)
            paths = [whole(*pair, drawn, reflected, normals) for pair in hops]
        return [Arrival(x + at.signals, at.scattered) for x, at in zip(signals, paths, strict=True)]

    surface, streams = network.surface, direct[0].signals.shape[1]
    own_noise = None if theta is None else surface.noise
    outgoing_errors = [None if own_noise is None else _whole_error(hop) for hop in network.from_irs]
    on_direct_links = sum(each[-1].rows * each[-1].antennas for each in direct_errors)
    incoming_rows = sum(error.rows for *_, error in incoming_errors)
    count = on_direct_links + elements * (incoming_rows + sum(x.rows for x in outgoing_errors if x))
    count += sum(streams * math.prod(hop.rows.shape[:2]) for hop in network.from_irs)
    count += 0 if surface.phase_noise is None else elements
    back = jnp.concatenate([each.reshape(1, -1, 1) for each in turns], axis=1)

    def draw(key: PRNGKeyArray, surface_key: PRNGKeyArray | None = None) -> tuple[Arrival, ...]:
        normals = Normals(key, count)
        if live is not None:
            normals.pairs = past_dead_ends(
                normals.pairs, on_direct_links, incoming_rows, elements, elements - live
            )
        drawn = arrivals_with(
            normals, normals if surface_key is None else Normals(surface_key, elements)
        )
        return tuple(Arrival(back * at.signals, at.scattered) for at in drawn)

    return draw


def _with_other_streams(
    network: Network, beams: Beams, theta: Phases
) -> Callable[..., tuple[Arrival, ...]]:
    """Common and extra streams cross the errors of their transmitter's flow, and share its draw."""
    senders = np.array([flow.sender for flow in network.senders_of(beams)])
    order = np.argsort(np.repeat(senders, [math.prod(x.shape[:2]) for x in beams]), stable=True)
    draw = arrival_sampler(network, network.by_sender(beams), theta)

    def in_their_order(at: Arrival) -> Arrival:
        places = np.r_[np.argsort(order), len(order) : at.signals.shape[1]]
        return Arrival(at.signals[:, places], at.scattered)

    return lambda *keys: tuple(map(in_their_order, draw(*keys)))


def _exact(signals: Complex[Array, "node stream antenna"]) -> Arrival:
    return Arrival(signals, Covariance.scaled(jnp.zeros(len(signals))))


def _whole_error(hop: Hop) -> _Error | None:
    """With a row for each of the node's antennas."""
    if hop.error_var is None:
        return None
    white = jnp.eye(_antennas(hop), dtype=complex)[None]
    return _error_across(hop, white if hop.error_at_node is None else hop.error_at_node)


def _antennas(hop: Hop) -> int:
    """Of each node of its errors."""
    assert hop.error_var is not None
    return math.prod(hop.rows.shape[:2]) // len(hop.error_var)


def _error_across(hop: Hop, gram: Array) -> _Error:
    """With an entry for each element."""
    assert hop.error_var is not None
    error = _error(hop.error_var, gram, hop.error_at_irs, hop.rows.shape[-1])
    return error._replace(profile=hop.error_profile)


def _phase_of_each(beams: Complex[Array, "user stream antenna"]) -> Complex[Array, "user stream 1"]:
    """A stream's phase is arbitrary, and differs between LAPACKs. No draw may depend on it."""
    probe = jnp.exp(1j * jnp.arange(beams.shape[-1]) ** 2)
    along = jnp.sum(beams * probe[None, None], axis=-1, keepdims=True)
    along = jnp.where(jnp.abs(along) > 1e-18, along, 1)
    return along / jnp.abs(along)


def _direct_errors(
    link: Link, residue: Cascade | Residue | None, sent: Complex[Array, "1 tx_node stream antenna"]
) -> Iterator[_Error]:
    """The link's own, and the cascade's, which is white."""
    nodes, _, antennas, _ = link.estimate.shape
    if (variance := link.error_var) is not None:
        gram, shape = (
            _gram(by_station(sent[0], variance.shape[1])[None], link.error_tx),
            link.error_rx,
        )
        if variance.shape[1] > sent.shape[1]:  # the stations' errors on one stream add up
            gram = jnp.sum(variance[..., None, None] * gram, axis=1, keepdims=True)
            variance, shape = jnp.ones(gram.shape[:2]), None if shape is None else shape[:, :1]
        yield _error(variance, gram, shape, nodes * antennas // len(variance))
    if isinstance(residue, Residue) and residue.variance is not None:
        yield _error(residue.variance, _gram(sent, None), None, antennas)


def _error(variance: Float[Array, "*node"], gram: Array, shape: Root, antennas: int) -> _Error:
    return _Error(cholesky(variance[..., None, None] * gram), _root(shape), antennas)


def _among(streams: int, first: int, rows: Array, axis: int) -> Array:
    """One flow's rows, with zeros for the others'."""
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
    return irs_rows.inner(
        shared.times(rows) if shared else rows, irs_rows.columns(irs_rows.conjugate(rows))
    )


def _root(shape: Root) -> Root:
    return None if shape is None else cholesky(shape)
