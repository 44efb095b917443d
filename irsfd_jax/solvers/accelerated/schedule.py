"""Which searches are made for one drop, and in which order. One loop serves all of them."""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from irsfd_jax.core.flows import by_flow, contenders, places
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.continuation import Gains
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.lagrangian import Lagrangian, Multipliers
from irsfd_jax.solvers.accelerated.neighbours import most_neighbours, neighbour
from irsfd_jax.solvers.accelerated.search import (
    Candidate,
    Peaks,
    Search,
    Searched,
    Stage,
    choose,
    unevaluated,
)
from irsfd_jax.solvers.accelerated.successive import Successive
from irsfd_jax.solvers.iteration import Status

RunSearch = Callable[[Coordinates, Search, Candidate, Array], Searched]

# One flow is tried alone if, in some attempt, it had this share of the best bound.
_PROMISING = 0.97
# Where one has this share of the best design, all are tried, and pruned only far behind it.
_ONE_SIDED, _THOROUGH_PRUNING = 0.97, 0.88
NEAR_MISS = 0.02  # a shortfall that the method of multipliers may still close
_WITHIN_REACH = 0.15  # one that another local optimum may not have
_OTHER_STARTS = 1000  # past the variants of any first search
_WORTH_A_TRY = 1.0005  # times the best value


class _Role(IntEnum):
    """The five after the first are only for a `Lagrangian`."""

    FIRST = auto()
    PHASE_I_WARM_UP = auto()
    PHASE_I = auto()  # if a constraint was missed: the design that comes nearest to all
    PHASE_I_AGAIN = auto()  # from other starts, if another local optimum may meet them
    PHASE_II = auto()  # from that design to the objective
    REPEAT = auto()  # with the multipliers that are known by then
    ALONE = auto()  # one flow
    LAST = auto()  # it only continues the best point
    EXCHANGE = auto()  # it continues that point after two users have exchanged their parts


class _SoFar(NamedTuple):
    best: Candidate
    left: Int[Array, ""]
    peaks: Peaks
    phase_one: Multipliers | None  # those of the last search, if it was a phase I
    has_missed: Bool[Array, ""] | None
    misses: Int[Array, ""]  # exchanges since the last that gained

    def after(
        self, role: Array, takes: Array, lead: Candidate, left: Array, seen: Peaks
    ) -> "_SoFar":
        return self._replace(
            best=choose(takes, lead, self.best),
            left=left,
            peaks=jnp.maximum(self.peaks, seen),
            misses=(role == _Role.EXCHANGE) * (1 + self.misses) * ~takes,
        )


def best_of_searches(
    run: RunSearch,
    coordinates: Coordinates,
    gains: Gains | None,
    iterations: ArrayLike,
    least_iterations: ArrayLike,
    is_multimodal: bool,
    has_warm_up: bool,
) -> tuple[Candidate, Int[Array, ""]]:
    """The best point, and the iterations left. One flow alone needs `least_iterations`."""
    lagrangian, flows = coordinates.lagrangian, coordinates.network.flows
    together = [*_Role][: _Role.REPEAT if lagrangian else _Role.FIRST]
    alone = [places(flows) == n for n in range(contenders(flows))] if contenders(flows) > 1 else []
    every = np.ones(len(flows), bool)
    most = most_neighbours(coordinates)
    last = [_Role.LAST, *[_Role.EXCHANGE] * most, *[_Role.LAST] * (most > 0)]
    roles = jnp.array([*together, *[_Role.ALONE] * len(alone), *last], jnp.int32)
    sending = jnp.asarray(np.array([*[every] * len(together), *alone, *[every] * len(last)]))
    nothing = unevaluated(coordinates)

    def one_search(index: Array, now: _SoFar) -> _SoFar:
        best, role = now.best, roles[index]
        is_first, is_last = role == _Role.FIRST, role == _Role.LAST
        leading = coordinates.flow_rates(best.ascent.details).max()
        is_thorough = is_multimodal | (leading >= _ONE_SIDED * best.sum_rate)
        is_promising = is_thorough | (
            jnp.sum(now.peaks * sending[index]) >= _PROMISING * best.sum_rate
        )
        incumbent = lbfgs.improved(
            best.value, jnp.where(is_thorough & ~is_first, _THOROUGH_PRUNING, 1)
        )
        is_wanted = is_first | is_last | (is_promising & (now.left >= least_iterations))
        search = Search(sending[index], incumbent, is_wanted, is_last, is_first & has_warm_up)
        origin, exchanges = best, role == _Role.EXCHANGE
        if most and isinstance(coordinates, Successive):
            number = index - (len(together) + len(alone) + 1)
            other = neighbour(coordinates, best.position, number)
            multipliers = best.multipliers and best.multipliers.exchanged(other.partners)
            moved = best.moved(other.position, best.held)._replace(multipliers=multipliers)
            # An augmented Lagrangian's maximum is above the optimum, so it can rule a design out.
            least = lbfgs.improved(best.value, _WORTH_A_TRY / Stage().pruning_threshold)
            is_open = (now.misses < other.choices) & (now.left >= least_iterations)
            trial = Search(sending[index], least, is_open, exchanges, ~exchanges)
            origin, search = choose(exchanges, (moved, trial), (best, search))
        if lagrangian:
            assert isinstance(coordinates, Dual)
            return _constrained(run, coordinates, gains, role, search, origin, now, has_warm_up)
        first = choose(search.is_last, origin, nothing)
        lead, left, seen = run(coordinates, search, first, now.left)
        is_sound = lead.is_allowed & (~exchanges | (lead.status == Status.CONVERGED))
        takes = is_first | is_last | ((lead.value > best.value) & is_sound)
        return now.after(role, takes, lead, left, seen)

    peaks, has_missed = jnp.zeros(len(flows)), jnp.array(False) if lagrangian else None
    left, misses = jnp.int32(iterations), jnp.int32(0)
    start = _SoFar(nothing, left, peaks, nothing.multipliers, has_missed, misses)
    end = lax.fori_loop(0, len(roles), one_search, start)
    return end.best, end.left


def _constrained(
    run: RunSearch,
    dual: Dual,
    gains: Gains | None,
    role: Array,
    search: Search,
    origin: Candidate,
    now: _SoFar,
    has_warm_up: bool,
) -> _SoFar:
    """One search for a `Lagrangian`. None trades a constraint for a better value.

    One that only continues sets out from `origin`.
    """
    lagrangian, best = dual.lagrangian, now.best
    assert lagrangian and best.multipliers and now.phase_one and now.has_missed is not None
    is_feasible = lagrangian.is_feasible(best.true_outcome)
    is_phase_one = (role >= _Role.PHASE_I_WARM_UP) & (role <= _Role.PHASE_I_AGAIN)
    has_missed = now.has_missed | (is_phase_one & ~is_feasible)
    has_min_rates = jnp.stack([x.any() for x in by_flow(dual.network.flows, lagrangian.min_rates)])
    is_wanted = {
        _Role.FIRST: True,
        _Role.PHASE_I_WARM_UP: ~is_feasible & has_warm_up,
        _Role.PHASE_I: ~is_feasible,
        _Role.PHASE_I_AGAIN: ~is_feasible & (lagrangian.shortfall(best.outcome) < _WITHIN_REACH),
        _Role.PHASE_II: has_missed & (lagrangian.shortfall(best.outcome) < NEAR_MISS),
        _Role.REPEAT: is_feasible & (has_missed | has_warm_up),
        _Role.ALONE: search.is_wanted & jnp.all(search.sending | ~has_min_rates),
        _Role.LAST: is_feasible,
        _Role.EXCHANGE: search.is_wanted & (lagrangian.shortfall(best.outcome) < _WITHIN_REACH),
    }
    search = search._replace(
        incumbent=jnp.where(is_feasible & (role != _Role.REPEAT), search.incumbent, -jnp.inf),
        is_wanted=jnp.array([is_wanted[x] for x in _Role])[role - _Role.FIRST],
        is_last=search.is_last | (role == _Role.PHASE_II),
        is_warm_up=search.is_warm_up | (role == _Role.PHASE_I_WARM_UP),
        shift=_OTHER_STARTS * (role == _Role.PHASE_I_AGAIN),
    )
    aim = lagrangian.or_feasibility(is_phase_one)
    if gains:  # only a point that is continued has its powers yet
        aim = aim.with_spare(
            search.is_last * gains.round_off_of_nulls(dual.network, best.outcome.powers)
        )
    own = dual.aiming_at(aim)
    first = unevaluated(own)
    learnt = choose(is_phase_one, now.phase_one, best.multipliers).for_new_starts()
    has_learnt = (role == _Role.REPEAT) | (is_phase_one & ~search.is_warm_up & has_warm_up)
    first = choose(
        search.is_last, origin, choose(has_learnt, first._replace(multipliers=learnt), first)
    )

    lead, left, seen = run(own, search, first, now.left)
    continues = search.is_last & (role != _Role.EXCHANGE)
    takes = (role == _Role.FIRST) | (search.is_wanted & beats(lagrangian, lead, best, continues))
    anew = lagrangian.first_multipliers(lead.outcome).for_feasible_start()
    back = lead.moved(lead.position, lead.held)._replace(multipliers=anew)
    now = now.after(role, takes, choose(is_phase_one, back, lead), left, seen)
    return now._replace(phase_one=lead.multipliers, has_missed=has_missed)


def beats(
    lagrangian: Lagrangian, lead: Candidate, best: Candidate, continues: ArrayLike
) -> Bool[Array, ""]:
    """The values of two searches' ascents differ in their multipliers, so the true ones decide."""
    new, old = lead.true_outcome, best.true_outcome
    is_higher = continues | (lagrangian.value(new) > lagrangian.value(old))
    is_better = jnp.where(
        lagrangian.is_feasible(old),
        lagrangian.is_feasible(new) & is_higher,
        ~(lagrangian.shortfall(new) >= lagrangian.shortfall(old)),
    )
    return is_better & lead.ascent.has_value & lead.is_allowed
