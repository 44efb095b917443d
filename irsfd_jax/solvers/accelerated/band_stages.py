"""A dual decomposition, in which each subcarrier chooses among its own local optima.

At one θ and one multiplier of the power, the subcarriers are independent. So all try a change at
once, and each keeps the better of its two designs.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from irsfd_jax.core.flows import contenders
from irsfd_jax.solvers.accelerated.coordinates import BandDetails
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.packing import Vector
from irsfd_jax.solvers.accelerated.search import Attempt, Candidate, Progress, Search, Stage, choose


@dataclass(frozen=True, eq=False)
class Restarts(Stage):
    """New precoders at the lead's θ: of each flow alone, and then those of the starts."""

    coordinates: Dual
    count: ArrayLike
    steps: ArrayLike
    pruning_threshold = 0.0

    def is_unfinished(self, search: Search, now: Progress, memory: None) -> Bool[Array, ""]:
        has_time = (now.allowance >= self.steps) & jnp.greater(self.steps, 0) & ~search.is_warm_up
        flows = contenders(self.coordinates.network.flows)
        return has_time & (now.attempts < self.count + flows * (flows > 1) * search.sending.all())

    def propose(self, search: Search, now: Progress, memory: None) -> tuple[Attempt, None]:
        lead, variant = now.lead, now.attempts
        amplitudes = self.coordinates.start_amplitudes(search.sending, variant, first_alone=True)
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

    @property
    def pruning_threshold(self) -> float:
        return self.stage.pruning_threshold

    def memory(self, lead: Candidate) -> _Before:
        return _Before(lead.position, lead.ascent.details.band, self.stage.memory(lead))

    def is_unfinished(self, search: Search, now: Progress, before: _Before) -> Bool[Array, ""]:
        return (now.attempts % 2 == 1) | self.stage.is_unfinished(
            search, _halved(now), before.memory
        )

    def propose(self, search: Search, now: Progress, before: _Before) -> tuple[Attempt, _Before]:
        lead, last = now.lead, now.last
        assert last is not None
        change, memory = self.stage.propose(search, _halved(now), before.memory)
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


def _worth(own: BandDetails, worth: BandDetails) -> Float[Array, " subcarrier"]:
    """Each subcarrier's term of the Lagrangian."""
    return jnp.sum(own.rates * worth.of_rates[None] + own.powers * worth.of_powers[None], axis=1)
