"""Designs as one real vector, every value of which meets the constraints.

The surface says how θ follows from its part of the vector, and subclasses how the precoders do.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.model.network import Network, by_direction
from irsfd_jax.model.objectives import Usage, sum_rate, usage_of
from irsfd_jax.model.radios import Beams
from irsfd_jax.model.rates import user_bounds
from irsfd_jax.model.surfaces.elements import Controls, Phases, Theta
from irsfd_jax.solvers.accelerated.lbfgs import Blocks, Vector
from irsfd_jax.solvers.accelerated.merit import Merit, Prices

Parts = dict[str, Any]
Amplitudes = Float[Array, " direction"]


class Held(NamedTuple):
    """Elements that no longer follow their controls."""

    mask: Bool[Array, " element"]
    theta: Theta


class Details(NamedTuple):
    """What an evaluation finds beside the objective's value and its gradient."""

    rates: Float[Array, " user"]  # weighted
    theta_slope: Phases  # only where the elements have `choices`
    usage: Usage | None  # only with a `Merit`


class Coordinates(ABC):
    def __init__(
        self, network: Network, merit: Merit | None, streams: tuple[int, ...], parts: Parts
    ) -> None:
        """`parts` is any design's. Each row of each part is a block of coordinates.

        With no `merit`, the ascent is on the weighted sum rate.
        """
        self.network, self.merit, self.streams = network, merit, streams
        self.position, self.parts_at = ravel_pytree(parts)
        sizes = [x.size // len(x) for x in jax.tree.leaves(parts) for _ in range(len(x))]
        self.blocks: Blocks = np.repeat(np.eye(len(sizes), dtype=bool), sizes, 1)
        controls = parts["surface"].get("controls")
        self.choices = None if controls is None else network.surface.element.choices()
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
        """`shaped` is θ before the surface is driven."""

    def usage_of(self, parts: Parts, shaped: Phases) -> Usage:
        beams, theta = self.design_of(parts, shaped)
        return usage_of(self.network, beams, theta, user_bounds(self.network, beams, theta))

    def drift(self, parts: Parts) -> ArrayLike:
        """A faint cost, which draws coordinates back from where they no longer change anything."""
        return 0.0

    def design_at(self, position: Vector, held: Held | None) -> tuple[Beams, Phases]:
        parts = self.parts_at(position)
        shaped = self.network.surface.shaped(parts["surface"], self._response(parts, held))
        return self.design_of(parts, shaped)

    def value_of(self, prices: Prices | None, parts: Parts, shaped: Phases) -> tuple[Array, Usage]:
        usage = self.usage_of(parts, shaped)
        if self.merit is None or prices is None:
            return sum_rate(jnp.concatenate(self.network.weight), usage.rates), usage
        return self.merit(prices, usage) - prices.scale * self.drift(parts), usage

    def evaluate(
        self, held: Held | None, prices: Prices | None, position: Vector
    ) -> tuple[Array, Vector, Details]:
        weights = jnp.concatenate(self.network.weight)

        def value_at(position: Vector, shift: Phases) -> tuple[Array, Usage]:
            parts = self.parts_at(position)
            theta = self._response(parts, held)
            theta = theta if shift is None or theta is None else theta + shift
            return self.value_of(
                prices, parts, self.network.surface.shaped(parts["surface"], theta)
            )

        (value, usage), (gradient, slope) = jax.value_and_grad(value_at, (0, 1), has_aux=True)(
            position, self.no_details().theta_slope
        )
        return value, gradient, Details(weights * usage.rates, slope, usage if self.merit else None)

    def direction_rates(self, details: Details) -> Float[Array, " direction"]:
        return jnp.stack([x.sum() for x in by_direction(self.network, details.rates)])

    def no_details(self) -> Details:
        slope = self.choices and jnp.zeros((2, self._elements))
        zeros = jnp.zeros_like(jnp.concatenate(self.network.weight))
        sent = zeros.sum() if self.network.surface.has_power_limit else None
        return Details(zeros, slope, Usage(zeros, zeros, sent) if self.merit else None)

    def response_at(self, position: Vector, held: Held | None) -> Theta:
        theta = self._response(self.parts_at(position), held)
        assert theta is not None
        return theta

    def with_controls(
        self, position: Vector, changed: Bool[Array, " element"], controls: Controls
    ) -> Vector:
        parts = self.parts_at(position)
        surface = self.network.surface.with_controls(parts["surface"], changed, controls)
        return vector_of(parts | {"surface": surface})

    def _response(self, parts: Parts, held: Held | None) -> Phases:
        theta = self.network.surface.response(parts["surface"])
        return (
            theta
            if held is None or theta is None
            else jnp.where(held.mask[None], held.theta, theta)
        )


def vector_of(parts: Parts) -> Vector:
    return ravel_pytree(parts)[0]
