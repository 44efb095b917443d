"""Designs as one real vector, every value of which meets the constraints.

A node's precoders are `√power · sin(a) · X / ‖X‖`, and the phases are angles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Complex, Float

from irsfd_jax.model.covariance import power_into
from irsfd_jax.model.network import Beams, Network, Phases, by_node
from irsfd_jax.solvers.lbfgs import Blocks, Vector

# Radians per unit, over the root of the elements: a unit step turns each element about this far.
_PHASE_UNIT = 2
_AMPLITUDE_UNIT = 0.45
# Just under full power: at the top of the sine, the power would have no gradient.
_MOST_AMPLITUDE = 0.999


class Coordinates(NamedTuple):
    """A design's coordinates, the function from coordinates to designs, and which are alike."""

    position: Vector
    design_at: Callable[[Vector], tuple[Beams, Phases]]
    blocks: Blocks


def coordinates_of(network: Network, beams: Beams, theta: Phases) -> Coordinates:
    nodes = [_polar(by_node(rows, len(p)), p) for rows, p in zip(beams, network.power, strict=True)]
    angles, unit = None, 0.0
    if theta is not None and network.fixed_theta is None:
        unit = _PHASE_UNIT * math.sqrt(theta.shape[-1])
        angles = jnp.arctan2(theta[1:], theta[:1]) / unit
    position, unravel = ravel_pytree((nodes, angles))

    def design_at(coordinates: Vector) -> tuple[Beams, Phases]:
        nodes, angles = unravel(coordinates)
        moved = tuple(
            _precoders(a, x, power).reshape(rows.shape)
            for (a, x), power, rows in zip(nodes, network.power, beams, strict=True)
        )
        if angles is None:
            return moved, network.fixed_theta
        return moved, _on_unit_circle(unit * angles)

    # Each row of each part is a block: a node's amplitude, a node's beams, or all the phases.
    sizes = [x.size // len(x) for x in jax.tree.leaves((nodes, angles)) for _ in range(len(x))]
    return Coordinates(position, design_at, np.repeat(np.eye(len(sizes), dtype=bool), sizes, 1))


def _on_unit_circle(angles: Float[Array, "1 element"]) -> Float[Array, "2 element"]:
    """Of modulus 1 exactly, and within 1e-5 of `exp(j angles)`: enough for a coordinate.

    On a CPU, XLA's own sine and cosine are not vectorised, and took a fifth of a step.
    """
    half = angles / 2 - math.pi * jnp.round(angles / (2 * math.pi))
    cos, sin = (
        jnp.polyval(
            np.array(
                [(-1) ** k / math.factorial(2 * k + odd) for k in range(5, -1, -1)], half.dtype
            ),
            half**2,
        )
        for odd in (0, 1)
    )
    sin *= half
    return jnp.concatenate([cos**2 - sin**2, 2 * cos * sin]) / (cos**2 + sin**2)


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
