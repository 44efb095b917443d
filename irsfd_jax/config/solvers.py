"""Solvers, ours and users', with the settings by which the store knows them.

A user's solver that the command names is known by its source file, which all nodes of a cluster
share. One that `simulate` gets may be from a notebook and read globals, so it is known by a hash of
its traced program.
"""

import inspect
import json
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, cast

import jax

from irsfd_jax.checks import as_function, check_keys
from irsfd_jax.config.keys import section
from irsfd_jax.declarations import declared
from irsfd_jax.engine.batching import one_drop_of
from irsfd_jax.engine.kernels import Shared, as_it_is_now, as_traceable
from irsfd_jax.errors import InputError
from irsfd_jax.fingerprints import hash_of, program_of, source_hash
from irsfd_jax.model.correlation import with_matrices
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import shapes_of
from irsfd_jax.solvers.accelerated.solver import Accelerated
from irsfd_jax.solvers.baselines.gradient import ProjectedGradient
from irsfd_jax.solvers.baselines.linear import MatchedFilter, RegularisedZeroForcing, ZeroForcing
from irsfd_jax.solvers.baselines.relaxation import sdr
from irsfd_jax.solvers.baselines.wmmse import Wmmse
from irsfd_jax.solvers.ewmmse.solver import EWMMSE
from irsfd_jax.solvers.interface import (
    BuiltIn,
    Solver,
    check_solver,
    explaining_untraceable_code,
    runs_on_host,
)

BUILT_IN: dict[str, type[BuiltIn]] = {"ewmmse": EWMMSE, "accelerated": Accelerated} | {
    x.name: x
    for x in (MatchedFilter, ZeroForcing, RegularisedZeroForcing, Wmmse, ProjectedGradient)
}
BY_NAME: dict[str, Callable[..., Any]] = {**BUILT_IN, "sdr": sdr}  # which runs as a user's does


@dataclass(eq=False)
class UserSolver:
    """A user-defined solver that `simulate` gets."""

    function: Solver
    _hashes: dict[Hashable, str] = field(default_factory=dict)
    _snapshots: dict[Hashable, Solver] = field(default_factory=dict)

    def identity(self, key: Hashable, shapes: Callable[[], list[Problem]]) -> str:
        """`key` is equal wherever the problems' `shapes` are."""
        if key not in self._hashes:
            self._hashes[key] = hash_of(b"".join(map(self._program, shapes())))
        return self._hashes[key]

    def for_chunk(self, chunk: Problem, shared: Shared) -> Solver:
        """With its weights as data, so that a later sweep with new ones compiles nothing."""
        if (key := shapes_of((chunk, shared))) not in self._snapshots:
            seen = jax.eval_shape(with_matrices, one_drop_of(chunk), shared)
            self._snapshots[key] = as_it_is_now(self.function, seen)
        return self._snapshots[key]

    def _program(self, shapes: Problem) -> bytes:
        if runs_on_host(self.function):  # no program shows what it computes
            return uuid.uuid4().bytes
        with explaining_untraceable_code():
            return program_of(self.function, shapes)


class Built(NamedTuple):
    solver: Solver | UserSolver
    settings: dict[str, Any]
    identity: dict[str, Any]  # the part of them that is in the store's key


@dataclass(eq=False)
class SolverChoice:
    """A class, a function or an object. It is built once for each set of arguments."""

    target: Any
    name: str
    source_hash: str | None = None  # if the command names it
    _built: dict[str, Built] = field(default_factory=dict)

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """Of the arguments that a sweep may set."""
        try:
            parameters = list(inspect.signature(self.target).parameters.values())
        except ValueError:
            return self._fields
        own = parameters if inspect.isclass(self.target) else parameters[1:]  # not the problem
        named = (x for x in own if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD))
        return self._fields | {x.name: None if x.default is x.empty else x.default for x in named}

    @property
    def _fields(self) -> dict[str, Any]:
        if self.source_hash or not is_dataclass(self.target):
            return {}  # an object that the command names stays as its module made it
        return {x.name: getattr(self.target, x.name) for x in fields(self.target) if x.init}

    def built(self, arguments: Mapping[str, Any]) -> Built:
        """With those of the arguments that it has."""
        own = {key: arguments[key] for key in sorted(arguments) if key in self.defaults}
        try:
            key = json.dumps(own)
        except TypeError:
            raise InputError(
                f"solver.{', '.join(own)} has a value that a table cannot hold. Sweep numbers or "
                "text, or give a dict of solvers."
            ) from None
        if key not in self._built:
            self._built[key] = self._described(self._with(own), own)
        return self._built[key]

    def _with(self, arguments: dict[str, Any]) -> Solver:
        new = {key: x for key, x in arguments.items() if key in self._fields}
        try:
            if inspect.isclass(self.target):
                return cast(Solver, self.target(**arguments))
            solver = replace(self.target, **new) if new else self.target
        except (InputError, TypeError) as error:
            raise InputError(f"solver.{error}") from None
        rest = {key: x for key, x in arguments.items() if key not in new}
        return partial(solver, **rest) if rest else solver

    def _described(self, solver: Solver, arguments: dict[str, Any]) -> Built:
        def keyed(name: str, values: dict[str, Any]) -> dict[str, Any]:
            return {"solver": name} | {f"solver.{key}": x for key, x in values.items()}

        if (self.target if self.source_hash else type(solver)) not in BUILT_IN.values():
            settings = keyed(self.name, arguments | {"source_hash": self.source_hash})
            known = as_traceable(solver) if self.source_hash else UserSolver(solver)
            return Built(known, settings, settings)
        name, values = _name_of(solver), vars(solver)
        own = declared(BUILT_IN[name]).items()
        in_key = {k: values[k] for k, x in own if x.always_in_key or values[k] != x.default}
        return Built(solver, keyed(name, values), keyed(name, in_key))


@cache
def solver_named(name: str) -> SolverChoice:
    """For the command: one of ours, or a user's by its import path."""
    target = _found(name)
    return SolverChoice(target, name, source_hash(name, target))


def default_config(name: str) -> dict[str, Any]:
    """The solver's name, and those of its defaults that a config can hold."""
    defaults = solver_named(name).defaults.items()
    held = {key: x for key, x in defaults if isinstance(x, int | float | str | None)}
    return {"_target_": name} | held


def built_solver(config: Mapping[str, Any]) -> Built:
    """A point's: the choice that `simulate` made, or the one that the command's config names."""
    arguments = section(config, "solver")
    if not (solver := config.get("solver")):
        if "_target_" not in arguments:
            raise InputError("solver._target_ is missing. Give the import path of the solver.")
        solver = solver_named(str(arguments.pop("_target_")))
        check_keys("solver", arguments, solver.defaults)
    return solver.built(arguments)


def as_solver(given: Any) -> Solver:
    """None is the default, and a name gives that solver at its defaults."""
    if isinstance(solver := Accelerated() if given is None else given, str):
        solver = target() if inspect.isclass(target := _found(solver)) else target
    check_solver(solver)
    return cast(Solver, solver)


def solvers_given(given: Any) -> dict[str, SolverChoice]:
    """For `simulate`, by their labels."""
    choices, seen = {}, Counter[str]()
    several = given if isinstance(given, list | tuple) else [given]
    labelled = given.items() if isinstance(given, Mapping) else [(None, x) for x in several]
    for label, solver in labelled:
        solver = as_solver(solver)
        seen[name := _name_of(solver)] += 1
        numbered = name if seen[name] == 1 else f"{name} {seen[name]}"
        choice = solver_named(name) if solver is sdr else SolverChoice(solver, name)  # it resumes
        choices[numbered if label is None else str(label)] = choice
    if not choices:
        raise InputError("There is no solver. Give one, or a dict that labels several.")
    return choices


def built_in_of(settings: Mapping[str, Any]) -> type[BuiltIn] | None:
    """The solver of ours that a result has, under whichever label."""
    if "source_hash" in (own := section(settings, "solver")):
        return None
    labelled = (x for x in BUILT_IN.values() if own.keys() == declared(x).keys())
    return next(labelled, BUILT_IN.get(settings["solver"]))


def _found(name: str) -> Callable[..., Any]:
    own = "module.function for a module in this folder or on the Python path"
    remedy = f"Give {', '.join(BY_NAME)}, or {own}."
    return BY_NAME.get(name.lower()) or as_function("solver", name, remedy)


def _name_of(solver: Solver) -> str:
    while isinstance(solver, partial):
        solver = solver.func
    ours = (name for name, kind in BUILT_IN.items() if type(solver) is kind)
    return next(ours, str(getattr(solver, "__name__", type(solver).__name__)))
