"""One point of a sweep: everything but the scheme that determines a drop's results."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from irsfd_jax.config.keys import KEEP_DESIGNS, POINT_SETTINGS, THRESHOLD, PointOptions, section
from irsfd_jax.config.measures import OWN_METRICS
from irsfd_jax.config.schemes import (
    CENTRE,
    NON_ROBUST,
    PERFECT_CSI,
    RANDOM_PHASES,
    STATISTICAL,
    Scheme,
    time_shares,
)
from irsfd_jax.config.solvers import Built, UserSolver, built_solver
from irsfd_jax.config.sweeps import Config
from irsfd_jax.core.link import Link
from irsfd_jax.declarations import declared
from irsfd_jax.engine.batching import Indices
from irsfd_jax.engine.effort import Effort, compiling_with
from irsfd_jax.engine.kernels import (
    FixedCount,
    Judged,
    Shared,
    TimeShares,
    evaluate_chunk,
    phases_chunk,
    quantile_chunk,
    solve_chunk,
    statistical_chunk,
    together_chunk,
    truth_chunk,
)
from irsfd_jax.model.correlation import with_matrices
from irsfd_jax.model.design import Design
from irsfd_jax.model.evaluation import PLACES, Quantiles
from irsfd_jax.model.hardware import GROUPS, IRS, KNOWN_TO_ALL, LOSSES, SURFACE_KEYS
from irsfd_jax.model.layout import ORTHOGONAL
from irsfd_jax.model.objective_settings import MIN_RATES, OUTAGE, Objective
from irsfd_jax.model.objectives import as_data, without_objective
from irsfd_jax.model.padding import resized, with_dead_elements, with_elements
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import shapes_of
from irsfd_jax.simulation.choices import (
    HardwareChoice,
    ObjectiveChoice,
    hardware_choice,
    objective_choice,
)
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.simulation.own_metrics import OwnMetric
from irsfd_jax.simulation.schemes import (
    belief_of,
    blank_design,
    can_fold,
    in_share_of_time,
    is_certain,
    nearest_phases_chunk,
    slots_of,
    solved_folded,
    solved_unaware,
    with_zero_errors,
    within_limit_chunk,
)
from irsfd_jax.simulation.sources import OpenFiles, RandomDrops, Source, source_of
from irsfd_jax.solvers.interface import BuiltIn, Solution, Solver

T = TypeVar("T")

# Raise it when a correction changes the results: old and new drops must never be averaged.
_REVISION = 5


class Shortcuts(NamedTuple):
    """See `compiling.py`."""

    elements: int | None = None  # of the programs, where several sizes of IRS share them
    solvers_effort: Effort = Effort.FULL
    other_effort: Effort = Effort.FULL
    lending: frozenset[str] = frozenset()  # the duplex modes in which no IRS takes these programs
    is_exact: bool = False  # no point that shares the programs has errors: they need no such terms


@dataclass(frozen=True)
class Point:
    source: Source
    hardware: HardwareChoice
    objective: ObjectiveChoice
    built: Built
    error_draws: int
    seed: int
    precision: str
    outage_threshold: float | None
    labels: dict[str, str]  # for tables and figures alone
    shortcuts: Shortcuts = Shortcuts()
    own_metrics: tuple[OwnMetric, ...] = ()
    keeps_designs: bool = False

    @staticmethod
    def of(config: Config, files: OpenFiles) -> "Point":
        built, source = built_solver(config), source_of(config, files)
        hardware = hardware_choice(section(config, "hardware"), source)
        objective = objective_choice(section(config, "objective"), source, hardware.whole)
        options = PointOptions(**{key: config[key] for key in declared(PointOptions)})
        return Point(source, hardware, objective, built, **vars(options), labels=config["labels"])

    @property
    def solver(self) -> Solver | UserSolver:
        return self.built.solver

    @property
    def solver_label(self) -> str:
        return str(self.labels.get("solver", self.built.settings["solver"]))

    @property
    def settings(self) -> dict[str, Any]:
        """The point as JSON values, under the command line's keys."""
        of_drops = self.source.settings | self.hardware.settings | self.objective.settings
        names = {OWN_METRICS: [x.name for x in self.own_metrics]} if self.own_metrics else {}
        return of_drops | self.built.settings | self._options | names | self.labels

    @property
    def _options(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in declared(PointOptions)}

    @property
    def elements(self) -> int:
        """Of all IRSs."""
        return self.source.all_elements

    @property
    def ul_share(self) -> float | None:
        return self.source.settings["scenario.ul_share"]

    @property
    def revision(self) -> int:
        return _REVISION

    @property
    def program(self) -> Hashable:
        """Equal for points that share their compiled programs, if they have one solver."""
        return self.source.program, self.hardware.program, self.objective.program, self.precision

    def identity(self, scheme: Scheme) -> dict[str, Any]:
        """What determines a drop's results, for the store's key."""
        others: dict[str, Any] = {key: x for key, x in self._options.items() if x is not None}
        others |= {"scheme": scheme.label, "revision": self.revision}
        if isinstance(self.solver, UserSolver):
            others["solver.program_hash"] = self._program_hash(self.solver, scheme, belief_of)
        if self.own_metrics:
            others[OWN_METRICS] = {
                x.name: self._program_hash(x, scheme, _with_design) for x in self.own_metrics
            }
        if self.keeps_designs:
            others[KEEP_DESIGNS] = True
        if self.hardware.whole.star and isinstance(self.source, FileDrops):
            others["sides"] = self.source.file.sides_digest
        if self.shares_together(scheme) is not None:
            others["slots"] = "together"
        of_drops = self.source.identity | self.hardware.identity | self.objective.identity
        return of_drops | self.built.identity | others

    def design_identity(self, scheme: Scheme) -> dict[str, Any]:
        """What determines a drop's design."""
        unused = ["error_draws", THRESHOLD, OWN_METRICS, KEEP_DESIGNS]
        unused += self.source.error_keys if scheme.knowledge == NON_ROBUST else ()
        unused += self.objective.idle_in_design
        if is_certain(scheme, self.hardware.whole) or not self.objective.whole.has_outage:
            unused += (f"objective.{key}" for key in OUTAGE)
        if self.objective.whole.is_sum_rate:
            unused.append("scenario.coherence_symbols")
        follows_size = self.source.training or scheme.knowledge == PERFECT_CSI  # prior, or draws
        if scheme.surface == "No-IRS" and not follows_size:
            unused.append("irs_size")
            unused += (key for key, x in POINT_SETTINGS.items() if x.needs in (IRS, LOSSES, GROUPS))
        return {key: value for key, value in self.identity(scheme).items() if key not in unused}

    def shares_together(self, scheme: Scheme) -> TimeShares:
        """Those of the slots, if they are designed as one problem."""
        is_coupled = self.objective.whole.couples_slots and isinstance(self.solver, BuiltIn)
        shares = self.time_shares(scheme)
        return np.array(shares) if is_coupled and (scheme.duplex == "HD" or shares[1:]) else None

    def turns(self, direction: str) -> int:
        """The slots among which its users split its time."""
        return (
            self.source.users[direction] if self.source.access.get(direction) == ORTHOGONAL else 1
        )

    def time_shares(self, scheme: Scheme) -> list[float]:
        """Of each slot."""
        names = self.source.directions
        pairs = zip(time_shares(scheme, names, self.ul_share), map(self.turns, names), strict=False)
        return [share / turns for share, turns in pairs for _ in range(turns)]

    def _in_parts(
        self, scheme: Scheme, design: Callable[[list[Problem]], list[T]], slots: list[Problem]
    ) -> list[T]:
        """`design` for all slots together, or for each apart."""
        parts = [[x] for x in slots] if self.shares_together(scheme) is None else [slots]
        return [x for part in parts for x in design(part)]

    def draw(self, indices: Indices) -> Problem:
        return self.source.draw(self.seed, indices, self.shortcuts.elements)

    def slots(
        self, scheme: Scheme, problem: Problem, indices: Indices, alike: Sequence[Problem] = ()
    ) -> list[Problem]:
        """The scheme's problem in each time slot, for these drops of the source.

        `alike` has the slots of a point with the same design, whose fixed phases then serve.
        """
        training, is_duplex = self.source.training, scheme.duplex == "FD"
        is_statistical = scheme.surface == STATISTICAL and "element" in problem.sizes
        if scheme.knowledge == PERFECT_CSI:
            problem, training = self._truth_of(problem, indices), None
        if training and not is_statistical:
            drawn = problem.without_irs() if scheme.surface == "No-IRS" else problem
            shows_pilots = bool(self.own_metrics) or not isinstance(self.solver, BuiltIn)
            problem = training.estimated(self.seed, is_duplex, drawn, indices, shows_pilots)
        if scheme.surface == "No-IRS" and problem.error_radius_dl is not None:
            problem = self.source.without_irs(problem)
        if self.shares_together(scheme) is not None:
            problem = problem.with_irs_in_each_direction()
        slots = slots_of(scheme, self.objective.in_problem(problem), self.time_shares(scheme))
        slots = [self.hardware.in_slot(slot) for slot in slots]
        if is_statistical or (scheme.surface == CENTRE and "element" in problem.sizes):
            first = self._statistical if is_statistical else self._for_centre
            each = [x.fixed_surface for x in alike]
            each = each or [*self._in_parts(scheme, partial(first, scheme, indices), slots)]
            slots = list(map(Problem.with_fixed_surface, slots, each))
        if training and is_statistical:
            slots = [
                training.estimated_at_fixed_theta(self.seed, is_duplex, x, indices) for x in slots
            ]
        if scheme.surface == RANDOM_PHASES and "element" in problem.sizes:
            # Random phases connect no elements.
            slots = [replace(x, hardware=x.hardware.without(GROUPS, "reciprocal")) for x in slots]
            like = without_objective(slots[0]).with_fixed_surface(None).without_truth()
            like = like.without_pilots()
            phases = phases_chunk(self.seed, indices, like)
            slots = [slot.with_fixed_surface(phases) for slot in slots]
        return slots

    def _truth_of(self, drawn: Problem, indices: Indices) -> Problem:
        """It takes no pilots. Where the errors are only stated, it is one draw of them."""
        if drawn.truth is not None:
            return replace(drawn.on_true_channels(), data_share=None)
        if self.source.training or self.source.has_bounded_errors or not self.source.has_errors:
            return replace(drawn, data_share=None, error_radius_dl=None)
        true = truth_chunk(self.seed, self.correlation_in(drawn), without_objective(drawn), indices)

        def exact(name: str, link: Link) -> Link:
            zeros = with_zero_errors(link)  # so that it shares the other schemes' programs
            return replace(zeros, estimate=true[name].estimate, cascade=true[name].cascade)

        return replace(drawn.map_links(exact), data_share=None)

    def _statistical(self, scheme: Scheme, indices: Indices, slots: list[Problem]) -> list[Design]:
        """An active surface takes the phases of a passive one, and its solver chooses one gain."""
        assert isinstance(self.source, RandomDrops)
        real = slots[0].hardware.without("power_irs", "noise_irs")
        known = real if self.hardware.aware else real.only(*KNOWN_TO_ALL)
        beliefs = [as_data(replace(belief_of(scheme, x), hardware=known)) for x in slots]
        beliefs = beliefs if self.hardware.aware else [x.without_coupling() for x in beliefs]
        shared = self.correlation_in(slots[0]) if scheme.robust else None
        of_all = self.source.distribution, self.seed, shared, self.shares_together(scheme)
        with compiling_with(max(self.shortcuts.solvers_effort, Effort.SOME)):
            each = statistical_chunk(*of_all, beliefs, indices)
        if self.hardware.aware or not real.only(*SURFACE_KEYS).given:
            return each
        slots = [replace(without_objective(x), hardware=real) for x in slots]
        return list(map(partial(nearest_phases_chunk, None), slots, each))

    def _for_centre(self, scheme: Scheme, indices: Indices, slots: list[Problem]) -> list[Design]:
        """The θ of a designer who sees only the middle subcarrier."""
        found = self._solved(scheme, indices, list(map(self._centre_of, slots)))
        return [Design(**x.design.surface) for x in found]

    def solve(
        self, scheme: Scheme, slots: list[Problem], indices: Indices | None
    ) -> list[Solution]:
        return self._in_parts(scheme, partial(self._solved, scheme, indices), slots)

    def _solved(
        self, scheme: Scheme, indices: Indices | None, slots: list[Problem]
    ) -> list[Solution]:
        shared = self.correlation_in(slots[0]) if scheme.robust else None
        beliefs, shares = [belief_of(scheme, x) for x in slots], self.shares_together(scheme)
        if isinstance(self.solver, BuiltIn):
            beliefs = [x.without_pilots() for x in beliefs]
        room = self._room_in(scheme, slots[0]) if shares is None else None

        def solve(problems: list[Problem]) -> list[Solution]:
            (first, *_), solver = problems, self.solver
            own = shared if "element" in first.sizes else None
            if self.shortcuts.is_exact and shares is None and _starts_alike_without_errors(first):
                first, own = first.without_errors(), None
            if isinstance(solver, UserSolver):
                solver = solver.for_chunk(first.without_truth(), own)
            with compiling_with(self.shortcuts.solvers_effort):
                if shares is None:
                    return [solve_chunk(solver, own, first, indices)]
                assert isinstance(solver, BuiltIn)
                return together_chunk(solver, own, shares, list(map(as_data, problems)))

        is_plain = isinstance(self.solver, BuiltIn) and shares is None
        if is_plain and not self.source.has_errors and can_fold(beliefs[0]):
            return [solved_folded(lambda x: solve([x])[0], beliefs[0])]
        if room:
            beliefs = [with_dead_elements(x, room) for x in beliefs]
        found = solve(beliefs) if self.hardware.aware else solved_unaware(solve, shared, beliefs)
        elements = slots[0].sizes.get("element")
        return [replace(x, design=_resized(x.design, elements)) if room else x for x in found]

    def evaluate(
        self, scheme: Scheme, slot: Problem, design: Design, indices: Indices, share: float = 1
    ) -> Judged:
        """`share` is the slot's, of the time."""
        shared, live = self.correlation_in(slot), None
        slot = self._to_judge(slot, share)
        if room := self._room_in(scheme, slot):
            live = slot.sizes.get("element", 0)
            slot, design = with_elements(slot, room), _resized(design, room)
        draws = self.error_draws
        if self.shortcuts.is_exact and not slot.hardware.given:  # all draws would be the same
            slot, shared, draws, live = slot.without_errors(), None, 1, None
        return evaluate_chunk(live, draws, self.seed, shared, slot, design, indices)

    def quantiles(self, slot: Problem, design: Design, indices: Indices, share: float) -> Quantiles:
        """For the slot's outage target."""
        target = slot.objective.only(*OUTAGE).given
        slot = self._to_judge(slot.without_truth(), share)
        slot = replace(slot, objective=slot.objective.changed(target))
        of_all = FixedCount(PLACES), self.error_draws, self.seed, self.correlation_in(slot)
        with compiling_with(Effort.MANY_DRAWS):
            return quantile_chunk(*of_all, slot, design, indices)

    def _to_judge(self, slot: Problem, share: float) -> Problem:
        """The design has the θ, so all surfaces and schemes can share a program."""
        slot = slot.with_fixed_surface(None).without_pilots()
        slot = replace(slot, hardware=slot.hardware.without(*SURFACE_KEYS))
        if self.outage_threshold:
            levels = {MIN_RATES[name]: self.outage_threshold for name in slot.directions}
            return in_share_of_time(replace(slot, objective=Objective().changed(levels)), share)
        # Of the objective it takes the minimum rates alone, in one form for all kinds.
        return replace(slot, objective=as_data(slot).objective.only(*MIN_RATES.values()))

    def _room_in(self, scheme: Scheme, slot: Problem) -> int | None:
        has_programs = "element" in slot.sizes or scheme.duplex in self.shortcuts.lending
        return self.shortcuts.elements if has_programs else None

    def borrows_programs(self, scheme: Scheme) -> bool:
        """Whether it takes those of a larger IRS."""
        if scheme.surface == "No-IRS":
            return scheme.duplex in self.shortcuts.lending
        return self.elements < (self.shortcuts.elements or 0)

    def as_applied(self, scheme: Scheme, slot: Problem, design: Design) -> Design:
        """A designer who overlooks errors or impairments misjudges an active surface's load too."""
        if not slot.hardware.is_active or (scheme.robust and self.hardware.aware):
            return design
        return within_limit_chunk(self.correlation_in(slot), without_objective(slot), design)

    def correlation_in(self, slot: Problem) -> Shared:
        return self.source.irs_correlation if "element" in slot.sizes else None

    def in_its_precision(self) -> AbstractContextManager[object]:
        """A context for the work on this point."""
        return jax.enable_x64(self.precision == "double")

    def _program_hash(
        self, own: UserSolver | OwnMetric, scheme: Scheme, given: Callable[[Scheme, Problem], Any]
    ) -> str:
        """Of a user's function, as it runs on what it is `given` of each slot."""

        def arguments(problem: Problem) -> list[Any]:
            drop, first = jax.tree.map(lambda x: x[None], problem), np.arange(1)
            is_centre = scheme.surface == CENTRE and "element" in problem.sizes
            slots = self.slots(replace(scheme, surface="IRS") if is_centre else scheme, drop, first)
            if is_centre:  # its slots would call the solver
                phases = phases_chunk(self.seed, first, slots[0])
                slots = [
                    y for x in slots for y in (self._centre_of(x), x.with_fixed_surface(phases))
                ]
            seen = (with_matrices(x, self.correlation_in(x)) for x in slots)
            return [jax.tree.map(lambda x: x[0], given(scheme, slot)) for slot in seen]

        with self.in_its_precision():
            shapes, frames = self.source.one_drop_shapes(), self.source.scenario.pilot_frames
            kinds = self.hardware.program, frames, repr(self.objective.identity)
            key = scheme, shapes_of(shapes), kinds
            return own.identity(key, partial(jax.eval_shape, arguments, shapes))

    def _centre_of(self, slot: Problem) -> Problem:
        return slot.at_subcarrier(self.source.centre).with_fixed_surface(None)


def _with_design(_: Scheme, slot: Problem) -> tuple[Problem, Design]:
    return slot, blank_design(slot)


def _starts_alike_without_errors(problem: Problem) -> bool:
    """With an IRS's errors, a start is made in another basis at each receiver."""
    sizes = problem.sizes
    return "element" not in sizes or max(sizes.get(x, 1) for x in ("bs_rx", "dl_antenna")) == 1


def _resized(design: Design, elements: int | None) -> Design:
    drops = len(jax.tree.leaves(design)[0])
    given = np.zeros((drops, 0), complex) if design.theta is None else design.theta
    theta: Any = elements and resized(given, elements)
    return replace(design, theta=theta)
