"""STAR surfaces: elements reflect (θ) and transmit (θ_through), with `|θ|² + |θ_through|² = 1`.

Each element has a port on either side, and joins them by `[[θ, θ_through], [θ_through, θ]]`. A node
reaches the ports of its own side. So one Θ serves all pairs of nodes.
"""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Shaped

from irsfd_jax.model import irs_rows
from irsfd_jax.model.design import Design
from irsfd_jax.model.surfaces.elements import Element, Ideal, Phases, States
from irsfd_jax.model.surfaces.passive import AtPorts, Incident, Surface, SurfaceParts
from irsfd_jax.pytree import frozen_pytree

Pair = Float[Array, "2 2 _element"]  # the reflection, and the transmission

_LEAST_START = 0.3  # of an amplitude: a side that gets nothing would have no gradient


@frozen_pytree
class Split(Surface):
    """Any amplitudes and phases. The other kinds allow less."""

    is_diagonal: ClassVar[bool] = False
    ports_an_element: ClassVar[int] = 2

    @property
    def is_unitary(self) -> bool:
        return False

    def from_design(self, design: Design) -> Pair:
        return irs_rows.from_complex(jnp.stack([design.theta, design.theta_through]))  # type: ignore[list-item]

    def to_design(self, theta: Pair) -> dict[str, Any]:
        return dict(zip(("theta", "theta_through"), irs_rows.to_complex(theta), strict=True))

    def to_ports(self, values: Shaped[Array, "*each element"]) -> Shaped[Array, "*each _port"]:
        return jnp.concatenate([values, values], axis=-1)

    def reach(self, behind: Float[Array, " node"], ports: int) -> Float[Array, "node _port"]:
        return jnp.repeat(jnp.stack([1 - behind, behind], axis=1), ports // 2, axis=1)

    def on_rows(
        self, theta: Pair, rows: Float[Array, "*rows 2 port"]
    ) -> Float[Array, "*rows 2 port"]:
        same, across = (x[(None,) * (rows.ndim - 2)] for x in self.to_ports(theta))
        return irs_rows.multiply(rows, same) + irs_rows.multiply(_other_side(rows), across)

    def on_powers(self, theta: Pair, powers: Float[Array, " _port"]) -> Float[Array, " _port"]:
        """An element's two outputs are correlated, but no receiver hears both."""
        same, across = self.to_ports(irs_rows.abs2(theta))
        return same * powers + across * _other_side(powers)

    def diagonals(self, theta: Pair) -> Pair:
        return theta

    def excess(self, theta: Pair, incident: Incident) -> dict[str, Float[Array, ""]]:
        return {"theta": jnp.sqrt(_powers(theta - self.nearest(theta)).max())}

    def nearest(self, theta: Pair) -> Pair:
        is_off = _powers(theta) < 1e-30
        return _of_length_one(jnp.where(is_off, _phases(theta), theta))

    def at_phases(self, phases: AtPorts) -> Pair:
        return self.nearest(_by_side(phases))

    def paths(self, leaving: AtPorts, arriving: AtPorts) -> AtPorts:
        both = (irs_rows.multiply(leaving, x) for x in (arriving, _other_side(arriving)))
        return jnp.concatenate([_by_side(x).sum(axis=0) for x in both], axis=-1)

    def aligned(self, paths: AtPorts) -> Pair:
        """Each element gives more to the side on which it does more."""
        wanted = _by_side(irs_rows.conjugate(paths))
        return _of_length_one(self.nearest(wanted) + _LEAST_START * _phases(wanted))

    def turned(self, theta: Pair, turns: Complex[Array, " _port"]) -> Pair:
        turns = jnp.broadcast_to(turns, 2 * theta.shape[-1])
        return irs_rows.multiply(theta, _by_side(irs_rows.from_complex(turns)))

    def _free_parts(self, theta: Pair) -> SurfaceParts:
        return {"entries": theta[None] / self._control_unit}

    def _response(self, parts: SurfaceParts) -> Pair:
        return _of_length_one(parts["entries"][0])

    def _angles(self, unit: Pair) -> Float[Array, "2 _element"]:
        return jnp.concatenate([Ideal().controls(x) for x in unit]) / self._control_unit

    def _at_angles(self, angles: Float[Array, "2 _element"]) -> Pair:
        return _by_side(Ideal().theta(self._control_unit * angles.reshape(1, -1)))


@frozen_pytree
class Coupled(Split):
    """Also `Re(θ θ_through*) = 0`: the sum and the difference of the two have modulus 1."""

    def nearest(self, theta: Pair) -> Pair:
        return _sum_and_difference(_phases(_sum_and_difference(theta))) / 2

    def at_phases(self, phases: AtPorts) -> Pair:
        own = _by_side(phases)[0]
        return jnp.stack([own, own[::-1] * jnp.array([[-1], [1]])]) / math.sqrt(2)

    def _free_parts(self, theta: Pair) -> SurfaceParts:
        return {"angles": self._angles(_sum_and_difference(theta))}

    def _response(self, parts: SurfaceParts) -> Pair:
        return _sum_and_difference(self._at_angles(parts["angles"])) / 2


@frozen_pytree
class Switch(Split):
    """Each element only reflects or only transmits.

    Its two amplitudes are the two parts of a 2-bit element, which a solver rounds as any other.
    """

    choices_fix_phases: ClassVar[bool] = False

    @staticmethod
    def amplitudes() -> Element:
        return States(jnp.array([1, 1j, -1, -1j], complex), Ideal())

    def nearest(self, theta: Pair) -> Pair:
        return _one_way(theta, jnp.greater_equal(*irs_rows.abs2(theta)))

    def at_phases(self, phases: AtPorts) -> Pair:
        return _one_way(_by_side(phases), jnp.arange(phases.shape[-1] // 2) % 2 == 0)

    def _free_parts(self, theta: Pair) -> SurfaceParts:
        return Surface._free_parts(self, jnp.sqrt(irs_rows.abs2(theta))) | {
            "angles": self._angles(theta)
        }

    def _response(self, parts: SurfaceParts) -> Float[Array, "2 _element"]:
        return Surface._response(self, parts)

    def shaped(self, parts: SurfaceParts, response: Phases) -> Phases:
        if response is None or "angles" not in parts:
            return response
        return response[:, None] * self._at_angles(parts["angles"])


@frozen_pytree
class Halves(Split):
    """The first half of the elements reflects, and the second transmits."""

    def nearest(self, theta: Pair) -> Pair:
        return _one_way(theta, _is_in_first_half(theta))

    def _free_parts(self, theta: Pair) -> SurfaceParts:
        return Surface._free_parts(self, self.nearest(theta).sum(axis=0))

    def _response(self, parts: SurfaceParts) -> Pair:
        phases = Surface._response(self, parts)
        reflects = _is_in_first_half(phases)
        return phases[None] * jnp.stack([reflects, ~reflects])[:, None]


def _by_side(values: AtPorts) -> Pair:
    return values.reshape(2, 2, -1).swapaxes(0, 1)


def _other_side(values: Float[Array, "*each port"]) -> Float[Array, "*each port"]:
    return jnp.roll(values, values.shape[-1] // 2, axis=-1)


def _powers(theta: Pair) -> Float[Array, "1 1 _element"]:
    return jnp.sum(theta**2, axis=(0, 1), keepdims=True)


def _of_length_one(theta: Pair) -> Pair:
    return theta * lax.rsqrt(_powers(theta))


def _phases(theta: Pair) -> Pair:
    return jnp.stack([Ideal().nearest(x) for x in theta])


def _sum_and_difference(theta: Pair) -> Pair:
    return jnp.stack([theta[0] + theta[1], theta[0] - theta[1]])


def _one_way(theta: Pair, reflects: Bool[Array, " _element"]) -> Pair:
    return _phases(theta) * jnp.stack([reflects, ~reflects])[:, None]


def _is_in_first_half(values: Float[Array, "*each element"]) -> Bool[Array, " element"]:
    return 2 * jnp.arange(values.shape[-1]) < values.shape[-1]
