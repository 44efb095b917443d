"""Designs as one real vector, every value of which meets the constraints.

θ follows from the surface's controls. An active surface multiplies it by a weight for each element
and by one gain. Subclasses say how the precoders follow from the other coordinates.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from irsfd_jax.model.network import Beams, Network, Phases, by_direction
from irsfd_jax.model.rates import user_bounds
from irsfd_jax.model.surfaces import Controls, Theta
from irsfd_jax.solvers.lbfgs import Blocks, Vector

Parts = dict[str, Any]
Amplitudes = Float[Array, " direction"]

# Radians per unit, over the root of the elements: a unit step turns each element about this far.
_PHASE_UNIT = 2
AMPLITUDE_UNIT = 0.45
# Just under full power: at the top, the power would have no gradient.
MOST_AMPLITUDE = 0.999


class Held(NamedTuple):
    """Elements that no longer follow their controls."""

    mask: Bool[Array, " element"]
    theta: Theta


class Details(NamedTuple):
    """What an evaluation finds beside the bound and its gradient."""

    rates: Float[Array, " user"]  # weighted
    theta_slope: Phases  # only where the surface has `choices`


class Coordinates:
    def __init__(self, network: Network, streams: tuple[int, ...], parts: Parts) -> None:
        """`parts` is any design's. Each row of each part is a block of coordinates."""
        self.network, self.streams = network, streams
        self.position, self.parts_at = ravel_pytree(parts)
        sizes = [x.size // len(x) for x in jax.tree.leaves(parts) for _ in range(len(x))]
        self.blocks: Blocks = np.repeat(np.eye(len(sizes), dtype=bool), sizes, 1)
        self.choices = network.surface.choices() if "surface" in parts else None

    def start_amplitudes(self) -> Float[Array, "start 2"]:
        """The uplink's and the downlink's, at each start: either may have to yield."""
        raise NotImplementedError

    def start(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array, steps: Array
    ) -> tuple[Vector, Int[Array, ""]]:
        """A position with this θ and these directions' amplitudes, and how many `steps` it took."""
        raise NotImplementedError

    def design_of(self, parts: Parts, theta: Phases) -> tuple[Beams, Phases]:
        """θ comes without an active surface's gain."""
        raise NotImplementedError

    def design_at(self, position: Vector, held: Held | None) -> tuple[Beams, Phases]:
        parts = self.parts_at(position)
        return self.design_of(parts, _weighted(self._response(parts, held), parts))

    def evaluate(self, held: Held | None, position: Vector) -> tuple[Array, Vector, Details]:
        def bound(position: Vector, shift: Phases) -> tuple[Array, Array]:
            parts = self.parts_at(position)
            theta = self._response(parts, held)
            theta = _weighted(theta if shift is None or theta is None else theta + shift, parts)
            rates = jnp.concatenate(self.network.weight) * self.user_bounds(parts, theta)
            return rates.sum(), rates

        (value, rates), (gradient, slope) = jax.value_and_grad(bound, (0, 1), has_aux=True)(
            position, self.no_details().theta_slope
        )
        return value, gradient, Details(rates, slope)

    def user_bounds(self, parts: Parts, theta: Phases) -> Float[Array, " user"]:
        return user_bounds(self.network, *self.design_of(parts, theta))

    def direction_rates(self, details: Details) -> Float[Array, " direction"]:
        return jnp.stack([x.sum() for x in by_direction(self.network, details.rates)])

    def no_details(self) -> Details:
        slope = self.choices and jnp.zeros(self.network.to_irs[0].rows.shape[-2:])
        return Details(jnp.zeros_like(jnp.concatenate(self.network.weight)), slope)

    def response_at(self, position: Vector, held: Held | None) -> Theta:
        """θ, without an active surface's weights and gain."""
        theta = self._response(self.parts_at(position), held)
        assert theta is not None
        return theta

    def with_controls(
        self, position: Vector, changed: Bool[Array, " element"], controls: Controls
    ) -> Vector:
        parts = self.parts_at(position)
        surface = jnp.where(changed[None], controls / _unit(controls), parts["surface"])
        return position_of(parts | {"surface": surface})

    def _response(self, parts: Parts, held: Held | None) -> Phases:
        if "surface" not in parts:
            return self.network.fixed_theta
        theta = self.network.surface.theta(_unit(parts["surface"]) * parts["surface"])
        return theta if held is None else jnp.where(held.mask[None], held.theta, theta)


def surface_parts(network: Network, theta: Phases, share: Float[Array, ""] | float) -> Parts:
    """`share` is that of an active surface's budget which is in use."""
    parts: Parts = {}
    if theta is not None and network.fixed_theta is None:
        parts["surface"] = network.surface.controls(theta) / _unit(theta)
    if theta is not None and network.irs_power is not None:
        share = jnp.clip(share, 1e-30, MOST_AMPLITUDE**2)
        parts["volume"] = jnp.sqrt(-jnp.log(share) / 2)[None] / AMPLITUDE_UNIT
        if "surface" in parts:
            parts["weights"] = jnp.ones_like(theta[:1]) / _unit(theta)
    return parts


def volume(parts: Parts) -> Float[Array, ""]:
    """An active surface's amplitude, over the one that its budget allows."""
    return jnp.exp(-((AMPLITUDE_UNIT * parts["volume"][0]) ** 2))


def position_of(parts: Parts) -> Vector:
    position: Vector = ravel_pytree(parts)[0]
    return position


def _weighted(theta: Phases, parts: Parts) -> Phases:
    return theta * parts["weights"] if "weights" in parts else theta


def _unit(along_irs: Float[Array, "_rows element"]) -> float:
    return _PHASE_UNIT * math.sqrt(along_irs.shape[-1])
