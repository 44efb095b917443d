"""Designs as one real vector, every value of which meets the constraints.

The surface says how θ follows from its part of the vector, and subclasses how the precoders do.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.core.band import over_band
from irsfd_jax.core.decoding import Decoding
from irsfd_jax.core.flows import BandBeams, Beams, by_flow, contenders, places
from irsfd_jax.core.goal import ForEachUser, Goal, Outcome, geometric_mean, sum_rate
from irsfd_jax.core.network import Network
from irsfd_jax.core.rates import OfDecodings, decoding_bounds
from irsfd_jax.core.surfaces.elements import Controls, Phases, Theta
from irsfd_jax.solvers.accelerated.lagrangian import Lagrangian, Multipliers
from irsfd_jax.solvers.accelerated.packing import BEAMS, BandPacking, Packing, Parts, Vector
from irsfd_jax.solvers.accelerated.ties import Tied

Amplitudes = Float[Array, " flow"]
Rates = Callable[[Network, Beams, Phases], OfDecodings]
_BARRIER = 3e-4  # a worst case then has no kink, and loses at most about 0.01 dB
TIME = "time"  # the part whose squares are in proportion to the shares of pooled slots


class Held(NamedTuple):
    """Elements that no longer follow their controls."""

    mask: Bool[Array, " element"]
    theta: Theta


class BandDetails(NamedTuple):
    """Each subcarrier's outcome, and what a unit of each is worth, the power limits counted in."""

    rates: Float[Array, "subcarrier user"]
    powers: Float[Array, "subcarrier user"]
    of_rates: Float[Array, " user"]
    of_powers: Float[Array, " user"]


class Decoded(NamedTuple):
    """With successive decoding. Any subcarriers lead."""

    private_rates: Float[Array, "*subcarrier user"]  # each user's at its own receiver
    gaps: Float[Array, "*subcarrier user"]
    tied: dict[int, Tied]  # by flow


Evaluated = tuple[Outcome, Decoded | None]


class Details(NamedTuple):
    """What an evaluation finds beside the objective's value and its gradient."""

    rates: Float[Array, " user"]  # weighted
    theta_gradient: Phases  # only where the elements have `choices`
    outcome: Outcome | None  # only with a `Lagrangian`
    band: BandDetails | None
    decoded: Decoded | None

    @property
    def gaps(self) -> ArrayLike:
        """By which each user's smooth rate is above the true one."""
        return self.decoded.gaps.reshape(-1, len(self.rates)).mean(axis=0) if self.decoded else 0.0


class Coordinates(ABC):
    first_outcome: Outcome | None = None  # of the starts, with a `Lagrangian`
    first_powers: Float[Array, " user"] | None = None  # the same, while each user sends
    coarseness: ArrayLike = 1  # a factor on the ascent's tolerance
    # At each start, those of the first flow of a slot and of the second: either may have to yield.
    _START_AMPLITUDES: ClassVar[list[tuple[float, float]]]
    _is_fair: ArrayLike | None = None
    _scales: ForEachUser | None = None  # of the users' rates

    def __init__(
        self, network: Network, goal: Goal, lagrangian: Lagrangian | None, parts: Parts
    ) -> None:
        """`parts` is any design's. With no `lagrangian`, the ascent is on the weighted sum rate."""
        self.network, self.goal, self.lagrangian = network, goal, lagrangian
        self._rates: Rates = partial(decoding_bounds, barrier=_BARRIER)
        count = network.subcarriers
        self.packing = Packing(parts) if count is None else BandPacking(parts, count)
        self.vector_of, self.parts_at = self.packing.vector_of, self.packing.parts_at
        self.position = self.vector_of(parts)
        controls = parts["surface"].get("controls")
        self.choices = None if controls is None else network.wiring.controlled.choices()
        self.has_states = self.choices is not None and network.wiring.controlled.is_discrete
        self._elements = 0 if controls is None else controls.shape[-1]

    def start_amplitudes(
        self, sending: Bool[Array, " flow"], variant: Array, first_alone: bool = False
    ) -> Amplitudes:
        """With `first_alone`, the first variants have one flow of each slot."""
        flows = self.network.flows
        if contenders(flows) == 1:
            return sending * 1.0
        table = np.array(self._START_AMPLITUDES)[:, places(flows) % 2]
        alone = np.eye(contenders(flows))[:, places(flows)]
        rows = jnp.asarray(np.concatenate([alone, table]) if first_alone else table, float)
        return jnp.where(sending.all(), rows[variant % len(rows)], sending * 1.0)

    @abstractmethod
    def start(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array, steps: Array
    ) -> tuple[Vector, Int[Array, ""]]:
        """A position with this θ and these flows' amplitudes, and how many `steps` it took."""

    @abstractmethod
    def design_of(self, parts: Parts, shaped: Phases) -> tuple[Beams, Phases]:
        """At one subcarrier, as are the next two. `shaped` is θ before the surface is driven."""

    def outcome_of(self, parts: Parts, shaped: Phases) -> Evaluated:
        return self._outcome(self.network, parts, *self.design_of(parts, shaped))

    def _outcome(self, network: Network, parts: Parts, beams: Beams, theta: Phases) -> Evaluated:
        network = replace(network, decodings=self.decodings(parts[BEAMS]))
        rates, decoded = self._user_rates(network, parts[BEAMS], self._rates(network, beams, theta))
        rates = rates if self._scales is None else self._scales * rates
        return self.goal.outcome(network, beams, theta, rates), decoded

    def with_rates(self, rates: Rates, scales: ForEachUser, lagrangian: Lagrangian | None) -> Self:
        """In place of the bounds, for an ascent from a point that is given."""
        other = copy(self)
        other._rates, other._scales, other.lagrangian = rates, scales, lagrangian
        return other

    # For linear receivers. `successive.py` has the others.

    def decodings(self, flows: Any) -> dict[int, Decoding]:
        return {}

    def _user_rates(
        self, network: Network, flows: Any, rates: OfDecodings
    ) -> tuple[ForEachUser, Decoded | None]:
        return network.user_rates(rates), None

    def no_decoded(self) -> Decoded | None:
        return None

    def with_next_ties(self, position: Vector, details: Details, growth: ArrayLike) -> Vector:
        return position

    def freed(self, position: Vector) -> tuple["Coordinates", Float[Array, " longer"]]:
        """Coordinates that reach every precoder, and this position in them."""
        return self, position

    def _time_shares(self, parts: Parts) -> Float[Array, " slot"] | None:
        if TIME not in parts or not self.network.slots:
            return None
        squares, pooled = parts[TIME] ** 2, self.network.slots.shares.reshape(parts[TIME].shape)
        return jnp.ravel(squares * (pooled.sum(axis=1) / squares.sum(axis=1))[:, None])

    def drift(self, parts: Parts) -> ArrayLike:
        """A faint cost, which draws coordinates back from where they no longer change anything."""
        return 0.0

    def weakened(self, cross: Amplitudes, is_fair: ArrayLike) -> Self:
        """Each flow hears the others at this amplitude. Below 1, the value may be the fair one."""
        radios = replace(self.network.radios, cross=jnp.tile(cross[:, None], (1, len(cross))))
        other = self._with(network=replace(self.network, radios=radios))
        other._is_fair = is_fair & jnp.any(cross < 1)
        return other

    def on_each(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """`method(self, *arguments)` at each subcarrier, where its networks are that one's."""
        if self.network.subcarriers is None:
            return method(self, *arguments)
        networks = {key: x for key, x in vars(self).items() if isinstance(x, Network)}

        def at_one(_: Network, own: dict[str, Network], *arguments: Any) -> Any:
            return method(self._with(**own), *arguments)

        return over_band(at_one, self.network, networks, *arguments)

    def _with(self, **networks: Network) -> Self:
        other = copy(self)
        vars(other).update(networks)
        return other

    def shaped_at(self, parts: Parts, held: Held | None) -> Phases:
        return self.network.surface.shaped(parts["surface"], self._response(parts, held))

    def design_at(
        self, position: Vector, held: Held | None
    ) -> tuple[BandBeams, Phases, Array | None, dict[int, Decoding]]:
        """With the shares of the time, if they are free, and the orders and common shares."""
        parts = self.parts_at(position)
        parts["surface"] = self.network.wiring.tidied(parts["surface"])
        shaped = self.shaped_at(parts, held)
        beams, *shared = self.on_each(
            lambda x, own: (*x.design_of(parts | {BEAMS: own}, shaped), x.decodings(own)),
            parts[BEAMS],
        )
        shared = jax.tree.map(lambda x: x[0], shared) if self.network.subcarriers else shared
        return beams, shared[0], self._time_shares(parts), shared[1]

    def value_of(
        self, multipliers: Multipliers | None, parts: Parts, shaped: Phases
    ) -> tuple[Array, Evaluated]:
        """With each subcarrier's outcome."""

        def at_one(one: Self, own: Any) -> tuple[Evaluated, ArrayLike]:
            here = parts | {BEAMS: own}
            return one.outcome_of(here, shaped), 0.0 if multipliers is None else one.drift(here)

        timed = self._with(network=self.network.with_time_shares(self._time_shares(parts)))
        (each, decoded), drift = timed.on_each(at_one, parts[BEAMS])
        value = self._worth(multipliers, self._mean(each))
        if multipliers is not None:
            value -= multipliers.scale * self._mean(drift)
        if self._is_fair is not None:
            fair = geometric_mean(self.goal.weights, self._mean(each).rates)
            value = jnp.where(self._is_fair, fair, value)
        return value, (each, decoded)

    def _mean(self, each: Any) -> Any:
        return jax.tree.map(lambda x: x.mean(axis=0), each) if self.network.subcarriers else each

    def _worth(self, multipliers: Multipliers | None, outcome: Outcome) -> Float[Array, ""]:
        if self.lagrangian is None or multipliers is None:
            return sum_rate(self.goal.weights, outcome.rates)
        return self.lagrangian(multipliers, outcome)

    def evaluate(
        self, held: Held | None, multipliers: Multipliers | None, position: Vector
    ) -> tuple[Array, Vector, Details]:
        def value_at(position: Vector, shift: Phases, boosts: Any) -> tuple[Array, Evaluated]:
            parts, boosted = self.parts_at(position), self
            if boosts is not None:
                power = jax.tree.map(jnp.multiply, self.network.power, boosts)
                boosted = self._with(network=replace(self.network, power=power))
            theta = self._response(parts, held)
            theta = theta if shift is None or theta is None else theta + shift
            return boosted.value_of(
                multipliers, parts, self.network.surface.shaped(parts["surface"], theta)
            )

        ones = jax.tree.map(jnp.ones_like, self.network.power) if self.network.subcarriers else None
        (value, (each, decoded)), (gradient, of_theta, of_limits) = jax.value_and_grad(
            value_at, (0, 1, 2), has_aux=True
        )(position, self.no_details().theta_gradient, ones)
        outcome = self._mean(each)
        band = of_limits and self._band_details(multipliers, each, of_limits)
        return (
            value,
            gradient,
            Details(
                self.goal.weights * outcome.rates,
                of_theta,
                outcome if self.lagrangian else None,
                band,
                decoded,
            ),
        )

    def _band_details(
        self, multipliers: Multipliers | None, each: Outcome, of_limits: tuple[Array, ...]
    ) -> BandDetails:
        """`of_limits` has the value's gradient in the logarithm of each node's power limit."""
        gradients = jax.grad(self._worth, 1)(multipliers, self._mean(each))
        costs = [
            jnp.broadcast_to(of_limits[flow.sender] / limit, flow.users)
            for flow, limit in zip(self.network.flows, self.network.limits, strict=True)
        ]
        return BandDetails(
            each.rates, each.powers, gradients.rates, gradients.powers - jnp.concatenate(costs)
        )

    def flow_rates(self, details: Details) -> Float[Array, " flow"]:
        return jnp.stack([x.sum() for x in by_flow(self.network.flows, details.rates)])

    def no_details(self) -> Details:
        gradient = self.choices and jnp.zeros((2, self._elements))
        zeros = jnp.zeros_like(self.goal.weights)
        band = None
        if count := self.network.subcarriers:
            each = jnp.zeros((count, len(zeros)))
            band = BandDetails(each, each, zeros, zeros)
        outcome = jax.tree.map(jnp.zeros_like, self.first_outcome)
        return Details(zeros, gradient, outcome, band, self.no_decoded())

    def response_at(self, position: Vector, held: Held | None) -> Theta:
        theta = self._response(self.parts_at(position), held)
        assert theta is not None
        return theta

    def with_controls(
        self, position: Vector, changed: Bool[Array, " element"], controls: Controls
    ) -> Vector:
        parts = self.parts_at(position)
        surface = self.network.surface.with_controls(parts["surface"], changed, controls)
        return self.vector_of(parts | {"surface": surface})

    def _response(self, parts: Parts, held: Held | None) -> Phases:
        theta = self.network.surface.response(parts["surface"])
        if held is None or theta is None:
            return theta
        return jnp.where(self.network.wiring.holdable(held.mask)[None], held.theta, theta)
