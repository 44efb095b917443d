"""The active surface: each element adds noise and has any gain, and `Tr(Θ T Θᴴ)` is limited."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.model import irs_rows
from irsfd_jax.model.surfaces.elements import Phases, Theta
from irsfd_jax.model.surfaces.passive import (
    AMPLITUDE_UNIT,
    MOST_AMPLITUDE,
    Incident,
    Surface,
    SurfaceParts,
)
from irsfd_jax.pytree import frozen_pytree


@frozen_pytree
class Active(Surface):
    noise: Float[Array, ""] | None  # of each element, before its gain
    power: Float[Array, ""]

    has_power_limit: ClassVar[bool] = True

    @property
    def is_noiseless(self) -> bool:
        return False

    def own_noise(self, theta: Theta) -> Float[Array, " element"] | None:
        return None if self.noise is None else irs_rows.abs2(theta) * self.noise

    def reciprocal(self, price: Float[Array, ""] | None = None) -> Surface:
        return replace(self, noise=None if price is None else price / self.power)

    def _load(self, theta: Theta, incident: Incident) -> Float[Array, ""]:
        """`Tr(Θ T Θᴴ) / power`."""
        assert self.noise is not None
        return jnp.sum(irs_rows.abs2(theta) * ((incident() + self.noise) / self.power))

    def output(self, theta: Theta, incident: Incident) -> Float[Array, ""]:
        return self._load(theta, incident) * self.power

    def excess(self, theta: Theta, incident: Incident) -> dict[str, Float[Array, ""]]:
        gains = jnp.sqrt(irs_rows.abs2(theta))[None]
        phases = jnp.where(gains > 0, theta / gains, self.element.nearest(theta))
        return {"power_irs": self._load(theta, incident) - 1} | super().excess(phases, incident)

    def at_limit(self, theta: Theta, incident: Incident) -> Theta:
        load = self._load(theta, incident)
        return theta * jnp.where(load > 0, load, 1) ** -0.5

    def back_off(self, theta: Theta, incident: Incident) -> Float[Array, ""]:
        assert self.noise is not None
        gains = irs_rows.abs2(theta) / self.power
        signals, noise = jnp.sum(gains * incident()), gains.sum() * self.noise
        return jnp.sqrt(jnp.maximum(1 - noise, 1e-12) / jnp.maximum(signals, 1e-12))

    def kept_fixed(self, theta: Theta) -> Phases:
        """The solver chooses one gain for all elements."""
        assert self.fixed is not None
        return self.fixed * (jnp.linalg.norm(theta) / jnp.linalg.norm(self.fixed))

    def coordinates(self, theta: Phases, incident: Incident | None = None) -> SurfaceParts:
        """Also a weight for each element, and how far the gain is below that at the limit."""
        assert theta is not None
        load = jnp.clip(self._load(theta, incident) if incident else 1.0, 1e-30, MOST_AMPLITUDE**2)
        parts = {"shortfall": jnp.sqrt(-jnp.log(load) / 2)[None] / AMPLITUDE_UNIT}
        if self.fixed is None:
            parts["weights"] = jnp.ones_like(theta[:1]) / self._control_unit
        return super().coordinates(theta) | parts

    def shaped(self, parts: SurfaceParts, response: Phases) -> Phases:
        return response if response is None else response * parts.get("weights", 1)

    def driven(self, parts: SurfaceParts, shaped: Phases, incident: Incident) -> Phases:
        assert shaped is not None
        share = jnp.exp(-((AMPLITUDE_UNIT * parts["shortfall"][0]) ** 2))
        return self.at_limit(shaped, incident) * share
