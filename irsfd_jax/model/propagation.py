"""What the receivers expect to hear: `R_r = S_r S_rᴴ + Δ_r + noise · I`.

S holds every stream as it arrives over the estimated channels, and Δ is the power that
arrives over the errors. Both follow from applying, hop by hop,

    E[H X Hᴴ] = Ĥ X Ĥᴴ + Tr(X Jᵀ) K.

Transmit covariances stay in factors, so with white errors the cost is linear in the IRS size.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from irsfd_jax.model import wide
from irsfd_jax.model.covariance import Covariance, power_into
from irsfd_jax.model.network import Beams, Hop, Network, Phases, by_node
from irsfd_jax.model.small import hermitian, product
from irsfd_jax.pytree import pytree


@pytree
@dataclass(frozen=True)
class Field:
    """The covariance across the IRS, `T = Σ b bᴴ + scatter`, with a row b per stream."""

    rows: Float[Array, "stream 2 element"]
    scatter: Covariance | None


@pytree
@dataclass(frozen=True)
class Arrival:
    """S, with a row per stream, and Δ at each node of a receiving group."""

    signals: Complex[Array, "node stream antenna"]
    scatter: Covariance


def illuminate(network: Network, beams: Beams) -> Field | None:
    """`T = Σ_t E[B_t Q_t B_tᴴ]`. It does not depend on θ."""
    if not network.to_irs:
        return None
    rows, scatter = [], []
    for hop, user_beams in zip(network.to_irs, beams, strict=True):
        sent = by_node(user_beams, len(hop.rows))
        rows.append(wide.combine(sent, hop.rows).reshape(-1, *hop.rows.shape[-2:]))
        if hop.error_var is not None:
            power = hop.error_var * power_into(sent, hop.error_at_node)
            scatter.append(Covariance.scaled(power, hop.error_at_irs).sum(axis=0))
    return Field(jnp.concatenate(rows), reduce(add, scatter) if scatter else None)


def propagate(
    network: Network, beams: Beams, field: Field | None, theta: Phases
) -> tuple[Arrival, ...]:
    """What reaches each receiving group, given `field = illuminate(network, beams)`."""
    arrivals = propagate_directly(network, beams)
    if field is None or theta is None:
        return arrivals
    reflected = _reflect(field, theta)
    return tuple(
        Arrival(
            direct.signals + _signals_from_irs(hop, reflected),
            reduce(add, _scatter_from_irs(hop, reflected), direct.scatter),
        )
        for direct, hop in zip(arrivals, network.from_irs, strict=True)
    )


def propagate_directly(network: Network, beams: Beams) -> tuple[Arrival, ...]:
    """`Σ_t E[D_rt Q_t D_rtᴴ]`."""
    arrivals = []
    for links in network.direct:
        nodes, _, antennas, _ = links[0].estimate.shape
        signals, scatter = [], Covariance.scaled(jnp.zeros(nodes, float))
        for link, user_beams in zip(links, beams, strict=True):
            sent = by_node(user_beams, link.estimate.shape[1])[None]
            signals.append(product(sent, link.estimate.mT).reshape(nodes, -1, antennas))
            if link.error_var is not None:
                power = link.error_var * power_into(sent, link.error_tx)
                scatter += Covariance.scaled(power, link.error_rx).sum(axis=1)
        arrivals.append(Arrival(jnp.concatenate(signals, axis=1), scatter))
    return tuple(arrivals)


def _reflect(field: Field, theta: Float[Array, "2 element"]) -> Field:
    """`Θ T Θᴴ`."""
    scatter = field.scatter
    if scatter is not None and scatter.dense is not None:
        phases = wide.to_complex(theta)
        scatter = Covariance(scatter.diagonal, scatter.dense * jnp.outer(phases, phases.conj()))
    return Field(wide.multiply(field.rows, theta[None]), scatter)


def _signals_from_irs(hop: Hop, field: Field) -> Complex[Array, "node stream antenna"]:
    return wide.inner(field.rows, hop.columns).reshape(-1, *hop.rows.shape[:2]).swapaxes(0, 1)


def _scatter_from_irs(hop: Hop, field: Field) -> list[Covariance]:
    """The terms of `E[G T Gᴴ]` that hold an error: `Ĝ scatter Ĝᴴ` and `Tr(T Jᵀ) K`."""
    terms = []
    if field.scatter is not None:
        if hop.gram is not None:
            terms.append(hop.gram * field.scatter.diagonal[0])
        if field.scatter.dense is not None:
            estimate = wide.to_complex(hop.rows)
            dense = product(product(estimate, field.scatter.dense[None]), hermitian(estimate))
            terms.append(Covariance(jnp.zeros((len(dense), 1), hop.rows.dtype), dense))
    if hop.error_var is not None:
        power = hop.error_var * _field_power_into(field, hop.error_at_irs)
        terms.append(Covariance.scaled(power, hop.error_at_node))
    return terms


def _field_power_into(
    field: Field, shape: Complex[Array, "node element element"] | None
) -> Float[Array, " #node"]:
    """`Tr(T shapeᵀ)`, where None is the identity."""
    if shape is None:
        power, trace = jnp.sum(field.rows**2)[None], jnp.array(field.rows.shape[-1])
    else:
        power = power_into(wide.to_complex(field.rows)[None], shape)
        trace = jnp.linalg.trace(shape).real
    if field.scatter is None:
        return power
    power += field.scatter.diagonal * trace
    if (dense := field.scatter.dense) is None:
        return power
    if shape is None:
        return power + jnp.trace(dense).real
    return power + jnp.sum((dense[None] * shape).real, axis=(-2, -1))
