"""Each user's rate, in bit/s/Hz: the bound `−log2 det E_i`, and the rates on draws of the errors.

A flow with linear receivers has one decoding for each user. For the others, see `decoding.py`.

In reference.py: `combining`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.core.band import band_index, band_mean, mean_over_band, over_band
from irsfd_jax.core.covariance import Arrival, Covariance
from irsfd_jax.core.flows import BandBeams, Beams, first_streams
from irsfd_jax.core.folding import arrivals, with_uncancelled
from irsfd_jax.core.goal import ForEachUser
from irsfd_jax.core.linalg import (
    abs2,
    cholesky,
    hermitian,
    log2_det_of_square,
    orthonormalise,
    product,
)
from irsfd_jax.core.mmse import Mmse, combiners, listen, mmse, mmse_rate
from irsfd_jax.core.network import Network
from irsfd_jax.core.propagation import Field, propagate
from irsfd_jax.core.sampling import arrival_sampler
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.core.worst_case import worst_sinrs

OfDecodings = list[Float[Array, " _decoding"]]  # the rates of each flow's


def heard_by_users(
    network: Network,
    beams: Beams,
    arrivals: tuple[Arrival, ...],
    expected: tuple[Arrival, ...] | None = None,
    is_ideal: bool = False,
) -> tuple[Arrival, ...]:
    """What each decoding hears, noise included, with the wanted streams last.

    Of a decoded message it subtracts what it `expected` or, if it is ideal, all.
    """
    heard = _digitised(network, beams, arrivals, expected)

    def by_users(n: int, first: int) -> Arrival:
        each = heard[n]
        if table := network.stream_table(n, beams, each.signals.shape[1]):
            known = None if is_ideal else expected and expected[network.flows[n].receiver]
            signals = table.heard(each.signals, each.signals - known.signals if known else None)
            each = Arrival(signals, jax.tree.map(table.for_each, each.scattered))
        else:
            each = listen(each, first, *beams[n].shape[:2])
        return stations.heard(each) if (stations := network.decoding_stations(n)) else each

    return tuple(starmap(by_users, enumerate(first_streams(beams[: len(heard)]))))


def _digitised(
    network: Network,
    beams: Beams,
    arrivals: tuple[Arrival, ...],
    expected: tuple[Arrival, ...] | None = None,
) -> tuple[Arrival, ...]:
    """At each flow's receivers, noise included."""
    pairs = zip(arrivals, network.noise, strict=True)
    noisy = tuple(replace(at, scattered=at.scattered + Covariance.scaled(x)) for at, x in pairs)
    heard = network.digitised(beams, noisy, expected)
    return tuple(map(network.among_cells, range(len(heard)), first_streams(beams), heard))


def receivers(
    network: Network, beams: Beams, field: Field | None, theta: Phases
) -> tuple[Mmse, ...]:
    """Each decoding's robust MMSE receiver."""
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


def ideal_rates(heard: tuple[Arrival, ...], beams: Beams) -> OfDecodings:
    pairs = zip(heard, beams, strict=False)
    return [mmse_rate(at.signals, at.scattered, own.shape[1]) for at, own in pairs]


def user_bounds(network: Network, beams: BandBeams, theta: Phases) -> ForEachUser:
    """With bounded errors it is the worst case."""

    def at_one(network: Network, beams: Beams) -> ForEachUser:
        return network.user_rates(decoding_bounds(network, beams, theta))

    bounds: ForEachUser = mean_over_band(at_one, network, beams)
    return bounds


def decoding_bounds(
    network: Network, beams: Beams, theta: Phases, barrier: float = 0.0
) -> OfDecodings:
    """At one subcarrier. The `barrier` is that of `worst_sinrs`."""
    arriving = arrivals(network, beams, theta)

    def of(n: int, heard: Arrival) -> Float[Array, " _decoding"]:
        if n in network.radii:
            return _worst_rates(network, n, beams, arriving, barrier)
        if n in network.decodings and heard.signals.shape[-1] == 1:
            return _rates_from_powers(network, n, beams, _digitised(network, beams, arriving)[n])
        return mmse_rate(heard.signals, heard.scattered, beams[n].shape[1])

    return list(starmap(of, enumerate(heard_by_users(network, beams, arriving))))


def _rates_from_powers(
    network: Network, n: int, beams: Beams, at: Arrival
) -> Float[Array, " _decoding"]:
    """`log2(1 + SINR)`, at one antenna. With many decodings, it is faster than `mmse_rate`."""
    table = network.stream_table(n, beams, at.signals.shape[1])
    assert table
    powers = table.for_each(abs2(at.signals[..., 0] * lax.rsqrt(at.scattered.powers())))
    wanted, others = (jnp.sum(x * powers, axis=1) for x in (table.picks.sum(1), table.others))
    return jnp.log1p(wanted / (1 + others)) / math.log(2)


def _worst_rates(
    network: Network, n: int, beams: Beams, arriving: tuple[Arrival, ...], barrier: float
) -> Float[Array, " _decoding"]:
    """Of flow n. A receiver's distortion follows what arrives, so it is added last."""
    clean = replace(network, radios=replace(network.radios, rx_distortion=None))
    heard, distortion = heard_by_users(clean, beams, arriving)[n], network.radios.rx_distortion
    radiating, sent = network.radiating(beams)
    antennas, radii, noise = beams[n].shape[-1], network.radii[n], heard.scattered.powers()
    crossing = [
        rows.reshape(1, -1, antennas)
        if flow.sender == network.flows[n].sender
        else jnp.zeros((1, rows.shape[0] * rows.shape[1], antennas), complex)
        for flow, rows in zip(radiating.flows, sent, strict=True)
    ]
    rows, signals = jnp.concatenate(crossing, axis=1), heard.signals[..., 0]
    if table := network.stream_table(n, beams, rows.shape[1]):
        rows, radii = table.heard(rows, rows), table.for_each(radii)
        if distortion is not None:  # of the cancelled streams: the square of `|e|² + η |s + e|²`
            whole = arriving[network.flows[n].receiver].signals[..., 0]
            gone = table.cancelled * table.for_each(whole)
            signals += jnp.pad(gone, [(0, 0), (0, 1)]) * (distortion / (1 + distortion))
            noise += abs2(gone).sum(axis=1, keepdims=True) * (distortion / (1 + distortion) ** 2)
    else:
        first = first_streams(beams)[n]
        rows = listen(Arrival(rows, heard.scattered), first, len(radii), 1).signals
    scale = lax.rsqrt(noise)
    rows *= (radii[:, None] * scale)[..., None]
    sinrs = worst_sinrs(signals * scale, product(rows, hermitian(rows)), barrier)
    if distortion is not None:
        sinrs /= 1 + distortion * (1 + sinrs)
    return jnp.log1p(sinrs) / math.log(2)


class Draw(NamedTuple):
    """The users' rates are means over the band."""

    with_combiners: ForEachUser
    ideal: ForEachUser
    arrivals: tuple[Arrival, ...]
    of_decodings: tuple[OfDecodings, OfDecodings]  # both kinds, at this subcarrier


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

    A message is coded over all draws, so its mean rate is the least of its receivers' means.
    `live` is as in `arrival_sampler`.
    """
    beams, theta, filters = design

    def at_one(
        network: Network, actual: Network, beams: Beams, filters: Beams
    ) -> tuple[Array, ...]:
        bound, rates_of = rates_of_a_draw(network, actual, (beams, theta, filters), key, live)

        def add_draw(draw: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            found = rates_of(draw)
            fixed, ideal = map(jnp.concatenate, found.of_decodings)
            is_wanted = jnp.stack([draw < 0, draw >= 0, draw >= 0])[:, None]
            sums = totals[0] + jnp.where(is_wanted, jnp.stack([ideal, fixed, ideal]), 0)
            if thresholds is None:
                return sums, totals[1]
            return sums, totals[1] + ((jnp.stack(found[:2]) < thresholds[None]) & (draw >= 0))

        ends = np.cumsum([len(rows) for rows in filters])
        nothing = jnp.zeros((3, ends[-1]), bound.dtype), jnp.zeros((2, len(bound)), bound.dtype)
        first = -1 if network.surface.is_noiseless else 0
        sums, outages = lax.fori_loop(first, draws, add_draw, nothing)
        return bound, jax.vmap(network.user_rates)(jnp.split(sums, ends[:-1], axis=1)), outages

    bound, sums, outages = mean_over_band(at_one, network, actual, beams, filters)
    return Drawn(bound, sums[0], sums[1:] / draws, None if thresholds is None else outages / draws)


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
        known = heard_by_users(network, beams, drawn, expected, True) if network.decodings else true
        both = list(map(_rate_with_combiners, true, filters)), ideal_rates(known, beams)
        fixed, ideal = (band_mean(network.user_rates(each)) for each in both)
        return Draw(fixed, ideal, drawn, both)

    bounds = ideal_rates(heard_by_users(network, beams, expected), beams)
    return network.user_rates(bounds), rates_of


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
