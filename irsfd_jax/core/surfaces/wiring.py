"""How a surface joins its ports, and which Θ that allows. The base is `Θ = diag(θ)`.

Θ acts on ports. Here these are the elements. `star.py` and `groups.py` have the other wirings.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, Shaped

from irsfd_jax.core import irs_rows
from irsfd_jax.core.covariance import Covariance
from irsfd_jax.core.linalg import phase_of
from irsfd_jax.core.surfaces.elements import Element, Entries
from irsfd_jax.pytree import frozen_pytree

SurfaceParts = dict[str, Array]  # free numbers, every value of which gives an allowed Θ
AtPorts = Float[Array, "2 _port"]
Powers = Float[Array, " _port"]
Rows = Float[Array, "... 2 _port"]
Coefficients = tuple[Complex[Array, "..."], ...]  # as in a `Design`: reflected, then transmitted
Gains = Float[Array, "1 _entry"] | None

_PHASE_UNIT = 2  # radians, by which a unit step of the ascent turns each element


class Span(NamedTuple):
    """A smaller surface that does as well for some hops."""

    wiring: "Wiring"
    rows: Float[Array, "antenna 2 _port"]  # the hops at its ports
    lifted: Callable[[Entries], Entries]  # the way back for θ


@frozen_pytree
class Wiring:
    element: Element
    live: Int[Array, ""]  # the elements before any dead ones at the end, which change no step

    mixes_elements: ClassVar[bool] = False  # a wave that enters one leaves through others

    @property
    def sides(self) -> int:
        """Each element has a port on each."""
        return 1

    @property
    def is_diagonal(self) -> bool:
        return self.sides == 1 and not self.mixes_elements

    @property
    def is_unitary(self) -> bool:
        """Whether every allowed Θ is."""
        return self.sides == 1 and self.element.has_unit_modulus

    # Θ as an operator.

    def from_coefficients(self, given: Coefficients) -> Entries:
        return irs_rows.from_complex(given[0])

    def coefficients(self, theta: Entries) -> Coefficients:
        return (irs_rows.to_complex(theta),)

    def to_ports(self, values: Shaped[Array, "*each element"]) -> Shaped[Array, "*each _port"]:
        """Each port gets its element's value."""
        return values

    def reach(self, behind: Float[Array, "*node element"]) -> Float[Array, "*node _port"] | None:
        """1 at the ports that a node reaches, and 0 at the others. None is all of them."""
        return None

    def transposed(self) -> "Wiring":
        return self

    def on_rows(self, theta: Entries, rows: Rows) -> Rows:
        """`Θ b` for each row b."""
        return irs_rows.multiply(rows, theta[(None,) * (rows.ndim - 2)])

    def on_powers(self, theta: Entries, powers: Powers) -> Powers:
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
                rows = irs_rows.from_complex(dense.conj())
                dense = irs_rows.to_complex(self.on_rows(theta, rows)).T
        return Covariance(diagonal if keeps_power else self.on_powers(theta, diagonal), dense)

    def diagonal(self, theta: Entries) -> AtPorts:
        """The coefficient of each element for a pair of nodes that `reach` gives this port."""
        return theta

    # The allowed Θ.

    def distance(self, theta: Entries, has_gains: bool) -> Float[Array, ""]:
        """The largest of an element from its allowed values. `has_gains` allows their multiples."""
        if has_gains:
            gains = jnp.sqrt(irs_rows.abs2(theta))[None]
            theta = jnp.where(gains > 0, theta / gains, self.element.nearest(theta))
        return jnp.sqrt(irs_rows.abs2(theta - self.element.nearest(theta)).max())

    def realised(self, ideal: Entries) -> Entries:
        """The Θ of these elements whose phases are nearest to those of ideal elements."""
        return self.element.at_phases(ideal)

    def at_phases(self, phases: AtPorts) -> Entries:
        """An allowed Θ with about these phases, which favours no side and couples no elements."""
        return self.realised(phases)

    # Starts for a solver.

    def paths(self, leaving: AtPorts, arriving: AtPorts) -> AtPorts:
        """What each entry of a start multiplies in `gᵀ Θ b`."""
        return irs_rows.multiply(leaving, arriving)

    def aligned(self, paths: AtPorts) -> Entries:
        """A start, at which these paths add up."""
        return irs_rows.from_complex(phase_of(irs_rows.to_complex(paths)).conj())

    def turned(self, theta: Entries, turns: Complex[Array, " _port"]) -> Entries:
        """Each coefficient times the turn of the element from which the wave leaves."""
        return irs_rows.multiply(theta, irs_rows.from_complex(turns))

    def on_span(self, rows: Float[Array, "antenna 2 _port"]) -> Span | None:
        return None

    # Coordinates for a solver: controls, their response, and Θ.

    @property
    def controlled(self) -> Element:
        """What the part "controls" sets. A solver rounds it, and moves it among its choices."""
        return self.element

    @property
    def choices_fix_phases(self) -> bool:
        """Otherwise they fix amplitudes, and the phases stay free."""
        return True

    def holdable(self, mask: Bool[Array, " control"]) -> Bool[Array, " control"]:
        """Those of these controls that have states."""
        return mask

    @property
    def control_unit(self) -> Float[Array, ""]:
        """Radians for a unit of the coordinates."""
        return _PHASE_UNIT * jnp.sqrt(self.live.astype(float))

    @property
    def radian(self) -> Float[Array, ""]:
        """The change of a coordinate that turns an element by about so much."""
        return 1 / self.control_unit

    def coordinates(self, theta: Entries) -> SurfaceParts:
        """For about this start."""
        return {"controls": self.controlled.controls(theta) / self.control_unit}

    def response(self, parts: SurfaceParts) -> Entries:
        return self.controlled.theta(self.control_unit * parts["controls"])

    def shaped(self, parts: SurfaceParts, response: Entries, gains: Gains) -> Entries:
        """Θ, where each element has this gain."""
        return response if gains is None else response * gains[(None,) * (response.ndim - 2)]

    def tidied(self, parts: SurfaceParts) -> SurfaceParts:
        """Coordinates of the same Θ that lose nothing to round-off."""
        return parts
