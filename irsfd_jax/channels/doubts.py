"""What is allowed in a problem, but is seldom meant."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from irsfd_jax.channels.cascades import cascade_power, misfit
from irsfd_jax.channels.keys import CASCADE, CHANNEL_AXES, HOPS, OWN_LINK
from irsfd_jax.channels.links import power_of, uses_cascade
from irsfd_jax.model.constraints import TOLERANCE
from irsfd_jax.model.hardware import SURFACE_KEYS
from irsfd_jax.model.problem import Problem

_ROUND_OFF = 1e-8  # as a share of the power, with room for single precision
_MOST_NAMED = 5


def doubts(problem: Problem, arrays: Mapping[str, Any]) -> Iterator[str]:
    """Of a problem of NumPy arrays, and the named arrays that it was made from."""
    for direction in problem.directions:
        yield from _lone_hop(problem, direction)
        yield from _cascade_fit(problem, direction, arrays)
    yield from _zeros(problem)
    yield from _idle_errors(problem, arrays)
    if idle := [key for key in problem.hardware.given if key not in problem.used_hardware.given]:
        needs = {"cancel_si": "both directions"}.get(
            idle[0], "min_amplitude" if "element" in problem.sizes else "an IRS"
        )
        yield f"{idle[0]} is not used, since it needs {needs}."
    theta, is_ideal = (
        problem.fixed_theta,
        not problem.hardware.given.keys() & {*SURFACE_KEYS, "power_irs"},
    )
    if theta is not None and is_ideal and np.abs(np.abs(np.asarray(theta)) - 1).max() > TOLERANCE:
        yield (
            "fixed_theta is not of modulus 1, so the solvers will mark its drops as failed. "
            "Give exp(1j * angle) for each element, not the angle."
        )


def _lone_hop(problem: Problem, direction: str) -> Iterator[str]:
    hops = {name: problem.links.get(name) for name in HOPS[direction]}
    live = [name for name, x in hops.items() if x and power_of(np.asarray(x.estimate)).any()]
    if len(live) == 1:
        (other,) = hops.keys() - live
        yield (
            f"There is {live[0]}, but {other} is {'all zero' if hops[other] else 'missing'}, so no "
            f"path of the {direction} users leads through the IRS. Give both hops, or "
            f"{CASCADE[direction]}."
        )


def _cascade_fit(problem: Problem, direction: str, arrays: Mapping[str, Any]) -> Iterator[str]:
    if (name := CASCADE[direction]) not in arrays:
        return
    given = np.asarray(arrays[name])
    lost = misfit(problem, direction, given)
    if lost[user := lost.argmax()] <= _ROUND_OFF:
        return
    share = (
        f"{100 * lost[user]:.3g} % of its power{f' (user {user + 1}, the worst)' * (lost.size > 1)}"
    )
    if not uses_cascade(direction, arrays):
        yield f"{name} is not used, since both hops are given. It differs from them by {share}."
        return
    variance = np.asarray(problem.links[OWN_LINK[direction]].cascaded_error_var)[:, user].mean()
    stated = variance / power_of(given[:, user].astype(complex)).mean()
    # The fit takes up a part of the errors, so twice their share is well beyond chance.
    verdict = (
        f"Its stated errors, {100 * stated:.3g} %, account for that."
        if lost[user] <= 2 * stated
        else f"Its stated errors, {100 * stated:.3g} %, do not account for that: check its axes "
        f"and that all users share one {HOPS[direction][0]}, or give {name}_error_var."
    )
    yield f"{name} factors into two hops but for {share}. The rates are those of the fit. {verdict}"


def _zeros(problem: Problem) -> Iterator[str]:
    """Ray tracers give zeros where they find no path, and files where nothing was written."""
    dead = {name: power_of(np.asarray(x.estimate)) == 0 for name, x in problem.links.items()}
    cut_off = {
        name: dead[OWN_LINK[name]] & (cascade_power(problem, name) == 0)
        for name in problem.directions
    }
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
    for key in arrays:
        channel, _, part = key.partition("_error_")
        if not part or channel in problem.links or not np.any(arrays[key]):
            continue
        missing = set(CHANNEL_AXES[channel]) - problem.sizes.keys()
        if channel in CASCADE.values() and missing == {"element"}:
            yield f"{key} is not used, since there is no IRS. Give {channel}, or both hops."
        elif channel not in CASCADE.values() and not missing:
            yield f"{key} is not used, since there is no {channel}. Give that link, if only zeros."


def _drops(marked: Bool[np.ndarray, " drop"]) -> str:
    if marked.all():
        return "every drop"
    return f"{marked.sum()} of {marked.size} drops ({_numbers(marked)}, counted from 1)"


def _numbers(marked: Bool[np.ndarray, " entry"]) -> str:
    numbers = np.flatnonzero(marked) + 1
    return ", ".join(map(str, numbers[:_MOST_NAMED])) + ", ..." * (len(numbers) > _MOST_NAMED)
