"""The stages that let each subcarrier choose among its own local optima.

At one θ and one price of power, the subcarriers are independent. So all try a change at once, and
each keeps the better of its two designs.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from irsfd_jax.solvers.accelerated.coordinates import BandDetails
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.packing import Vector
from irsfd_jax.solvers.accelerated.search import Attempt, Goal, Progress, Stage, choose


@dataclass(frozen=True, eq=False)
class Restarts(Stage):
    """New precoders at the lead's θ: of each direction alone, and then those of the starts."""

    coordinates: Dual
    count: ArrayLike
    steps: ArrayLike
    least_share = 0.0

    def is_unfinished(self, goal: Goal, now: Progress, memory: Any) -> Bool[Array, ""]:
        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0) & ~goal.is_pilot
        return has_time & (now.attempts < self.count + 2 * (goal.sending.sum() == 2))

    def propose(self, goal: Goal, now: Progress, memory: Any) -> tuple[Attempt, Any]:
        lead, variant, amplitudes = now.lead, now.attempts, goal.sending * 1.0
        if len(amplitudes) == 2:
            table = jnp.concatenate([jnp.eye(2), self.coordinates.start_amplitudes()])
            amplitudes = jnp.where(goal.sending.all(), table[variant % len(table)], amplitudes)
        position = self.coordinates.restarted(lead.position, lead.held, amplitudes, variant)
        return Attempt(lead.moved(position, lead.held), self.steps), memory


class _Before(NamedTuple):
    """The lead before a change, and the memory of the stage that made the change."""

    position: Vector
    details: BandDetails
    memory: Any


@dataclass(frozen=True, eq=False)
class BySubcarrier(Stage):
    """After each attempt of `stage`, one more in which each subcarrier has its better design."""

    coordinates: Dual
    stage: Stage
    steps: ArrayLike
    reads_last = True

    def __post_init__(self) -> None:
        vars(self)["least_share"] = self.stage.least_share

    def memory(self, lead: Any) -> _Before:
        return _Before(lead.position, lead.ascent.details.band, self.stage.memory(lead))

    def is_unfinished(self, goal: Goal, now: Progress, before: _Before) -> Bool[Array, ""]:
        return (now.attempts % 2 == 1) | self.stage.is_unfinished(goal, _halved(now), before.memory)

    def propose(self, goal: Goal, now: Progress, before: _Before) -> tuple[Attempt, Any]:
        lead, last = now.lead, now.last
        assert last is not None
        change, memory = self.stage.propose(goal, _halved(now), before.memory)
        new, old = (_worth(x, before.details) for x in (last.ascent.details.band, before.details))
        position = self.coordinates.mixed(lead.position, new > old, last.position, before.position)
        steps = lax.select(
            (new > old).any() & (new <= old).any(), jnp.int32(self.steps), jnp.int32(0)
        )
        mixture = Attempt(lead.moved(position, lead.held), steps)
        changing = change.as_arrays(), _Before(lead.position, lead.ascent.details.band, memory)
        return choose(now.attempts % 2 == 1, (mixture.as_arrays(), before), changing)


def _halved(now: Progress) -> Progress:
    return now._replace(attempts=now.attempts // 2, misses=now.misses // 2)


def _worth(own: BandDetails, prices: BandDetails) -> Float[Array, " subcarrier"]:
    """Each subcarrier's term of the Lagrangian."""
    return jnp.sum(own.rates * prices.of_rates[None] + own.powers * prices.of_powers[None], axis=1)
