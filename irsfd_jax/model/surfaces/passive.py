"""The passive surface, `Θ = diag(θ)`. Other kinds override what they do otherwise.

Θ acts on a surface's ports. Here these are its elements.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, Shaped

from irsfd_jax.model import irs_rows
from irsfd_jax.model.covariance import Covariance
from irsfd_jax.model.design import Design
from irsfd_jax.model.linalg import phase_of
from irsfd_jax.model.randomness import Normals
from irsfd_jax.model.surfaces.elements import Controls, Element, Entries, Phases, Theta
from irsfd_jax.pytree import frozen_pytree

# The power that reaches each element. It is computed only for a surface that asks.
Incident = Callable[[], Float[Array, " element"]]
SurfaceParts = dict[str, Array]
AtPorts = Float[Array, "2 _port"]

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
    is_diagonal: ClassVar[bool] = True
    ports_an_element: ClassVar[int] = 1
    choices_fix_phases: ClassVar[bool] = True  # or they fix amplitudes, and the phases stay free

    @property
    def is_noiseless(self) -> bool:
        return self.phase_noise is None

    @property
    def is_unitary(self) -> bool:
        """Whether every allowed Θ is."""
        return self.element.has_unit_modulus and self.is_noiseless

    @property
    def _control_unit(self) -> Float[Array, ""]:
        """Radians for a unit of the coordinates. A unit step then turns each element by about 2."""
        return _PHASE_UNIT * jnp.sqrt(self.live.astype(float))

    @property
    def radian(self) -> Float[Array, ""]:
        """The change of a coordinate that turns an element by about so much."""
        return 1 / self._control_unit

    def from_design(self, design: Design) -> Entries:
        return irs_rows.from_complex(jnp.asarray(design.theta))

    def to_design(self, theta: Entries) -> dict[str, Any]:
        """The fields of a `Design`."""
        return {"theta": irs_rows.to_complex(theta)}

    def to_ports(self, values: Shaped[Array, "*each element"]) -> Shaped[Array, "*each _port"]:
        """Each port gets its element's value."""
        return values

    def reach(self, behind: Float[Array, " node"], ports: int) -> Float[Array, "node _port"] | None:
        """1 at the ports that a node reaches, and 0 at the others. None is all of them."""
        return None

    def on_rows(
        self, theta: Entries, rows: Float[Array, "*rows 2 element"]
    ) -> Float[Array, "*rows 2 element"]:
        """`Θ b` for each row b."""
        return irs_rows.multiply(rows, theta[(None,) * (rows.ndim - 2)])

    def on_powers(self, theta: Entries, powers: Float[Array, " _port"]) -> Float[Array, " _port"]:
        """The diagonal of `Θ diag(powers) Θᴴ`."""
        return powers * irs_rows.abs2(theta)

    def on_covariance(self, theta: Entries, incoming: Covariance, keeps_power: bool) -> Covariance:
        """`Θ T Θᴴ`. With `keeps_power`, the diagonal part is left as it is."""
        diagonal, dense = incoming.diagonal, incoming.dense
        if dense is not None and self.is_diagonal:
            phases = irs_rows.to_complex(theta)
            dense = dense * jnp.outer(phases, phases.conj())
        elif dense is not None:
            for _ in range(2):  # T is Hermitian, so twice `X → Θ Xᴴ` gives it
                dense = irs_rows.to_complex(
                    self.on_rows(theta, irs_rows.from_complex(dense.conj()))
                ).T
        return Covariance(diagonal if keeps_power else self.on_powers(theta, diagonal), dense)

    def white_sources(
        self, theta: Entries, rows: Array, arriving: Array, leaving: Array
    ) -> tuple[Array, Array]:
        """Rows and powers with `rows diag(powers) rowsᴴ = G Θ diag(arriving) Θᴴ Gᴴ`."""
        return rows, leaving

    def diagonals(self, theta: Entries) -> Float[Array, "_side 2 _element"]:
        """That of Θ between nodes on one side and, if it differs, between the two sides."""
        return theta[None]

    def mean(self, theta: Entries) -> Entries:
        """`c θ`, with `c = exp(−s² / 2)`."""
        return theta if self.phase_noise is None else jnp.exp(-(self.phase_noise**2) / 2) * theta

    def diffuse(self, theta: Entries, incident: Incident) -> Float[Array, " element"] | None:
        """The power that leaves each element unrelated to the others', beside the `mean`."""
        if self.phase_noise is None:
            return self.own_noise(theta)
        scattered = irs_rows.abs2(theta) * (-jnp.expm1(-(self.phase_noise**2)) * incident())
        return scattered if (own := self.own_noise(theta)) is None else scattered + own

    def own_noise(self, theta: Entries) -> Float[Array, " element"] | None:
        """As it leaves each element."""
        return None

    def output(self, theta: Entries, incident: Incident) -> Float[Array, ""] | None:
        """The power that it sends from a supply of its own."""
        return None

    def drawn(self, theta: Entries, normals: Normals) -> Entries:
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

    def at_limit(self, theta: Entries, incident: Incident) -> Entries:
        """θ, times the one gain that uses all the power that the surface may send."""
        return theta

    def back_off(self, theta: Entries, incident: Incident) -> Float[Array, ""]:
        """The factor on all precoders at which the surface just keeps its power limit."""
        return jnp.array(jnp.inf)

    def kept_fixed(self, theta: Entries) -> Phases:
        """The fixed θ, with what a solver's own may still decide."""
        return self.fixed

    def at_phases(self, phases: AtPorts) -> Entries:
        """An allowed θ with about these phases, which favours no side and couples no elements."""
        return self.element.at_phases(phases)

    def paths(self, leaving: AtPorts, arriving: AtPorts) -> AtPorts:
        """What each entry of a start multiplies in `gᵀ Θ b`."""
        return irs_rows.multiply(leaving, arriving)

    def aligned(self, paths: AtPorts) -> Entries:
        """A start, at which these paths add up."""
        return irs_rows.from_complex(phase_of(irs_rows.to_complex(paths)).conj())

    def turned(self, theta: Entries, turns: Complex[Array, " _port"]) -> Entries:
        """Another start."""
        return irs_rows.multiply(theta, irs_rows.from_complex(turns))

    def on_span(
        self, rows: Float[Array, "antenna 2 _port"]
    ) -> tuple["Surface", Float[Array, "antenna 2 _port"], Callable[[Entries], Entries]] | None:
        """A smaller surface that does as well for these hops, its hops, and the way back for θ."""
        return None

    def coordinates(self, theta: Phases, incident: Incident | None = None) -> SurfaceParts:
        """Free numbers for about this start: at its power limit, unless `incident` is given."""
        return {} if theta is None or self.fixed is not None else self._free_parts(theta)

    def _free_parts(self, theta: Theta) -> SurfaceParts:
        return {"controls": self.element.controls(theta) / self._control_unit}

    def with_controls(
        self, parts: SurfaceParts, changed: Bool[Array, " element"], controls: Controls
    ) -> SurfaceParts:
        new = controls / self._control_unit
        return parts | {"controls": jnp.where(changed[None], new, parts["controls"])}

    def response(self, parts: SurfaceParts) -> Phases:
        """Each element's value at these coordinates. `shaped` and `driven` then give θ."""
        return self._response(parts) if parts and self.fixed is None else self.fixed

    def _response(self, parts: SurfaceParts) -> Entries:
        return self.element.theta(self._control_unit * parts["controls"])

    def shaped(self, parts: SurfaceParts, response: Phases) -> Phases:
        """θ, but for one gain."""
        return response

    def finished(self, theta: Entries) -> Entries:
        """A solver's last θ, without the round-off of its coordinates."""
        return theta

    def driven(self, parts: SurfaceParts, shaped: Phases, incident: Incident) -> Phases:
        return shaped
