"""L-BFGS on the objective, within a search among its local optima."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from irsfd_jax.declarations import count, number
from irsfd_jax.model.band import over_band
from irsfd_jax.model.network import Network, by_direction, design_of, network_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import frozen_pytree
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.band_stages import BySubcarrier, Restarts
from irsfd_jax.solvers.accelerated.coordinates import Coordinates, Held
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.merit import Merit, weighing_all_served
from irsfd_jax.solvers.accelerated.price_stages import Pricing, Settling
from irsfd_jax.solvers.accelerated.primal import Primal
from irsfd_jax.solvers.accelerated.search import Candidate, Goal, Stage, choose, search
from irsfd_jax.solvers.accelerated.stream_stages import Exchanges, StartPhases, Starts, Swaps
from irsfd_jax.solvers.accelerated.surface_stages import Jumps, Rounds, Turns, Walk
from irsfd_jax.solvers.eigenbasis import condensed, rotate_back
from irsfd_jax.solvers.interface import BuiltIn, Solution, Status, keyed_setting

# One direction is tried alone if, in some attempt, it had this share of the best bound.
_HOPE = 0.97
# Where one has this share of the best design, both are tried, and given up only far behind it.
_ONE_SIDED, _RIVAL_SHARE = 0.97, 0.88
_MOST_EFFORT = 4
_ROUND_STEPS = 12
# Times `warm_up`. Where no user may be given up, the best start shows only late.
_PATIENT_STARTS = 5


@frozen_pytree
class Accelerated(BuiltIn):
    """The default solver: a quasi-Newton ascent (L-BFGS), within a search among local optima.

    It designs for any objective, users and hardware. Its result depends on no seed.
    """

    # fmt: off
    max_iterations: int = keyed_setting(
        4000, count(0, static=False), "Iterations", "The most for a drop, over the whole search.")
    warm_up: int = keyed_setting(
        10, count(0, static=False), "Iterations of a start",
        "Several users double them, and so does any hardware effect but bits. Several users take "
        "three times as many with groups or a STAR surface, and five with least rates or another "
        "objective.")
    tolerance: float = keyed_setting(
        2e-5, number(0), "Tolerance",
        "A gain of at most this share of the value counts as none. 0 runs all iterations.")
    starts: int = keyed_setting(
        4, count(1, static=False), "Starts", "How wide the search is. More users multiply them.")
    # fmt: on

    def __call__(self, problem: Problem) -> Solution:
        """Solve one drop, whose arrays have no drop axis. `solve` does so for many."""
        given = network_of(problem, allowed_theta=True)
        given, lifted = condensed(given) if problem.start_theta is None else (given, lambda x: x)
        merit = None if problem.objective.is_sum_rate else Merit.of(problem)
        given = weighing_all_served(given, merit)
        phases = StartPhases.of(given, problem.start_theta)
        coordinates: Dual | Primal = (
            Dual(given, merit, problem.streams, phases.aligned)
            if merit or given.subcarriers or _is_crowded(given, problem.streams)
            else Primal(given, problem.streams, phases.aligned)
        )
        nothing = _unevaluated(coordinates)
        stages = self._stages(problem, phases, coordinates, has_states=nothing.held is not None)
        is_rugged = _is_rugged(problem)
        # Both directions, then each alone. The last search only continues the best point.
        directions = len(problem.directions)
        table = [[1, 1], [1, 0], [0, 1], [1, 1]] if directions == 2 else [[1], [1]]
        # With prices, the first is made twice: if it has missed the least rates, or was a pilot.
        sending = jnp.array(table[:1] + table if merit else table, bool)
        has_pilot = bool(merit) and _is_crowded(given, problem.streams)

        def one_search(index: Array, carry: tuple[Candidate, Array, Array]) -> tuple:
            best, left, peaks = carry
            is_first, is_last = index == 0, index == len(sending) - 1
            leading = coordinates.direction_rates(best.ascent.details).max()
            is_thorough = is_rugged | (leading >= _ONE_SIDED * best.sum_rate)
            is_hopeful = is_thorough | (jnp.sum(peaks * sending[index]) >= _HOPE * best.sum_rate)
            rival = lbfgs.improved(best.value, jnp.where(is_thorough & ~is_first, _RIVAL_SHARE, 1))
            is_wanted = is_first | is_last | (is_hopeful & (left >= 4 * self.warm_up))
            goal = Goal(sending[index], rival, is_wanted, is_last, is_first & has_pilot)
            first = choose(is_last, best, nothing)
            if merit:
                goal, first = _with_prices(given, merit, goal, first, best, index == 1, has_pilot)
            lead, left, seen = search(coordinates, stages, self.tolerance, goal, first, left)
            takes = is_first | is_last | (_beats(merit, lead, best) & lead.is_allowed)
            return choose(takes, lead, best), left, jnp.maximum(peaks, seen)

        start = nothing, jnp.int32(self.max_iterations), jnp.zeros(directions)
        best, left, _ = lax.fori_loop(0, len(sending), one_search, start)
        beams, theta = coordinates.design_at(best.position, best.held)
        theta = theta if theta is None else lifted(given.surface.finished(theta))
        beams = over_band(lambda _, *x: rotate_back(*x), given, beams, coordinates.rotations)
        return Solution(design_of(problem, beams, theta), best.status, self.max_iterations - left)

    def _stages(
        self, problem: Problem, phases: StartPhases, coordinates: Coordinates, has_states: bool
    ) -> list[Stage]:
        # Real hardware takes longer to show which start is best, but for bits: before they are
        # rounded, they are an ideal surface.
        is_real = bool(problem.used_hardware.flaws - {"phase_bits"})
        is_dual, effort, starts = isinstance(coordinates, Dual), _effort(problem), self.starts
        surface = coordinates.network.surface
        steps = self.warm_up * (2 if is_real or is_dual else 1)
        if is_dual and not surface.is_diagonal:
            steps = self.warm_up * 3
        if coordinates.merit and _is_crowded(coordinates.network, problem.streams):
            steps = self.warm_up * _PATIENT_STARTS
        count = starts * effort + (starts // 4 if is_real else 0)
        probes = is_dual and len(problem.directions) == 2 and not _is_rugged(problem)
        # Until each subcarrier has settled, a start says little about its phases.
        first = steps * (2 if effort > 1 and (problem.subcarriers or 1) > 1 else 1)
        stages: list[Stage] = [Starts(coordinates, phases, count, first, effort > 1, probes)]
        if isinstance(coordinates, Dual):
            stages += self._among_precoders(problem, coordinates, steps)
        merit = coordinates.merit
        to_the_top = Settling(merit, self.tolerance) if merit else Stage()
        if coordinates.choices is None:
            return [*stages, to_the_top]
        stages.append(near_the_top := Pricing(merit) if merit else to_the_top)
        if has_states:
            rounds = Rounds(
                coordinates, _ROUND_STEPS // (1 if is_dual or surface.choices_fix_phases else 2)
            )
            stages += [rounds, near_the_top] if merit else [rounds]
        if not surface.choices_fix_phases:
            # A jump must first find its phase. That pays only where users compete.
            jumps = [Jumps(coordinates, 3 * starts, self.warm_up)] if is_dual else []
            return [*stages, *jumps, to_the_top]
        # Dual precoders follow a jump at once. The others need some steps.
        stages += [
            Turns(coordinates, 3 * starts),
            Jumps(coordinates, 6 * starts, 1 if is_dual else 3),
        ]
        if is_dual:
            stages.append(Walk(coordinates, (100 if has_states else 25) * starts))
        return [*stages, to_the_top]

    def _among_precoders(self, problem: Problem, dual: Dual, steps: int) -> list[Stage]:
        stages: list[Stage] = []
        if _effort(problem) > 1:
            stages = [Swaps(dual, self.starts, steps), Exchanges(dual, 3 * self.starts, steps)]
        if (problem.subcarriers or 1) == 1:
            return stages
        count = (self.starts * _effort(problem) + _MOST_EFFORT - 1) // _MOST_EFFORT
        return [BySubcarrier(dual, x, steps // 2) for x in (Restarts(dual, count, steps), *stages)]


def _unevaluated(coordinates: Coordinates) -> Candidate:
    """An allowed design, whose value any other beats."""
    position, element, held = coordinates.position, coordinates.network.surface.element, None
    if coordinates.choices is not None and element.is_discrete:
        theta = element.nearest(coordinates.response_at(position, None))
        held = Held(jnp.ones(theta.shape[-1], bool), theta)
    ascent = lbfgs.init(position, coordinates.packing.blocks, coordinates.no_details())
    prices = None
    if isinstance(coordinates, Dual) and coordinates.merit and coordinates.first_usage:
        prices = coordinates.merit.first_prices(coordinates.first_usage)
    return Candidate(ascent, held, jnp.int32(Status.ITERATION_LIMIT), prices)


def _beats(merit: Merit | None, lead: Candidate, best: Candidate) -> Bool[Array, ""]:
    """The values of two searches' ascents differ in their prices, so the true ones decide."""
    if merit is None:
        return lead.value > best.value
    is_higher = merit.value(lead.usage) > merit.value(best.usage)
    is_feasible = lead.ascent.has_value & merit.is_feasible(lead.usage)
    return is_feasible & (is_higher | ~merit.is_feasible(best.usage))


def _with_prices(
    network: Network,
    merit: Merit,
    goal: Goal,
    first: Candidate,
    best: Candidate,
    is_repeat: Bool[Array, ""],
    has_pilot: bool,
) -> tuple[Goal, Candidate]:
    """A repeat starts from what the first search has learnt. No search silences a least rate."""
    assert best.prices is not None
    is_feasible = merit.is_feasible(best.usage)
    has_min_rates = jnp.stack([x.any() for x in by_direction(network, merit.min_rates)])
    is_wanted = jnp.where(is_repeat, has_pilot | ~is_feasible, goal.is_wanted)
    goal = goal._replace(
        rival=jnp.where(is_feasible & ~is_repeat, goal.rival, -jnp.inf),
        is_wanted=is_wanted & jnp.all(goal.sending | ~has_min_rates),
    )
    learnt = merit.for_new_starts(best.prices, best.usage)
    return goal, choose(is_repeat, first._replace(prices=learnt), first)


def _is_crowded(network: Network, streams: tuple[int, ...]) -> bool:
    """Whether users share a direction, or a receiver has fewer antennas than there are streams."""
    antennas = (links[0].estimate.shape[-2] for links in network.direct)
    return max(map(len, network.weight)) > 1 or min(antennas) < sum(streams)


def _is_rugged(problem: Problem) -> bool:
    """Whether the first steps say little about where a search will end."""
    return _effort(problem) > 1 or bool(problem.used_hardware.flaws)


def _effort(problem: Problem) -> int:
    """The factor on `starts`. Local optima multiply with users, and where antennas are scarce."""
    sizes = problem.sizes
    users = [sizes.get(f"{name}_user", 0) for name in ("ul", "dl")]
    up, down = users[0] * problem.streams_ul, users[1] * problem.streams_dl
    is_scarce = (up and up >= sizes["bs_rx"]) or (down and up + down >= sizes["bs_tx"])
    if is_scarce and sum(users) > 1:
        return _MOST_EFFORT
    return min(math.ceil(max(users) / 3), _MOST_EFFORT)
