"""A link's errors, from the keys that give them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from irsfd_jax.channels.cascades import cascade_power
from irsfd_jax.channels.keys import CASCADE, HOPS, OWN_LINK
from irsfd_jax.channels.values import Shape, covariance, fitted, real_values
from irsfd_jax.errors import InputError, as_choice
from irsfd_jax.model.problem import Link, Problem


def power_of(estimate: Complex[np.ndarray, "*each rx tx"]) -> Float[np.ndarray, "*each"]:
    """The mean of |h|² in each drop, for each user."""
    distinct = estimate if estimate.strides[0] else estimate[:1]  # a fixed link is not copied
    return np.broadcast_to(np.mean(np.abs(distinct) ** 2, axis=(-2, -1)), estimate.shape[:-2])


def over_all_drops(power: Float[np.ndarray, "drop *users"]) -> Float[np.ndarray, "drop *users"]:
    return np.broadcast_to((power if power.strides[0] else power[:1]).mean(0), power.shape)


def uses_cascade(direction: str, arrays: Mapping[str, Any]) -> bool:
    return CASCADE[direction] in arrays and not all(hop in arrays for hop in HOPS[direction])


def link_of(name: str, estimate: np.ndarray, arrays: Mapping[str, Any], drops: int) -> Link:
    own, (rx, tx) = estimate.shape[:-2], estimate.shape[-2:]
    each = (drops, *own[1:])
    parts: dict[str, Any] = {"estimate": np.broadcast_to(estimate, (*each, rx, tx))}
    for part, size in (("error_tx", tx), ("error_rx", rx)):
        if (key := f"{name}_{part}") in arrays:
            shapes = [(*leading, size, size) for leading in ((), own, each)]
            parts[part] = np.broadcast_to(covariance(key, arrays[key], *shapes), shapes[-1])
            parts["error_var"] = np.ones(each)
    # `error_fraction` is for links with no errors of their own. A cascade bears its hops'.
    in_cascade = any(name in hops and uses_cascade(x, arrays) for x, hops in HOPS.items())
    shares = "error_var" not in parts and not in_cascade
    variance = _variance(name, arrays, shares, own, each, lambda: power_of(estimate))
    return Link(**parts if variance is None else parts | {"error_var": variance})


def with_cascaded_errors(problem: Problem, direction: str, arrays: Mapping[str, Any]) -> Problem:
    if "element" not in problem.sizes:
        return problem
    name, is_given = CASCADE[direction], uses_cascade(direction, arrays)
    each = (*problem.drop_shape, problem.sizes[f"{direction}_user"])

    def power() -> np.ndarray:
        if is_given:
            return power_of(np.asarray(arrays[name], complex)).mean(-1)
        return cascade_power(problem, direction)

    own = np.shape(arrays[name])[:2] if is_given else each
    variance: Any = _variance(name, arrays, is_given, own, each, power)
    if variance is None and is_given:  # zeros mark the place for the errors that `rho` sets
        variance = np.zeros(each)
    link = replace(problem.links[OWN_LINK[direction]], cascaded_error_var=variance)
    return problem.map_links(lambda key, other: link if key == OWN_LINK[direction] else other)


def _variance(
    name: str,
    arrays: Mapping[str, Any],
    shares_fraction: bool,
    own: Shape,
    each: Shape,
    power: Callable[[], np.ndarray],
) -> np.ndarray | None:
    variance, fraction = f"{name}_error_var", f"{name}_error_fraction"
    if variance in arrays and fraction in arrays:
        raise InputError(f"{variance} and {fraction} are both given. Keep one.")
    keys = [variance, fraction, *(["error_fraction"] if shares_fraction else [])]
    if not (key := next((key for key in keys if key in arrays), "")):
        return None
    value = real_values(key, arrays[key], "of 0 or more")
    if value.shape != (1, *each[1:]):  # as for a link, one drop serves all
        value = fitted(key, value, (), own, each)
    if key != variance:
        over = arrays.get("mean_power", "all_drops")
        each_drop = as_choice("mean_power", over, ("all_drops", "each_drop")) == "each_drop"
        value = value * (power() if each_drop else over_all_drops(power()))
    return np.broadcast_to(value, each)
