"""The precoders' own entries as coordinates: `√power · sin(a) · X / ‖X‖` for each node."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from irsfd_jax.model.constraints import at_budget, budget_share
from irsfd_jax.model.covariance import power_into
from irsfd_jax.model.network import Beams, Network, Phases, by_node
from irsfd_jax.solvers.alternation import improve_precoders
from irsfd_jax.solvers.coordinates import (
    AMPLITUDE_UNIT,
    MOST_AMPLITUDE,
    Amplitudes,
    Coordinates,
    Parts,
    position_of,
    surface_parts,
    volume,
)
from irsfd_jax.solvers.eigenbasis import diagonalise, rotate
from irsfd_jax.solvers.lbfgs import Vector
from irsfd_jax.solvers.start import NUDGE, eigenmodes, generic_beams

_PRECODER_STEPS = 3


class Primal(Coordinates):
    def __init__(self, given: Network, streams: tuple[int, ...], theta: Phases) -> None:
        network, self.rotations = diagonalise(given)
        self._given, beams = given, generic_beams(network, streams)
        self._shapes = [rows.shape for rows in beams]
        super().__init__(network, streams, _parts(network, beams, theta))

    def start_amplitudes(self) -> Float[Array, "start 2"]:
        return jnp.array([(1, 1), (1e-3, 1), (0.02, 1), (1, 1e-3), (0.15, 1)])

    def start(
        self, theta: Phases, amplitudes: Amplitudes, variant: Array, steps: Array
    ) -> tuple[Vector, Int[Array, ""]]:
        """Nudged eigenmodes, after some of EWMMSE's precoder steps."""
        network, taken = self.network, jnp.minimum(steps // 2, _PRECODER_STEPS)
        modes = rotate(eigenmodes(self._given, self.streams, theta, NUDGE, variant), self.rotations)
        beams = tuple(each * rows for each, rows in zip(amplitudes, modes, strict=True))
        if theta is not None and network.irs_power is not None:
            theta = at_budget(network, beams, theta)
        beams = improve_precoders(network, beams, theta, taken)
        return position_of(_parts(network, beams, theta)), taken

    def design_of(self, parts: Parts, theta: Phases) -> tuple[Beams, Phases]:
        nodes = zip(parts["nodes"], self.network.power, self._shapes, strict=True)
        beams = tuple(_precoders(a, x, power).reshape(shape) for (a, x), power, shape in nodes)
        if theta is not None and "volume" in parts:
            theta = at_budget(self.network, beams, theta) * volume(parts)
        return beams, theta


def _parts(network: Network, beams: Beams, theta: Phases) -> Parts:
    pairs = zip(beams, network.power, strict=True)
    share: Array | float = 1.0
    if theta is not None and network.irs_power is not None:
        share = budget_share(network, beams, theta)
    nodes = [_polar(by_node(rows, len(power)), power) for rows, power in pairs]
    return {"nodes": nodes} | surface_parts(network, theta, share)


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
