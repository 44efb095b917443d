"""Designs as one real vector, every value of which meets the constraints.

The surface says how θ follows from its part of the vector, and subclasses how the precoders do.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.model.band import over_band
from irsfd_jax.model.network import Network, by_direction
from irsfd_jax.model.objectives import Usage, geometric_mean, sum_rate, usage_of
from irsfd_jax.model.radios import BandBeams, Beams
from irsfd_jax.model.rates import user_bounds
from irsfd_jax.model.surfaces.elements import Controls, Phases, Theta
from irsfd_jax.solvers.accelerated.merit import Merit, Prices
from irsfd_jax.solvers.accelerated.packing import BEAMS, BandPacking, Packing, Parts, Vector

Amplitudes = Float[Array, " direction"]


class Held(NamedTuple):
    """Elements that no longer follow their controls."""

    mask: Bool[Array, " element"]
    theta: Theta


class BandDetails(NamedTuple):
    """Each subcarrier's usage, and what a unit of each is worth, the power limits counted in."""

    rates: Float[Array, "subcarrier user"]
    powers: Float[Array, "subcarrier user"]
    of_rates: Float[Array, " user"]
    of_powers: Float[Array, " user"]


class Details(NamedTuple):
    """What an evaluation finds beside the objective's value and its gradient."""

    rates: Float[Array, " user"]  # weighted
    theta_slope: Phases  # only where the elements have `choices`
    usage: Usage | None  # only with a `Merit`
    band: BandDetails | None


class Coordinates(ABC):
    first_usage: Usage | None = None  # of the starts, with a `Merit`
    _is_fair: ArrayLike | None = None

    def __init__(
        self, network: Network, merit: Merit | None, streams: tuple[int, ...], parts: Parts
    ) -> None:
        """`parts` is any design's. With no `merit`, the ascent is on the weighted sum rate."""
        self.network, self.merit, self.streams = network, merit, streams
        count = network.subcarriers
        self.packing = Packing(parts) if count is None else BandPacking(parts, count)
        self.vector_of, self.parts_at = self.packing.vector_of, self.packing.parts_at
        self.position = self.vector_of(parts)
        controls = parts["surface"].get("controls")
        self.choices = None if controls is None else network.surface.element.choices()
        self.has_states = self.choices is not None and network.surface.element.is_discrete
        self._elements = 0 if controls is None else controls.shape[-1]

    @abstractmethod
    def start_amplitudes(self) -> Float[Array, "start 2"]:
        """The uplink's and the downlink's, at each start: either may have to yield."""

    @abstractmethod
    def start(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array, steps: Array
    ) -> tuple[Vector, Int[Array, ""]]:
        """A position with this θ and these directions' amplitudes, and how many `steps` it took."""

    @abstractmethod
    def design_of(self, parts: Parts, shaped: Phases) -> tuple[Beams, Phases]:
        """At one subcarrier, as are the next two. `shaped` is θ before the surface is driven."""

    def usage_of(self, parts: Parts, shaped: Phases) -> Usage:
        beams, theta = self.design_of(parts, shaped)
        return usage_of(self.network, beams, theta, user_bounds(self.network, beams, theta))

    def drift(self, parts: Parts) -> ArrayLike:
        """A faint cost, which draws coordinates back from where they no longer change anything."""
        return 0.0

    def weakened(self, cross: Amplitudes, is_fair: ArrayLike) -> Self:
        """With this `Radios.cross`. Below 1, the value may be the proportionally fair one."""
        radios = replace(self.network.radios, cross=cross)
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

    def design_at(self, position: Vector, held: Held | None) -> tuple[BandBeams, Phases]:
        parts = self.parts_at(position)
        shaped = self.shaped_at(parts, held)
        beams, theta = self.on_each(
            lambda x, own: x.design_of(parts | {BEAMS: own}, shaped), parts[BEAMS]
        )
        return beams, jax.tree.map(lambda x: x[0], theta) if self.network.subcarriers else theta

    def value_of(self, prices: Prices | None, parts: Parts, shaped: Phases) -> tuple[Array, Usage]:
        """With each subcarrier's usage."""

        def at_one(one: Self, own: Any) -> tuple[Usage, ArrayLike]:
            here = parts | {BEAMS: own}
            return one.usage_of(here, shaped), 0.0 if prices is None else one.drift(here)

        each, drift = self.on_each(at_one, parts[BEAMS])
        value = self._worth(prices, self._mean(each))
        if prices is not None:
            value -= prices.scale * self._mean(drift)
        if self._is_fair is not None:
            fair = geometric_mean(jnp.concatenate(self.network.weight), self._mean(each).rates)
            value = jnp.where(self._is_fair, fair, value)
        return value, each

    def _mean(self, each: Any) -> Any:
        return jax.tree.map(lambda x: x.mean(axis=0), each) if self.network.subcarriers else each

    def _worth(self, prices: Prices | None, usage: Usage) -> Float[Array, ""]:
        if self.merit is None or prices is None:
            return sum_rate(jnp.concatenate(self.network.weight), usage.rates)
        return self.merit(prices, usage)

    def evaluate(
        self, held: Held | None, prices: Prices | None, position: Vector
    ) -> tuple[Array, Vector, Details]:
        weights = jnp.concatenate(self.network.weight)

        def value_at(position: Vector, shift: Phases, boosts: Any) -> tuple[Array, Usage]:
            parts, boosted = self.parts_at(position), self
            if boosts is not None:
                power = jax.tree.map(jnp.multiply, self.network.power, boosts)
                boosted = self._with(network=replace(self.network, power=power))
            theta = self._response(parts, held)
            theta = theta if shift is None or theta is None else theta + shift
            return boosted.value_of(
                prices, parts, self.network.surface.shaped(parts["surface"], theta)
            )

        ones = jax.tree.map(jnp.ones_like, self.network.power) if self.network.subcarriers else None
        (value, each), (gradient, slope, of_limits) = jax.value_and_grad(
            value_at, (0, 1, 2), has_aux=True
        )(position, self.no_details().theta_slope, ones)
        usage = self._mean(each)
        band = of_limits and self._band_details(prices, each, of_limits)
        return (
            value,
            gradient,
            Details(weights * usage.rates, slope, usage if self.merit else None, band),
        )

    def _band_details(
        self, prices: Prices | None, each: Usage, of_limits: tuple[Array, ...]
    ) -> BandDetails:
        """`of_limits` has the value's slope in the logarithm of each node's power limit."""
        slopes = jax.grad(self._worth, 1)(prices, self._mean(each))
        costs = [
            jnp.broadcast_to(slope / limit, users.shape)
            for slope, limit, users in zip(
                of_limits, self.network.power, self.network.weight, strict=True
            )
        ]
        return BandDetails(
            each.rates, each.powers, slopes.rates, slopes.powers - jnp.concatenate(costs)
        )

    def direction_rates(self, details: Details) -> Float[Array, " direction"]:
        return jnp.stack([x.sum() for x in by_direction(self.network, details.rates)])

    def no_details(self) -> Details:
        slope = self.choices and jnp.zeros((2, self._elements))
        zeros = jnp.zeros_like(jnp.concatenate(self.network.weight))
        sent = zeros.sum() if self.network.surface.has_power_limit else None
        band = None
        if count := self.network.subcarriers:
            each = jnp.zeros((count, len(zeros)))
            band = BandDetails(each, each, zeros, zeros)
        return Details(zeros, slope, Usage(zeros, zeros, sent) if self.merit else None, band)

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
        return (
            theta
            if held is None or theta is None
            else jnp.where(held.mask[None], held.theta, theta)
        )
