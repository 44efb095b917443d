"""What a problem or a design allows, but is seldom meant."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from irsfd_jax.files import cascades
from irsfd_jax.files.keys import CASCADE, CASCADE_OF, CHANNEL_AXES, KEYS, OBJECTIVE_KEYS
from irsfd_jax.model.design import Design
from irsfd_jax.model.evaluation import TOLERANCE
from irsfd_jax.model.hardware import SURFACE_KEYS, idle_settings
from irsfd_jax.model.layout import DIRECTION_KEYS, HOPS, OVERHEARD, OWN_LINK, SIDES
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.model.problem import Problem

_MOST_NAMED = 5


def on_problem(problem: Problem, arrays: Mapping[str, Any]) -> Iterator[str]:
    """Of a problem of NumPy arrays, and the named arrays that it was made from."""
    for direction in problem.directions:
        yield from _lone_hop(problem, direction)
        yield from _cascade_fit(problem, direction, arrays)
    yield from on_crossing_paths(problem)
    yield from _unreflected_listeners(problem)
    yield from _zeros(problem)
    yield from _empty_subcarriers(problem)
    if problem.drop_shape[0] > 1 and all(map(_is_same_in_all_drops, jax.tree.leaves(problem))):
        yield (
            f"All {problem.drop_shape[0]} drops are equal, so they say no more than one. Check "
            "which axis is the drop. Time steps differ only if something moves."
        )
    for key in (x for x in arrays if x in CHANNEL_AXES and (problem.subcarriers or 1) > 1):
        if np.shape(arrays[key])[1] == 1:
            yield f"{key} has one subcarrier, which serves for all {problem.subcarriers}."
    yield from _idle_errors(problem, arrays)
    has = "element" in problem.sizes, len(problem.directions) == 2
    for key, need in list(idle_settings(problem.hardware, *has).items())[:1]:
        yield f"{key} is not used, since it needs {need}."
    yield from on_sides(problem)
    for key in (x for x in arrays if x in (*OBJECTIVE_KEYS, *SIDES.values()) and KEYS[x].users):
        if (users := KEYS[key].users[0]) not in problem.sizes and np.any(arrays[key]):
            yield f"{key} is not used, since there is no {users}."
    theta, hardware = problem.fixed_theta, problem.hardware
    is_ideal = not hardware.only(*SURFACE_KEYS, "star", "power_irs").given
    if theta is not None and is_ideal and np.abs(np.abs(np.asarray(theta)) - 1).max() > TOLERANCE:
        yield (
            "fixed_theta is not of modulus 1, so the solvers will mark its drops as failed. "
            "Give exp(1j * angle) for each element, not the angle."
        )


def _is_same_in_all_drops(array: np.ndarray) -> bool:
    return all(np.array_equal(each, array[0]) for each in array[1:])


def _empty_subcarriers(problem: Problem) -> Iterator[str]:
    if (
        problem.subcarriers
        and (empty := cascades.empty_subcarriers(problem)).any()
        and not empty.all()
    ):
        is_padded = not (empty[:-1] & ~empty[1:]).any()
        on_taps = " If the values are taps, filled up with zeros, call that axis tap."
        yield (
            f"{empty.sum()} of {empty.size} subcarriers ({_numbers(empty)}, counted from 1) have "
            "no channel. They count as rate 0 in the mean, and the others get their power. Keep "
            f"the others with select in a mapping.{on_taps if is_padded else ''}"
        )


def on_objective(objective: Objective) -> Iterator[str]:
    costs = objective.only("static_power", "element_power").given
    if objective.kind == "energy_efficiency" and not costs and not objective.has_min_rates:
        yield (
            "energy_efficiency has no static_power and no minimum rate, so the best design sends "
            "almost nothing. Give one of them."
        )


def on_design(problem: Problem, design: Design) -> Iterator[str]:
    """Many codes take a power limit as a sum over the subcarriers, and ours is a mean."""
    if (count := problem.subcarriers or 1) == 1:
        return
    for name in problem.directions:
        key, precoders = DIRECTION_KEYS[name][0], getattr(design, f"{name}_precoders")
        each = np.sum(np.abs(np.asarray(precoders)) ** 2, axis=(-4, -2, -1))
        if name == "dl":
            each = np.sum(np.abs(np.asarray(precoders)) ** 2, axis=(-4, -3, -1))
            each = each.reshape(*problem.number_shapes[key], -1).sum(axis=-1)
        summed = each / np.asarray(getattr(problem, key))
        if np.abs(summed.reshape(math.prod(problem.drop_shape), -1).max(axis=1) - 1).max() < 0.01:
            yield (
                f"The design uses only 1/{count} of {key}: its powers add up to that limit over "
                f"the subcarriers, and the limit is on their mean. Multiply {name}_precoders by "
                f"sqrt({count}). Or, if the noise is that of one subcarrier, divide {key} by "
                f"{count}."
            )


def on_sides(problem: Problem) -> Iterator[str]:
    if problem.used_hardware.star and all(getattr(problem, x) is None for x in SIDES.values()):
        keys = " or ".join(problem.side_shapes)
        yield f"star is given, but no {keys}, so all users are in front. Give each user's side."


def _lone_hop(problem: Problem, direction: str) -> Iterator[str]:
    hops = {name: problem.links.get(name) for name in HOPS[direction]}
    live = [name for name, x in hops.items() if x and cascades.link_power(x).any()]
    if len(live) == 1:
        (other,) = hops.keys() - live
        yield (
            f"There is {live[0]}, but {other} is {'all zero' if hops[other] else 'missing'}, so no "
            f"path of the {direction} users leads through the IRS. Give both hops, or "
            f"{CASCADE[direction]}."
        )


def _cascade_fit(problem: Problem, direction: str, arrays: Mapping[str, Any]) -> Iterator[str]:
    link = problem.links[OWN_LINK[direction]]
    if (name := CASCADE[direction]) not in arrays or not problem.links.keys() >= {*HOPS[direction]}:
        return
    given = np.asarray(arrays[name])
    lost = cascades.misfit(problem, direction, given)
    if lost[user := lost.argmax()] <= cascades.ROUND_OFF:
        return
    worst = f" (user {user + 1}, the worst)" if lost.size > 1 else ""
    share = f"{100 * lost[user]:.3g} % of its power{worst}"
    if not cascades.uses_cascade(OWN_LINK[direction], arrays):
        if link.cascade is None:
            yield f"{name} is not used, since both hops are given. It differs from them by {share}."
        return
    if link.cascaded_error_var is None or (problem.truth and link.cascade is not None):
        return
    variance = np.asarray(link.cascaded_error_var)[:, user].mean()
    stated = variance / cascades.power_of(given[..., user, :, :, :].astype(complex)).mean()
    is_explained = lost[user] <= 2 * stated  # the fit takes up a part, so that is beyond chance
    verdict = "account for that."
    if not is_explained:
        verdict = (
            "do not account for that: check its axes and that all users share one "
            f"{HOPS[direction][0]}, or give {name}_error_var."
        )
    use = "It is used as it is."
    if link.cascade is None:
        use = "The rates are those of the fit (cascades: as_given takes it as it is)."
    if link.cascade is None or not is_explained:
        errors = f"Its stated errors, {100 * stated:.3g} %,"
        yield f"{name} factors into two hops but for {share}. {use} {errors} {verdict}"


def on_crossing_paths(problem: Problem) -> Iterator[str]:
    """Between the two directions, where cascades stand in place of the hops."""
    links = problem.links
    if len(problem.directions) == 2 and any(x.cascade is not None for x in links.values()):
        for name in ("bs_to_bs", "ul_to_dl"):
            if not problem.has_reflection(name):
                yield (
                    f"There is no {CASCADE_OF[name]}, so in full duplex that interference does not "
                    "cross the IRS. Add it, if only as zeros."
                )


def _unreflected_listeners(problem: Problem) -> Iterator[str]:
    for direction in problem.directions if problem.listeners else ():
        name = OVERHEARD[direction]
        if problem.has_reflection(OWN_LINK[direction]) and not problem.has_reflection(name):
            yield (
                f"No path of {name} leads through the IRS, though the users' paths do. Give both "
                f"its hops, or {CASCADE_OF[name]}, if only as zeros."
            )


def _zeros(problem: Problem) -> Iterator[str]:
    """Ray tracers give zeros where they find no path, and files where nothing was written."""
    dead = {name: cascades.link_power(x) == 0 for name, x in problem.links.items()}

    def has_no_reflection(name: str) -> np.ndarray:
        shared, own = HOPS[name]
        if problem.hardware.has_groups and dead.keys() >= {shared, own}:  # they join the elements
            return dead[shared][:, None] | dead[own]
        return np.asarray(cascades.cascade_power(problem, OWN_LINK[name]) == 0)

    cut_off = {name: dead[OWN_LINK[name]] & has_no_reflection(name) for name in problem.directions}
    empty = np.asarray(np.concatenate(list(cut_off.values()), axis=1).all(1))
    remedy = "If that is not meant, keep the others with select in a mapping."
    if empty.any():
        yield f"The users' channels are all zero in {_drops(empty)}, which gives rate 0. {remedy}"
    explained = empty
    for name, users in cut_off.items():
        if (users := users & ~empty[:, None]).any():
            explained = explained | users.any(1)
            yield (
                f"The channels of {name} user {_numbers(users.any(0))} are all zero in "
                f"{_drops(users.any(1))}, which gives rate 0 there. {remedy}"
            )
    for name, each in dead.items():
        drops = each.reshape(len(each), -1).all(1)
        if (drops & ~explained).any() and not drops.all():
            yield f"{name} is all zero in {_drops(drops)}. {remedy}"


def _idle_errors(problem: Problem, arrays: Mapping[str, Any]) -> Iterator[str]:
    for key in (key for key in arrays if "_error_" in key and np.any(arrays[key])):
        channel, link = key.partition("_error_")[0], KEYS[key].link
        missing = set(CHANNEL_AXES[channel]) - problem.sizes.keys()
        if channel != link and missing == {"element"}:
            yield f"{key} is not used, since there is no IRS. Give {channel}, or both hops."
        elif link not in problem.links and not missing:
            yield f"{key} is not used, since there is no {link}. Give that link, if only zeros."


def _drops(marked: Bool[np.ndarray, " drop"]) -> str:
    if marked.all():
        return "every drop"
    return f"{marked.sum()} of {marked.size} drops ({_numbers(marked)}, counted from 1)"


def _numbers(marked: Bool[np.ndarray, " entry"]) -> str:
    numbers = np.flatnonzero(marked) + 1
    return ", ".join(map(str, numbers[:_MOST_NAMED])) + ", ..." * (len(numbers) > _MOST_NAMED)
