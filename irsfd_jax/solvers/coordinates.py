"""Designs as one real vector, every value of which meets the constraints.

A node's precoders are `√power · sin(a) · X / ‖X‖`, and the phases are angles.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Complex, Float

from irsfd_jax.model.covariance import power_into
from irsfd_jax.model.network import Beams, Network, Phases, by_node

# Radians per unit. It brings the phases' curvature near the precoders'.
_PHASE_UNIT = 5
# Just under full power: at the top of the sine, the power would have no gradient.
_MOST_AMPLITUDE = 0.999


def coordinates_of(
    network: Network, beams: Beams, theta: Phases
) -> tuple[Float[Array, " coordinate"], Callable[[Array], tuple[Beams, Phases]]]:
    """The design's coordinates, and the function from coordinates to designs."""
    nodes = [_polar(by_node(rows, len(p)), p) for rows, p in zip(beams, network.power, strict=True)]
    angles = None
    if theta is not None and network.fixed_theta is None:
        angles = jnp.arctan2(theta[1], theta[0]) / _PHASE_UNIT
    start, unravel = ravel_pytree((nodes, angles))

    def design_at(coordinates: Array) -> tuple[Beams, Phases]:
        nodes, angles = unravel(coordinates)
        moved = tuple(
            _precoders(a, x, power).reshape(rows.shape)
            for (a, x), power, rows in zip(nodes, network.power, beams, strict=True)
        )
        if angles is None:
            return moved, theta
        return moved, jnp.stack([jnp.cos(_PHASE_UNIT * angles), jnp.sin(_PHASE_UNIT * angles)])

    return start, design_at


def _polar(
    beams: Complex[Array, "node stream antenna"], power: Float[Array, " node"]
) -> tuple[Float[Array, " node"], Float[Array, "2 node stream antenna"]]:
    used = power_into(beams, None)
    # A node that is switched off keeps a = 0, with any direction.
    direction = jnp.where(used[:, None, None] > 0, beams * lax.rsqrt(used)[:, None, None], 1)
    amplitude = jnp.minimum(jnp.sqrt(used / power), _MOST_AMPLITUDE)
    return jnp.arcsin(amplitude), jnp.stack([direction.real, direction.imag])


def _precoders(
    a: Float[Array, " node"], x: Float[Array, "2 node stream antenna"], power: Float[Array, " node"]
) -> Complex[Array, "node stream antenna"]:
    scale = jnp.sqrt(power) * jnp.sin(a) * lax.rsqrt(jnp.sum(x**2, axis=(0, 2, 3)))
    return lax.complex(*(x * scale[None, :, None, None]))
