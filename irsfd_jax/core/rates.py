"""Each user's rate, in bit/s/Hz: the bound `−log2 det E_i`, and the rates on draws of the errors.

In reference.py: `combining`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.core.band import band_index, band_mean, mean_over_band, over_band
from irsfd_jax.core.covariance import Arrival, Covariance
from irsfd_jax.core.flows import BandBeams, Beams, first_streams
from irsfd_jax.core.folding import arrivals, with_uncancelled
from irsfd_jax.core.goal import ForEachUser
from irsfd_jax.core.linalg import cholesky, hermitian, log2_det_of_square, orthonormalise, product
from irsfd_jax.core.mmse import Mmse, combiners, listen, mmse, mmse_rate
from irsfd_jax.core.network import Network
from irsfd_jax.core.propagation import Field, propagate
from irsfd_jax.core.sampling import arrival_sampler
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.core.worst_case import worst_sinrs


def heard_by_users(
    network: Network,
    beams: Beams,
    arrivals: tuple[Arrival, ...],
    expected: tuple[Arrival, ...] | None = None,
) -> tuple[Arrival, ...]:
    """What each user's receiver hears, noise included, with that user's streams last."""
    pairs = zip(arrivals, network.noise, strict=True)
    noisy = tuple(replace(at, scattered=at.scattered + Covariance.scaled(x)) for at, x in pairs)
    heard = network.digitised(beams, noisy, expected)

    def by_users(n: int, first: int) -> Arrival:
        each = listen(network.among_cells(n, first, heard[n]), first, *beams[n].shape[:2])
        return stations.heard(each) if (stations := network.decoding_stations(n)) else each

    return tuple(starmap(by_users, enumerate(first_streams(beams[: len(heard)]))))


def receivers(
    network: Network, beams: Beams, field: Field | None, theta: Phases
) -> tuple[Mmse, ...]:
    """Each user's robust MMSE receiver."""
    arriving = with_uncancelled(network, beams, theta, propagate(network, beams, field, theta))
    pairs = zip(heard_by_users(network, beams, arriving), beams, strict=False)
    return tuple(mmse(at.signals, at.scattered, own.shape[1]) for at, own in pairs)


def mmse_combiners(network: Network, beams: BandBeams, theta: Phases) -> BandBeams:
    def at_one(network: Network, beams: Beams) -> Beams:
        heard = heard_by_users(network, beams, arrivals(network, beams, theta))
        pairs = zip(heard, beams, strict=False)
        each = (combiners(at.signals, at.scattered, own.shape[1]) for at, own in pairs)
        return network.served(tuple(each))

    return tuple(over_band(at_one, network, beams))


def ideal_rates(network: Network, heard: tuple[Arrival, ...], beams: Beams) -> ForEachUser:
    pairs = zip(heard, beams, strict=False)
    return over_time(network, [mmse_rate(at.signals, at.scattered, x.shape[1]) for at, x in pairs])


def over_time(network: Network, each: list[Float[Array, " _user"]]) -> ForEachUser:
    return network.over_time(jnp.concatenate(each))


def user_bounds(
    network: Network, beams: BandBeams, theta: Phases, barrier: float = 0.0
) -> ForEachUser:
    """With bounded errors it is the worst case, whose `barrier` is that of `worst_sinrs`."""

    def at_one(network: Network, beams: Beams) -> ForEachUser:
        arriving = arrivals(network, beams, theta)
        pairs = enumerate(zip(heard_by_users(network, beams, arriving), beams, strict=False))
        each = [
            _worst_rates(network, n, beams, arriving, barrier)
            if n in network.radii
            else mmse_rate(at.signals, at.scattered, own.shape[1])
            for n, (at, own) in pairs
        ]
        return over_time(network, each)

    bounds: ForEachUser = mean_over_band(at_one, network, beams)
    return bounds


def _worst_rates(
    network: Network, n: int, beams: Beams, arriving: tuple[Arrival, ...], barrier: float
) -> Float[Array, " _user"]:
    """Of flow n. A receiver's distortion follows what arrives, so it is added last."""
    clean = replace(network, radios=replace(network.radios, rx_distortion=None))
    heard = heard_by_users(clean, beams, arriving)[n]
    radiating, sent = network.radiating(beams)
    antennas = beams[n].shape[-1]
    crossing = [
        rows.reshape(1, -1, antennas)
        if flow.sender == network.flows[n].sender
        else jnp.zeros((1, rows.shape[0] * rows.shape[1], antennas), complex)
        for flow, rows in zip(radiating.flows, sent, strict=True)
    ]
    each = Arrival(jnp.concatenate(crossing, axis=1), heard.scattered)
    scale = lax.rsqrt(heard.scattered.powers())
    rows = listen(each, first_streams(beams)[n], len(scale), 1).signals
    rows *= (network.radii[n][:, None] * scale)[..., None]
    sinrs = worst_sinrs(heard.signals[..., 0] * scale, product(rows, hermitian(rows)), barrier)
    if (distortion := network.radios.rx_distortion) is not None:
        sinrs /= 1 + distortion * (1 + sinrs)
    return jnp.log1p(sinrs) / math.log(2)


class Draw(NamedTuple):
    """The rates are means over the band."""

    with_combiners: ForEachUser
    ideal: ForEachUser
    arrivals: tuple[Arrival, ...]


class Drawn(NamedTuple):
    """Each user's rates. The pairs are with the design's combiners, and with ideal ones."""

    bound: ForEachUser
    on_estimates: ForEachUser  # only where the surface is noiseless
    means: Float[Array, "2 user"]
    outages: Float[Array, "2 user"] | None


def rates_on_draws(
    network: Network,
    actual: Network,
    design: tuple[BandBeams, Phases, BandBeams],
    key: PRNGKeyArray,
    draws: ArrayLike,
    thresholds: ForEachUser | None,
    live: ArrayLike | None,
) -> Drawn:
    """For beams, θ and combiners that were made for `network`, over the errors of `actual`.

    `live` is as in `arrival_sampler`.
    """
    beams, theta, filters = design

    def at_one(
        network: Network, actual: Network, beams: Beams, filters: Beams
    ) -> tuple[Array, ...]:
        bound, rates_of = rates_of_a_draw(network, actual, (beams, theta, filters), key, live)

        def add_draw(draw: Array, totals: Array) -> Array:
            fixed, ideal, _ = rates_of(draw)
            rows = [ideal, fixed, ideal]
            rows += [] if thresholds is None else [fixed < thresholds, ideal < thresholds]
            wanted = jnp.stack([draw < 0, *[draw >= 0] * len(rows[1:])])[:, None]
            return totals + jnp.where(wanted, jnp.stack(rows), 0)

        nothing = jnp.zeros((3 if thresholds is None else 5, len(bound)), bound.dtype)
        first = -1 if network.surface.is_noiseless else 0
        return bound, lax.fori_loop(first, draws, add_draw, nothing)

    bound, totals = mean_over_band(at_one, network, actual, beams, filters)
    means = totals[1:] / draws
    return Drawn(bound, totals[0], means[:2], None if thresholds is None else means[2:])


def rates_of_a_draw(
    network: Network,
    actual: Network,
    design: tuple[Beams, Phases, Beams],
    key: PRNGKeyArray,
    live: ArrayLike | None = None,
) -> tuple[ForEachUser, Callable[[Array], Draw]]:
    """At one subcarrier: the bound, and a function from a draw's number to that draw."""
    beams, theta, filters = *design[:2], network.served(design[2])
    expected = arrivals(network, beams, theta)
    draw_arrivals = arrival_sampler(actual, beams, theta, live)

    def keys(draw: Array) -> tuple[PRNGKeyArray, ...]:
        """Each subcarrier has its own errors, and all have one phase noise."""
        common, subcarrier = jax.random.fold_in(key, draw), band_index()
        if subcarrier is None:
            return (common,)
        return tuple(jax.random.fold_in(common, n) for n in (subcarrier + 1, 0))

    def rates_of(draw: Array) -> Draw:
        """Draw −1 is the estimate itself: one loop for all compiles the rates once."""
        pairs = zip(expected, draw_arrivals(*keys(draw)), strict=True)
        drawn = tuple(
            Arrival(jnp.where(draw < 0, at.signals, x.signals), x.scattered) for at, x in pairs
        )
        true = heard_by_users(network, beams, drawn, expected)
        fixed = over_time(network, list(map(_rate_with_combiners, true, filters)))
        return Draw(band_mean(fixed), band_mean(ideal_rates(network, true, beams)), drawn)

    return ideal_rates(network, heard_by_users(network, beams, expected), beams), rates_of


def _rate_with_combiners(
    true: Arrival, combiners: Complex[Array, "user stream antenna"]
) -> Float[Array, " user"]:
    """`max(0, −log2 det E)`, where `E = (F S − [0 I])(F S − [0 I])ᴴ + F Δ Fᴴ`."""
    own, streams = combiners.shape[1], true.signals.shape[1]
    wanted = jnp.eye(own, streams, streams - own, dtype=combiners.dtype)[None]
    noise = [combiners * jnp.sqrt(true.scattered.diagonal)[:, None]]
    if true.scattered.dense is not None:
        noise.append(product(combiners, cholesky(true.scattered.dense)))
    factor = jnp.concatenate([product(combiners, true.signals.mT) - wanted, *noise], axis=-1)
    return jnp.maximum(0, -log2_det_of_square(orthonormalise(factor)[1]))
