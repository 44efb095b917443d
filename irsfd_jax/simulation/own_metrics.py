"""A user's metric: a function from one drop's problem and design to a number."""

import re
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from irsfd_jax.checks import as_function, listed
from irsfd_jax.config.measures import OWN_METRICS, is_ours
from irsfd_jax.engine.batching import Indices, one_drop_of, over_chunk
from irsfd_jax.engine.kernels import Shared, as_users_code
from irsfd_jax.errors import InputError
from irsfd_jax.fingerprints import Snapshot, hash_of, program_of, source_hash
from irsfd_jax.model.correlation import with_matrices
from irsfd_jax.model.design import Design
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import shapes_of
from irsfd_jax.solvers.interface import each_drop, in_numpy

Pair = tuple[Problem, Design]


@dataclass(eq=False)
class OwnMetric:
    """It is compiled where JAX can trace it. Otherwise it gets each drop in NumPy."""

    name: str
    function: Callable[[Problem, Design], Any]
    source_hash: str | None = None  # if the command names it
    _snapshots: dict[Hashable, Snapshot | None] = field(default_factory=dict)
    _hashes: dict[Hashable, str] = field(default_factory=dict)

    def identity(self, key: Hashable, shapes: Callable[[], list[Pair]]) -> str:
        """As a solver is known. `key` is equal wherever the slots' `shapes` are."""
        if not self.source_hash and key not in self._hashes:
            self._hashes[key] = hash_of(b"".join(map(self._program, shapes())))
        return self.source_hash or self._hashes[key]

    def of_chunk(
        self, shared: Shared, slot: Problem, design: Design, indices: Indices
    ) -> Float[np.ndarray, " drop"]:
        one_design = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), design)
        if (key := shapes_of((shared, slot, design))) not in self._snapshots:
            shapes = jax.eval_shape(_as_seen, shared, one_drop_of(slot), one_design)
            self._snapshots[key] = _unless_untraceable(partial(self._snapshot, shapes))
        if snapshot := self._snapshots[key]:
            return np.array(_traced_chunk(snapshot, shared, slot, design), float)

        def on_host(pair: Pair) -> Any:
            return in_numpy(self._value, _as_seen(shared, *pair))

        return np.array(each_drop(on_host, (slot, design), indices), float)

    def _snapshot(self, shapes: Pair) -> Snapshot:
        with as_users_code():
            return Snapshot.of(jax.tree_util.Partial(self._value), shapes)

    def _program(self, shapes: Pair) -> bytes:
        return _unless_untraceable(partial(program_of, self._value, shapes)) or uuid.uuid4().bytes

    def _value(self, pair: Pair) -> Any:
        value = self.function(*pair)
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if array.dtype.kind not in "biuf" or array.size != 1:
            found = f"shape {array.shape} of {array.dtype}" if value is not None else "None"
            raise InputError(
                f"The metric {self.name} returned {found}. Return one real number for the drop, "
                "such as a mean over the users."
            )
        return array.reshape(())


def _unless_untraceable(trace: Callable[[], Any]) -> Any:
    """Code for NumPy fails in many ways under a trace. A real fault fails in NumPy again."""
    try:
        return trace()
    except Exception:
        return None


def _as_seen(shared: Shared, problem: Problem, design: Design) -> Pair:
    return with_matrices(problem, shared), design


@over_chunk(shared=2)
def _traced_chunk(metric: Snapshot, shared: Shared, problem: Problem, design: Design) -> Array:
    return jnp.asarray(metric(_as_seen(shared, problem, design)), float)


def own_metrics_of(given: Any) -> tuple[OwnMetric, ...]:
    """From functions or their import paths: one, a list, or a dict that names them."""
    each = given.items() if isinstance(given, Mapping) else ((None, x) for x in listed(given))
    metrics: dict[str, OwnMetric] = {}
    for name, function in each if given is not None else ():
        metric = _own_metric(function)
        metric = metric if name is None else replace(metric, name=str(name))
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", metric.name):
            raise InputError(
                f"{OWN_METRICS} has the name {metric.name}. Give a dict, with names of letters, "
                'digits and _, as in {"peak_power": function}.'
            )
        if is_ours(metric.name) or metric.name.lower() in metrics:
            raise InputError(
                f"{OWN_METRICS} has the name {metric.name}, which another metric has. Give a "
                f'dict, as in {{"own_{metric.name}": function}}.'
            )
        metrics[metric.name.lower()] = metric
    return tuple(metrics.values())


def _own_metric(given: Any) -> OwnMetric:
    remedy = "Give a function of a problem and a design. For one of ours, give experiment.metrics."
    if isinstance(given, str):
        function = as_function(OWN_METRICS, given, remedy)
        known = f"{given} {source_hash(given, function)}"
        return OwnMetric(re.split("[.:]", given)[-1], function, known)
    if not callable(given) or isinstance(given, type):
        raise InputError(f"{OWN_METRICS}={given} is not allowed. {remedy}")
    return OwnMetric(getattr(getattr(given, "func", given), "__name__", "metric"), given)
