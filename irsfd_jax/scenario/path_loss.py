"""Channel models for a link's mean gain. Their formulas take NumPy's arrays too, for `describe`."""

import math
from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from irsfd_jax.core.normals import ABOVE_MINUS_ONE, uniform
from irsfd_jax.pytree import STATIC, frozen_pytree
from irsfd_jax.scenario.channel_model import Channel, Places
from irsfd_jax.units import from_db

CARRIERS_GHZ = 0.5, 100.0
LOWER_END_M = 1.5, 22.5  # the heights of a user outdoors
_LIGHT_SPEED = 0.3  # metres a nanosecond, as the standard rounds it


class Usual(NamedTuple):
    """What a law gives with no shadowing, in the likelier of its states."""

    gain_db: Any
    rician: Any = math.nan  # the median, if it has its own
    los_probability: Any = math.nan
    shadowing_db: Any = 0.0


@frozen_pytree
class PowerLaw:
    """`g₁ d^−e`. Free space has `e = 2` and `g₁ = (λ / 4π)²`."""

    offset_db: Any  # g₁
    exponent: Any
    min_distance: Any

    def usual(self, places: Places) -> Usual:
        xp = places.span.__array_namespace__()
        floored = xp.maximum(places.distance, self.min_distance)
        return Usual(self.offset_db - 10 * self.exponent * xp.log10(floored))

    def __call__(self, places: Places, channel: Channel) -> Channel:
        return channel._replace(gain_db=self.usual(places).gain_db)


@frozen_pytree
class Shadowing:
    """Gaussian in dB."""

    deviation_db: Any

    def __call__(self, places: Places, channel: Channel) -> Channel:
        normal = _normal(uniform(places.key, 1, ABOVE_MINUS_ONE)[0])
        return channel._replace(gain_db=channel.gain_db + self.deviation_db * normal)


def _normal(within_one: Any) -> Any:
    """From U(−1, 1)."""
    return math.sqrt(2) * lax.erf_inv(within_one)


class Environment(NamedTuple):
    """Of 3GPP TR 38.901: tables 7.4.1-1, 7.4.2-1 and 7.5-6. Losses are in dB, at 1 m and 1 GHz."""

    with_los: tuple[float, float]  # the loss, and its slope in the distance
    without_los: tuple[float, float, float, float]  # the same, then in the carrier and the height
    shadowing_db: tuple[float, float]  # with a line of sight, and without
    rician_db: tuple[float, float, float]  # mean, deviation, and correlation with the shadowing
    distances: tuple[float, float]  # for which it holds: on the ground if it is outdoors
    los_decay_m: float | None  # None is indoors
    has_high_floors: bool = False  # above 13 m, a user sees over the roofs


ENVIRONMENTS = {
    "uma": Environment((28, 22), (13.54, 39.08, 20, 0.6), (4, 6), (9, 3.5, 0), (10, 5e3), 63, True),
    "umi": Environment((32.4, 21), (22.4, 35.3, 21.3, 0.3), (4, 7.82), (9, 5, 0.5), (10, 5e3), 36),
    "office": Environment(
        (32.4, 17.3), (17.3, 38.3, 24.9, 0), (3, 8.03), (7, 4, 0.5), (1, 150), None
    ),
}


@frozen_pytree
class Standard:
    """The higher end of a link is the standard's BS, and the lower end its user."""

    name: str = field(metadata=STATIC)
    offset_db: Any
    min_distance: Any
    fixed_los: Any  # 1 with a line of sight, 0 without, and −1 to draw it
    shadowing_db: tuple[Any, Any]
    draws_rician: Any

    @property
    def environment(self) -> Environment:
        return ENVIRONMENTS[self.name]

    def los_probability(self, places: Places) -> Any:
        """The office is the open one."""
        xp, d = places.span.__array_namespace__(), places.ground_distance
        if (decay := self.environment.los_decay_m) is None:
            drawn = xp.where(d <= 49, xp.exp(-(d - 5) / 70.8), 0.54 * xp.exp(-(d - 49) / 211.7))
        else:
            near = 18 / xp.maximum(d, 18)
            drawn = (near + xp.exp(-d / decay) * (1 - near)) * (1 + self._over_roofs(places))
        return xp.where(self.fixed_los < 0, xp.minimum(drawn, 1), self.fixed_los)

    def _over_roofs(self, places: Places) -> Any:
        """The standard's `C(d, h)`."""
        if not self.environment.has_high_floors:
            return 0.0
        xp, d = places.span.__array_namespace__(), places.ground_distance
        floors = (xp.clip(_heights(places)[1] - 13, 0, 10) / 10) ** 1.5
        return (d > 18) * floors * 1.25 * (d / 100) ** 3 * xp.exp(-d / 150)

    def gain_db(self, places: Places, has_los: Any, ground_m: Any = 1.0) -> Any:
        """`ground_m` is the effective height of the environment."""
        xp, own, (high, low) = places.span.__array_namespace__(), self.environment, _heights(places)
        d, carrier = xp.maximum(places.distance, self.min_distance), places.carrier_ghz
        loss = own.with_los[0] + own.with_los[1] * xp.log10(d) + 20 * xp.log10(carrier)
        if own.los_decay_m:  # past the break point, the slope is 40
            far = 4 * (high - ground_m) * (low - ground_m) * carrier / _LIGHT_SPEED
            beyond = xp.maximum(d / xp.hypot(far, places.span[..., 2]), 1)
            loss = loss + (40 - own.with_los[1]) * xp.log10(beyond)
        first, by_distance, by_carrier, by_height = own.without_los
        other = first + by_distance * xp.log10(d) + by_carrier * xp.log10(carrier)
        other = xp.maximum(loss, other - by_height * (low - LOWER_END_M[0]))
        return self.offset_db - xp.where(has_los, loss, other)

    def usual(self, places: Places) -> Usual:
        xp, probability = places.span.__array_namespace__(), self.los_probability(places)
        has_los = probability >= 0.5
        rician = has_los * from_db(self.environment.rician_db[0]) if self.draws_rician else math.nan
        shadowing_db = xp.where(has_los, *self.shadowing_db)
        return Usual(self.gain_db(places, has_los), rician, probability, shadowing_db)

    def __call__(self, places: Places, channel: Channel) -> Channel:
        numbers = uniform(places.key, 5, ABOVE_MINUS_ONE)
        (shadow, other), (state, is_high, floor) = _normal(numbers[:2]), (numbers[2:] + 1) / 2
        has_los, ground_m = state < self.los_probability(places), jnp.ones(())
        if self.environment.has_high_floors:  # then it may be any of 12, 15, … up to h − 1.5
            choices = jnp.floor((_heights(places)[1] - 13.5) / 3) + 1
            is_raised = (is_high * (1 + self._over_roofs(places)) > 1) & (choices > 0)
            ground_m = jnp.where(is_raised, 12 + 3 * jnp.floor(floor * choices), 1)
        mean, deviation, alike = self.environment.rician_db
        rician_db = mean + deviation * (alike * shadow + math.sqrt(1 - alike**2) * other)
        shadow_db = jnp.where(has_los, *self.shadowing_db) * shadow
        return channel._replace(
            gain_db=self.gain_db(places, has_los, ground_m) + shadow_db,
            rician=jnp.where(self.draws_rician, has_los * from_db(rician_db), channel.rician),
        )


def _heights(places: Places) -> tuple[Any, Any]:
    """Of the higher end and the lower one. Near 1 m the break point would have no meaning."""
    xp = places.span.__array_namespace__()
    ends = [xp.maximum(x[..., 2], LOWER_END_M[0]) for x in (places.start, places.end)]
    return xp.maximum(*ends), xp.minimum(*ends)


Law = PowerLaw | Standard
