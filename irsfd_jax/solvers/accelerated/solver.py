"""L-BFGS on the objective, within a search among its local optima."""

import math
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from irsfd_jax.core.band import over_band
from irsfd_jax.core.decoding import Noma
from irsfd_jax.core.flows import Flow, contenders
from irsfd_jax.core.goal import Goal
from irsfd_jax.core.network import Network
from irsfd_jax.declarations import count, number
from irsfd_jax.pytree import frozen_pytree
from irsfd_jax.solvers.accelerated.band_stages import BySubcarrier, Restarts
from irsfd_jax.solvers.accelerated.continuation import (
    Continuation,
    Gains,
    crowded_cells,
    lacks_antennas,
)
from irsfd_jax.solvers.accelerated.coordinates import Coordinates, Held
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.lagrangian import Lagrangian
from irsfd_jax.solvers.accelerated.link_scheduling import LinkScheduling
from irsfd_jax.solvers.accelerated.multiplier_stages import FirstUpdates, last_stage
from irsfd_jax.solvers.accelerated.neighbours import FEW_USERS
from irsfd_jax.solvers.accelerated.nulls import StartsAtNulls
from irsfd_jax.solvers.accelerated.outage_rounds import better_bounds, for_outage
from irsfd_jax.solvers.accelerated.packing import Parts
from irsfd_jax.solvers.accelerated.primal import Primal
from irsfd_jax.solvers.accelerated.schedule import best_of_searches
from irsfd_jax.solvers.accelerated.search import Candidate, Search, Searched, Stage, run_search
from irsfd_jax.solvers.accelerated.stream_stages import (
    ContinuationStarts,
    Exchanges,
    StartAt,
    StartPhases,
    Starts,
    Swaps,
    TopUp,
)
from irsfd_jax.solvers.accelerated.successive import Successive, dual_coordinates
from irsfd_jax.solvers.accelerated.surface_stages import (
    GreedyMoves,
    PhaseRotations,
    SuccessiveRounding,
    TabuSearch,
)
from irsfd_jax.solvers.eigenbasis import condensed, rotate_back
from irsfd_jax.solvers.interface import BuiltIn, keyed_setting
from irsfd_jax.solvers.iteration import Optimised

_MOST_EFFORT = 4  # times the starts. It bounds the time that many users take.
_ROUND_STEPS = 12  # after each round of rounding: three times the memory of L-BFGS
# Times `warm_up`. Where no user may be given up, the best start shows only late.
_PATIENT_STARTS = 5
_FEW_PORTS, _EFFORT_OF_FEW_PORTS = 32, 3  # with listeners, so few leave θ many local optima
_WIDER = 4  # times the starts, before an outage target. They cost little beside its draws.


class _Found(NamedTuple):
    design: Optimised
    parts: Parts | None  # its dual coordinates or, with an outage target, those for the mean
    held: Held | None

    def like(self, other: Optimised, flows: int) -> Optimised:
        """This design with the other's further orders or shares, and silent common streams."""
        beams = self.design.beams
        silent = (0 * x for x in other.beams[flows : flows + len(other.beams) - len(beams)])
        beams = *beams[:flows], *map(jnp.nan_to_num, silent), *beams[flows:]
        decodings = jax.tree.map(jnp.nan_to_num, other.decodings) | (self.design.decodings or {})
        return self.design._replace(beams=beams, iterations=other.iterations, decodings=decodings)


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
        "three times as many with groups, a STAR surface or listeners, and five with minimum rates "
        "or another objective.")
    tolerance: float = keyed_setting(
        2e-5, number(0), "Tolerance",
        "A gain of at most this share of the value counts as none. 0 runs all iterations.")
    starts: int = keyed_setting(
        4, count(1, static=False), "Starts", "How wide the search is. More users multiply them.")
    # fmt: on

    def optimise(self, network: Network, goal: Goal) -> Optimised:
        """The method itself, in the terms of the core."""
        # SIC and rate splitting can each do what linear receivers do. So they are added in turn.
        each, found = sorted(network.decodings.items()), None
        first = len(each) if any(isinstance(x, Noma) for _, x in each) else 0
        for n in range(first, len(each) + 1):
            found = self._optimised(replace(network, decodings=dict(each[:n])), goal, found)
        assert found
        return found.design

    def _optimised(self, network: Network, goal: Goal, simpler: _Found | None) -> _Found:
        """It is never worse than the design for a `simpler` access."""
        given, lifted = (network, lambda x: x) if goal.reads_design else condensed(network)
        lagrangian = Lagrangian.of(goal, given.flows)
        lagrangian = lagrangian and lagrangian.or_feasibility(False)
        goal, phases = goal.weighing_all_served(), StartPhases.of(given)
        has_parts = given.subcarriers or given.slots or given.stations or given.decodings
        coordinates: Dual | Primal = (
            dual_coordinates(given)(given, goal, lagrangian, phases.aligned)
            if lagrangian or has_parts or given.radii or _is_crowded(given)
            else Primal(given, goal, phases.aligned)
        )
        allowed, seed = self.max_iterations - (simpler.design.iterations if simpler else 0), None
        if simpler and simpler.parts and isinstance(coordinates, Successive):
            seed = coordinates.start_near(simpler.parts, simpler.held)
        gains = None
        if (contenders(given.flows) > 1 and _lacks_antennas(given)) or crowded_cells(given):
            gains = Gains.of(given, partial(phases.turned, phases.aligned))

        def searched(starts: int | Array, iterations: ArrayLike) -> tuple[Candidate, Array]:
            def one(own: Coordinates, search: Search, first: Candidate, left: Array) -> Searched:
                continuation = Continuation.of(own, gains, self.warm_up) if gains else None
                stages = self._starts(starts, phases, own, continuation)
                if seed is not None:
                    stages.insert(1, StartAt(seed, 3 * self.warm_up))
                stages += self._on_the_surface(starts, own)
                if any(x.is_joint for x in given.stations.values()):
                    stages += [TopUp(own, self.warm_up), stages[-1]]
                tolerance = self.tolerance * coordinates.coarseness
                return run_search(own, continuation, stages, tolerance, search, first, left)

            needs_warm_up = _needs_patience(given) or _has_few_ports(given)
            traits = _is_multimodal(given), bool(lagrangian and needs_warm_up)
            return best_of_searches(one, coordinates, gains, iterations, 4 * self.warm_up, *traits)

        def design_of(own: Coordinates, point: Candidate) -> Optimised:
            beams, theta, shares, decodings = own.design_at(point.position, point.held)
            beams = over_band(lambda _, *x: rotate_back(*x), given, beams, coordinates.rotations)
            return Optimised(beams, lifted(theta), point.status, jnp.int32(0), shares, decodings)

        def on_half(left: Array, starts: Array) -> tuple[Array, Candidate]:
            best, rest = searched(starts, left // 2)
            return left - left // 2 + rest, best

        if goal.outage is None:
            best, left = searched(self.starts, allowed)
            found = design_of(coordinates, best)
            if simpler:
                floor = simpler.like(found, len(given.flows))
                found = better_bounds(network, goal, lagrangian, floor, found)
        else:
            widths = self.starts * jnp.array([1, _WIDER], jnp.int32)
            left, both = lax.scan(on_half, jnp.int32(allowed), widths)
            best = jax.tree.map(itemgetter(0), both)
            first = simpler and simpler.like(design_of(coordinates, best), len(given.flows))
            steps = self._on_the_model, design_of, self.tolerance
            found, left = for_outage(network, coordinates, both, first, *steps, left)
        parts = coordinates.parts_at(best.position) if isinstance(coordinates, Dual) else None
        return _Found(found._replace(iterations=self.max_iterations - left), parts, best.held)

    def _starts(
        self,
        starts: int | Array,
        phases: StartPhases,
        coordinates: Coordinates,
        continuation: Continuation | None,
    ) -> list[Stage]:
        """The stages that find the local optimum of the precoders."""
        network = coordinates.network
        is_dual, effort = isinstance(coordinates, Dual), _effort(network)
        # Impairments take longer to show which start is best.
        is_impaired = _is_impaired(phases.given)
        steps = self.warm_up * (2 if is_impaired or is_dual else 1)
        if is_dual and (not network.operator.is_diagonal or network.listeners or network.extras):
            steps = self.warm_up * 3
        if coordinates.lagrangian and _needs_patience(network):
            steps = self.warm_up * _PATIENT_STARTS
        has_many = max(flow.users for flow in network.flows) > FEW_USERS
        if coordinates.lagrangian and has_many and _has_only_layers(network):
            effort = 1  # other orders gain more than other starts
        effort = max(effort, _EFFORT_OF_FEW_PORTS if _has_few_ports(network) else 1)
        count = starts * effort + (starts // 4 if is_impaired else 0)
        probes = is_dual and contenders(network.flows) > 1 and not _is_multimodal(phases.given)
        # Until each subcarrier has settled, a start says little about its phases.
        first = steps * (2 if effort > 1 and (network.subcarriers or 1) > 1 else 1)
        stages: list[Stage] = [Starts(coordinates, phases, count, first, effort > 1, probes)]
        if continuation:
            stages.append(ContinuationStarts(continuation, phases, starts, steps))
            if StartsAtNulls.suits(phases.given):
                stages.append(StartsAtNulls(continuation, phases, starts, 2 * steps))
        if isinstance(coordinates, Dual):
            may_null = continuation.may_null if continuation else False
            stages += self._among_precoders(starts, coordinates, steps, may_null)
        return stages

    def _among_precoders(
        self, starts: int | Array, dual: Dual, steps: int, may_null: ArrayLike
    ) -> list[Stage]:
        flows = (n for n in dual.network.stations if LinkScheduling.suits(dual.network, n))
        stages: list[Stage] = [LinkScheduling(dual, n, steps) for n in flows]
        if (effort := _effort(dual.network)) > 1 and not _has_only_layers(dual.network):
            stages.append(Swaps(dual, starts, steps, may_null))
            stages.append(Exchanges(dual, 3 * starts, steps, may_null))
        if (dual.network.subcarriers or 1) == 1:
            return stages
        count = (starts * effort + _MOST_EFFORT - 1) // _MOST_EFFORT
        return [BySubcarrier(dual, x, steps // 2) for x in (Restarts(dual, count, steps), *stages)]

    def _on_the_model(self, coordinates: Coordinates) -> list[Stage]:
        """For an outage target. Interference then costs more, so other streams may be best."""
        last, network = last_stage(coordinates, self.tolerance), coordinates.network
        if coordinates.lagrangian or not isinstance(coordinates, Dual) or network.subcarriers:
            return [last]
        return [last, Swaps(coordinates, self.starts, 2 * self.warm_up, False), last]

    def _on_the_surface(self, starts: int | Array, coordinates: Coordinates) -> list[Stage]:
        """The stages that converge, and choose among the values of the elements."""
        lagrangian, last = coordinates.lagrangian, last_stage(coordinates, self.tolerance)
        if coordinates.choices is None:
            return [last]
        is_dual = isinstance(coordinates, Dual)
        fixes_phases = coordinates.network.wiring.choices_fix_phases
        stages = [FirstUpdates(coordinates) if lagrangian else last]
        if coordinates.has_states:
            steps = _ROUND_STEPS // (1 if is_dual or fixes_phases else 2)
            stages += [SuccessiveRounding(coordinates, steps), *stages[: bool(lagrangian)]]
        if not fixes_phases:
            # A move must first find its phase. That pays only where users compete.
            moves = [GreedyMoves(coordinates, 3 * starts, self.warm_up)] if is_dual else []
            return [*stages, *moves, last]
        # Dual precoders follow a move at once. The others need some steps.
        stages.append(PhaseRotations(coordinates, 3 * starts))
        stages.append(GreedyMoves(coordinates, 6 * starts, 1 if is_dual else 3))
        if is_dual:
            stages.append(TabuSearch(coordinates, (100 if coordinates.has_states else 25) * starts))
        return [*stages, last]


def _is_crowded(network: Network) -> bool:
    return max(flow.users for flow in network.flows) > 1 or _lacks_antennas(network)


def _has_only_layers(network: Network) -> bool:
    """Whether all is NOMA, in which no stream needs an antenna of its own."""
    has_cells = any(x.serving is not None for x in network.stations.values())
    flows = range(len(network.flows))
    return not has_cells and all(isinstance(network.decodings.get(n), Noma) for n in flows)


def _has_few_ports(network: Network) -> bool:
    return bool(network.listeners) and 0 < network.ports <= _FEW_PORTS


def _needs_patience(network: Network) -> bool:
    """Whether a `Lagrangian`'s starts are long, and follow a warm-up of its multipliers."""
    return _effort(network) > 1 if network.listeners else _is_crowded(network)


def _lacks_antennas(network: Network) -> bool:
    return any(lacks_antennas(network, n) for n in range(len(network.flows)))


def _is_impaired(network: Network) -> bool:
    """Bits do not count: before they are rounded, they are ideal elements."""
    cancels = any(flow.cancelled_at is not None for flow in network.flows)
    is_ideal = network.surface.is_noiseless and network.wiring.element.has_unit_modulus
    return (
        cancels or not is_ideal or bool(network.surface.coupling or jax.tree.leaves(network.radios))
    )


def _is_multimodal(network: Network) -> bool:
    """Whether the first steps say little about where a search will end."""
    return _effort(network) > 1 or _is_impaired(network) or network.wiring.element.is_discrete


def _effort(network: Network) -> int:
    """The factor on `starts`. Local optima multiply with users, and where antennas are scarce."""

    def of(n: int, flow: Flow) -> int:
        in_slot = [x for x in network.flows if x.slot == flow.slot]
        # A transmitter must avoid all other streams, where a receiver needs only its own apart.
        flows = in_slot if flow.is_broadcast else [flow]
        is_scarce = sum(x.users * x.streams for x in flows) >= network.serving_antennas(n)
        if is_scarce and sum(x.users for x in in_slot) > 1:
            return _MOST_EFFORT
        return min(math.ceil(flow.users / 3), _MOST_EFFORT)

    return max(of(n, flow) for n, flow in enumerate(network.flows))
