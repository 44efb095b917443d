"""Links' mean powers, and cascaded channels `C_l = g_l b_lᵀ` with the two hops that give them.

Both directions are handled as a downlink: an uplink's arrays are transposed.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from irsfd_jax.checks import as_choice
from irsfd_jax.core.link import Link
from irsfd_jax.errors import InputError
from irsfd_jax.files.keys import CASCADE, CASCADE_OF, KEYS
from irsfd_jax.model.layout import HOPS, HOPS_OF, LINK_AXES, OWN_LINK, element_axis_of, ends
from irsfd_jax.model.problem import Problem

Cascade = Complex[np.ndarray, "*each user antenna element bs"]
Powers = Float[np.ndarray, "drop *users"]

ROUND_OFF = 1e-8  # as a share of the power, with room for single precision
_EMPTY = 1e-8  # of the band's mean power
_ENTRIES_AT_ONCE = 2**16
_AS_GIVEN_SINCE = 6  # files with only older keys keep the fit, and so their results


def uses_cascade(name: str, arrays: Mapping[str, Any]) -> bool:
    """Whether it stands in place of a direct link's hops."""
    return CASCADE_OF[name] in arrays and not all(hop in arrays for hop in HOPS_OF[name])


def hops_of_cascades(
    estimates: Mapping[str, np.ndarray], arrays: Mapping[str, Any], directions: list[str]
) -> dict[str, np.ndarray]:
    """The hops that `estimates` lacks, as the least-squares fit to its cascades.

    A cascade gives `a g_l` and `b_l / a` for any a. Where a would matter, there are no hops.
    """
    found = {}
    for direction in (name for name in directions if uses_cascade(OWN_LINK[name], estimates)):
        cascade = _as_downlink(direction, estimates[CASCADE[direction]].astype(complex, copy=False))
        first, second = HOPS[direction]
        if second in estimates:
            users = _hop_as_downlink(direction, estimates[second].astype(complex))
            fit = np.einsum("...uaeb,...uae->...eb", cascade, users.conj())
            shared = _ratio(fit, _power(users).sum((-3, -2))[..., None])
            found[first] = _hop_as_downlink(direction, shared)
            continue
        if first in estimates:
            shared = _hop_as_downlink(direction, estimates[first].astype(complex))
        elif _needs_no_hops(direction, arrays, directions):
            continue
        else:
            found[first] = _hop_as_downlink(direction, shared := _shared_hop(cascade))
        fit = np.einsum("...uaeb,...eb->...uae", cascade, shared.conj())
        users = _ratio(fit, _power(shared).sum(-1)[..., None, None, :])
        found[second] = _hop_as_downlink(direction, users)
    return found


def beyond_hops(problem: Problem, arrays: Mapping[str, Any], default: str) -> Problem:
    """With what each given cascade has beyond the product of the hops, unless it is fitted."""
    stated = _stated_mode(arrays)
    is_new = any(KEYS[key].since >= _AS_GIVEN_SINCE for key in arrays if key in KEYS)
    mode = stated or ("as_given" if is_new else default)

    def of(name: str, link: Link) -> Link:
        if (key := CASCADE_OF.get(name, "")) not in arrays:
            return link
        given: Any = np.asarray(arrays[key], complex)
        given = np.broadcast_to(given, (*link.estimate.shape[:-1], *given.shape[-2:]))
        if any(hop not in problem.links for hop in HOPS_OF[name]):
            return replace(link, cascade=given)
        is_ignored = not stated and name in OWN_LINK.values() and not uses_cascade(name, arrays)
        if mode == "fit" or is_ignored:
            return link
        rest = given - problem.whole_cascade(name)
        lost, whole = (power_of_cascade(link, x).sum(axis=0) for x in (rest, given))
        return link if np.all(lost <= ROUND_OFF * whole) else replace(link, cascade=rest)

    return problem.map_links(of)


def _stated_mode(arrays: Mapping[str, Any]) -> str | None:
    mode = arrays.get("cascades")
    return mode if mode is None else as_choice("cascades", mode, ("fit", "as_given"))


def _needs_no_hops(direction: str, arrays: Mapping[str, Any], directions: list[str]) -> bool:
    """Of a direction that has a cascade, and neither hop."""
    cascade, mode = CASCADE[direction], _stated_mode(arrays)
    for key in (key for key in arrays if key.partition("_error_")[0] in HOPS[direction]):
        raise InputError(
            f"{key} is the error of a hop, which {cascade} does not determine. "
            f"Give {cascade}_error_var or {cascade}_error_fraction."
        )
    rivals = {*CASCADE_OF.values(), *(hop for name in directions for hop in HOPS[name])} - {cascade}
    is_shared = bool(directions[1:] and arrays.keys() & rivals)
    if is_shared and mode == "fit":
        raise InputError(
            f"{cascade} does not determine the paths through the IRS from one direction into the "
            f"other, which a fit needs. Add the hop {HOPS[direction][0]}, or give "
            "cascades=as_given."
        )
    return is_shared or mode == "as_given" or (mode is None and "subcarriers" in arrays)


def misfit(problem: Problem, direction: str, given: np.ndarray) -> Float[np.ndarray, " user"]:
    """The share of each user's power in the `given` cascade that the problem's hops do not give."""
    hops = (np.asarray(problem.links[name].estimate) for name in HOPS[direction])
    shared, users = (_hop_as_downlink(direction, hop) for hop in hops)
    cascade = np.broadcast_to(_as_downlink(direction, given), (*users.shape, shared.shape[-1]))
    lost, whole = np.zeros((2, users.shape[-3]))
    others = tuple(axis for axis in range(-cascade.ndim, 0) if axis != -4)
    for rows in _batches(cascade):
        product = users[rows, ..., None] * shared[rows, ..., None, None, :, :]
        lost += _power(cascade[rows] - product).sum(others)
        whole += _power(cascade[rows].astype(complex)).sum(others)
    return _ratio(lost, whole)


def _shared_hop(cascade: Cascade) -> Complex[np.ndarray, "*each element bs"]:
    """From the top singular pair of each element's stack of users. Each hop takes half the gain."""
    *each, users, antennas, elements, bs = cascade.shape
    shared = np.empty((*each, elements, bs), complex)
    for rows in _batches(cascade):
        stack = np.moveaxis(cascade[rows], -2, -4)
        stack = stack.reshape(*stack.shape[:-3], users * antennas, bs)
        _, values, right = np.linalg.svd(stack, full_matrices=False)
        shared[rows] = np.sqrt(values[..., :1]) * right[..., 0, :]
    return shared


def _as_downlink(direction: str, cascade: np.ndarray) -> Cascade:
    return cascade if direction == "dl" else cascade.swapaxes(-3, -1)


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


def band_power(link: Link, power: Float[np.ndarray, "drop ..."]) -> Powers:
    """The mean over the link's subcarriers, if it has any."""
    return np.asarray(power if link.subcarrier_axis is None else power.mean(axis=1))


def link_power(link: Link) -> Powers:
    return band_power(link, power_of(np.asarray(link.estimate)))


def power_of_cascade(link: Link, cascade: np.ndarray) -> Powers:
    """The mean of |C|² over the elements and antennas."""
    return band_power(link, power_of(cascade).mean(-1))


def cascade_power(problem: Problem, name: str) -> Powers:
    """The same for a direct link's whole cascade, which is not formed if there are only hops."""
    link, (start, end) = problem.links[name], ends(name)
    if link.cascade is not None:
        return power_of_cascade(link, problem.whole_cascade(name))
    if any(hop not in problem.links for hop in HOPS_OF[name]):
        return np.zeros(link.users_shape)
    hops = (np.asarray(problem.links[hop].estimate) for hop in HOPS_OF[name])
    g, b = (_power(x if x.strides[0] else x[:1]) for x in hops)
    g, b = g.mean(-2), b.mean(-1)
    g = g[..., None, :] if start == "ul" else g
    b = np.expand_dims(b, 1 - len(LINK_AXES[name])) if end != "bs" else b
    return np.broadcast_to(band_power(link, (g * b).mean(-1)), link.users_shape)


def power_profile(
    hop: str, link: Link, each: tuple[int, ...], mean: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "drop *users irs"]:
    """The `mean` power of the hop to each IRS, over that to all. `each` has their elements."""
    parts = np.split(np.asarray(link.estimate), np.cumsum(each)[:-1], element_axis_of(hop))
    powers = mean(band_power(link, np.stack(list(map(power_of, parts)), axis=-1)))
    weights = each if len(set(each)) > 1 else None  # equal ones would change the rounding
    return _ratio(powers, np.average(powers, -1, weights, keepdims=True))


def over_all_drops(power: Powers) -> Powers:
    return np.broadcast_to((power if power.strides[0] else power[:1]).mean(0), power.shape)


def empty_subcarriers(problem: Problem) -> Bool[np.ndarray, " subcarrier"]:
    """Those on which no user has a path in any drop, as a measured band's guards and centre."""

    def has_power(channels: Any) -> Any:
        if channels is None:
            return False
        powers = power_of(np.asarray(channels))
        each = powers.mean(axis=(0, *range(2, powers.ndim)))
        return each > _EMPTY * each.mean()

    is_used = np.zeros(problem.subcarriers or 1, bool)
    for name in problem.directions:
        own, first, second = (problem.links.get(x) for x in (OWN_LINK[name], *HOPS[name]))
        is_used |= has_power(own and own.estimate) | has_power(own and own.cascade)
        is_used |= has_power(first and first.estimate) & has_power(second and second.estimate)
    return ~is_used
