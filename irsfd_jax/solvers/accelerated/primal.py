"""The precoders' own entries as coordinates: `√power · sin(a) · X / ‖X‖` for each node."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from irsfd_jax.core.covariance import power_into
from irsfd_jax.core.flows import Beams, by_node
from irsfd_jax.core.goal import Goal
from irsfd_jax.core.network import Network
from irsfd_jax.core.propagation import leaving_irs
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.core.surfaces.surface import AMPLITUDE_UNIT, MOST_AMPLITUDE
from irsfd_jax.solvers.accelerated.coordinates import Amplitudes, Coordinates
from irsfd_jax.solvers.accelerated.packing import BEAMS, Parts, Vector
from irsfd_jax.solvers.eigenbasis import diagonalise, rotate
from irsfd_jax.solvers.ewmmse.alternation import improve_precoders
from irsfd_jax.solvers.start import PERTURBATION, eigenmodes, generic_beams

_PRECODER_STEPS = 3  # each costs as much as a step of the ascent, and at first gains more


class Primal(Coordinates):
    _START_AMPLITUDES: ClassVar = [(1, 1), (1e-3, 1), (0.02, 1), (1, 1e-3), (0.15, 1)]

    def __init__(self, given: Network, goal: Goal, theta: Phases) -> None:
        network, self.rotations = diagonalise(given)
        self._given, beams = given, generic_beams(network)
        self._shapes = [rows.shape for rows in beams]
        super().__init__(network, goal, None, _parts(network, beams, theta))

    def start(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array, steps: Array
    ) -> tuple[Vector, Int[Array, ""]]:
        """Perturbed eigenmodes, after some of EWMMSE's precoder steps."""
        network, taken = self.network, jnp.minimum(steps // 2, _PRECODER_STEPS)
        modes = rotate(eigenmodes(self._given, theta, PERTURBATION, variant), self.rotations)
        beams = tuple(each * rows for each, rows in zip(amplitudes, modes, strict=True))
        if theta is not None:
            theta = network.surface.at_limit(theta, leaving_irs(network, beams))
        if not network.operator.is_diagonal:
            # They would switch off streams that are weak only at the start's θ.
            return self.vector_of(_parts(network, beams, theta)), jnp.zeros_like(taken)
        beams = improve_precoders(network, self.goal.weights, beams, theta, taken)
        return self.vector_of(_parts(network, beams, theta)), taken

    def design_of(self, parts: Parts, shaped: Phases) -> tuple[Beams, Phases]:
        nodes = zip(parts[BEAMS], self.network.limits, self._shapes, strict=True)
        beams = tuple(_precoders(a, x, power).reshape(shape) for (a, x), power, shape in nodes)
        leaving = leaving_irs(self.network, beams)
        return beams, self.network.surface.driven(parts["surface"], shaped, leaving)


def _parts(network: Network, beams: Beams, theta: Phases) -> Parts:
    pairs = zip(beams, network.limits, strict=True)
    nodes = [_polar(by_node(rows, len(power)), power) for rows, power in pairs]
    return {
        BEAMS: nodes,
        "surface": network.surface.coordinates(theta, leaving_irs(network, beams)),
    }


def _polar(
    beams: Complex[Array, "node stream antenna"], power: Float[Array, " node"]
) -> tuple[Float[Array, " node"], Float[Array, "node 2 stream antenna"]]:
    used = power_into(beams, None)
    # A node that is switched off keeps a = 0, with any direction.
    direction = jnp.where(used[:, None, None] > 0, beams * lax.rsqrt(used)[:, None, None], 1)
    amplitude = jnp.minimum(jnp.sqrt(used / power), MOST_AMPLITUDE)
    return jnp.arcsin(amplitude) / AMPLITUDE_UNIT, jnp.stack([direction.real, direction.imag], 1)


def _precoders(
    a: Float[Array, " node"], x: Float[Array, "node 2 stream antenna"], power: Float[Array, " node"]
) -> Complex[Array, "node stream antenna"]:
    amplitude = jnp.sqrt(power) * jnp.sin(AMPLITUDE_UNIT * a)
    x = x * (amplitude * lax.rsqrt(jnp.sum(x**2, axis=(1, 2, 3))))[:, None, None, None]
    return lax.complex(x[:, 0], x[:, 1])
