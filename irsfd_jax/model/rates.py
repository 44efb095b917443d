"""The closed-form bound on the ergodic weighted sum rate, `−Σ w_i log2 det E_i`.

In reference.py: the bound of `combining`.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.model.covariance import Covariance
from irsfd_jax.model.mmse import Mmse, listen, mmse, mmse_rate
from irsfd_jax.model.network import Beams, Network, Phases, beams_of, network_of
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.model.propagation import Arrival, Field, illuminate, propagate


def first_streams(beams: Beams) -> list[int]:
    """Where each direction starts among all streams."""
    counts = [rows.shape[0] * rows.shape[1] for rows in beams]
    return [sum(counts[:index]) for index in range(len(counts))]


def heard_by_users(
    network: Network, beams: Beams, arrivals: tuple[Arrival, ...]
) -> tuple[Arrival, ...]:
    """What each user's receiver hears, noise included, with that user's streams last."""
    return tuple(
        listen(Arrival(at.signals, at.scatter + Covariance.scaled(noise)), first, *own.shape[:2])
        for at, noise, first, own in zip(
            arrivals, network.noise, first_streams(beams), beams, strict=True
        )
    )


def receivers(
    network: Network, beams: Beams, field: Field | None, theta: Phases
) -> tuple[Mmse, ...]:
    """Each user's robust MMSE receiver."""
    heard = heard_by_users(network, beams, propagate(network, beams, field, theta))
    pairs = zip(heard, beams, strict=True)
    return tuple(mmse(at.signals, at.scatter, own.shape[1]) for at, own in pairs)


def user_rates(heard: tuple[Arrival, ...], beams: Beams) -> Float[Array, " user"]:
    pairs = zip(heard, beams, strict=True)
    return jnp.concatenate([mmse_rate(at.signals, at.scatter, own.shape[1]) for at, own in pairs])


def weighted_sum(network: Network, rates: Float[Array, " user"]) -> Float[Array, ""]:
    return jnp.sum(jnp.concatenate(network.weight) * rates)


def network_bound(network: Network, beams: Beams, theta: Phases) -> Float[Array, ""]:
    arrivals = propagate(network, beams, illuminate(network, beams), theta)
    return weighted_sum(network, user_rates(heard_by_users(network, beams, arrivals), beams))


def bound(problem: Problem, design: Design) -> Float[Array, ""]:
    return network_bound(network_of(problem), *beams_of(problem, design))


def with_combiners(problem: Problem, design: Design) -> Design:
    """Fill in the combiners that `design` leaves out."""
    if all(getattr(design, f"{name}_combiners") is not None for name in problem.directions):
        return design
    network = network_of(problem)
    beams, theta = beams_of(problem, design)
    filters = receivers(network, beams, illuminate(network, beams), theta)
    missing = {
        key: receiver.filter()
        for name, receiver in zip(problem.directions, filters, strict=True)
        if getattr(design, key := f"{name}_combiners") is None
    }
    return replace(design, **missing)


def combiner_mismatch(problem: Problem, design: Design) -> Float[Array, ""]:
    """The largest distance of a user's combiner from the MMSE one, over their sizes."""
    held, ideal = (with_combiners(problem, each) for each in (design, design.updated()))
    distances = []
    for name in problem.directions:
        pair = [getattr(each, f"{name}_combiners") for each in (held, ideal)]
        apart, *sizes = (jnp.abs(x).sum(axis=(1, 2)) for x in (pair[0] - pair[1], *pair))
        distances.append(jnp.where(apart > 0, apart / jnp.maximum(*sizes), 0))
    return jnp.concatenate(distances).max()
