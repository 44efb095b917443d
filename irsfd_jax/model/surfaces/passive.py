"""The passive surface, `Θ = diag(θ)`. Other kinds override what they do otherwise."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from irsfd_jax.model import irs_rows
from irsfd_jax.model.covariance import Covariance
from irsfd_jax.model.randomness import Normals
from irsfd_jax.model.surfaces.elements import Controls, Element, Phases, Theta
from irsfd_jax.pytree import frozen_pytree

# The power that reaches each element. It is computed only for a surface that asks.
Incident = Callable[[], Float[Array, " element"]]
SurfaceParts = dict[str, Array]

AMPLITUDE_UNIT = 0.45  # of a coordinate
MOST_AMPLITUDE = 0.999  # just under full power: at the top, the power would have no gradient
_PHASE_UNIT = 2


@frozen_pytree
class Surface:
    element: Element
    fixed: Phases  # that a solver must keep
    live: Int[Array, ""]  # the elements before any dead ones at the end, which change no step
    phase_noise: Float[Array, ""] | None  # its standard deviation s, in radians

    has_power_limit: ClassVar[bool] = False  # θ then depends on what arrives, and so on precoders

    @property
    def is_noiseless(self) -> bool:
        return self.phase_noise is None

    @property
    def _control_unit(self) -> Float[Array, ""]:
        """Radians for a unit of the coordinates. A unit step then turns each element by about 2."""
        return _PHASE_UNIT * jnp.sqrt(self.live.astype(float))

    def on_rows(
        self, theta: Theta, rows: Float[Array, "*rows 2 element"]
    ) -> Float[Array, "*rows 2 element"]:
        """`Θ b` for each row b."""
        return irs_rows.multiply(rows, theta[(None,) * (rows.ndim - 2)])

    def on_covariance(self, theta: Theta, incoming: Covariance, keeps_power: bool) -> Covariance:
        """`Θ T Θᴴ`. With `keeps_power`, the diagonal part is left as it is."""
        diagonal, dense = incoming.diagonal, incoming.dense
        if dense is not None:
            phases = irs_rows.to_complex(theta)
            dense = dense * jnp.outer(phases, phases.conj())
        return Covariance(diagonal if keeps_power else diagonal * irs_rows.abs2(theta), dense)

    def mean(self, theta: Theta) -> Theta:
        """`c θ`, with `c = exp(−s² / 2)`."""
        return theta if self.phase_noise is None else jnp.exp(-(self.phase_noise**2) / 2) * theta

    def diffuse(self, theta: Theta, incident: Incident) -> Float[Array, " element"] | None:
        """The power that leaves each element unrelated to the others', beside the `mean`."""
        if self.phase_noise is None:
            return self.own_noise(theta)
        scattered = irs_rows.abs2(theta) * (-jnp.expm1(-(self.phase_noise**2)) * incident())
        return scattered if (own := self.own_noise(theta)) is None else scattered + own

    def own_noise(self, theta: Theta) -> Float[Array, " element"] | None:
        """As it leaves each element."""
        return None

    def output(self, theta: Theta, incident: Incident) -> Float[Array, ""] | None:
        """The power that it sends from a supply of its own."""
        return None

    def drawn(self, theta: Theta, normals: Normals) -> Theta:
        """With one draw of the phase noise."""
        if self.phase_noise is None:
            return theta
        noise = math.sqrt(2) * self.phase_noise * normals.take(theta.shape[1]).real
        return irs_rows.multiply(theta, irs_rows.from_complex(jnp.exp(1j * noise)))

    def reciprocal(self, price: Float[Array, ""] | None = None) -> "Surface":
        """In the reciprocal network. There, the `price` of a power limit acts as noise."""
        return self

    def excess(self, theta: Theta, incident: Incident) -> dict[str, Float[Array, ""]]:
        """Over each of its constraints: at most 0 where it holds."""
        return {"theta": jnp.sqrt(irs_rows.abs2(theta - self.element.nearest(theta)).max())}

    def at_limit(self, theta: Theta, incident: Incident) -> Theta:
        """θ, times the one gain that uses all the power that the surface may send."""
        return theta

    def back_off(self, theta: Theta, incident: Incident) -> Float[Array, ""]:
        """The factor on all precoders at which the surface just keeps its power limit."""
        return jnp.array(jnp.inf)

    def kept_fixed(self, theta: Theta) -> Phases:
        """The fixed θ, with what a solver's own may still decide."""
        return self.fixed

    def coordinates(self, theta: Phases, incident: Incident | None = None) -> SurfaceParts:
        """Free numbers for about this θ: at its power limit, unless `incident` says otherwise."""
        if theta is None or self.fixed is not None:
            return {}
        return {"controls": self.element.controls(theta) / self._control_unit}

    def with_controls(
        self, parts: SurfaceParts, changed: Bool[Array, " element"], controls: Controls
    ) -> SurfaceParts:
        new = controls / self._control_unit
        return parts | {"controls": jnp.where(changed[None], new, parts["controls"])}

    def response(self, parts: SurfaceParts) -> Phases:
        """Each element's value at these coordinates. `shaped` and `driven` then give θ."""
        if "controls" not in parts:
            return self.fixed
        return self.element.theta(self._control_unit * parts["controls"])

    def shaped(self, parts: SurfaceParts, response: Phases) -> Phases:
        """θ, but for one gain."""
        return response

    def driven(self, parts: SurfaceParts, shaped: Phases, incident: Incident) -> Phases:
        return shaped
