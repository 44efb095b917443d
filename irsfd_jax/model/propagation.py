"""What the receivers expect to hear: `R_r = S_r S_rᴴ + Δ_r + noise · I`.

S holds every stream as it arrives over the estimated channels, and Δ is the power that
arrives over the errors. Both follow from applying, hop by hop,

    E[H X Hᴴ] = Ĥ X Ĥᴴ + Tr(X Jᵀ) K.

Transmit covariances stay in factors, so with white errors the cost is linear in the IRS size.

In reference.py: `sent` and `received`.
"""

from functools import reduce
from operator import add

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from irsfd_jax.model import irs_rows
from irsfd_jax.model.band import band_mean, mean_over_band
from irsfd_jax.model.cascades import Residue
from irsfd_jax.model.covariance import Arrival, Covariance, SharedCorrelation, power_into
from irsfd_jax.model.linalg import hermitian, product
from irsfd_jax.model.network import Hop, Network
from irsfd_jax.model.radios import BandBeams, Beams, by_node
from irsfd_jax.model.surfaces.elements import Entries, Phases
from irsfd_jax.model.surfaces.passive import Incident
from irsfd_jax.pytree import frozen_pytree


@frozen_pytree
class Field:
    """The covariance across the IRS, `T = Σ b bᴴ + scatter`, with a row b per stream.

    If the network has a shared correlation K, the scatter is a multiple of I that stands for that
    multiple of K.
    """

    rows: Float[Array, "stream 2 element"]
    scatter: Covariance | None


def illuminate(network: Network, beams: Beams) -> Field | None:
    """`T = Σ_t E[B_t Q_t B_tᴴ]`. It does not depend on θ."""
    if not network.to_irs:
        return None
    network, beams = network.radiating(beams)
    rows, scatter = [], []
    for hop, user_beams in zip(network.to_irs, beams, strict=True):
        sent = by_node(user_beams, len(hop.rows))
        rows.append(irs_rows.combine(sent, hop.rows, hop.columns).reshape(-1, *hop.rows.shape[-2:]))
        if hop.error_var is not None:
            power = hop.error_var * power_into(sent, hop.error_at_node)
            each = Covariance.scaled(power, hop.error_at_irs)
            if hop.error_profile is not None:
                each = Covariance(each.diagonal * hop.error_profile)
            scatter.append(each.sum(axis=0))
    return Field(jnp.concatenate(rows), reduce(add, scatter) if scatter else None)


def incident_on_irs(network: Network, beams: BandBeams) -> Incident:
    """A mean over any subcarriers."""

    def at_one(network: Network, beams: Beams) -> Float[Array, " element"]:
        return band_mean(incident_power(network, illuminate(network, beams)))  # type: ignore[no-any-return]

    return lambda: mean_over_band(at_one, network, beams)


def incident_power(network: Network, field: Field | None) -> Float[Array, " element"]:
    """The diagonal of T."""
    assert field is not None
    power = irs_rows.abs2(field.rows).sum(axis=0)
    if field.scatter is None:
        return power
    errors = field.scatter.powers()
    return power + (errors * network.correlation.diagonal() if network.correlation else errors)


def propagate(
    network: Network, beams: Beams, field: Field | None, theta: Phases
) -> tuple[Arrival, ...]:
    """What reaches each receiving group, given `field = illuminate(network, beams)`."""
    arrivals = propagate_directly(network, beams, theta)
    if field is None or theta is None:
        return arrivals
    surface, keeps_power = network.surface, network.unit_modulus or bool(network.correlation)
    coherent = surface.mean(theta)
    diffuse = surface.diffuse(theta, lambda: incident_power(network, field))
    scatter = field.scatter and surface.on_covariance(coherent, field.scatter, keeps_power)
    reflected = Field(surface.on_rows(coherent, field.rows), scatter)
    if k := network.correlation:
        terms = _shared_scatter(network.from_irs, reflected, coherent, diffuse, k)
    else:
        if diffuse is not None:
            white = Covariance(diffuse)
            reflected = Field(
                reflected.rows, reflected.scatter + white if reflected.scatter else white
            )
        terms = [
            _scatter_from_irs(network, x, field, coherent, reflected) for x in network.from_irs
        ]
    return tuple(
        Arrival(
            direct.signals + signals_from_irs(hop, reflected.rows), reduce(add, own, direct.scatter)
        )
        for direct, hop, own in zip(arrivals, network.from_irs, terms, strict=True)
    )


def propagate_directly(network: Network, beams: Beams, theta: Phases = None) -> tuple[Arrival, ...]:
    """`Σ_t E[D_rt Q_t D_rtᴴ]`. Given θ, the cascades and their errors count as part of D."""
    network, beams = network.at(theta).radiating(beams)
    arrivals = []
    for links, residues in zip(network.direct, network.cascades, strict=True):
        nodes, _, antennas, _ = links[0].estimate.shape
        signals, scatter = [], Covariance.scaled(jnp.zeros(nodes, float))
        for link, residue, user_beams in zip(links, residues, beams, strict=True):
            sent = by_node(user_beams, link.estimate.shape[1])[None]
            signals.append(product(sent, link.estimate.mT).reshape(nodes, -1, antennas))
            if link.error_var is not None:
                power = link.error_var * power_into(sent, link.error_tx)
                scatter += Covariance.scaled(power, link.error_rx).sum(axis=1)
            if isinstance(residue, Residue) and residue.variance is not None:
                scatter += Covariance.scaled(residue.variance * power_into(sent, None)).sum(axis=1)
            if isinstance(residue, Residue) and residue.rows is not None:
                scatter += residue.phase_noise(sent)
        arrivals.append(Arrival(jnp.concatenate(signals, axis=1), scatter))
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


def _shared_scatter(
    hops: tuple[Hop, ...],
    field: Field,
    theta: Float[Array, "2 element"],
    diffuse: Float[Array, " element"] | None,
    k: SharedCorrelation,
) -> list[list[Covariance]]:
    """`_scatter_from_irs` for each hop, where the scatter is `τ Θ K Θᴴ + diffuse` and J is K."""
    power, terms = jnp.sum(field.rows * k.times(field.rows)), [list[Covariance]() for _ in hops]
    if field.scatter is not None:
        tau = field.scatter.diagonal[0]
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
            own.append(Covariance.scaled(hop.error_var * power, hop.error_at_node))
    return terms


def _scatter_from_irs(
    network: Network, hop: Hop, arriving: Field, theta: Entries, field: Field
) -> list[Covariance]:
    """The terms of `E[G T Gᴴ]` that hold an error: `Ĝ scatter Ĝᴴ` and `Tr(T Jᵀ) K`."""
    terms = []
    if field.scatter is not None:
        if hop.gram is not None:
            terms.append(hop.gram * field.scatter.diagonal[0])
        elif not network.unit_modulus:
            powers = (arriving.scatter or field.scatter).diagonal, field.scatter.diagonal
            terms.append(white_through(*network.surface.white_sources(theta, hop.rows, *powers)))
        if field.scatter.dense is not None:
            estimate = irs_rows.to_complex(hop.rows)
            dense = product(product(estimate, field.scatter.dense[None]), hermitian(estimate))
            terms.append(Covariance.of(dense))
    if hop.error_var is not None:
        power = hop.error_var * _field_power_into(field, hop)
        terms.append(Covariance.scaled(power, hop.error_at_node))
    return terms


def _field_power_into(field: Field, hop: Hop) -> Float[Array, " #node"]:
    """`Tr(T Jᵀ)`."""
    if hop.error_profile is not None:
        powers = irs_rows.abs2(field.rows).sum(axis=0)
        powers += field.scatter.powers() if field.scatter else 0
        return jnp.sum(hop.error_profile * powers[None], axis=-1)
    if (shape := hop.error_at_irs) is None:
        power, diagonal = jnp.sum(field.rows**2)[None], jnp.ones((1, field.rows.shape[-1]))
    else:
        power = power_into(irs_rows.to_complex(field.rows)[None], shape)
        diagonal = jnp.linalg.diagonal(shape).real
    if field.scatter is None:
        return power
    if len(field.scatter.diagonal) == 1:  # this sum is constant in a solver's loop
        diagonal = diagonal.sum(axis=-1, keepdims=True)
    power += jnp.sum(field.scatter.diagonal[None] * diagonal, axis=-1)
    if (dense := field.scatter.dense) is None:
        return power
    if shape is None:
        return power + jnp.trace(dense).real
    return power + jnp.sum((dense[None] * shape).real, axis=(-2, -1))
