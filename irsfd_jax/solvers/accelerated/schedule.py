"""Which searches are made for one drop, and in which order. One loop serves all of them."""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.model.network import by_direction
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.continuation import Gains
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.merit import Merit, Prices
from irsfd_jax.solvers.accelerated.search import Candidate, Goal, choose, unevaluated

Peaks = Float[Array, " direction"]
Search = Callable[[Coordinates, Goal, Candidate, Array], tuple[Candidate, Array, Peaks]]

# One direction is tried alone if, in some attempt, it had this share of the best bound.
_HOPE = 0.97
# Where one has this share of the best design, both are tried, and given up only far behind it.
_ONE_SIDED, _RIVAL_SHARE = 0.97, 0.88
_NEAR_MISS, _WITHIN_REACH = 0.02, 0.15  # of a least rate
_OTHER_STARTS = 1000


class _Role(IntEnum):
    """The five after the first are only for a `Merit`."""

    FIRST = auto()
    REACH_PILOT = auto()
    REACH = auto()  # if a least rate was missed: the max-min design of the rates over those
    REACH_AGAIN = auto()  # from other starts, if another local optimum may still meet them
    RETURN = auto()  # from that design to the objective
    REPEAT = auto()  # with the prices that are known by then
    ALONE = auto()  # one direction
    LAST = auto()  # it only continues the best point


class _SoFar(NamedTuple):
    best: Candidate
    left: Int[Array, ""]
    peaks: Peaks
    reach_prices: Prices | None  # those of the last search, if it was to reach the least rates
    has_missed: Bool[Array, ""] | None


def best_of_searches(
    search: Search,
    coordinates: Coordinates,
    gains: Gains | None,
    iterations: ArrayLike,
    least_iterations: ArrayLike,
    is_rugged: bool,
    has_pilot: bool,
) -> tuple[Candidate, Int[Array, ""]]:
    """The best point, and the iterations left. One direction alone needs `least_iterations`."""
    merit, directions = coordinates.merit, len(coordinates.streams)
    together = [*_Role][: _Role.REPEAT if merit else _Role.FIRST]
    alone = [[1, 0], [0, 1]] if directions == 2 else []
    roles = jnp.array([*together, *[_Role.ALONE] * len(alone), _Role.LAST], jnp.int32)
    sending = jnp.array([*[[1] * directions] * len(together), *alone, [1] * directions], bool)
    nothing = unevaluated(coordinates)

    def one_search(index: Array, now: _SoFar) -> _SoFar:
        best, role = now.best, roles[index]
        is_first, is_last = role == _Role.FIRST, role == _Role.LAST
        leading = coordinates.direction_rates(best.ascent.details).max()
        is_thorough = is_rugged | (leading >= _ONE_SIDED * best.sum_rate)
        is_hopeful = is_thorough | (jnp.sum(now.peaks * sending[index]) >= _HOPE * best.sum_rate)
        rival = lbfgs.improved(best.value, jnp.where(is_thorough & ~is_first, _RIVAL_SHARE, 1))
        is_wanted = is_first | is_last | (is_hopeful & (now.left >= least_iterations))
        goal = Goal(sending[index], rival, is_wanted, is_last, is_first & has_pilot)
        if merit:
            assert isinstance(coordinates, Dual)
            return _with_prices(search, coordinates, gains, role, goal, now, has_pilot)
        lead, left, seen = search(coordinates, goal, choose(is_last, best, nothing), now.left)
        takes = is_first | is_last | ((lead.value > best.value) & lead.is_allowed)
        return _SoFar(choose(takes, lead, best), left, jnp.maximum(now.peaks, seen), None, None)

    peaks, has_missed = jnp.zeros(directions), jnp.array(False) if merit else None
    start = _SoFar(nothing, jnp.int32(iterations), peaks, nothing.prices, has_missed)
    end = lax.fori_loop(0, len(roles), one_search, start)
    return end.best, end.left


def _with_prices(
    search: Search,
    dual: Dual,
    gains: Gains | None,
    role: Array,
    goal: Goal,
    now: _SoFar,
    has_pilot: bool,
) -> _SoFar:
    """One search for a `Merit`. None silences a least rate, or trades one for a better value."""
    merit, best = dual.merit, now.best
    assert merit and best.prices and now.reach_prices and now.has_missed is not None
    is_feasible = merit.is_feasible(best.usage)
    is_reaching = (role >= _Role.REACH_PILOT) & (role <= _Role.REACH_AGAIN)
    has_missed = now.has_missed | (is_reaching & ~is_feasible)
    has_min_rates = jnp.stack([x.any() for x in by_direction(dual.network, merit.min_rates)])
    is_wanted = {
        _Role.FIRST: True,
        _Role.REACH_PILOT: ~is_feasible & has_pilot,
        _Role.REACH: ~is_feasible,
        _Role.REACH_AGAIN: ~is_feasible & (merit.shortfall(best.usage) < _WITHIN_REACH),
        _Role.RETURN: has_missed & (merit.shortfall(best.usage) < _NEAR_MISS),
        _Role.REPEAT: is_feasible & (has_missed | has_pilot),
        _Role.ALONE: goal.is_wanted & jnp.all(goal.sending | ~has_min_rates),
        _Role.LAST: is_feasible,
    }
    goal = goal._replace(
        rival=jnp.where(is_feasible & (role != _Role.REPEAT), goal.rival, -jnp.inf),
        is_wanted=jnp.array([is_wanted[x] for x in _Role])[role - _Role.FIRST],
        is_last=goal.is_last | (role == _Role.RETURN),
        is_pilot=goal.is_pilot | (role == _Role.REACH_PILOT),
        shift=_OTHER_STARTS * (role == _Role.REACH_AGAIN),
    )
    aim = merit.or_min_rates(is_reaching)
    if gains:  # only a point that is continued has its powers yet
        aim = aim.with_spare(goal.is_last * gains.round_off_of_nulls(dual.network, best.usage))
    own = dual.aiming_at(aim)
    first = unevaluated(own)
    learnt = choose(is_reaching, now.reach_prices, best.prices).for_new_starts()
    has_learnt = (role == _Role.REPEAT) | (is_reaching & ~goal.is_pilot & has_pilot)
    first = choose(goal.is_last, best, choose(has_learnt, first._replace(prices=learnt), first))

    lead, left, seen = search(own, goal, first, now.left)
    takes = (role == _Role.FIRST) | (goal.is_wanted & _beats(merit, lead, best, goal.is_last))
    back = lead.moved(lead.position, lead.held)._replace(prices=merit.stiff_prices(lead.usage))
    best = choose(takes, choose(is_reaching, back, lead), best)
    return _SoFar(best, left, jnp.maximum(now.peaks, seen), lead.prices, has_missed)


def _beats(merit: Merit, lead: Candidate, best: Candidate, continues: Array) -> Bool[Array, ""]:
    """The values of two searches' ascents differ in their prices, so the true ones decide."""
    is_higher = continues | (merit.value(lead.usage) > merit.value(best.usage))
    is_better = jnp.where(
        merit.is_feasible(best.usage),
        merit.is_feasible(lead.usage) & is_higher,
        ~(merit.shortfall(lead.usage) >= merit.shortfall(best.usage)),
    )
    return is_better & lead.ascent.has_value & lead.is_allowed
