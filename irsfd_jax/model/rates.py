"""The rates by which a design is judged, in bit/s/Hz: the bound `−Σ w_i log2 det E_i`, and others.

In reference.py: `combining`.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.model.band import band_mean, mean_over_band, over_band
from irsfd_jax.model.covariance import Arrival, Covariance
from irsfd_jax.model.design import Design
from irsfd_jax.model.folding import arrivals
from irsfd_jax.model.layout import SUBCARRIER, Metrics
from irsfd_jax.model.linalg import cholesky, log2_det_of_square, orthonormalise, product
from irsfd_jax.model.mmse import Mmse, combiners, listen, mmse, mmse_rate
from irsfd_jax.model.network import Network, beams_of, network_of
from irsfd_jax.model.objective_settings import RATE_TOLERANCE
from irsfd_jax.model.objectives import Usage, min_rates_of, sum_rate, usage_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.propagation import Field, illuminate, propagate
from irsfd_jax.model.radios import BandBeams, Beams, first_streams
from irsfd_jax.model.sampling import arrival_sampler
from irsfd_jax.model.surfaces.elements import Phases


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
        network.radios.digitised(beams, noisy, expected), first_streams(beams), beams, strict=True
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


def user_bounds(network: Network, beams: BandBeams, theta: Phases) -> Float[Array, " user"]:
    def at_one(network: Network, beams: Beams) -> Float[Array, " user"]:
        return user_rates(heard_by_users(network, beams, arrivals(network, beams, theta)), beams)

    return _after_pilots(network, mean_over_band(at_one, network, beams))


def _after_pilots(network: Network, rates: Float[Array, " user"]) -> Float[Array, " user"]:
    return rates if network.data_share is None else network.data_share * rates


def network_bound(network: Network, beams: BandBeams, theta: Phases) -> Float[Array, ""]:
    return sum_rate(jnp.concatenate(network.weight), user_bounds(network, beams, theta))


def bound(problem: Problem, design: Design) -> Float[Array, ""]:
    return network_bound(network_of(problem), *beams_of(problem, design))


def usage(problem: Problem, design: Design) -> Usage:
    network, (beams, theta) = network_of(problem), beams_of(problem, design)
    return usage_of(network, beams, theta, user_bounds(network, beams, theta))


def with_combiners(problem: Problem, design: Design) -> Design:
    """Fill in the combiners that `design` leaves out."""
    if all(getattr(design, f"{name}_combiners") is not None for name in problem.directions):
        return design
    beams, theta = beams_of(problem, design)

    def missing(network: Network, beams: Beams) -> dict[str, Any]:
        heard = heard_by_users(network, beams, arrivals(network, beams, theta))
        return {
            key: combiners(at.signals, at.scatter, own.shape[1])
            for name, at, own in zip(problem.directions, heard, beams, strict=True)
            if getattr(design, key := f"{name}_combiners") is None
        }

    return replace(design, **over_band(missing, network_of(problem), beams))


def combiner_mismatch(problem: Problem, design: Design) -> Float[Array, ""]:
    """The largest distance of a user's combiner from the MMSE one, over their sizes."""
    held, ideal = (with_combiners(problem, each) for each in (design, design.updated()))
    distances = []
    for name in problem.directions:
        pair = [getattr(each, f"{name}_combiners") for each in (held, ideal)]
        apart, *sizes = (jnp.abs(x).sum(axis=(-2, -1)).ravel() for x in (pair[0] - pair[1], *pair))
        distances.append(jnp.where(apart > 0, apart / jnp.maximum(*sizes), 0))
    return jnp.concatenate(distances).max()


jax.export.register_namedtuple_serialization(Metrics, serialized_name=f"{__name__}.Metrics")


def user_metrics(
    problem: Problem,
    design: Design,
    key: PRNGKeyArray,
    error_draws: ArrayLike,
    live: ArrayLike | None = None,
) -> tuple[Metrics, Float[Array, "2 user"] | None]:
    """Each user's unweighted rates, uplink users first. `live` is as in `arrival_sampler`.

    With least rates, also each user's outage: with the design's combiners, and with ideal ones.
    A truth takes the place of the draws of the errors.
    """
    design, network = with_combiners(problem, design), network_of(problem)
    beams, theta = beams_of(problem, design)
    combiners = [getattr(design, f"{name}_combiners") for name in problem.directions]
    actual = network if problem.truth is None else network_of(problem.on_true_channels())
    if problem.truth is not None and network.surface.phase_noise is None:
        error_draws = 1
    # Unless the IRS itself is noisy, the estimate is a draw like any other.
    is_quiet = network.surface.is_noiseless
    least = (
        min_rates_of(problem) * (1 - RATE_TOLERANCE) if problem.objective.has_min_rates else None
    )

    def keys(draw: Array) -> tuple[PRNGKeyArray, ...]:
        """Each subcarrier has its own errors, and all have one phase noise."""
        common = jax.random.fold_in(key, draw)
        if problem.subcarriers is None:
            return (common,)
        return jax.random.fold_in(common, lax.axis_index(SUBCARRIER) + 1), jax.random.fold_in(
            common, 0
        )

    def at_one(network: Network, actual: Network, beams: Beams, combiners: Beams) -> Any:
        expected = propagate(network, beams, illuminate(network, beams), theta)
        draw_arrivals = arrival_sampler(actual, beams, theta, live)

        def add_draw(draw: Array, totals: Array) -> Array:
            """Draw −1 is the estimate itself: one loop for all compiles the rates once."""
            pairs = zip(expected, draw_arrivals(*keys(draw)), strict=True)
            drawn = (
                Arrival(jnp.where(draw < 0, at.signals, x.signals), x.scatter) for at, x in pairs
            )
            true = heard_by_users(network, beams, tuple(drawn), expected)
            fixed = jnp.concatenate(list(map(_rate_with_combiners, true, combiners)))
            fixed, ideal = (
                band_mean(_after_pilots(network, x)) for x in (fixed, user_rates(true, beams))
            )
            rows = [ideal, fixed, ideal, *(x < least for x in (fixed, ideal) if least is not None)]
            wanted = jnp.stack([draw < 0, *[draw >= 0] * len(rows[1:])])[:, None]
            return totals + jnp.where(wanted, jnp.stack(rows), 0)

        bound = _after_pilots(network, user_rates(heard_by_users(network, beams, expected), beams))
        nothing = jnp.zeros((3 if least is None else 5, len(bound)), bound.dtype)
        return bound, lax.fori_loop(-1 if is_quiet else 0, error_draws, add_draw, nothing)

    bound, totals = mean_over_band(at_one, network, actual, beams, tuple(combiners))
    perfect, means = totals[0], totals[1:] / error_draws
    if not is_quiet:
        perfect = user_bounds(network_of(problem.without_errors()), beams, theta)
    return Metrics(bound, means[0], means[1], perfect), None if least is None else means[2:]


def _rate_with_combiners(
    true: Arrival, combiners: Complex[Array, "user stream antenna"]
) -> Float[Array, " user"]:
    """`max(0, −log2 det E)`, where `E = (F S − [0 I])(F S − [0 I])ᴴ + F Δ Fᴴ`."""
    own, streams = combiners.shape[1], true.signals.shape[1]
    wanted = jnp.eye(own, streams, streams - own, dtype=combiners.dtype)[None]
    noise = [combiners * jnp.sqrt(true.scatter.diagonal)[:, None]]
    if true.scatter.dense is not None:
        noise.append(product(combiners, cholesky(true.scatter.dense)))
    factor = jnp.concatenate([product(combiners, true.signals.mT) - wanted, *noise], axis=-1)
    return jnp.maximum(0, -log2_det_of_square(orthonormalise(factor)[1]))
