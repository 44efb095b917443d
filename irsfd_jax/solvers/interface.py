"""What a solver takes and returns: the base of ours, and a user's in NumPy."""

import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from irsfd_jax.core.goal import Goal
from irsfd_jax.core.network import Network
from irsfd_jax.declarations import Settings, setting
from irsfd_jax.errors import InputError
from irsfd_jax.fingerprints import is_untraceable
from irsfd_jax.model.design import Design
from irsfd_jax.model.hardware import KNOWN_TO_ALL, Hardware
from irsfd_jax.model.objective_settings import SUM_RATE, Objective
from irsfd_jax.model.objectives import goal_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.translation import Translation
from irsfd_jax.pytree import frozen_pytree
from irsfd_jax.solvers.iteration import Optimised, Status

T = TypeVar("T")

# For the settings that stored results already have in their keys. A new one is a plain `setting`.
keyed_setting = partial(setting, always_in_key=True)

# Users' code may hold an engine or a global that two threads must not share.
_ONE_AT_A_TIME = threading.RLock()


def worst_status(each: Sequence[Int[ArrayLike, "*drop"]]) -> Int[np.ndarray, "*drop"]:
    """Of the parts of one design. A failure says nothing on whether the targets can be met."""
    statuses = np.array(each)
    return np.where((statuses == Status.FAILED).any(axis=0), Status.FAILED, statuses.max(axis=0))


@frozen_pytree
class Solution:
    """What `solve` returns. It serves wherever a `Design` is asked for.

    Attributes:
        design: The `Design`, with its combiners.
        status: Each drop's `Status`: (drop,).
        iterations: The iterations that each drop took: (drop,).
    """

    design: Design
    status: Int[Array, "*drop"]
    iterations: Int[Array, "*drop"]


Solver = Callable[[Problem], Solution | Design]


class BuiltIn(Settings):
    """One of our solvers. Unlike a user's, it takes a problem with a `SharedCorrelation`."""

    # With more iterations than this, it has stalled short of the optimum, whatever its status.
    stalls_after: ClassVar[float] = math.inf
    # Whether single precision is checked where the errors are stronger than the channel.
    is_precise_in_large_errors: ClassVar[bool] = False

    def check_hardware(
        self, hardware: Hardware, has_free_phases: bool, has_coupling: bool = False
    ) -> None:
        """Refuse the hardware that it cannot design for."""

    def check_objective(self, objective: Objective) -> None:
        """Refuse the objectives that it cannot design for."""

    def check_network(
        self, has_bounded_errors: bool, has_stations: bool, access: Iterable[str] = ()
    ) -> None:
        """Refuse the networks that it cannot design for."""

    def check_sizes(self, sizes: Mapping[str, int], streams_dl: int) -> None:
        """Refuse the numbers of users, antennas and streams that it cannot design for."""

    def optimise(self, network: Network, goal: Goal) -> Optimised:
        """The method itself, in the terms of the core."""
        raise NotImplementedError

    def __call__(self, problem: Problem) -> Solution:
        """Solve one drop, whose arrays have no drop axis. `solve` does so for many."""
        return solved_together(self, Translation([problem]))[0]


class SumRateMethod(BuiltIn):
    """A solver for the plain sum rate of one BS, with linear receivers."""

    name: ClassVar[str]  # in messages

    def check_hardware(
        self, hardware: Hardware, has_free_phases: bool, has_coupling: bool = False
    ) -> None:
        """Its precoders suit every passive surface, and its phases only ideal hardware."""
        if has_coupling and has_free_phases:
            raise InputError(
                f"{self.name} has no step for paths between elements. Use the accelerated solver, "
                "or hardware.aware=false."
            )
        unknown = hardware.effects if has_free_phases else hardware.only("power_irs").effects
        if unknown:
            other = "" if unknown[0] in KNOWN_TO_ALL else ", or hardware.aware=false"
            raise InputError(
                f"{self.name} has no step for hardware.{unknown[0]}. Use the accelerated "
                f"solver{other}."
            )

    def check_objective(self, objective: Objective) -> None:
        """Its weights are those of the sum rate."""
        if not objective.is_sum_rate:
            what = "minimum rates" if objective.kind == SUM_RATE else "any objective but sum_rate"
            what = "constraints" if objective.has_constraints else what
            what = "max_outage" if objective.has_outage else what
            raise InputError(f"{self.name} has no step for {what}. Use the accelerated solver.")

    def check_network(
        self, has_bounded_errors: bool, has_stations: bool, access: Iterable[str] = ()
    ) -> None:
        """Its steps are for a mean over the errors, one limit at the BS, and linear receivers."""
        others = ["bounded errors"] * has_bounded_errors + ["several base stations"] * has_stations
        if others := others + [f"the access {kind}" for kind in access]:
            raise InputError(
                f"{self.name} has no step for {others[0]}. Use the accelerated solver."
            )


def solved_together(solver: BuiltIn, translation: Translation) -> list[Solution]:
    first = translation.problems[0]
    has_free_phases = "element" in first.sizes and not first.fixed_surface
    solver.check_hardware(first.used_hardware, has_free_phases, first.irs_to_irs is not None)
    solver.check_objective(first.objective)
    for problem in translation.problems:
        solver.check_sizes(problem.sizes, problem.streams_dl)
    if (goal := goal_of(translation)).terms is None:  # the plain sum rate has no use for them
        bare = [problem.without_listeners() for problem in translation.problems]
        translation = replace(translation, problems=bare)
    network = translation.network(allowed_theta=True)
    solver.check_network(bool(network.radii), bool(network.stations), first.access.values())
    found = solver.optimise(network, goal).with_best_time(network, goal)
    designs = translation.designs(found.applied_to(network), found.beams, found.theta)
    return [Solution(design, found.status, found.iterations) for design in designs]


def check_solver(solver: object) -> None:
    if isinstance(solver, type) or not callable(solver):
        raise InputError(
            f"The solver is {solver!r}. Give an instance, such as EWMMSE(), or a function."
        )


class NumpySolver:
    """A solver in plain NumPy, or in anything else that Python can call.

    Give it to `solve` or `simulate`. It works as a decorator, and not inside `jax.jit`.

    Args:
        function: It gets one drop's `Problem`, whose arrays are NumPy's, in double precision and
            with no drop axis. It returns a `Design` or a `Solution`. Its other arguments can be
            swept as `solver.<name>`.
    """

    def __init__(self, function: Callable[..., Design | Solution]) -> None:
        if isinstance(function, type) or not callable(function):
            raise InputError(f"NumpySolver got {function!r}. Give a function of one problem.")
        functools.update_wrapper(self, function, updated=())
        self._function = function

    def __call__(self, problem: Problem, **arguments: Any) -> Design | Solution:
        """Solve one drop."""
        return in_numpy(partial(self._function, **arguments), problem)


def in_numpy(function: Callable[[Any], T], argument: Any) -> T:
    """Call a user's function with NumPy's arrays, in double precision."""

    def converted(part: Any) -> Any:
        if not isinstance(part, Design):
            return _in_double(part)
        return jax.tree.map(lambda x: np.array(x) if x.dtype.kind == "i" else _in_double(x), part)

    with _ONE_AT_A_TIME:  # a design's orders stay indices
        return function(jax.tree.map(converted, argument, is_leaf=lambda x: isinstance(x, Design)))


def runs_on_host(solver: object) -> bool:
    while isinstance(solver, functools.partial):
        solver = solver.func
    return isinstance(solver, NumpySolver)


def each_drop(
    solve: Callable[[Any], T], chunk: Any, indices: Int[np.ndarray, " drop"] | None
) -> list[T]:
    """A drop whose index repeats is padding, and is not solved again."""
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, chunk))
    solutions: list[T] = []
    for n in range(len(leaves[0])):
        is_padding = n > 0 and indices is not None and indices[n] == indices[n - 1]
        drop = jax.tree.unflatten(structure, [x[n] for x in leaves])
        solutions.append(solutions[-1] if is_padding else solve(drop))
    return solutions


@contextmanager
def explaining_untraceable_code() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if not is_untraceable(error):
            raise
        raise InputError(
            "JAX cannot trace the solver: it uses NumPy, or a Python `if`, on the problem's "
            "values. Give irs.NumpySolver(function), or put @irs.NumpySolver above the function."
        ) from error


def _in_double(array: ArrayLike) -> np.ndarray:
    return np.array(array, complex if np.iscomplexobj(array) else float)
