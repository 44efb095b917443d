"""STAR surfaces: elements reflect (θ) and transmit (θ_through).

Each element has a port on either side, and joins them by `[[θ, θ_through], [θ_through, θ]]`. A node
reaches the ports of its own side. So one Θ serves all pairs of nodes.

Each coefficient is an amplitude times a value of the element. The amplitudes' squares add up to 1.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Shaped

from irsfd_jax.core import irs_rows
from irsfd_jax.core.surfaces.elements import Element, Entries, Ideal, Joined, States
from irsfd_jax.core.surfaces.wiring import (
    AtPorts,
    Coefficients,
    Gains,
    Powers,
    Rows,
    SurfaceParts,
    Wiring,
)
from irsfd_jax.pytree import frozen_pytree

Pair = Float[Array, "2 2 _element"]  # the reflection, and the transmission
Amplitudes = Float[Array, "2 _element"]

_LEAST_START = 0.3  # of an amplitude: a side that gets nothing would have no gradient
# A table may hold one phase at several amplitudes, so the search for a split has several starts.
_SPLIT_STARTS, _SPLIT_STEPS = 17, 6


@frozen_pytree
class Split(Wiring):
    """Energy splitting: any amplitudes. The other kinds allow less."""

    @property
    def sides(self) -> int:
        return 2

    @property
    def _is_ideal(self) -> bool:
        return isinstance(self.element, Ideal)

    def from_coefficients(self, given: Coefficients) -> Pair:
        return irs_rows.from_complex(jnp.stack(given))

    def coefficients(self, theta: Pair) -> Coefficients:
        return tuple(irs_rows.to_complex(theta))

    def to_ports(self, values: Shaped[Array, "*each element"]) -> Shaped[Array, "*each _port"]:
        return jnp.concatenate([values, values], axis=-1)

    def reach(self, behind: Float[Array, "*node element"]) -> Float[Array, "*node _port"]:
        return jnp.concatenate([1 - behind, behind], axis=-1)

    def on_rows(self, theta: Pair, rows: Rows) -> Rows:
        same, across = (x[(None,) * (rows.ndim - 2)] for x in self.to_ports(theta))
        return irs_rows.multiply(rows, same) + irs_rows.multiply(_other_side(rows), across)

    def on_powers(self, theta: Pair, powers: Powers) -> Powers:
        """An element's two outputs are correlated, but no receiver hears both."""
        same, across = self.to_ports(irs_rows.abs2(theta))
        return same * powers + across * _other_side(powers)

    def diagonal(self, theta: Pair) -> AtPorts:
        return jnp.concatenate(list(theta), axis=-1)

    def nearest(self, theta: Pair) -> Pair:
        """For ideal elements."""
        is_off = _powers(theta) < 1e-30
        return _of_length_one(jnp.where(is_off, _phases(theta), theta))

    def distance(self, theta: Pair, has_gains: bool) -> Float[Array, ""]:
        counts = (_powers(theta) > 0) | (not has_gains)
        if has_gains:
            theta = jnp.where(counts, _of_length_one(theta), 1)
        if self._is_ideal:
            squares = _powers(theta - self.nearest(theta))
        else:
            angles = jnp.linspace(0, math.pi / 2, _SPLIT_STARTS)
            squares = jax.vmap(lambda x: self._misfit(theta, x))(angles).min(axis=0)
        return jnp.sqrt(jnp.where(counts, squares, 0).max())

    def _misfit(self, theta: Pair, first: Float[Array, ""]) -> Float[Array, "1 1 _element"]:
        """From an allowed pair, whose split Gauss-Newton steps find from the `first` angle."""

        def values(pair: Pair, amplitudes: Amplitudes) -> Pair:
            return jax.vmap(self.element.nearest)(pair / jnp.maximum(amplitudes, 1e-9)[:, None])

        def step(_: Array, angles: Array) -> Array:
            own = values(theta, amplitudes := _circle(angles))
            tangent = _circle(angles + math.pi / 2)[:, None] * own
            along = jnp.sum((theta - amplitudes[:, None] * own) * tangent, axis=(0, 1))
            return jnp.clip(angles + along / (_powers(tangent)[0, 0] + 1e-12), 0, math.pi / 2)

        angles = lax.fori_loop(0, _SPLIT_STEPS, step, jnp.full(theta.shape[-1], first))
        ideal = self.nearest(_circle(angles)[:, None] * _phases(theta))
        moved = _moduli(theta)[:, None] * _phases(ideal)
        return _powers(theta - _moduli(ideal)[:, None] * values(moved, _moduli(ideal)))

    def realised(self, ideal: Pair) -> Pair:
        if self._is_ideal:
            return ideal
        ideal = self.nearest(ideal)
        return _moduli(ideal)[:, None] * jax.vmap(self.element.at_phases)(ideal)

    def at_phases(self, phases: AtPorts) -> Pair:
        return self.realised(self._even(_by_side(phases)))

    def _even(self, phases: Pair) -> Pair:
        return self.nearest(phases)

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

    def coordinates(self, theta: Pair) -> SurfaceParts:
        if self._is_ideal:  # a weak side's phase then keeps its gradient
            return {"entries": theta[None] / self.control_unit}
        return super().coordinates(self.diagonal(theta)) | {"split": self._angles(_moduli(theta))}

    def response(self, parts: SurfaceParts) -> Entries:
        return super().response(parts) if "controls" in parts else self._ideal_pair(parts)

    def _ideal_pair(self, parts: SurfaceParts) -> Pair:
        return _of_length_one(parts["entries"][0])

    def shaped(self, parts: SurfaceParts, response: Entries, gains: Gains) -> Pair:
        pair = self._pair(parts, response) if "controls" in parts else response
        return super().shaped(parts, pair, gains)

    def _pair(self, parts: SurfaceParts, response: Entries) -> Pair:
        return self._amplitudes(self._units(parts["split"])[0])[:, None] * _by_side(response)

    def _amplitudes(self, unit: Amplitudes) -> Amplitudes:
        """They may be negative only where the opposite of each value is allowed too."""
        if self.element.has_unit_modulus:
            return unit
        return unit**2 * lax.rsqrt(jnp.sum(unit**4, axis=0, keepdims=True))

    def _angles(self, *units: Float[Array, "2 _element"]) -> Float[Array, "_angle _element"]:
        return jnp.concatenate([Ideal().controls(x) for x in units]) / self.control_unit

    def _units(self, angles: Float[Array, "angle _element"]) -> Float[Array, "angle 2 _element"]:
        units = Ideal().theta(self.control_unit * angles.reshape(1, -1))
        return units.reshape(2, len(angles), -1).swapaxes(0, 1)


@frozen_pytree
class Coupled(Split):
    """Also `Re(θ θ_through*) = 0`. With ideal elements, `θ ± θ_through` then have modulus 1."""

    def nearest(self, theta: Pair) -> Pair:
        return _sum_and_difference(_phases(_sum_and_difference(theta))) / 2

    def _even(self, phases: Pair) -> Pair:
        return _in_quadrature(phases[0]) / math.sqrt(2)

    def coordinates(self, theta: Pair) -> SurfaceParts:
        if self._is_ideal:
            return {"angles": self._angles(*_sum_and_difference(theta))}
        pair = self.nearest(theta)
        amplitudes = jnp.sum(pair * _in_quadrature(_phases(pair)[0]), axis=1)
        return Wiring.coordinates(self, pair[0]) | {"split": self._angles(amplitudes)}

    def _ideal_pair(self, parts: SurfaceParts) -> Pair:
        return _sum_and_difference(self._units(parts["angles"])) / 2

    def _pair(self, parts: SurfaceParts, response: Entries) -> Pair:
        """The response has the one phase. A lossy element is weaker at some of its four turns."""
        amplitudes, phases = self._units(parts["split"])[0][:, None], _in_quadrature(response)
        if self.element.has_unit_modulus:
            return amplitudes * phases
        controls = jax.vmap(self.element.controls)(jnp.where(amplitudes < 0, -phases, phases))
        return jnp.abs(amplitudes) * jax.vmap(self.element.theta)(controls)


@frozen_pytree
class Switch(Split):
    """Mode switching: each element only reflects or only transmits.

    Its two amplitudes are the two parts of a 2-bit element, which a solver rounds as any other.
    The controls of real elements follow these.
    """

    @property
    def controlled(self) -> Element:
        modes = States(jnp.array([1, 1j, -1, -1j], complex), Ideal())
        return modes if self._is_ideal else Joined(modes, self.element)

    @property
    def choices_fix_phases(self) -> bool:
        return not self._is_ideal

    def holdable(self, mask: Bool[Array, " control"]) -> Bool[Array, " control"]:
        if self._is_ideal or self.element.is_discrete:
            return mask
        return mask & (jnp.arange(len(mask)) < len(mask) // 3)

    def nearest(self, theta: Pair) -> Pair:
        return _one_way(_phases(theta), jnp.greater_equal(*irs_rows.abs2(theta)))

    def _even(self, phases: Pair) -> Pair:
        return _one_way(_phases(phases), jnp.arange(phases.shape[-1]) % 2 == 0)

    def coordinates(self, theta: Pair) -> SurfaceParts:
        if self._is_ideal:
            return Wiring.coordinates(self, _moduli(theta)) | {"angles": self._angles(*theta)}
        return Wiring.coordinates(self, jnp.concatenate([_moduli(theta), *theta], axis=-1))

    def _pair(self, parts: SurfaceParts, response: Entries) -> Pair:
        if self._is_ideal:
            return response[:, None] * self._units(parts["angles"])
        modes, values = jnp.split(response, [response.shape[-1] // 3], axis=-1)
        return self._amplitudes(modes)[:, None] * _by_side(values)


@frozen_pytree
class Assigned(Split):
    """Each element is built either to reflect or to transmit."""

    reflects: Bool[Array, " _element"]

    def nearest(self, theta: Pair) -> Pair:
        return _one_way(_phases(theta), self.reflects)

    def coordinates(self, theta: Pair) -> SurfaceParts:
        return Wiring.coordinates(self, self.nearest(theta).sum(axis=0))

    def _pair(self, parts: SurfaceParts, response: Entries) -> Pair:
        return _one_way(response[None], self.reflects)


def _by_side(values: AtPorts) -> Pair:
    return values.reshape(2, 2, -1).swapaxes(0, 1)


def _other_side(values: Float[Array, "*each port"]) -> Float[Array, "*each port"]:
    return jnp.roll(values, values.shape[-1] // 2, axis=-1)


def _powers(theta: Pair) -> Float[Array, "1 1 _element"]:
    return jnp.sum(theta**2, axis=(0, 1), keepdims=True)


def _moduli(theta: Pair) -> Amplitudes:
    return jnp.sqrt(irs_rows.abs2(theta))


def _circle(angles: Float[Array, " _element"]) -> Amplitudes:
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)])


def _of_length_one(theta: Pair) -> Pair:
    return theta * lax.rsqrt(_powers(theta))


def _phases(theta: Pair) -> Pair:
    return jnp.stack([Ideal().nearest(x) for x in theta])


def _sum_and_difference(theta: Pair) -> Pair:
    return jnp.stack([theta[0] + theta[1], theta[0] - theta[1]])


def _in_quadrature(values: Float[Array, "2 _element"]) -> Pair:
    """The values, and j times them."""
    return jnp.stack([values, values[::-1] * jnp.array([[-1], [1]])])


def _one_way(values: Float[Array, "_side 2 _element"], reflects: Bool[Array, " _element"]) -> Pair:
    return values * jnp.stack([reflects, ~reflects])[:, None]
