"""From the design for the mean to one for an outage target, by surrogate-based optimisation.

Each round measures the quantiles on many draws of the true errors, scales each user's model to
them, and continues the ascent on that model. The best design that was measured wins.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from irsfd_jax.core.band import over_band
from irsfd_jax.core.flows import BandBeams, Beams
from irsfd_jax.core.goal import ForEachUser, Goal, OutageTarget, outcome_of, sum_rate
from irsfd_jax.core.network import Network
from irsfd_jax.core.outage import over_draws, quantiles
from irsfd_jax.core.propagation import illuminate
from irsfd_jax.core.rates import receivers
from irsfd_jax.core.surfaces.elements import Phases
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.lagrangian import Lagrangian
from irsfd_jax.solvers.accelerated.multiplier_stages import MethodOfMultipliers
from irsfd_jax.solvers.accelerated.quantile_model import modelled_quantiles
from irsfd_jax.solvers.accelerated.schedule import beats
from irsfd_jax.solvers.accelerated.search import (
    Candidate,
    Search,
    Stage,
    choose,
    run_search,
    unevaluated,
)
from irsfd_jax.solvers.iteration import Optimised, Status

DesignOf = Callable[[Coordinates, Candidate], Optimised]

_DRAWS = 2**15  # the lowest target still has 33 outages among them
# The plain sum rate needs no scale, so its draws only compare two designs.
_LEAST_DRAWS, _OUTAGES_TO_COMPARE = 2**11, 32
# In standard errors of the measured outage: it aims below the target, and accepts less.
_AIM, _ACCEPTED = -2.5, -1.5
_MOST_ROUNDS = 8
_MOST_SCALE = 4  # in one round. A measured 0 says only that the model is too high.
_SETTLED = 2e-4  # a share of a rate


class _Judged(NamedTuple):
    design: Optimised
    value: Float[Array, ""]
    shortfall: Float[Array, ""]  # 0 if it is feasible


class _Round(NamedTuple):
    number: Int[Array, ""]
    lead: Candidate
    scales: ForEachUser
    best: _Judged
    left: Int[Array, ""]
    goes_on: Bool[Array, ""]


def for_outage(
    network: Network,
    coordinates: Coordinates,
    both: Candidate,
    design_of: DesignOf,
    tolerance: ArrayLike,
    left: Int[Array, ""],
) -> tuple[Optimised, Int[Array, ""]]:
    """With the iterations that are then left. Elements that have states keep them.

    `both` has two designs for the mean. The first is the usual one, and is the first to be
    measured. The ascent sets out from the better.
    """
    goal, lagrangian = coordinates.goal, coordinates.lagrangian
    target = goal.outage
    assert target

    def freed(point: Candidate) -> Candidate:
        moved = unevaluated(free).moved(coordinates.freed(point.position)[1], point.held)
        return moved._replace(multipliers=point.multipliers, status=point.status)

    usual, wider = (jax.tree.map(itemgetter(n), both) for n in range(2))
    is_higher = (wider.value > usual.value) & wider.is_allowed
    is_higher = beats(lagrangian, wider, usual, False) if lagrangian else is_higher
    free = coordinates.freed(usual.position)[0]
    usual, start = freed(usual), freed(choose(is_higher, wider, usual))
    stage = MethodOfMultipliers(lagrangian, tolerance) if lagrangian else Stage()
    sending, yes = jnp.ones(len(network.flows), bool), jnp.array(True)

    def one_round(now: _Round) -> _Round:
        lead, scales, is_first = now.lead, now.scales, now.number == 0
        design = design_of(free, choose(is_first, usual, lead))
        aimed, accepted = _measured(network, target, design, lagrangian is None)
        judged = _judged(network, goal, lagrangian, design, accepted)
        is_better = (judged.shortfall < now.best.shortfall) | (
            (judged.shortfall == now.best.shortfall) & (judged.value > now.best.value)
        )
        goes_on = is_first
        if lagrangian:
            modelled = lead.outcome.rates
            is_off = jnp.abs(modelled - aimed) > accepted - aimed + _SETTLED * aimed.max()
            goes_on |= is_off.any() & (now.number < _MOST_ROUNDS)
            change = jnp.clip(aimed / jnp.maximum(modelled, 1e-30), 1 / _MOST_SCALE, _MOST_SCALE)
            scales = jnp.where(is_first, scales, scales * change)
        goes_on &= now.left > 1

        def model(network: Network, beams: Beams, theta: Phases) -> ForEachUser:
            return scales * modelled_quantiles(target, network, beams, theta)

        search = Search(sending, jnp.array(-jnp.inf, float), goes_on, yes, ~yes)
        lead = lead.moved(lead.position, lead.held, is_near=True)
        if lead.multipliers:
            lead = lead._replace(multipliers=lead.multipliers.for_feasible_start())
        lead, left, _ = run_search(
            free.with_rates(model), None, [stage], tolerance, search, lead, now.left
        )
        best = choose(is_first | is_better, judged, now.best)
        return _Round(now.number + 1, lead, scales, best, left, goes_on)

    shapes, zero = jax.eval_shape(lambda: design_of(free, start)), jnp.zeros(())
    nothing = _Judged(jax.tree.map(jnp.zeros_like, shapes), zero, zero)
    first = _Round(jnp.int32(0), start, jnp.ones_like(goal.weights), nothing, left, yes)
    end = lax.while_loop(lambda now: now.goes_on, one_round, first)
    design = end.best.design
    is_infeasible = (end.best.shortfall > 0) & (design.status != Status.FAILED)
    status = jnp.where(is_infeasible, Status.INFEASIBLE.value, design.status)
    return design._replace(status=status), end.left


def _measured(
    network: Network, target: OutageTarget, design: Optimised, only_compares: bool
) -> tuple[ForEachUser, ForEachUser]:
    """The quantiles to aim with, and those to judge by."""

    def combiners(one: Network, beams: Beams) -> Beams:
        return tuple(
            x.filter() for x in receivers(one, beams, illuminate(one, beams), design.theta)
        )

    def limits(*both: Array) -> tuple[ForEachUser, ForEachUser]:
        rates = both[target.is_ideal]
        if only_compares:
            return (quantiles(rates, target.share),) * 2
        return quantiles(rates, target.share, _AIM), quantiles(rates, target.share, _ACCEPTED)

    draws: int | Array = _DRAWS
    if only_compares:
        draws = jnp.clip(jnp.int32(_OUTAGES_TO_COMPARE / target.share), _LEAST_DRAWS, _DRAWS)
    network = network.with_time_shares(design.time_shares)
    filters: BandBeams = over_band(combiners, network, design.beams)
    # No seed gives this key, so a design is never judged on these draws.
    key = jax.random.wrap_key_data(jnp.ones(2, jnp.uint32), impl="threefry2x32")
    return over_draws(limits, network, (design.beams, design.theta, filters), key, draws, _DRAWS)


def _judged(
    network: Network,
    goal: Goal,
    lagrangian: Lagrangian | None,
    design: Optimised,
    rates: ForEachUser,
) -> _Judged:
    if lagrangian is None:
        return _Judged(design, sum_rate(goal.weights, rates), jnp.zeros(()))
    network = network.with_time_shares(design.time_shares)
    outcome = outcome_of(network, design.beams, design.theta, rates, goal.reads_design)
    shortfall = jnp.where(lagrangian.is_feasible(outcome), 0, lagrangian.shortfall(outcome))
    return _Judged(design, lagrangian.value(outcome), shortfall)
