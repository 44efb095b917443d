"""The solvers that a call of `simulate` names: ours, and users' functions and objects."""

import dataclasses
import inspect
import json
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

from irsfd_jax.engine.inputs import check_solver
from irsfd_jax.engine.kernels import Solver
from irsfd_jax.errors import InputError
from irsfd_jax.simulation.own_solver import OwnSolver
from irsfd_jax.simulation.solver_lookup import BUILT_IN, find_solver, settings_of
from irsfd_jax.solvers.accelerated import Accelerated

Built = tuple[Solver | OwnSolver, dict[str, Any]]


class SolverChoice:
    def __init__(self, label: str, solver: Solver) -> None:
        self.label, self._solver = label, solver
        self._built: dict[str, Built] = {}

    @property
    def arguments(self) -> list[str]:
        """Those that a sweep may set."""
        if dataclasses.is_dataclass(self._solver):
            return [field.name for field in dataclasses.fields(self._solver) if field.init]
        try:
            _, *others = inspect.signature(self._solver).parameters.values()
        except ValueError:
            return []
        return [x.name for x in others if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]

    def built(self, swept: Mapping[str, Any]) -> Built:
        """The solver with those of these arguments that it has, and the settings that name it."""
        own = {key: value for key, value in swept.items() if key in self.arguments}
        try:
            key = json.dumps(own)
        except TypeError:
            raise InputError(
                f"solver.{', '.join(own)} has a value that a table cannot hold. Sweep numbers or "
                "text, or give a dict of solvers."
            ) from None
        if key not in self._built:
            self._built[key] = self._with(own)
        return self._built[key]

    def _with(self, arguments: dict[str, Any]) -> Built:
        solver: Any = self._solver
        if arguments and dataclasses.is_dataclass(solver):
            try:
                solver = dataclasses.replace(solver, **arguments)  # type: ignore[type-var]
            except InputError as error:
                raise InputError(f"solver.{error}") from None
        elif arguments:
            solver = partial(solver, **arguments)
        if type(solver) in BUILT_IN.values():
            return solver, settings_of(_name_of(solver), vars(solver))
        return OwnSolver(solver), settings_of(_name_of(solver), arguments | {"source_hash": None})


def solver_choices(given: Any) -> list[SolverChoice]:
    if isinstance(given, Mapping):
        choices = [SolverChoice(str(label), _solver(each)) for label, each in given.items()]
    else:
        solvers = [_solver(x) for x in (given if isinstance(given, list | tuple) else [given])]
        seen: Counter[str] = Counter()
        choices = []
        for solver in solvers:
            seen[name := _name_of(solver)] += 1
            choices.append(
                SolverChoice(name if seen[name] == 1 else f"{name} {seen[name]}", solver)
            )
    if not choices:
        raise InputError("There is no solver. Give one, or a dict that labels several.")
    return choices


def _solver(given: Any) -> Solver:
    if isinstance(given, str):
        given = find_solver(given)
        given = given() if inspect.isclass(given) else given
    solver: Solver = Accelerated() if given is None else given
    check_solver(solver)
    return solver


def _name_of(solver: Any) -> str:
    while isinstance(solver, partial):
        solver = solver.func
    if type(solver) in BUILT_IN.values():
        return type(solver).__name__.lower()
    return str(getattr(solver, "__name__", type(solver).__name__))
