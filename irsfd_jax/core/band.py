"""A band is a batch of narrowband networks, one for each subcarrier, with one Θ.

`over_band` runs narrowband code on all of them. Where an equation joins the subcarriers, as a power
limit does, that code calls `band_mean`. With no subcarriers, neither does anything.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import jax
from jax import lax

from irsfd_jax.context import holding

SUBCARRIER = "subcarrier"  # the name of the axis
# The fields of a network that differ between subcarriers. It holds the others once.
_CHANNELS = {"estimate", "rows", "columns", "gram", "mean"}
_IS_INSIDE = ContextVar("inside a band", default=False)


def over_band(function: Callable[..., Any], network: Any, *others: Any) -> Any:
    """`function(network, *others)` at each of the network's subcarriers."""
    if network.subcarriers is None:
        return function(network, *others)
    return by_subcarrier(function, network.subcarriers, network, *others)


def mean_over_band(function: Callable[..., Any], network: Any, *others: Any) -> Any:
    each = over_band(function, network, *others)
    return each if network.subcarriers is None else jax.tree.map(lambda x: x.mean(axis=0), each)


def band_mean(values: Any) -> Any:
    return lax.pmean(values, SUBCARRIER) if _IS_INSIDE.get() else values


def band_index() -> Any:
    """That of the subcarrier. None outside a band."""
    return lax.axis_index(SUBCARRIER) if _IS_INSIDE.get() else None


def band_least(values: Any) -> Any:
    return lax.pmin(values, SUBCARRIER) if _IS_INSIDE.get() else values


def by_subcarrier(function: Callable[..., Any], count: int, *arguments: Any) -> Any:
    """In arguments and results, subcarriers lead each array, but in a network only its channels."""
    own, shared, joined = _split(_with_subcarriers(arguments, None))
    ways_back = []

    def at_one(own: list[Any]) -> tuple[list[Any], list[Any]]:
        *parts, way_back = _split(function(*joined(own, shared)))
        ways_back.append(way_back)
        return parts[0], parts[1]

    with holding(_IS_INSIDE, True):
        parts = jax.vmap(at_one, out_axes=(0, None), axis_name=SUBCARRIER, axis_size=count)(own)
    return _with_subcarriers(ways_back[0](*parts), count)


def _is_network(value: Any) -> bool:
    return hasattr(value, "subcarriers")


def _with_subcarriers(tree: Any, count: int | None) -> Any:
    return jax.tree.map(
        lambda x: replace(x, subcarriers=count) if _is_network(x) else x, tree, is_leaf=_is_network
    )


def _split(tree: Any) -> tuple[list[Any], list[Any], Callable[[list[Any], list[Any]], Any]]:
    """The arrays that have a subcarrier axis, the others, and the way back."""
    varies = [
        not _is_network(part) or any(getattr(key, "name", "") in _CHANNELS for key in path)
        for part in jax.tree.leaves(tree, is_leaf=_is_network)
        for path, _ in jax.tree.leaves_with_path(part)
    ]
    leaves, structure = jax.tree.flatten(tree)

    def joined(own: list[Any], shared: list[Any]) -> Any:
        sources = iter(shared), iter(own)
        return jax.tree.unflatten(structure, [next(sources[x]) for x in varies])

    pairs = list(zip(leaves, varies, strict=True))
    return [x for x, own in pairs if own], [x for x, own in pairs if not own], joined
