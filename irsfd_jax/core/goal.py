"""The outcome of a design, which objectives, constraints and metrics read, and its goal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from irsfd_jax.core.covariance import power_into
from irsfd_jax.core.flows import BandBeams, by_node, for_users
from irsfd_jax.core.linalg import product
from irsfd_jax.core.listeners import leaked_rates, received_powers
from irsfd_jax.core.network import Network
from irsfd_jax.core.propagation import leaving_irs
from irsfd_jax.core.surfaces.elements import Phases

ForEachUser = Float[Array, " user"]
Terms = Float[Array, " _term"]  # their least is maximised. They may have either sign.
Excesses = Float[Array, " _constraint"]  # each is at most 0 where its constraint holds
SIDES_OF_THETA = "theta", "theta_through"


class Outcome(NamedTuple):
    """What a design achieves in one drop. Your own objective and constraints may read all of it.

    All but θ are means over any subcarriers and time slots. Uplink users come first.

    Attributes:
        rates: Each user's bound or, with `max_outage`, its quantile, with no weights: (user,).
        powers: The power that is sent for each user, with its share of a common stream: (user,).
        irs_power: The power that an active surface sends. Otherwise None.
        covariances: That of each transmitter's signal, (antenna, antenna). The BS is the last.
        theta: The design's `theta`, or its `theta_blocks`. With no IRS it is empty. In half duplex,
            its first axis has the uplink's slot and the downlink's.
        theta_through: The same for what a STAR surface transmits. Otherwise None.
        extra_power: The power of the extra streams, which the covariances include. Otherwise None.
        received: The power at each listener, without its noise: (listener,). Otherwise None.
        leaks: The rate of each user that each listener can decode: (user, listener).

    Example:
        >>> def first_antenna_is_weak(outcome):
        ...     return outcome.covariances[-1][0, 0].real / 0.01 - 1
        >>> objective = irs.Objective(constraints=first_antenna_is_weak)
    """

    rates: Float[Array, "*drop user"]
    powers: Float[Array, "*drop user"]
    irs_power: Float[Array, "*drop"] | None = None
    covariances: tuple[Complex[Array, "..."], ...] = ()
    theta: Complex[Array, "..."] | None = None
    theta_through: Complex[Array, "..."] | None = None
    extra_power: Float[Array, "*drop"] | None = None
    received: Float[Array, "*drop listener"] | None = None
    leaks: Float[Array, "*drop user listener"] | None = None

    @property
    def sent_power(self) -> Any:
        """That of all transmitters, extra streams included."""
        return self.powers.sum(axis=-1) + (0 if self.extra_power is None else self.extra_power)


jax.export.register_namedtuple_serialization(Outcome, serialized_name="irsfd_jax.Outcome")


@dataclass(frozen=True, eq=False)
class OutageTarget:
    """A user's rate is the one that it falls below in this share of the error draws."""

    share: Float[Array, ""]
    is_ideal: bool  # its receiver knows the true channel


@dataclass(frozen=True, eq=False)
class Goal:
    """Maximise the least of the `terms`, subject to the minimum rates and the `constraints`."""

    weights: ForEachUser
    terms: Callable[[Outcome], Terms] | None = None  # None is the weighted sum rate, and no more
    min_rates: ForEachUser | None = None  # given with the terms
    constraints: Callable[[Outcome], Excesses] | None = None
    reads_design: bool = False  # the covariances or θ, which an outcome otherwise leaves out
    outage: OutageTarget | None = None  # with None, the rates are the bounds
    reads_leaks: bool = False

    def outcome(
        self, network: Network, beams: BandBeams, theta: Phases, rates: ForEachUser
    ) -> Outcome:
        """As much of it as this goal reads."""
        return outcome_of(network, beams, theta, rates, self.reads_design, self.reads_leaks)

    def weighing_all_served(self) -> "Goal":
        """For a search that passes over users of weight 0, who may yet have a minimum rate."""
        if self.min_rates is None:
            return self
        usual = jnp.where(self.weights.any(), self.weights.max(), 1)
        is_missed = (self.weights == 0) & (self.min_rates > 0)
        return replace(self, weights=jnp.where(is_missed, usual, self.weights))


def outcome_of(
    network: Network,
    beams: BandBeams,
    theta: Phases,
    rates: ForEachUser,
    is_whole: bool = False,
    has_leaks: bool = True,
) -> Outcome:
    """`is_whole` asks for the covariances and θ too."""
    sent, slots, surface = None, network.slots, network.surface
    if theta is not None and surface.amplifiers:
        each = surface.load(theta, leaving_irs(network, beams)) * surface.amplifiers.power
        sent = jnp.sum(each * slots.shares if slots else each)
    flows, messages = len(network.flows), len(network.flows) + len(network.commons)
    powers, shares, extras = user_powers(beams[:flows]), network.time_shares, beams[messages:]
    if commons := beams[flows:messages]:
        cells, parts = network.common_shares()
        powers += parts * jnp.sum(cells * user_powers(commons)[None], axis=1)
    outcome = Outcome(rates, powers if shares is None else shares * powers, sent)
    if extras:
        shares = slots.shares[for_users(network.extras, "slot")] if slots else jnp.ones(1)
        outcome = outcome._replace(extra_power=jnp.sum(shares * user_powers(extras)))
    if network.listeners:
        leaks = leaked_rates(network, beams, theta) if has_leaks else None
        outcome = outcome._replace(received=received_powers(network, beams, theta), leaks=leaks)
    return with_design(outcome, network, beams, theta) if is_whole else outcome


def with_design(outcome: Outcome, network: Network, beams: BandBeams, theta: Phases) -> Outcome:
    covariances: dict[int, list[Array]] = {}
    for flow, rows in zip(network.senders_of(beams), beams, strict=True):
        band = rows.reshape(-1, *rows.shape[-3:])
        sent = jax.vmap(by_node, (0, None))(band, len(network.power[flow.sender]))
        share = network.slots.shares[flow.slot] if network.slots else 1
        covariances.setdefault(flow.sender, []).append(
            share * product(sent.mT, sent.conj()).mean(0)
        )
    each = tuple(x for _, parts in sorted(covariances.items()) for x in sum(parts[1:], parts[0]))
    sides = (jnp.zeros(0, complex),) if theta is None else network.wiring.coefficients(theta)
    return outcome._replace(covariances=each, **dict(zip(SIDES_OF_THETA, sides, strict=False)))


def user_powers(beams: BandBeams) -> ForEachUser:
    """`Tr(P Pᴴ)` of each user while it sends, as a mean over any subcarriers."""
    powers = jnp.concatenate([power_into(rows, None) for rows in beams], axis=-1)
    return powers if powers.ndim == 1 else powers.mean(axis=0)


def sum_rate(weights: ForEachUser, rates: ForEachUser) -> Float[Array, ""]:
    return jnp.sum(weights * rates)


def over_weights(weights: ForEachUser, rates: ForEachUser) -> ForEachUser:
    """A user of weight 0 is never the least."""
    return ratio(rates, weights, jnp.where(weights.any(), jnp.inf, 0))


def geometric_mean(weights: ForEachUser, rates: ForEachUser) -> Float[Array, ""]:
    is_served = rates > 0
    logarithms = jnp.log(jnp.where(is_served, rates, 1))
    mean = jnp.exp(ratio(jnp.sum(weights * logarithms), weights.sum()))
    return jnp.where(weights.any() & jnp.all(is_served | (weights == 0)), mean, 0)


def shortfall(rates: ForEachUser, min_rates: ForEachUser) -> Float[Array, ""]:
    """The largest share of its minimum rate that a user lacks. It is −1 if none has any."""
    has_one = min_rates > 0
    return jnp.max(jnp.where(has_one, 1 - rates / jnp.where(has_one, min_rates, 1), -1))


def ratio(above: Array, below: Array, otherwise: ArrayLike = 0) -> Array:
    """Through logarithms, so that no derivative squares a power of 1e-20 W."""
    inverse = jnp.exp(-jnp.log(jnp.where(below > 0, below, 1)))
    return jnp.where(below > 0, above * inverse, otherwise)
