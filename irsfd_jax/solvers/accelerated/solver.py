"""L-BFGS on the objective, within a search among its local optima."""

import math
from functools import partial
from typing import Any

from jaxtyping import Array, ArrayLike

from irsfd_jax.declarations import count, number
from irsfd_jax.model.band import over_band
from irsfd_jax.model.network import Network, design_of, network_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import frozen_pytree
from irsfd_jax.solvers.accelerated.band_stages import BySubcarrier, Restarts
from irsfd_jax.solvers.accelerated.continuation import Continuation, Gains, lacks_antennas
from irsfd_jax.solvers.accelerated.coordinates import Coordinates
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.merit import Merit, weighing_all_served
from irsfd_jax.solvers.accelerated.nulls import StartsAtNulls
from irsfd_jax.solvers.accelerated.price_stages import Pricing, Settling
from irsfd_jax.solvers.accelerated.primal import Primal
from irsfd_jax.solvers.accelerated.schedule import best_of_searches
from irsfd_jax.solvers.accelerated.search import Candidate, Goal, Stage, search
from irsfd_jax.solvers.accelerated.stream_stages import (
    Exchanges,
    NullingStarts,
    StartPhases,
    Starts,
    Swaps,
)
from irsfd_jax.solvers.accelerated.surface_stages import Jumps, Rounds, Turns, Walk
from irsfd_jax.solvers.eigenbasis import condensed, rotate_back
from irsfd_jax.solvers.interface import BuiltIn, Solution, keyed_setting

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
        10000, count(0, static=False), "Iterations", "The most for a drop, over the whole search.")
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
        merit = None if problem.objective.is_sum_rate else Merit.of(problem).or_min_rates(False)
        given = weighing_all_served(given, merit)
        phases = StartPhases.of(given, problem.start_theta)
        coordinates: Dual | Primal = (
            Dual(given, merit, problem.streams, phases.aligned)
            if merit or given.subcarriers or _is_crowded(given, problem.streams)
            else Primal(given, problem.streams, phases.aligned)
        )
        gains = None
        if len(problem.directions) == 2 and _lacks_antennas(given, problem.streams):
            gains = Gains.of(given, problem.streams, partial(phases.turned, phases.aligned))

        def one_search(own: Coordinates, goal: Goal, first: Candidate, left: Array) -> Any:
            continuation = Continuation.of(own, gains, self.warm_up) if gains else None
            stages = self._stages(problem, phases, own, continuation)
            return search(own, continuation, stages, self.tolerance, goal, first, left)

        best, left = best_of_searches(
            one_search,
            coordinates,
            gains,
            self.max_iterations,
            4 * self.warm_up,
            _is_rugged(problem),
            has_pilot=bool(merit) and _is_crowded(given, problem.streams),
        )
        beams, theta = coordinates.design_at(best.position, best.held)
        theta = theta if theta is None else lifted(given.surface.finished(theta))
        beams = over_band(lambda _, *x: rotate_back(*x), given, beams, coordinates.rotations)
        return Solution(design_of(problem, beams, theta), best.status, self.max_iterations - left)

    def _stages(
        self,
        problem: Problem,
        phases: StartPhases,
        coordinates: Coordinates,
        continuation: Continuation | None,
    ) -> list[Stage]:
        # Real hardware takes longer to show which start is best, but for bits: before they are
        # rounded, they are an ideal surface.
        is_real = bool(problem.used_hardware.flaws - {"phase_bits"})
        is_dual, effort, starts = isinstance(coordinates, Dual), _effort(problem), self.starts
        surface, has_states = coordinates.network.surface, coordinates.has_states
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
        may_null = continuation.may_null if continuation else False
        if continuation:
            stages.append(NullingStarts(continuation, phases, starts, steps))
            if StartsAtNulls.suits(phases.given):
                stages.append(StartsAtNulls(continuation, phases, starts, 2 * steps))
        if isinstance(coordinates, Dual):
            stages += self._among_precoders(problem, coordinates, steps, may_null)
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

    def _among_precoders(
        self, problem: Problem, dual: Dual, steps: int, may_null: ArrayLike
    ) -> list[Stage]:
        stages: list[Stage] = []
        if _effort(problem) > 1:
            stages.append(Swaps(dual, self.starts, steps, may_null))
            stages.append(Exchanges(dual, 3 * self.starts, steps, may_null))
        if (problem.subcarriers or 1) == 1:
            return stages
        count = (self.starts * _effort(problem) + _MOST_EFFORT - 1) // _MOST_EFFORT
        return [BySubcarrier(dual, x, steps // 2) for x in (Restarts(dual, count, steps), *stages)]


def _is_crowded(network: Network, streams: tuple[int, ...]) -> bool:
    return max(map(len, network.weight)) > 1 or _lacks_antennas(network, streams)


def _lacks_antennas(network: Network, streams: tuple[int, ...]) -> bool:
    return any(lacks_antennas(network, streams, r) for r in range(len(streams)))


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
