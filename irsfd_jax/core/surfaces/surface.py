"""A surface: a wiring of elements, with any amplifiers, phase noise and paths between elements.

In reference.py: `sent` and `received`.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from irsfd_jax.core.normals import Normals
from irsfd_jax.core.surfaces.coupling import Coupling
from irsfd_jax.core.surfaces.elements import Controls, Entries, Phases
from irsfd_jax.core.surfaces.wiring import Powers, SurfaceParts, Wiring
from irsfd_jax.pytree import frozen_pytree

# From θ to the diagonal of `Θ T Θᴴ`, without the amplifiers' noise. Only some surfaces call it.
Leaving = Callable[[Entries], Powers]
ForEachSlot = Float[Array, " _slot"]

AMPLITUDE_UNIT = 0.45  # of a coordinate, so that the longest step changes a power only in part
MOST_AMPLITUDE = 0.999  # just under full power: at the top, the power would have no gradient


@frozen_pytree
class Amplifiers:
    """Each element adds noise and has any gain, and `Tr(Θ T Θᴴ)` is limited in each time slot."""

    noise: Powers | None  # before the gain
    power: ForEachSlot
    slots: Float[Array, "_slot _port"]  # 1 at the ports of each

    def load(self, leaving: Powers) -> ForEachSlot:
        """As a share of the limit."""
        return jnp.sum(self.slots * (leaving[None] / self.power[:, None]), axis=1)

    def at_ports(self, values: ForEachSlot) -> Powers:
        return jnp.sum(self.slots * values[:, None], axis=0)

    def scaled(self, theta: Entries, gains: ForEachSlot) -> Entries:
        return theta * self.at_ports(gains)[: theta.shape[-1]][(None,) * (theta.ndim - 1)]


@frozen_pytree
class Surface:
    wiring: Wiring
    amplifiers: Amplifiers | None = None  # θ then depends on what arrives, and so on the precoders
    phase_noise: Float[Array, ""] | None = None  # its standard deviation s, in radians
    fixed: Phases = None  # that a solver must keep
    suggested: Phases = None  # for one more start
    coupling: Coupling | None = None  # only of a passive surface with no phase noise

    @property
    def operator(self) -> Wiring:
        """How a θ acts on the waves."""
        return self.coupling or self.wiring

    @property
    def is_noiseless(self) -> bool:
        return self.phase_noise is None and self.amplifiers is None

    @property
    def is_unitary(self) -> bool:
        """Whether every allowed Θ is."""
        return self.wiring.is_unitary and self.is_noiseless and not self.coupling

    @property
    def noise(self) -> Powers | None:
        """The amplifiers', which is part of T."""
        return self.amplifiers.noise if self.amplifiers else None

    def reciprocal(self, multipliers: ForEachSlot | None = None) -> "Surface":
        """In the reciprocal network. There, the multiplier of a power limit acts as noise."""
        if amplifiers := self.amplifiers:
            noise = None
            if multipliers is not None:
                noise = amplifiers.at_ports(multipliers / amplifiers.power)
            amplifiers = replace(amplifiers, noise=noise)
        wiring, coupling = self.wiring.transposed(), self.coupling and self.coupling.transposed()
        return replace(self, wiring=wiring, amplifiers=amplifiers, coupling=coupling)

    # Phase noise.

    def mean(self, theta: Entries) -> Entries:
        """`c θ`, with `c = exp(−s² / 2)`."""
        return theta if self.phase_noise is None else jnp.exp(-(self.phase_noise**2) / 2) * theta

    def diffuse(self, theta: Entries, leaving: Leaving) -> Powers | None:
        """`(1 − c²) diag(Θ T Θᴴ)`: what leaves each port unrelated to the others'."""
        if self.phase_noise is None:
            return None
        return -jnp.expm1(-(self.phase_noise**2)) * self._with_noise(theta, leaving)

    def drawn(self, theta: Entries, ports: int, normals: Normals) -> Entries:
        """With one draw of the phase noise."""
        if self.phase_noise is None:
            return theta
        noise = math.sqrt(2) * self.phase_noise * normals.take(ports).real
        return self.wiring.turned(theta, jnp.exp(1j * noise))

    # Constraints.

    def _with_noise(self, theta: Entries, leaving: Leaving) -> Powers:
        if self.noise is None:
            return leaving(theta)
        return leaving(theta) + self.wiring.on_powers(theta, self.noise)

    def load(self, theta: Entries, leaving: Leaving) -> ForEachSlot:
        """`Tr(Θ T Θᴴ)`, over its limit."""
        assert self.amplifiers
        return self.amplifiers.load(self._with_noise(theta, leaving))

    def excess(self, theta: Entries, leaving: Leaving) -> dict[str, Float[Array, ""]]:
        """Over each of its constraints: at most 0 where it holds."""
        excess = {"theta": self.wiring.distance(theta, bool(self.amplifiers))}
        if self.amplifiers:
            excess["power_irs"] = self.load(theta, leaving).max() - 1
        return excess

    def at_limit(self, theta: Entries, leaving: Leaving) -> Entries:
        """θ, times the one gain that uses all the power that the surface may send."""
        if not self.amplifiers:
            return theta
        load = self.load(theta, leaving)
        return self.amplifiers.scaled(theta, jnp.where(load > 0, load, 1) ** -0.5)

    def back_off(self, theta: Entries, leaving: Leaving) -> ForEachSlot:
        """The factor on all precoders at which the surface just keeps its power limit."""
        assert self.amplifiers and self.noise is not None
        signals = self.amplifiers.load(leaving(theta))
        noise = self.amplifiers.load(self.wiring.on_powers(theta, self.noise))
        return jnp.sqrt(jnp.maximum(1 - noise, 1e-12) / jnp.maximum(signals, 1e-12))

    def kept_fixed(self, theta: Entries) -> Phases:
        """The fixed θ, with what a solver's θ may still decide: one gain for all elements."""
        if not self.amplifiers or self.fixed is None:
            return self.fixed
        given, fixed = (
            self.amplifiers.load(self.wiring.on_powers(x, self.amplifiers.power[:1]))
            for x in (theta, self.fixed)
        )
        return self.amplifiers.scaled(self.fixed, jnp.sqrt(given / jnp.where(fixed > 0, fixed, 1)))

    # Coordinates for a solver: `response`, `shaped` and `driven` lead from them to θ.

    def coordinates(self, theta: Phases, leaving: Leaving | None = None) -> SurfaceParts:
        """For about this start: at its power limit, unless `leaving` is given."""
        if theta is None:
            return {}
        parts = self.wiring.coordinates(theta) if self.fixed is None else {}
        if not self.amplifiers:
            return parts
        load = self.load(theta, leaving) if leaving else jnp.ones_like(self.amplifiers.power)
        load = jnp.clip(load, 1e-30, MOST_AMPLITUDE**2)
        parts["shortfall"] = jnp.sqrt(-jnp.log(load) / 2) / AMPLITUDE_UNIT
        if self.fixed is None:
            parts["weights"] = jnp.ones((1, theta.shape[-1])) / self.wiring.control_unit
        return parts

    def with_controls(
        self, parts: SurfaceParts, changed: Bool[Array, " element"], controls: Controls
    ) -> SurfaceParts:
        new = controls / self.wiring.control_unit
        return parts | {"controls": jnp.where(changed[None], new, parts["controls"])}

    def response(self, parts: SurfaceParts) -> Phases:
        """The value of each control."""
        return self.wiring.response(parts) if parts and self.fixed is None else self.fixed

    def shaped(self, parts: SurfaceParts, response: Phases) -> Phases:
        """θ, but for one gain."""
        if response is None or self.fixed is not None:
            return response
        return self.wiring.shaped(parts, response, parts.get("weights"))

    def driven(self, parts: SurfaceParts, shaped: Phases, leaving: Leaving) -> Phases:
        """With the gain, which is below that at the limit by the part "shortfall"."""
        if not self.amplifiers or shaped is None:
            return shaped
        share = jnp.exp(-((AMPLITUDE_UNIT * parts["shortfall"]) ** 2))
        return self.amplifiers.scaled(self.at_limit(shaped, leaving), share)
