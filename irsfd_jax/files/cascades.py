"""Links' mean powers, and cascaded channels `C_l = g_l b_lᵀ` with the two hops that give them.

Both directions are handled as a downlink: an uplink's arrays are transposed.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from irsfd_jax.errors import InputError
from irsfd_jax.files.keys import CASCADE, CHANNEL_AXES, ERROR_PARTS
from irsfd_jax.model.layout import HOPS
from irsfd_jax.model.problem import Problem

Cascade = Complex[np.ndarray, "#drop user antenna element bs"]
SharedHop = Complex[np.ndarray, "#drop element bs"]
UsersHop = Complex[np.ndarray, "#drop user antenna element"]

_ENTRIES_AT_ONCE = 2**16


def hops_of_cascades(
    estimates: Mapping[str, np.ndarray], arrays: Mapping[str, Any], directions: list[str]
) -> dict[str, np.ndarray]:
    """The hops that `estimates` lacks, as the least-squares fit to its cascades."""
    found = {}
    for direction in (name for name in directions if CASCADE[name] in estimates):
        cascade = _as_downlink(direction, estimates[CASCADE[direction]].astype(complex, copy=False))
        given = [estimates.get(name) for name in HOPS[direction]]
        shared, users = (
            None if x is None else _hop_as_downlink(direction, x.astype(complex)) for x in given
        )
        if shared is None and users is None:
            _check_scale_is_free(direction, arrays, directions)
            shared = _shared_hop(cascade)
        if users is None:
            assert shared is not None
            users = _users_hop(cascade, shared)
        elif shared is None:
            fit = np.einsum("...uaeb,...uae->...eb", cascade, users.conj())
            shared = _ratio(fit, _power(users).sum((1, 2))[..., None])
        for name, hop in zip(HOPS[direction], (shared, users), strict=True):
            if name not in estimates:
                found[name] = _hop_as_downlink(direction, hop)
    return found


def cascade_power(problem: Problem, direction: str) -> Float[np.ndarray, "drop user"]:
    """The mean of |g b|² over the elements and antennas. With a hop absent, it is zero."""
    if (hops := _hops(problem, direction)) is None:
        return np.zeros((*problem.drop_shape, problem.sizes[f"{direction}_user"]))
    shared, users = (_power(x if x.strides[0] else x[:1]) for x in hops)
    power = (users.mean(2) * shared.mean(2)[:, None]).mean(2)
    return np.broadcast_to(power, hops[1].shape[:2])


def misfit(problem: Problem, direction: str, given: np.ndarray) -> Float[np.ndarray, " user"]:
    """The share of each user's power in the `given` cascade that the problem's hops do not give."""
    hops = _hops(problem, direction)
    assert hops is not None
    shared, users = hops
    cascade = _as_downlink(direction, given)
    cascade = np.broadcast_to(cascade, (len(users), *cascade.shape[1:]))
    lost, whole = np.zeros((2, users.shape[1]))
    for rows in _batches(cascade):
        part = cascade[rows].astype(complex)
        lost += _power(part - users[rows, ..., None] * shared[rows, None, None]).sum((0, 2, 3, 4))
        whole += _power(part).sum((0, 2, 3, 4))
    return _ratio(lost, whole)


def _check_scale_is_free(direction: str, arrays: Mapping[str, Any], directions: list[str]) -> None:
    """A cascade gives `a g_l` and `b_l / a` for any a. Refuse what would depend on a."""
    cascade, (shared, _) = CASCADE[direction], HOPS[direction]
    for other in (name for name in directions if name != direction):
        if arrays.keys() & {CASCADE[other], *HOPS[other]}:
            links = [x for x, axes in CHANNEL_AXES.items() if f"{other}_user" in axes]
            raise InputError(
                f"{cascade} does not determine the paths through the IRS from one direction into "
                f"the other, which full duplex needs. Add the hop {shared}, or take one direction "
                f"at a time: leave out {', '.join(x for x in links if x in arrays)} (null in a "
                "mapping)."
            )
    parts = (*ERROR_PARTS, "error_fraction")
    if errors := [
        x for hop in HOPS[direction] for part in parts if (x := f"{hop}_{part}") in arrays
    ]:
        raise InputError(
            f"{errors[0]} is the error of a hop, which {cascade} does not determine. "
            f"Give {cascade}_error_var or {cascade}_error_fraction."
        )


def _shared_hop(cascade: Cascade) -> SharedHop:
    """From the top singular pair of each element's stack of users. Each hop takes half the gain."""
    drops, users, antennas, elements, bs = cascade.shape
    shared = np.empty((drops, elements, bs), complex)
    for rows in _batches(cascade):
        stack = np.moveaxis(cascade[rows], 3, 1).reshape(-1, elements, users * antennas, bs)
        _, values, right = np.linalg.svd(stack, full_matrices=False)
        shared[rows] = np.sqrt(values[..., :1]) * right[..., 0, :]
    return shared


def _users_hop(cascade: Cascade, shared: SharedHop) -> UsersHop:
    fit = np.einsum("...uaeb,...eb->...uae", cascade, shared.conj())
    return _ratio(fit, _power(shared).sum(2)[:, None, None])


def _hops(problem: Problem, direction: str) -> tuple[SharedHop, UsersHop] | None:
    if not all(name in problem.links for name in HOPS[direction]):
        return None
    shared, users = (np.asarray(problem.links[name].estimate) for name in HOPS[direction])
    return _hop_as_downlink(direction, shared), _hop_as_downlink(direction, users)


def _as_downlink(direction: str, cascade: np.ndarray) -> Cascade:
    return cascade if direction == "dl" else cascade.swapaxes(2, 4)


def _hop_as_downlink(direction: str, hop: np.ndarray) -> np.ndarray:
    return hop if direction == "dl" else hop.mT


def _batches(cascade: Cascade) -> list[slice]:
    step = max(1, _ENTRIES_AT_ONCE // cascade[0].size)
    return [slice(start, start + step) for start in range(0, len(cascade), step)]


def _power(values: np.ndarray) -> np.ndarray:
    return np.square(np.abs(values), dtype=float)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero for an element or a user that is dead."""
    return np.asarray(above / np.where(below > 0, below, np.inf))


def power_of(estimate: Complex[np.ndarray, "*each rx tx"]) -> Float[np.ndarray, "*each"]:
    """The mean of |h|² in each drop, for each user."""
    distinct = estimate if estimate.strides[0] else estimate[:1]  # a fixed link is not copied
    return np.broadcast_to(np.mean(np.abs(distinct) ** 2, axis=(-2, -1)), estimate.shape[:-2])


def power_profile(
    hop: str, estimate: np.ndarray, irs_count: int, mean: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "drop *users irs"]:
    """The `mean` power of the hop to each IRS, over that to all."""
    each = np.split(estimate, irs_count, 1 + CHANNEL_AXES[hop].index("element"))
    powers = mean(np.stack(list(map(power_of, each)), axis=-1))
    return _ratio(powers, powers.mean(axis=-1, keepdims=True))


def over_all_drops(power: Float[np.ndarray, "drop *users"]) -> Float[np.ndarray, "drop *users"]:
    return np.broadcast_to((power if power.strides[0] else power[:1]).mean(0), power.shape)


def uses_cascade(direction: str, arrays: Mapping[str, Any]) -> bool:
    return CASCADE[direction] in arrays and not all(hop in arrays for hop in HOPS[direction])
