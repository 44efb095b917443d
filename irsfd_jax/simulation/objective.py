"""The settings under `objective.`: what a point changes in its source's objective."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from irsfd_jax.checks import as_function, plain
from irsfd_jax.config.keys import FILES_OWN, TWINS, in_section
from irsfd_jax.declarations import declared, spellings
from irsfd_jax.errors import InputError
from irsfd_jax.files.checks import check_objective
from irsfd_jax.model.objective_settings import KINDS, MIN_RATES, POWER_MODEL, Objective
from irsfd_jax.model.objectives import OwnObjective
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.choices import Choice, applied, asked_for
from irsfd_jax.simulation.sources import Source

_SETTINGS = declared(Objective)
_WITH_A_POWER_MODEL = "energy_efficiency"


@dataclass(frozen=True)
class ObjectiveChoice(Choice[Objective]):
    section = "objective"

    @cached_property
    def whole(self) -> Objective:
        return self.own.changed(self.changes)

    def _changed(self) -> dict[str, Any]:
        changed = {key: x for key, x in super()._changed().items() if key != "kind"}
        if "kind" in self.whole.given:
            changed["kind"] = getattr(self.whole.kind, "program_hash", self.whole.kind)
        return changed

    @property
    def idle_in_design(self) -> list[str]:
        """The keys of `identity` that change the results, and no design."""
        keys = () if self.whole.kind == _WITH_A_POWER_MODEL else POWER_MODEL
        return [f"objective.{x}" for key in keys for x in (key, TWINS.get(key, key))]

    def _of_source(self) -> dict[str, Any]:
        return {key: _shown(getattr(self.own, key), has_drops=True) for key in _SETTINGS}

    @property
    def program(self) -> Hashable:
        """Equal for choices that share their compiled programs."""
        return self.whole.kind if callable(self.whole.kind) else self.whole.is_sum_rate

    def in_problem(self, problem: Problem) -> Problem:
        if not self.changes:
            return problem
        objective = problem.objective.changed(self.changes).for_directions(problem.directions)
        return replace(problem, objective=objective)


def objective_choice(settings: Mapping[str, Any], source: Source) -> ObjectiveChoice:
    given = asked_for(settings)
    kind = given.get("kind")
    own, name = source.objective, _shown(given.get("kind") or source.objective.kind)
    if isinstance(kind, str) and kind.lower() not in KINDS and {".", ":"} & set(kind):
        given["kind"] = as_function("objective", kind, f"Give {', '.join(KINDS)}, or a function.")
    with in_section("objective", _SETTINGS):
        whole, changes = applied(own, given)
        if not changes and not own.given:
            return ObjectiveChoice(own, {}, {})
        shapes = source.one_drop_shapes()
        # The source's own values have been checked, and have a drop axis. Any number stands in.
        unchanged = dict.fromkeys(own.given.keys() - {*changes, "kind"}, 1.0)
        _check_fit(whole.changed(unchanged), shapes)
    typed = {key: _shown(value) for key, value in changes.items()}
    for other, key in spellings(Objective).items():
        if given.get(other) is not None:  # processors round the linear value differently
            typed |= {key: None, other: _shown(_SETTINGS[other].kind.check(other, given[other]))}
    if callable(whole.kind):
        users = sum(shapes.sizes[f"{x}_user"] for x in shapes.directions)
        with jax.enable_x64(True):
            changes["kind"], typed["kind"] = OwnObjective.of(whole.kind, users), name
    return ObjectiveChoice(own, changes, typed)


def _check_fit(objective: Objective, one_drop: Problem) -> None:
    for key, value in objective.given.items():
        if np.ndim(value) > (key in MIN_RATES.values()):
            raise InputError(
                f"{key} has a value for each drop. Give one for all drops, and sweep it. Values "
                "that differ between drops belong in the problem."
            )
    check_objective(replace(one_drop, objective=objective.for_directions(one_drop.directions)))


def _shown(value: Any, has_drops: bool = False) -> Any:
    """As JSON."""
    while isinstance(value, partial):
        value = value.func
    if callable(value):
        name = str(getattr(value, "__name__", type(value).__name__))
        return f"own {name}" if name in KINDS else name  # results know our kinds by their names
    if not isinstance(value, np.ndarray):
        return value
    if has_drops and not (value == value[:1]).all():
        return FILES_OWN
    row = np.ravel(value[0] if has_drops else value)
    return plain(row[0] if np.ptp(row) == 0 else row)
