"""Each user's rate, in bit/s/Hz: the bound `−log2 det E_i`, and the rates on draws of the errors.

In reference.py: `combining`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.core.band import SUBCARRIER, band_mean, mean_over_band, over_band
from irsfd_jax.core.covariance import Arrival, Covariance
from irsfd_jax.core.flows import BandBeams, Beams, first_streams
from irsfd_jax.core.folding import arrivals
from irsfd_jax.core.goal import ForEachUser
from irsfd_jax.core.linalg import cholesky, log2_det_of_square, orthonormalise, product
from irsfd_jax.core.mmse import Mmse, combiners, listen, mmse, mmse_rate
from irsfd_jax.core.network import Network
from irsfd_jax.core.propagation import Field, illuminate, propagate
from irsfd_jax.core.sampling import arrival_sampler
from irsfd_jax.core.surfaces.elements import Phases


def heard_by_users(
    network: Network,
    beams: Beams,
    arrivals: tuple[Arrival, ...],
    expected: tuple[Arrival, ...] | None = None,
) -> tuple[Arrival, ...]:
    """What each user's receiver hears, noise included, with that user's streams last."""
    pairs = zip(arrivals, network.noise, strict=True)
    noisy = tuple(
        Arrival(at.signals, at.scattered + Covariance.scaled(noise)) for at, noise in pairs
    )
    heard = network.radios.digitised(network.flows, beams, noisy, expected)
    flows = zip(heard, first_streams(beams), beams, strict=True)
    return tuple(listen(at, first, *own.shape[:2]) for at, first, own in flows)


def receivers(
    network: Network, beams: Beams, field: Field | None, theta: Phases
) -> tuple[Mmse, ...]:
    """Each user's robust MMSE receiver."""
    heard = heard_by_users(network, beams, propagate(network, beams, field, theta))
    pairs = zip(heard, beams, strict=True)
    return tuple(mmse(at.signals, at.scattered, own.shape[1]) for at, own in pairs)


def mmse_combiners(network: Network, beams: BandBeams, theta: Phases) -> BandBeams:
    def at_one(network: Network, beams: Beams) -> Beams:
        heard = heard_by_users(network, beams, arrivals(network, beams, theta))
        pairs = zip(heard, beams, strict=True)
        return tuple(combiners(at.signals, at.scattered, own.shape[1]) for at, own in pairs)

    return tuple(over_band(at_one, network, beams))


def _ideal_rates(network: Network, heard: tuple[Arrival, ...], beams: Beams) -> ForEachUser:
    pairs = zip(heard, beams, strict=True)
    return _over_time(network, [mmse_rate(at.signals, at.scattered, x.shape[1]) for at, x in pairs])


def _over_time(network: Network, each: list[Float[Array, " _user"]]) -> ForEachUser:
    """Pilots and the other slots take their shares."""
    rates = jnp.concatenate(each)
    for share in (network.data_share, network.time_shares):
        rates = rates if share is None else share * rates
    return rates


def user_bounds(network: Network, beams: BandBeams, theta: Phases) -> ForEachUser:
    def at_one(network: Network, beams: Beams) -> ForEachUser:
        heard = heard_by_users(network, beams, arrivals(network, beams, theta))
        return _ideal_rates(network, heard, beams)

    bounds: ForEachUser = mean_over_band(at_one, network, beams)
    return bounds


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

    def keys(draw: Array) -> tuple[PRNGKeyArray, ...]:
        """Each subcarrier has its own errors, and all have one phase noise."""
        common = jax.random.fold_in(key, draw)
        if network.subcarriers is None:
            return (common,)
        return tuple(jax.random.fold_in(common, n) for n in (lax.axis_index(SUBCARRIER) + 1, 0))

    def at_one(
        network: Network, actual: Network, beams: Beams, filters: Beams
    ) -> tuple[Array, ...]:
        expected = propagate(network, beams, illuminate(network, beams), theta)
        draw_arrivals = arrival_sampler(actual, beams, theta, live)

        def add_draw(draw: Array, totals: Array) -> Array:
            """Draw −1 is the estimate itself: one loop for all compiles the rates once."""
            pairs = zip(expected, draw_arrivals(*keys(draw)), strict=True)
            drawn = (
                Arrival(jnp.where(draw < 0, at.signals, x.signals), x.scattered) for at, x in pairs
            )
            true = heard_by_users(network, beams, tuple(drawn), expected)
            fixed = band_mean(_over_time(network, list(map(_rate_with_combiners, true, filters))))
            ideal = band_mean(_ideal_rates(network, true, beams))
            rows = [ideal, fixed, ideal]
            rows += [] if thresholds is None else [fixed < thresholds, ideal < thresholds]
            wanted = jnp.stack([draw < 0, *[draw >= 0] * len(rows[1:])])[:, None]
            return totals + jnp.where(wanted, jnp.stack(rows), 0)

        bound = _ideal_rates(network, heard_by_users(network, beams, expected), beams)
        nothing = jnp.zeros((3 if thresholds is None else 5, len(bound)), bound.dtype)
        first = -1 if network.surface.is_noiseless else 0
        return bound, lax.fori_loop(first, draws, add_draw, nothing)

    bound, totals = mean_over_band(at_one, network, actual, beams, filters)
    means = totals[1:] / draws
    return Drawn(bound, totals[0], means[:2], None if thresholds is None else means[2:])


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
