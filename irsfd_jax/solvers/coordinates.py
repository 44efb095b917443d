"""Designs as one real vector, every value of which meets the constraints.

A node's precoders are `√power · sin(a) · X / ‖X‖`, and θ follows from the surface's controls.
An active surface multiplies it by a weight for each element, and scales the whole to `exp(−v²)` of
the amplitude that its budget allows.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Complex, Float

from irsfd_jax.model.constraints import at_budget, budget_share
from irsfd_jax.model.covariance import power_into
from irsfd_jax.model.network import Beams, Network, Phases, by_node
from irsfd_jax.model.surfaces import Theta
from irsfd_jax.solvers.lbfgs import Blocks, Vector

# Radians per unit, over the root of the elements: a unit step turns each element about this far.
_PHASE_UNIT = 2
_AMPLITUDE_UNIT = 0.45
# Just under full power: at the top of the sine, the power would have no gradient.
_MOST_AMPLITUDE = 0.999


class Held(NamedTuple):
    """Elements that no longer follow their controls."""

    mask: Bool[Array, " element"]
    theta: Theta


class Coordinates:
    """The coordinates of one design, and the way from any others to theirs."""

    def __init__(self, network: Network, beams: Beams, theta: Phases) -> None:
        self._network, self._shapes = network, [rows.shape for rows in beams]
        pairs = zip(beams, network.power, strict=True)
        parts: dict[str, Any] = {"nodes": [_polar(by_node(rows, len(p)), p) for rows, p in pairs]}
        if theta is not None:
            self._unit = _PHASE_UNIT * math.sqrt(theta.shape[-1])
            if network.fixed_theta is None:
                parts["surface"] = network.surface.controls(theta) / self._unit
            if network.irs_power is not None:
                share = jnp.clip(budget_share(network, beams, theta), 1e-30, _MOST_AMPLITUDE**2)
                parts["volume"] = jnp.sqrt(-jnp.log(share) / 2)[None] / _AMPLITUDE_UNIT
            if len(parts) == 3:
                parts["weights"] = jnp.ones_like(theta[:1]) / self._unit
        self.position, self._unravel = ravel_pytree(parts)
        # Each row of each part is a block: a node's amplitude, a node's beams, or all the controls.
        sizes = [x.size // len(x) for x in jax.tree.leaves(parts) for _ in range(len(x))]
        self.blocks: Blocks = np.repeat(np.eye(len(sizes), dtype=bool), sizes, 1)

    def response_at(self, position: Vector) -> Phases:
        """θ, without an active surface's gains."""
        return self._response(self._unravel(position).get("surface"))

    def _response(self, controls: Float[Array, "1 element"] | None) -> Phases:
        if controls is None:
            return self._network.fixed_theta
        return self._network.surface.theta(self._unit * controls)

    def design_at(self, position: Vector, held: Held | None = None) -> tuple[Beams, Phases]:
        network, parts = self._network, self._unravel(position)
        theta = self._response(parts.get("surface"))
        beams = tuple(
            _precoders(a, x, power).reshape(shape)
            for (a, x), power, shape in zip(
                parts["nodes"], network.power, self._shapes, strict=True
            )
        )
        if held is not None and theta is not None:
            theta = jnp.where(held.mask[None], held.theta, theta)
        if "volume" in parts:
            theta = theta * parts.get("weights", 1)
            theta = at_budget(network, beams, theta) * jnp.exp(
                -((_AMPLITUDE_UNIT * parts["volume"][0]) ** 2)
            )
        return beams, theta


def _polar(
    beams: Complex[Array, "node stream antenna"], power: Float[Array, " node"]
) -> tuple[Float[Array, " node"], Float[Array, "node 2 stream antenna"]]:
    used = power_into(beams, None)
    # A node that is switched off keeps a = 0, with any direction.
    direction = jnp.where(used[:, None, None] > 0, beams * lax.rsqrt(used)[:, None, None], 1)
    amplitude = jnp.minimum(jnp.sqrt(used / power), _MOST_AMPLITUDE)
    return jnp.arcsin(amplitude) / _AMPLITUDE_UNIT, jnp.stack([direction.real, direction.imag], 1)


def _precoders(
    a: Float[Array, " node"], x: Float[Array, "node 2 stream antenna"], power: Float[Array, " node"]
) -> Complex[Array, "node stream antenna"]:
    amplitude = jnp.sqrt(power) * jnp.sin(_AMPLITUDE_UNIT * a)
    x = x * (amplitude * lax.rsqrt(jnp.sum(x**2, axis=(1, 2, 3))))[:, None, None, None]
    return lax.complex(x[:, 0], x[:, 1])
