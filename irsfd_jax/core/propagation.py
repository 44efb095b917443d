"""What the receivers expect to hear: `R_r = S_r S_rᴴ + Δ_r + noise · I`.

S holds every stream as it arrives over the estimated channels, and Δ is the power that
arrives over the errors. Both follow from applying, hop by hop,

    E[H X Hᴴ] = Ĥ X Ĥᴴ + Tr(X Jᵀ) K.

Transmit covariances stay in factors, so with white errors the cost is linear in the IRS size.

In reference.py: `sent` and `received`.
"""

from functools import partial, reduce
from operator import add

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import band_mean, mean_over_band
from irsfd_jax.core.cascades import Residue
from irsfd_jax.core.covariance import Arrival, Covariance, SharedCorrelation, power_into
from irsfd_jax.core.flows import BandBeams, Beams, by_node, by_station
from irsfd_jax.core.linalg import hermitian, product
from irsfd_jax.core.network import Hop, Network
from irsfd_jax.core.surfaces.elements import Entries, Phases
from irsfd_jax.core.surfaces.surface import Leaving
from irsfd_jax.core.surfaces.wiring import Powers, Wiring
from irsfd_jax.pytree import frozen_pytree


@frozen_pytree
class Field:
    """The covariance across the IRS, `T = Σ b bᴴ + scattered`, with a row b per stream.

    If the network has a shared correlation K, the scattered part is a multiple of I that stands for
    that multiple of K.
    """

    rows: Float[Array, "stream 2 element"]
    scattered: Covariance | None


def illuminate(network: Network, beams: Beams) -> Field | None:
    """`T = Σ_t E[B_t Q_t B_tᴴ]`. It does not depend on θ."""
    if not network.to_irs:
        return None
    network, beams = network.radiating(beams)
    rows, scattered = [], []
    for flow, user_beams in zip(network.flows, beams, strict=True):
        hop = network.to_irs[flow.sender]
        sent = by_node(user_beams, len(hop.rows))
        rows.append(irs_rows.combine(sent, hop.rows, hop.columns).reshape(-1, *hop.rows.shape[-2:]))
        if hop.error_var is not None:
            power = hop.error_var * power_into(
                by_station(sent, len(hop.error_var)), hop.error_at_node
            )
            each = Covariance.scaled(power, hop.error_at_irs)
            if hop.error_profile is not None:
                each = Covariance(each.diagonal * hop.error_profile)
            scattered.append(each.sum(axis=0))
    return Field(jnp.concatenate(rows), reduce(add, scattered) if scattered else None)


def leaving_irs(network: Network, beams: BandBeams) -> Leaving:
    """A mean over any subcarriers."""

    def at_one(theta: Entries, network: Network, beams: Beams) -> Powers:
        leaving: Powers = band_mean(_leaving(network, illuminate(network, beams), theta))
        return leaving

    return lambda theta: mean_over_band(partial(at_one, theta), network, beams)


def _leaving(network: Network, field: Field | None, theta: Entries) -> Powers:
    """The diagonal of `Θ T Θᴴ`."""
    assert field is not None
    wiring, scattered = network.wiring, field.scattered
    if wiring.mixes_elements:
        power = irs_rows.abs2(wiring.on_rows(theta, field.rows)).sum(axis=0)
        return power + (wiring.on_covariance(theta, scattered, False).powers() if scattered else 0)
    power = irs_rows.abs2(field.rows).sum(axis=0)
    if scattered:
        errors = scattered.powers()
        power += errors * network.correlation.diagonal() if network.correlation else errors
    return wiring.on_powers(theta, power)


def propagate(
    network: Network, beams: Beams, field: Field | None, theta: Phases
) -> tuple[Arrival, ...]:
    """What reaches each receiving group, given `field = illuminate(network, beams)`."""
    arrivals = propagate_directly(network, beams, theta)
    if field is None or theta is None:
        return arrivals
    network = network.at(theta) if network.surface.coupling else network
    surface, wiring, k = network.surface, network.operator, network.correlation
    coherent, arriving = surface.mean(theta), field.scattered
    diffuse = surface.diffuse(theta, partial(_leaving, network, field))
    if (noise := surface.noise) is not None and wiring.mixes_elements:
        white = Covariance(noise)
        if any(hop.error_at_irs is not None for hop in network.from_irs):  # it meets that matrix
            white = Covariance.of(jnp.diag(noise) + 0j)
        arriving = arriving + white if arriving else white
    elif noise is not None:
        diffuse = wiring.on_powers(coherent, noise) + (0 if diffuse is None else diffuse)
    keeps_power = network.unit_modulus or bool(k)
    scattered = arriving and wiring.on_covariance(coherent, arriving, keeps_power)
    reflected = Field(wiring.on_rows(coherent, field.rows), scattered)
    if k:
        terms = _shared_scattered(network.from_irs, reflected, coherent, diffuse, k)
    else:
        if diffuse is not None:
            white = Covariance(diffuse)
            reflected = Field(reflected.rows, scattered + white if scattered else white)
        terms = [
            _scattered_from_irs(network, hop, coherent, arriving, diffuse, reflected)
            for hop in network.from_irs
        ]
    return tuple(
        Arrival(
            direct.signals + signals_from_irs(hop, reflected.rows),
            reduce(add, own, direct.scattered),
        )
        for direct, hop, own in zip(arrivals, network.from_irs, terms, strict=True)
    )


def propagate_directly(network: Network, beams: Beams, theta: Phases = None) -> tuple[Arrival, ...]:
    """`Σ_t E[D_rt Q_t D_rtᴴ]`. Given θ, the cascades and their errors count as part of D."""
    network, beams = network.at(theta).radiating(beams)
    arrivals = []
    for links, residues in zip(network.direct, network.cascades, strict=True):
        nodes, _, antennas, _ = links[0].estimate.shape
        signals, scattered = [], Covariance.scaled(jnp.zeros(nodes, float))
        for flow, user_beams in zip(network.flows, beams, strict=True):
            link, residue = links[flow.sender], residues[flow.sender]
            sent = by_node(user_beams, link.estimate.shape[1])[None]
            signals.append(product(sent, link.estimate.mT).reshape(nodes, -1, antennas))
            if link.error_var is not None:
                parts = by_station(sent[0], link.error_var.shape[1])[None]
                power = link.error_var * power_into(parts, link.error_tx)
                errors = Covariance.scaled(power, link.error_rx).sum(axis=1)
                scattered += errors.joined(nodes, antennas)
            if isinstance(residue, Residue) and residue.variance is not None:
                scattered += Covariance.scaled(residue.variance * power_into(sent, None)).sum(
                    axis=1
                )
            if isinstance(residue, Residue) and residue.rows is not None:
                scattered += residue.phase_noise(sent)
        arrivals.append(Arrival(jnp.concatenate(signals, axis=1), scattered))
    return tuple(arrivals)


def signals_from_irs(
    hop: Hop, rows: Float[Array, "stream 2 element"]
) -> Complex[Array, "node stream antenna"]:
    return (
        irs_rows.inner(rows, hop.columns, hop.rows).reshape(-1, *hop.rows.shape[:2]).swapaxes(0, 1)
    )


def white_through(
    rows: Float[Array, "node antenna 2 element"], powers: Float[Array, " #element"]
) -> Covariance:
    """`G diag(powers) Gᴴ`."""
    return Covariance.of(irs_rows.gram(rows, rows * powers[None, None, None]))


def white_over_irs(
    wiring: Wiring, theta: Entries, rows: Float[Array, "node antenna 2 element"], powers: Powers
) -> Covariance:
    """`G Θ diag(powers) Θᴴ Gᴴ`."""
    if wiring.mixes_elements:  # what leaves a group's elements is correlated
        return white_through(wiring.transposed().on_rows(theta, rows), powers)
    return white_through(rows, wiring.on_powers(theta, powers))


def _shared_scattered(
    hops: tuple[Hop, ...],
    field: Field,
    theta: Float[Array, "2 element"],
    diffuse: Float[Array, " element"] | None,
    k: SharedCorrelation,
) -> list[list[Covariance]]:
    """`_scattered_from_irs` for each hop, where that part is `τ Θ K Θᴴ + diffuse` and J is K."""
    power, terms = jnp.sum(field.rows * k.times(field.rows)), [list[Covariance]() for _ in hops]
    if field.scattered is not None:
        tau = field.scattered.diagonal[0]
        power += tau * jnp.sum(theta * k.squared().times(theta))
        for hop, own in zip(hops, terms, strict=True):
            turned = irs_rows.multiply(hop.rows, theta[None, None])
            own.append(Covariance.of(tau * irs_rows.gram(turned, k.times(turned))))
    if diffuse is not None:
        power += jnp.sum(diffuse * k.diagonal())
        for hop, own in zip(hops, terms, strict=True):
            own.append(white_through(hop.rows, diffuse))
    for hop, own in zip(hops, terms, strict=True):
        if hop.error_var is not None:
            own.append(_own_errors(hop, power))
    return terms


def _scattered_from_irs(
    network: Network,
    hop: Hop,
    theta: Entries,
    arriving: Covariance | None,
    diffuse: Powers | None,
    field: Field,
) -> list[Covariance]:
    """The terms of `E[G T Gᴴ]` that hold an error: `Ĝ scattered Ĝᴴ` and `Tr(T Jᵀ) K`."""
    terms = []
    if field.scattered is not None:
        if hop.gram is not None:
            terms.append(hop.gram * field.scattered.diagonal[0])
        elif not network.unit_modulus and network.operator.mixes_elements:
            if arriving:
                terms.append(white_over_irs(network.operator, theta, hop.rows, arriving.diagonal))
            if diffuse is not None:
                terms.append(white_through(hop.rows, diffuse))
        elif not network.unit_modulus:
            terms.append(white_through(hop.rows, field.scattered.diagonal))
        if field.scattered.dense is not None:
            estimate = irs_rows.to_complex(hop.rows)
            dense = product(product(estimate, field.scattered.dense[None]), hermitian(estimate))
            terms.append(Covariance.of(dense))
    if hop.error_var is not None:
        terms.append(_own_errors(hop, _field_power_into(field, hop)))
    return terms


def _own_errors(hop: Hop, power: Float[Array, "*#node"]) -> Covariance:
    """`power · K`."""
    assert hop.error_var is not None
    return Covariance.scaled(hop.error_var * power, hop.error_at_node).joined(*hop.rows.shape[:2])


def _field_power_into(field: Field, hop: Hop) -> Float[Array, " #node"]:
    """`Tr(T Jᵀ)`."""
    if hop.error_profile is not None:
        powers = irs_rows.abs2(field.rows).sum(axis=0)
        powers += field.scattered.powers() if field.scattered else 0
        return jnp.sum(hop.error_profile * powers[None], axis=-1)
    if (shape := hop.error_at_irs) is None:
        power, diagonal = jnp.sum(field.rows**2)[None], jnp.ones((1, field.rows.shape[-1]))
    else:
        power = power_into(irs_rows.to_complex(field.rows)[None], shape)
        diagonal = jnp.linalg.diagonal(shape).real
    if field.scattered is None:
        return power
    if len(field.scattered.diagonal) == 1:  # this sum is constant in a solver's loop
        diagonal = diagonal.sum(axis=-1, keepdims=True)
    power += jnp.sum(field.scattered.diagonal[None] * diagonal, axis=-1)
    if (dense := field.scattered.dense) is None:
        return power
    if shape is None:
        return power + jnp.trace(dense).real
    return power + jnp.sum((dense[None] * shape).real, axis=(-2, -1))
