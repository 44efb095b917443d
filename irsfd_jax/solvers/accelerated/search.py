"""An iterated local search, in stages. Each proposes points, and a short ascent decides on them.

One loop serves all stages, so the ascent compiles once. Under `vmap` all drops are in the same
stage, so only that stage's proposal is computed.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.core.goal import Outcome
from irsfd_jax.solvers.accelerated import compaction, lbfgs
from irsfd_jax.solvers.accelerated.continuation import Continuation, Ended, Weakening
from irsfd_jax.solvers.accelerated.coordinates import Coordinates, Held
from irsfd_jax.solvers.accelerated.lagrangian import Multipliers
from irsfd_jax.solvers.iteration import Status, iterate

Tree = TypeVar("Tree")
Peaks = Float[Array, " flow"]  # each one's best weighted rate in any attempt


class Candidate(NamedTuple):
    """A design, and the state of the ascent that led to it."""

    ascent: lbfgs.State
    held: Held | None
    status: Int[Array, ""]
    multipliers: Multipliers | None  # with which the ascent's value was found

    @property
    def value(self) -> Float[Array, ""]:
        return self.ascent.value

    @property
    def sum_rate(self) -> Float[Array, ""]:
        return jnp.sum(self.ascent.details.rates)

    @property
    def outcome(self) -> Outcome:
        return self.ascent.details.outcome

    @property
    def true_outcome(self) -> Outcome:
        """Without what the smooth minimum of any `Ties` adds."""
        return self.outcome._replace(rates=self.outcome.rates - self.ascent.details.gaps)

    @property
    def position(self) -> lbfgs.Vector:
        return self.ascent.position

    @property
    def is_allowed(self) -> ArrayLike:
        """False while elements lie between their states."""
        return True if self.held is None else self.held.mask.all()

    def moved(
        self, position: lbfgs.Vector, held: Held | None, is_near: bool = False
    ) -> "Candidate":
        """A new ascent. One that starts near keeps the curvature that this one has learnt."""
        ascent = lbfgs.restart(self.ascent, position, keep_curvature=is_near)
        return Candidate(ascent, held, jnp.int32(Status.ITERATION_LIMIT), self.multipliers)

    def started(self, position: lbfgs.Vector) -> "Candidate":
        """A new ascent, in which no element is held."""
        held = self.held and self.held._replace(mask=jnp.zeros_like(self.held.mask))
        return self.moved(position, held)


def unevaluated(coordinates: Coordinates) -> Candidate:
    """An allowed design, whose value any other beats."""
    position, held, multipliers = coordinates.position, None, None
    if coordinates.has_states:
        theta = coordinates.network.wiring.controlled.nearest(
            coordinates.response_at(position, None)
        )
        held = Held(jnp.ones(theta.shape[-1], bool), theta)
    if coordinates.lagrangian and coordinates.first_outcome:
        multipliers = coordinates.lagrangian.first_multipliers(coordinates.first_outcome)
    ascent = lbfgs.init(position, coordinates.packing.blocks, coordinates.no_details())
    return Candidate(ascent, held, jnp.int32(Status.ITERATION_LIMIT), multipliers)


class Attempt(NamedTuple):
    point: Candidate
    steps: ArrayLike
    is_forced: ArrayLike = False  # it takes the lead even with a lower value
    steps_taken: ArrayLike = 0  # in making the point
    least: ArrayLike = -jnp.inf  # it ends early if it will not reach this value
    weakening: Weakening = Weakening()  # only where there is a `Continuation`

    def as_arrays(self) -> "Attempt":
        kinds = jnp.int32, bool, jnp.int32, float, Weakening._make((float, bool))
        return Attempt(self.point, *jax.tree.map(jnp.asarray, self[1:], kinds))


class Search(NamedTuple):
    """Which design one search looks for."""

    sending: Bool[Array, " flow"]
    incumbent: Float[Array, ""]  # the best value of the searches before it
    is_wanted: Bool[Array, ""]
    is_last: Bool[Array, ""]  # it only continues its first point, with all iterations that are left
    is_warm_up: Bool[Array, ""]  # one start, to learn the multipliers by which others are judged
    shift: ArrayLike = 0  # of the starts' variants, so that a second search has new phases


class Progress(NamedTuple):
    lead: Candidate
    last: Candidate | None  # of the latest attempt, if a stage wants to know it
    allowance: Int[Array, ""]  # the iterations that are left to this stage
    attempts: Int[Array, ""]  # of this stage
    misses: Int[Array, ""]  # attempts since the last one that took the lead
    peaks: Peaks


Searched = tuple[Candidate, Int[Array, ""], Peaks]  # the best point, and the iterations left


class Stage:
    """The base class is the last stage of a search: it continues the lead until it converges."""

    reads_last: ClassVar[bool] = False
    needs_allowed_lead: ClassVar[bool] = False

    @property
    def pruning_threshold(self) -> float:
        """A search whose lead promises less than this share of the incumbent is given up.

        It is lower for stages that can still gain more.
        """
        return 0.985

    def memory(self, lead: Candidate) -> Any:
        """What the first attempt remembers."""
        return None

    def is_unfinished(self, search: Search, now: Progress, memory: Any) -> Bool[Array, ""]:
        return (now.attempts == 0) & (now.lead.status == Status.ITERATION_LIMIT)

    def propose(self, search: Search, now: Progress, memory: Any) -> tuple[Attempt, Any]:
        """The next attempt, and what to remember for the one after it."""
        return Attempt(now.lead, now.allowance, is_forced=True), memory


def run_search(
    coordinates: Coordinates,
    continuation: Continuation | None,
    stages: Sequence[Stage],
    tolerance: ArrayLike,
    search: Search,
    first: Candidate,
    iterations: Int[Array, ""],
) -> Searched:
    """A stage may take half of the iterations that are left."""
    kinds = list(dict.fromkeys(stages))

    def is_unfinished(own: int, now: Progress, memories: list[Any]) -> Bool[Array, ""]:
        stage = kinds[own]
        is_behind = now.lead.ascent.stays_below(
            lbfgs.improved(search.incumbent, stage.pruning_threshold)
        )
        is_ready = now.lead.is_allowed if stage.needs_allowed_lead else True
        return stage.is_unfinished(search, now, memories[own]) & ~is_behind & is_ready

    def propose(own: int, now: Progress, memories: list[Any]) -> tuple[Attempt, list[Any]]:
        attempt, memory = kinds[own].propose(search, now, memories[own])
        return attempt.as_arrays(), [*memories[:own], memory, *memories[own + 1 :]]

    def run_stage(index: Array, carry: Searched) -> Searched:
        lead, left, peaks = carry
        kind = jnp.array([kinds.index(stage) for stage in stages])[index]
        is_on = search.is_wanted & (~search.is_last | (index == len(stages) - 1))

        def of_this_stage(method: Any, state: tuple[Progress, list[Any]]) -> Any:
            return lax.switch(kind, [partial(method, own) for own in range(len(kinds))], *state)

        def goes_on(state: tuple[Progress, list[Any]]) -> Any:
            return is_on & of_this_stage(is_unfinished, state)

        def advance(state: tuple[Progress, list[Any]]) -> tuple[Progress, list[Any]]:
            # Under `vmap` this runs for drops that have finished too. They get no steps.
            idle = Attempt(state[0].lead, 0).as_arrays(), state[1]
            attempt, memories = compaction.cond(
                goes_on(state), lambda: of_this_stage(propose, state), idle
            )
            return _tried(coordinates, continuation, tolerance, attempt, state[0]), memories

        allowance, zero = jnp.where(search.is_last, left, left // 2), jnp.int32(0)
        last = lead if any(stage.reads_last for stage in kinds) else None
        now = Progress(lead, last, allowance, zero, zero, peaks)
        now, _ = lax.while_loop(goes_on, advance, (now, [stage.memory(lead) for stage in kinds]))
        return now.lead, left - (allowance - now.allowance), now.peaks

    peaks = jnp.zeros(len(search.sending))
    return lax.fori_loop(0, len(stages), run_stage, (first, iterations, peaks))


def _tried(
    coordinates: Coordinates,
    continuation: Continuation | None,
    tolerance: ArrayLike,
    attempt: Attempt,
    now: Progress,
) -> Progress:
    def is_over(_: lbfgs.State, ascent: lbfgs.State) -> Bool[Array, ""]:
        is_hopeless = ascent.has_curvature & ascent.stays_below(attempt.least)
        return lbfgs.has_converged(ascent, tolerance) | is_hopeless

    def ascend(own: Coordinates, first: lbfgs.State, steps: Array) -> Ended:
        evaluate = partial(own.evaluate, held, multipliers)
        step = partial(lbfgs.step, evaluate, own.packing, tolerance)
        return iterate(step, is_over, first, steps, while_loop=compaction.while_loop)

    first, held, _, multipliers = attempt.point
    left = now.allowance - attempt.steps_taken
    if continuation is None:
        ascent, status, steps = ascend(coordinates, first, jnp.minimum(attempt.steps, left))
    else:
        ascent, status, steps = continuation.ascend(
            ascend, attempt.weakening, first, attempt.steps, left
        )
    leads = attempt.is_forced | (ascent.value > now.lead.value)
    # A gain that further steps would have made anyway is no success of the proposal.
    is_hit = ascent.value > lbfgs.improved(now.lead.value, 1 + tolerance)
    point = Candidate(ascent, held, status, multipliers)
    return Progress(
        choose(leads, point, now.lead),
        now.last and point,
        now.allowance - steps - attempt.steps_taken,
        now.attempts + 1,
        jnp.where(is_hit, 0, now.misses + 1),
        jnp.fmax(now.peaks, coordinates.flow_rates(ascent.details) * ascent.prospect),
    )


def choose(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(partial(jnp.where, condition), chosen, other)
