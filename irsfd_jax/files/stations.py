"""That several base stations suit their problem, and how a link's power is spread over them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from irsfd_jax.checks import as_count, is_tracer
from irsfd_jax.core.link import Link
from irsfd_jax.errors import InputError
from irsfd_jax.files import cascades
from irsfd_jax.limits import MOST_ANTENNAS
from irsfd_jax.model.layout import LINK_AXES, SERVING, STATION, ends, station_axes
from irsfd_jax.model.problem import Problem


def checked_count(given: Any, sizes: Mapping[str, int]) -> int:
    count = as_count("bs_count", np.squeeze(given), 1, MOST_ANTENNAS)
    for axis in ("bs_tx", "bs_rx"):
        if sizes.get(axis, 0) % count:
            raise InputError(
                f"bs_count={count} does not divide the {sizes[axis]} antennas of {axis}. Give "
                "every station equally many, and fill a smaller one up with zeros."
            )
    return count


def used_keys(arrays: Mapping[str, Any], sizes: Mapping[str, int]) -> dict[str, Any]:
    """With one station, a key of several may say only that it serves every user."""
    idle = [x for x in arrays if x.endswith(("_serving", "_by_station")) and STATION not in sizes]
    for key in idle:
        is_of_one = key in SERVING.values() and np.shape(arrays[key])[-1:] in ((), (1,))
        if not (is_of_one and (is_tracer(arrays[key]) or np.all(arrays[key]))):
            raise InputError(f"{key} is for several stations. Give their number as bs_count.")
    return {key: x for key, x in arrays.items() if key not in idle}


def with_clusters(problem: Problem) -> Problem:
    """With its `cluster_size`. Every user must have a station."""
    if problem.bs_count == 1:
        return replace(problem, ul_serving=None, dl_serving=None, cluster_size=None)
    size = None
    for name, key in SERVING.items():
        if (serving := getattr(problem, key)) is None or is_tracer(serving):
            continue
        if not (counts := np.asarray(serving).sum(axis=-1)).all():
            raise InputError(
                f"No station serves {name} user {np.argwhere(counts == 0)[0, -1] + 1}, counted "
                f"from 1. Give it one in {key}. To leave a user out, give it a weight of 0."
            )
        size = int(counts.max()) if name == "dl" else size
    return replace(problem, cluster_size=size)


def profiles(
    name: str,
    link: Link,
    each: tuple[int, ...],
    count: int,
    mean: Callable[[np.ndarray], np.ndarray],
) -> dict[str, Any]:
    """The fields that let a link's errors follow its `mean` power to each IRS and each station.

    `each` has the elements of each IRS, and `count` is that of the stations.
    """
    found = {}
    if each[1:] and "element" in LINK_AXES[name]:
        found["error_profile"] = cascades.power_profile(name, link, each, mean)
    if count == 1 or not station_axes(name):
        return found
    (start, end), powers = ends(name), np.abs(np.asarray(link.estimate)) ** 2
    powers = powers if link.subcarrier_axis is None else powers.mean(axis=link.subcarrier_axis)
    powers = powers if end == "bs" else powers.mT  # the stations, and then the other end
    powers = powers.reshape(*powers.shape[:-2], count, -1, powers.shape[-1]).mean(axis=-2)
    cuts = np.cumsum(each)[:-1] if "irs" in (start, end) else count if start == end else 1
    powers = mean(np.stack([x.mean(axis=-1) for x in np.split(powers, cuts, axis=-1)], axis=-1))
    whole = powers.mean(axis=(-2, -1) if start == end else -2, keepdims=True)
    factors = np.divide(powers, whole, out=np.ones_like(powers), where=whole > 0)
    return found | {"error_by_station": factors if station_axes(name)[1:] else factors[..., 0]}
