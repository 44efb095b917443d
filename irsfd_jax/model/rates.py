"""The closed-form bound on the ergodic weighted sum rate, `−Σ w_i log2 det E_i`.

In reference.py: the bound of `combining`.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.model.covariance import Arrival, Covariance
from irsfd_jax.model.folding import arrivals
from irsfd_jax.model.mmse import Mmse, combiners, listen, mmse, mmse_rate
from irsfd_jax.model.network import Beams, Network, Phases, beams_of, first_streams, network_of
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.model.propagation import Field, propagate
from irsfd_jax.model.radios import digitised


def heard_by_users(
    network: Network,
    beams: Beams,
    arrivals: tuple[Arrival, ...],
    expected: tuple[Arrival, ...] | None = None,
) -> tuple[Arrival, ...]:
    """What each user's receiver hears, noise included, with that user's streams last."""
    pairs = zip(arrivals, network.noise, strict=True)
    noisy = tuple(Arrival(at.signals, at.scatter + Covariance.scaled(noise)) for at, noise in pairs)
    groups = zip(
        digitised(network, beams, noisy, expected), first_streams(beams), beams, strict=True
    )
    return tuple(listen(at, first, *own.shape[:2]) for at, first, own in groups)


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


def user_bounds(network: Network, beams: Beams, theta: Phases) -> Float[Array, " user"]:
    return user_rates(heard_by_users(network, beams, arrivals(network, beams, theta)), beams)


def network_bound(network: Network, beams: Beams, theta: Phases) -> Float[Array, ""]:
    return weighted_sum(network, user_bounds(network, beams, theta))


def bound(problem: Problem, design: Design) -> Float[Array, ""]:
    return network_bound(network_of(problem), *beams_of(problem, design))


def with_combiners(problem: Problem, design: Design) -> Design:
    """Fill in the combiners that `design` leaves out."""
    if all(getattr(design, f"{name}_combiners") is not None for name in problem.directions):
        return design
    network = network_of(problem)
    beams, theta = beams_of(problem, design)
    heard = heard_by_users(network, beams, arrivals(network, beams, theta))
    missing = {
        key: combiners(at.signals, at.scatter, own.shape[1])
        for name, at, own in zip(problem.directions, heard, beams, strict=True)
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
