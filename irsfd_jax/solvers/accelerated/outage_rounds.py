"""From the design for the mean to one for an outage target, by surrogate-based optimisation.

Each round measures the quantiles on many draws of the true errors, scales each user's model to
them, and continues the search on that model. The best design that was measured wins.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.core.band import over_band
from irsfd_jax.core.flows import Beams
from irsfd_jax.core.goal import ForEachUser, Goal, OutageTarget, sum_rate
from irsfd_jax.core.network import Network
from irsfd_jax.core.outage import entries_of_a_draw, over_draws, quantiles
from irsfd_jax.core.propagation import illuminate
from irsfd_jax.core.rates import receivers, user_bounds
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.lagrangian import Lagrangian
from irsfd_jax.solvers.accelerated.quantile_model import modelled_quantiles
from irsfd_jax.solvers.accelerated.schedule import NEAR_MISS, beats
from irsfd_jax.solvers.accelerated.search import (
    Candidate,
    Search,
    Stage,
    choose,
    run_search,
    unevaluated,
)
from irsfd_jax.solvers.iteration import Optimised, Status

_LEAST_DRAWS, _MOST_DRAWS, _OUTAGES = 2**15, 2**17, 256  # between the two, it takes so many outages
# The plain sum rate needs no scale, so its draws only compare two designs, and can be fewer.
_ENTRIES_TO_COMPARE, _OUTAGES_TO_COMPARE = 2**20, 24
# In standard errors of the measured outage: it aims below the target, and accepts less.
_AIM, _ACCEPTED = -2.5, -1.5
_HEAD_START = 0.5  # of the mean's design, in the same unit: another must beat it beyond the noise
_MOST_ROUNDS = 10
_MOST_SCALE = 4  # in one round. A measured 0 says only that the model is too high.
_SETTLED = 2e-4  # a share of a rate


class _Judged(NamedTuple):
    design: Optimised
    value: Float[Array, ""]
    shortfall: Float[Array, ""]  # 0 if it is feasible

    def beats(self, other: "_Judged") -> Bool[Array, ""]:
        is_even = self.shortfall == other.shortfall
        return jnp.where(is_even, self.value > other.value, self.shortfall < other.shortfall)


class _Round(NamedTuple):
    number: Int[Array, ""]
    lead: Candidate
    best: _Judged
    scales: ForEachUser
    left: Int[Array, ""]
    goes_on: Bool[Array, ""]
    is_phase_one: Bool[Array, ""]  # as in `schedule.py`
    had_phase_one: Bool[Array, ""]


def for_outage(
    network: Network,
    coordinates: Coordinates,
    both: Candidate,
    floor: Optimised | None,
    stages_of: Callable[[Coordinates], list[Stage]],
    design_of: Callable[[Coordinates, Candidate], Optimised],
    tolerance: ArrayLike,
    left: Int[Array, ""],
) -> tuple[Optimised, Int[Array, ""]]:
    """With the iterations that are then left. Elements that have states keep them.

    `both` has two designs for the mean. The first is the usual one, and is the first to be
    measured. A `floor` takes its place there. The search sets out from the better.
    """
    goal, lagrangian = coordinates.goal, coordinates.lagrangian
    target, yes = goal.outage, jnp.array(True)
    assert target

    def freed(point: Candidate) -> Candidate:
        moved = unevaluated(free).moved(coordinates.freed(point.position)[1], point.held)
        ascent = moved.ascent._replace(details=point.ascent.details)
        return point._replace(ascent=ascent)

    usual, wider = (jax.tree.map(itemgetter(n), both) for n in range(2))
    is_higher = (wider.value > usual.value) & wider.is_allowed
    is_higher = beats(lagrangian, wider, usual, False) if lagrangian else is_higher
    free = coordinates.freed(usual.position)[0]
    usual, start = freed(usual), freed(choose(is_higher, wider, usual))

    def one_round(now: _Round) -> _Round:
        is_first = now.number == 0
        design = design_of(free, choose(is_first, usual, now.lead))
        design = choose(is_first, floor, design) if floor else design
        aimed, accepted = _measured(network, target, design, lagrangian is None)
        hoped = accepted + is_first * _HEAD_START * (accepted - aimed)
        judged = _judged(network, goal, lagrangian, design, accepted, hoped)
        now = now._replace(best=choose(is_first | judged.beats(now.best), judged, now.best))
        aim = None
        if lagrangian:
            now, aim = _calibrated(lagrangian, now, start, aimed, accepted, judged.shortfall == 0)
        goes_on = (now.goes_on if lagrangian else is_first) & (now.left > 1)

        own = free.with_rates(partial(modelled_quantiles, target), now.scales, aim)
        sending = jnp.ones(len(network.flows), bool)
        search = Search(sending, jnp.array(-jnp.inf, float), goes_on, ~is_first, ~yes)
        lead = now.lead.moved(now.lead.position, now.lead.held, is_near=True)
        lead, left, _ = run_search(own, None, stages_of(own), tolerance, search, lead, now.left)
        return now._replace(number=now.number + 1, lead=lead, left=left, goes_on=goes_on)

    shapes, zero = jax.eval_shape(lambda: design_of(free, start)), jnp.zeros(())
    nothing, ones = jax.tree.map(jnp.zeros_like, shapes), jnp.ones_like(goal.weights)
    first = _Round(jnp.int32(0), start, _Judged(nothing, zero, zero), ones, left, yes, ~yes, ~yes)
    end = lax.while_loop(lambda now: now.goes_on, one_round, first)
    design = end.best.design
    is_infeasible = (end.best.shortfall > 0) & (design.status != Status.FAILED)
    status = jnp.where(is_infeasible, Status.INFEASIBLE.value, design.status)
    return design._replace(status=status), end.left


def _calibrated(
    lagrangian: Lagrangian,
    now: _Round,
    start: Candidate,
    aimed: ForEachUser,
    accepted: ForEachUser,
    is_feasible: Bool[Array, ""],
) -> tuple[_Round, Lagrangian]:
    """After a measurement: what the next ascent sets out from, and what it maximises."""
    modelled, has_model = now.lead.outcome.rates, now.number > 0
    turns_away = (
        has_model & ~now.had_phase_one & (lagrangian.shortfall(now.lead.outcome) > NEAR_MISS)
    )
    turns_back = now.is_phase_one & is_feasible
    is_phase_one, turns = turns_away | (now.is_phase_one & ~turns_back), turns_away | turns_back
    is_off = jnp.abs(modelled - aimed) > accepted - aimed + _SETTLED * aimed
    change = jnp.clip(aimed / jnp.maximum(modelled, 1e-30), 1 / _MOST_SCALE, _MOST_SCALE)
    aim, lead = lagrangian.or_feasibility(is_phase_one), choose(turns_away, start, now.lead)
    multipliers = choose(turns, aim.first_multipliers(lead.outcome), lead.multipliers)
    assert multipliers
    return now._replace(
        lead=lead._replace(multipliers=multipliers.for_feasible_start()),
        scales=now.scales * jnp.where(has_model & ~turns_away, change, 1),
        goes_on=(~has_model | turns | is_off.any()) & (now.number < _MOST_ROUNDS),
        is_phase_one=is_phase_one,
        had_phase_one=now.had_phase_one | is_phase_one,
    ), aim


def _measured(
    network: Network, target: OutageTarget, design: Optimised, only_compares: bool
) -> tuple[ForEachUser, ForEachUser]:
    """The quantiles to aim with, and those to judge by."""

    def combiners(one: Network, beams: Beams) -> Beams:
        return tuple(
            x.filter() for x in receivers(one, beams, illuminate(one, beams), design.theta)
        )

    def limits(*both: Array) -> tuple[ForEachUser, ForEachUser]:
        rates, shift = both[target.is_ideal], _ACCEPTED * only_compares
        return quantiles(rates, target.share, _AIM - shift), quantiles(
            rates, target.share, _ACCEPTED - shift
        )

    outages, least, most = _OUTAGES, _LEAST_DRAWS, _MOST_DRAWS
    if only_compares:
        outages, most = _OUTAGES_TO_COMPARE, least
        least = _ENTRIES_TO_COMPARE // entries_of_a_draw(network)
    draws = jnp.clip(jnp.int32(outages / target.share), least, most)
    network = design.applied_to(network)
    filters = over_band(combiners, network, design.beams)
    # No seed gives this key, so a design is never judged on these draws.
    key = jax.random.wrap_key_data(jnp.ones(2, jnp.uint32), impl="threefry2x32")
    return over_draws(limits, network, (design.beams, design.theta, filters), key, draws, most)


def better_bounds(
    network: Network, goal: Goal, lagrangian: Lagrangian | None, *both: Optimised
) -> Optimised:
    """Of two designs for the mean. The second must beat the first."""

    def judged(design: Optimised) -> _Judged:
        timed = design.with_best_time(network, goal).applied_to(network)
        rates = user_bounds(timed, design.beams, design.theta)
        return _judged(network, goal, lagrangian, design, rates, rates)

    each = lax.map(judged, jax.tree.map(lambda *x: jnp.stack(x), *both))
    first, second = (jax.tree.map(itemgetter(n), each) for n in range(2))
    return choose(second.beats(first), second.design, first.design)


def _judged(
    network: Network,
    goal: Goal,
    lagrangian: Lagrangian | None,
    design: Optimised,
    rates: ForEachUser,
    for_value: ForEachUser,
) -> _Judged:
    if lagrangian is None:
        return _Judged(design, sum_rate(goal.weights, for_value), jnp.zeros(()))
    network = design.applied_to(network)
    outcome = goal.outcome(network, design.beams, design.theta, rates)
    shortfall = jnp.where(lagrangian.is_feasible(outcome), 0, lagrangian.shortfall(outcome))
    return _Judged(design, lagrangian.value(outcome._replace(rates=for_value)), shortfall)
