"""L-BFGS on the bound, within a search among its local optima."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from irsfd_jax.errors import as_count, as_number
from irsfd_jax.model.network import Network, design_of, network_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.surfaces import States
from irsfd_jax.pytree import check_settings, pytree, setting
from irsfd_jax.solvers import lbfgs
from irsfd_jax.solvers.coordinates import Coordinates, Held
from irsfd_jax.solvers.dual import Dual
from irsfd_jax.solvers.eigenbasis import rotate_back
from irsfd_jax.solvers.loop import Solution, Status
from irsfd_jax.solvers.primal import Primal
from irsfd_jax.solvers.rounding import Jumps, Rounds, Turns, Walk
from irsfd_jax.solvers.search import Goal, Point, Stage, choose, search
from irsfd_jax.solvers.stages import Exchanges, Starts, Swaps
from irsfd_jax.solvers.start import aligned_phases

# One direction is tried alone if, in some attempt, it had this share of the best bound.
_HOPE = 0.97
# Where one has this share of the best design, both are tried, and given up only far behind it.
_ONE_SIDED, _RIVAL_SHARE = 0.97, 0.88
_MOST_EFFORT = 4


@pytree
@dataclass(frozen=True)
class Accelerated:
    """L-BFGS on the bound, within a search among its local optima. See docs/solvers.md.

    `starts` sets how wide the search is, and `warm_up` the iterations that each start gets. Both
    grow with the number of users and with real hardware. `max_iterations` limits all iterations
    together. A drop has converged when its last ones gained at most `tolerance` times the bound
    each, and it is not creeping up a slope.
    """

    max_iterations: int = setting(4000, as_count, 0)
    warm_up: int = setting(10, as_count, 0)
    tolerance: float = setting(2e-5, as_number, 0)
    starts: int = setting(4, as_count, 1)

    takes_shared_correlation: ClassVar[bool] = True
    has_many_short_sums: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_settings(self)

    def __call__(self, problem: Problem) -> Solution:
        """Solve one drop."""
        given = network_of(problem, allowed_theta=True)
        kind = Dual if _is_crowded(given, problem.streams) else Primal
        coordinates = kind(given, problem.streams, aligned_phases(given))
        nothing = _unevaluated(coordinates)
        stages = self._stages(problem, given, coordinates, has_states=nothing.held is not None)
        is_rugged = _is_rugged(problem, coordinates)
        # Both directions, then each alone. The last search only continues the best point.
        directions = len(problem.directions)
        table = [[1, 1], [1, 0], [0, 1], [1, 1]] if directions == 2 else [[1], [1]]
        sending = jnp.array(table, bool)

        def one_search(index: Array, carry: tuple[Point, Array, Array]) -> tuple:
            best, left, peaks = carry
            is_first, is_last = index == 0, index == len(sending) - 1
            leading = coordinates.direction_rates(best.ascent.details).max()
            is_thorough = is_rugged | (leading >= _ONE_SIDED * best.bound)
            is_hopeful = is_thorough | (jnp.sum(peaks * sending[index]) >= _HOPE * best.bound)
            rival = jnp.where(is_thorough & ~is_first, _RIVAL_SHARE, 1) * best.bound
            is_wanted = is_first | is_last | (is_hopeful & (left >= 4 * self.warm_up))
            goal = Goal(sending[index], rival, is_wanted, is_last)
            first = choose(is_last, best, nothing)
            lead, left, seen = search(coordinates, stages, self.tolerance, goal, first, left)
            takes = is_first | is_last | ((lead.bound > best.bound) & lead.is_allowed)
            return choose(takes, lead, best), left, jnp.maximum(peaks, seen)

        start = nothing, jnp.int32(self.max_iterations), jnp.zeros(directions)
        best, left, _ = lax.fori_loop(0, len(sending), one_search, start)
        beams, theta = coordinates.design_at(best.position, best.held)
        design = design_of(problem, rotate_back(beams, coordinates.rotations), theta)
        return Solution(design, best.status, self.max_iterations - left)

    def _stages(
        self, problem: Problem, given: Network, coordinates: Coordinates, has_states: bool
    ) -> list[Stage]:
        # Real hardware takes longer to show which start is best, but for bits: before they are
        # rounded, they are an ideal surface.
        is_real = bool(problem.used_hardware.given.keys() - {"phase_bits"})
        is_dual, effort, starts = isinstance(coordinates, Dual), _effort(problem), self.starts
        steps = self.warm_up * (2 if is_real or is_dual else 1)
        count = starts * effort + is_real * (starts // 4)
        probes = is_dual and len(problem.directions) == 2 and not _is_rugged(problem, coordinates)
        stages: list[Stage] = [Starts(coordinates, given, count, steps, effort > 1, probes)]
        if isinstance(coordinates, Dual) and effort > 1:
            stages += [Swaps(coordinates, starts, steps), Exchanges(coordinates, 3 * starts, steps)]
        stages.append(to_the_top := Stage())
        if coordinates.choices is None:
            return stages
        stages += [Rounds(coordinates)] * has_states
        # Dual precoders follow a jump at once. The others need some steps.
        stages += [Turns(coordinates, 3 * starts), Jumps(coordinates, 6 * starts, 3 - 2 * is_dual)]
        stages += [Walk(coordinates, (100 if has_states else 25) * starts)] * is_dual
        return [*stages, to_the_top]


def _unevaluated(coordinates: Coordinates) -> Point:
    """An allowed design, whose bound any other beats."""
    position, surface, held = coordinates.position, coordinates.network.surface, None
    if coordinates.choices is not None and isinstance(surface, States):
        theta = surface.nearest(coordinates.response_at(position, None))
        held = Held(jnp.ones(theta.shape[-1], bool), theta)
    ascent = lbfgs.init(position, len(coordinates.blocks), coordinates.no_details())
    return Point(ascent, held, jnp.int32(Status.ITERATION_LIMIT))


def _is_crowded(network: Network, streams: tuple[int, ...]) -> bool:
    """Whether users share a direction, or a receiver has fewer antennas than there are streams."""
    antennas = (links[0].estimate.shape[2] for links in network.direct)
    return max(map(len, network.weight)) > 1 or min(antennas) < sum(streams)


def _is_rugged(problem: Problem, coordinates: Coordinates) -> bool:
    """Whether the first steps say little about where a search will end."""
    is_ideal = not problem.used_hardware.given and coordinates.choices is None
    return _effort(problem) > 1 or not is_ideal


def _effort(problem: Problem) -> int:
    """The factor on `starts`. Local optima multiply with users, and where antennas are scarce."""
    sizes = problem.sizes
    users = [sizes.get(f"{name}_user", 0) for name in ("ul", "dl")]
    up, down = users[0] * problem.streams_ul, users[1] * problem.streams_dl
    is_scarce = (up and up >= sizes["bs_rx"]) or (down and up + down >= sizes["bs_tx"])
    if is_scarce and sum(users) > 1:
        return _MOST_EFFORT
    return min(math.ceil(max(users) / 3), _MOST_EFFORT)
