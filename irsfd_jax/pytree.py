"""Frozen dataclasses that JAX can trace."""

import dataclasses
import json
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")

# Field metadata for what fixes an array's shape. A new value compiles; other fields are data.
STATIC = {"static": True}


def pytree(cls: type[T], elide_defaults: bool = False) -> type[T]:
    """Register a dataclass with JAX.

    Unlike `jax.tree_util.register_dataclass`, this rebuilds instances without `__init__`,
    so `__post_init__` may check what a user passes and never meets a tracer. With
    `elide_defaults`, a field is no leaf while it holds its default number.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in static]
    elided = {field.name: field.default for field in fields if elide_defaults}

    def child(name: str, value: Any) -> Any:
        return None if type(value) is float and value == elided.get(name) else value

    def flatten(instance: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(x), child(x, getattr(instance, x))) for x in data]
        return children, tuple(getattr(instance, name) for name in static)

    def unflatten(static_values: tuple[Any, ...], children: Iterable[Any]) -> T:
        instance = object.__new__(cls)
        vars(instance).update(zip(static + data, (*static_values, *children), strict=True))
        vars(instance).update({k: x for k, x in elided.items() if vars(instance)[k] is None})
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    jax.export.register_pytree_node_serialization(  # for the results of stored programs
        cls,
        serialized_name=f"{cls.__module__}.{cls.__name__}",
        serialize_auxdata=lambda values: json.dumps(values).encode(),
        deserialize_auxdata=lambda text: _as_tuples(json.loads(text)),
        from_children=unflatten,  # type: ignore[arg-type]
    )
    return cls


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def frozen_pytree(cls: type[T]) -> type[T]:
    return pytree(dataclasses.dataclass(frozen=True)(cls))


def bytes_of(arrays: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays))


def shapes_of(arrays: Any) -> Hashable:
    """Equal for pytrees that one compiled program takes."""
    leaves, structure = jax.tree.flatten(arrays)
    return structure, tuple(map(np.shape, leaves)), jax.config.values["jax_enable_x64"]
