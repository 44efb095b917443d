"""The dual coordinates that listeners and extra streams add.

A listener that should hear little has a dual power, as a user has, so that its null follows θ. One
that should hear much would need a negative dual power. Instead, each precoder gets a free offset
x, which passes the same inverse and so keeps all nulls:

    p ∝ M⁻¹ H̄ᴴ a / ‖M⁻¹ H̄ᴴ a‖ + λ M⁻¹ x,    M = Σ_r E[H_rtᴴ Y_r H_rt] + λ I

An extra stream is `M⁻¹ x` alone. Its M leaves out the eavesdroppers, whom it is to jam.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import band_mean
from irsfd_jax.core.covariance import Arrival
from irsfd_jax.core.goal import Goal, Outcome, ratio
from irsfd_jax.core.linalg import abs2, of_length_one
from irsfd_jax.core.listeners import ForEachListener
from irsfd_jax.core.mmse import mmse_filter
from irsfd_jax.core.stations import Rows, Stations
from irsfd_jax.solvers.start import generic, generic_turns

ExtraRows = Complex[Array, "1 extra antenna"]

_PROBE = 0.1  # an amplitude over λ's, at which an offset hardly changes M
_FIRST_SHARES = (0.3, 0.02, 1.0)  # of the extra streams' power over the data's, at each start
_FIRST_LEVELS = (0.0, -3.5, 0.0, -1.5)  # with shallow nulls, users may jam for each other
_SHARPNESS = 16  # of the norm that stands for the largest of the stations' loads


class Avoided(NamedTuple):
    """Each listener's first dual power. It is 0 where the goal gains nothing from a null."""

    by_data: ForEachListener
    by_extras: ForEachListener

    @staticmethod
    def of(goal: Goal, outcome: Outcome, noise: ForEachListener) -> "Avoided":
        """From the signs of the goal's gradients. A limit on the power sets its own unit."""
        terms_of = goal.terms
        assert terms_of

        def harms(overheard: tuple[Array, Array | None]) -> Float[Array, " _value"]:
            at = outcome._replace(received=overheard[0], leaks=overheard[1])
            costs = -terms_of(at)
            return jnp.append(costs, goal.constraints(at)) if goal.constraints else costs

        of_powers, of_leaks = jax.jacfwd(harms)((outcome.received, outcome.leaks))
        terms = len(jax.eval_shape(terms_of, outcome))
        limited = jnp.where((of_powers[:terms] > 0).any(axis=0), ratio(1 + 0 * noise, noise), 0)
        limited = jnp.fmax(limited, of_powers[terms:].max(axis=0, initial=0))
        if of_leaks is None:
            return Avoided(limited, limited)
        overhears = (of_leaks > 0).any(axis=(0, 1))
        return Avoided(jnp.maximum(limited, ratio(1.0 * overhears, noise)), limited)


class ListenerDuals(NamedTuple):
    """Of one group of listeners: `Y = exp(2 level) B Bᴴ`, times the first dual power."""

    levels: Float[Array, " listener"]
    shapes: Float[Array, "listener 2 antenna antenna"] | None  # B − I

    @staticmethod
    def first(listeners: int, antennas: int, variant: Array) -> "ListenerDuals":
        shapes = jnp.zeros((listeners, 2, antennas, antennas)) if antennas > 1 else None
        level = jnp.array(_FIRST_LEVELS)[variant % len(_FIRST_LEVELS)] / math.sqrt(listeners)
        return ListenerDuals(jnp.full(listeners, level), shapes)

    def beams(self, avoided: Avoided) -> Complex[Array, "listener stream antenna"]:
        unit = math.sqrt(len(self.levels))
        roots = (jnp.sqrt(avoided.by_data) * jnp.exp(unit * self.levels))[:, None, None]
        if self.shapes is None:
            return roots + 0j
        change = lax.complex(self.shapes[:, 0], self.shapes[:, 1])
        return roots * (jnp.eye(self.shapes.shape[-1])[None] + change)


class Extras(NamedTuple):
    """The coordinates of one node's extra streams."""

    # One for all: a stream with a logarithm of its own would never come back once it is weak.
    level: Float[Array, " 1"]  # the logarithm of their amplitude, over that of the node's limit
    offsets: Float[Array, "stream 2 antenna"]

    @staticmethod
    def first(streams: int, antennas: int, data_share: Array, variant: Array) -> "Extras":
        share = jnp.array(_FIRST_SHARES)[variant % len(_FIRST_SHARES)] * data_share
        rows = generic((streams, antennas), 10) * generic_turns((streams, antennas), 11, variant)
        rows *= lax.rsqrt(streams * abs2(rows).sum(axis=1, keepdims=True))
        return Extras(jnp.log(share)[None] / 2, irs_rows.from_complex(rows))

    def beside(
        self, data: Rows, along: ExtraRows, power: Float[Array, " 1"], stations: Stations | None
    ) -> tuple[Rows, ExtraRows]:
        """The data's precoders and its own, which are in proportion to `along`.

        Their powers are a weighted mean of two that each keep the limit, so they keep it too.
        """
        rows = jnp.exp(self.level[0]) * of_length_one(along.reshape(1, 1, -1)).reshape(along.shape)
        load = band_mean(abs2(rows).sum())
        if stations and stations.shares is not None:
            rows *= jnp.repeat(stations.shares > 0, rows.shape[-1] // stations.count)[None, None]
            loads = ratio(band_mean(stations.powers(rows)[0]), stations.shares)
            largest = lax.stop_gradient(loads.max())
            load = largest * jnp.sum(ratio(loads, largest) ** _SHARPNESS) ** (1 / _SHARPNESS)
        scale = lax.rsqrt(1 + load)
        return scale * data, scale * jnp.sqrt(power[0]) * rows


def with_offsets(
    heard: Arrival, own: int, offsets: Complex[Array, "node offset antenna"]
) -> tuple[Complex[Array, "node own antenna"], Complex[Array, "node offset antenna"]]:
    """The filters of the last `own` streams, and `λ M⁻¹ x`, from one factorisation.

    Where the nulls leave little room, x must be very long. So it grows exponentially.
    """
    root = jnp.sqrt(heard.scattered.powers().mean(axis=-1))[:, None, None]
    length = jnp.sqrt(1 + abs2(offsets).sum(axis=-1, keepdims=True))
    signals = jnp.concatenate([heard.signals, offsets * (_PROBE * root / length)], axis=1)
    filters = mmse_filter(signals, heard.scattered, own + offsets.shape[1], passes=2)
    return filters[:, :own], filters[:, own:] * (root / _PROBE * length * jnp.exp(length - 1))


def without_eavesdroppers(arrival: Arrival, first: int, antennas: int, avoided: Avoided) -> Arrival:
    """The listeners' dual streams start at `first`, with one for each of their `antennas`."""
    kept = jnp.repeat(jnp.sqrt(ratio(avoided.by_extras, avoided.by_data)), antennas)
    later = arrival.signals.shape[1] - first - len(kept)
    factors = jnp.pad(kept, (first, later), constant_values=1)
    return Arrival(arrival.signals * factors[None, :, None], arrival.scattered)
