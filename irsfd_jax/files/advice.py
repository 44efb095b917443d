"""What a problem, a design or a mapping allows, but is seldom meant."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from irsfd_jax.files.axes import is_tap
from irsfd_jax.files.cascades import (
    ROUND_OFF,
    cascade_power,
    empty_subcarriers,
    link_power,
    misfit,
    power_of,
    uses_cascade,
)
from irsfd_jax.files.contents import shape_text
from irsfd_jax.files.entries import SCALE_KEYS, Entry
from irsfd_jax.files.keys import (
    AS_GIVEN,
    CASCADE,
    CASCADE_OF,
    CASCADES,
    CHANNEL_AXES,
    ERROR_PARTS,
    OBJECTIVE_KEYS,
    axes_of,
)
from irsfd_jax.files.names import other_part
from irsfd_jax.model.constraints import TOLERANCE
from irsfd_jax.model.design import Design
from irsfd_jax.model.hardware import SURFACE_KEYS, idle_settings
from irsfd_jax.model.layout import DIRECTION_KEYS, HOPS, HOPS_OF, OWN_LINK, SIDES, SURFACE_AXES
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.model.problem import Problem

_MOST_NAMED = 5


def on_problem(problem: Problem, arrays: Mapping[str, Any]) -> Iterator[str]:
    """Of a problem of NumPy arrays, and the named arrays that it was made from."""
    for direction in problem.directions:
        yield from _lone_hop(problem, direction)
        yield from _cascade_fit(problem, direction, arrays)
    yield from on_crossing_paths(problem)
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
    for key in (x for x in arrays if x in (*OBJECTIVE_KEYS, *SIDES.values()) and axes_of(x)):
        if (users := axes_of(key)[1]) not in problem.sizes and np.any(arrays[key]):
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
    if problem.subcarriers and (empty := empty_subcarriers(problem)).any() and not empty.all():
        padded = not (empty[:-1] & ~empty[1:]).any()
        yield (
            f"{empty.sum()} of {empty.size} subcarriers ({_numbers(empty)}, counted from 1) have "
            "no channel. They count as rate 0 in the mean, and the others get their power. Keep "
            "the others with select in a mapping."
            + padded
            * " If the values are taps, filled up with zeros, call that axis tap."
        )


def on_objective(objective: Objective) -> Iterator[str]:
    costs = objective.only("static_power", "element_power").given
    if objective.kind == "energy_efficiency" and not costs and not objective.has_min_rates:
        yield (
            "energy_efficiency has no static_power and no least rate, so the best design sends "
            "almost nothing. Give one of them."
        )


def on_design(problem: Problem, design: Design) -> Iterator[str]:
    """Many codes take a power limit as a sum over the subcarriers, and ours is a mean."""
    if (count := problem.subcarriers or 1) == 1:
        return
    for name in problem.directions:
        key, precoders = DIRECTION_KEYS[name][0], getattr(design, f"{name}_precoders")
        each = np.sum(np.abs(np.asarray(precoders)) ** 2, axis=(-4, -2, -1))
        summed = (each if name == "ul" else each.sum(axis=-1)) / np.asarray(getattr(problem, key))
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
    live = [name for name, x in hops.items() if x and link_power(x).any()]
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
    lost = misfit(problem, direction, given)
    if lost[user := lost.argmax()] <= ROUND_OFF:
        return
    worst = f" (user {user + 1}, the worst)" if lost.size > 1 else ""
    share = f"{100 * lost[user]:.3g} % of its power{worst}"
    if not uses_cascade(OWN_LINK[direction], arrays):
        if link.cascade is None:
            yield f"{name} is not used, since both hops are given. It differs from them by {share}."
        return
    if link.cascaded_error_var is None or (problem.truth and link.cascade is not None):
        return
    variance = np.asarray(link.cascaded_error_var)[:, user].mean()
    stated = variance / power_of(given[..., user, :, :, :].astype(complex)).mean()
    # The fit takes up a part of the errors, so twice their share is well beyond chance.
    verdict = (
        f"Its stated errors, {100 * stated:.3g} %, account for that."
        if lost[user] <= 2 * stated
        else f"Its stated errors, {100 * stated:.3g} %, do not account for that: check its axes "
        f"and that all users share one {HOPS[direction][0]}, or give {name}_error_var."
    )
    if link.cascade is None:
        use = f"The rates are those of the fit ({CASCADES}: {AS_GIVEN} takes it as it is)."
        yield f"{name} factors into two hops but for {share}. {use} {verdict}"
    elif lost[user] > 2 * stated:
        yield f"{name} factors into two hops but for {share}. It is used as it is. {verdict}"


def on_crossing_paths(problem: Problem) -> Iterator[str]:
    """Between the two directions, where cascades stand in place of the hops."""
    links = problem.links
    if len(problem.directions) == 2 and any(x.cascade is not None for x in links.values()):
        for name in HOPS_OF:
            if not problem.has_reflection(name) and name not in OWN_LINK.values():
                yield (
                    f"There is no {CASCADE_OF[name]}, so in full duplex that interference does not "
                    "cross the IRS. Add it, if only as zeros."
                )


def _zeros(problem: Problem) -> Iterator[str]:
    """Ray tracers give zeros where they find no path, and files where nothing was written."""
    dead = {name: link_power(x) == 0 for name, x in problem.links.items()}

    def has_no_reflection(name: str) -> np.ndarray:
        shared, own = HOPS[name]
        if problem.hardware.has_groups and dead.keys() >= {shared, own}:  # they join the elements
            return dead[shared][:, None] | dead[own]
        return np.asarray(cascade_power(problem, OWN_LINK[name]) == 0)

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
    for key in arrays:
        channel, _, part = key.partition("_error_")
        if not part or channel in problem.links or not np.any(arrays[key]):
            continue
        missing = set(CHANNEL_AXES[channel]) - problem.sizes.keys()
        if channel in CASCADE_OF.values() and missing == {"element"}:
            yield f"{key} is not used, since there is no IRS. Give {channel}, or both hops."
        elif (link := channel.removesuffix("_cascaded")) not in problem.links and not missing:
            yield f"{key} is not used, since there is no {link}. Give that link, if only zeros."


def _drops(marked: Bool[np.ndarray, " drop"]) -> str:
    if marked.all():
        return "every drop"
    return f"{marked.sum()} of {marked.size} drops ({_numbers(marked)}, counted from 1)"


def _numbers(marked: Bool[np.ndarray, " entry"]) -> str:
    numbers = np.flatnonzero(marked) + 1
    return ", ".join(map(str, numbers[:_MOST_NAMED])) + (
        ", ..." if numbers[_MOST_NAMED:].size else ""
    )


def on_entries(entries: list[Entry], arrays: Mapping[str, Any]) -> Iterator[str]:
    """Of entries that have been read into `arrays`."""
    entries = [entry for entry in entries if entry.key in arrays]
    links = [entry for entry in entries if entry.key in CHANNEL_AXES]
    for entry in entries:
        yield from _lone_real_part(entry)
        for axis in (x for x in entry.options.get("select") or () if is_tap(str(x))):
            yield (
                f"{entry.key} keeps one {axis}, and loses the power of the others. For the whole "
                "channel, leave that select out, and give subcarriers."
            )
    yield from _guessed_axes(links, arrays)
    yield from _unlike_grids(links)
    yield from _unscaled_errors(links, entries)
    yield from _partial_selections(links, entries, arrays)


def _lone_real_part(entry: Entry) -> Iterator[str]:
    may_be_complex = entry.key in CHANNEL_AXES or entry.key.endswith(("_tx", "_rx", *SURFACE_AXES))
    piece = entry.pieces[0]
    if not may_be_complex or "imag" in entry.options or np.iscomplexobj(entry.given[entry.key]):
        return
    if (other := other_part(piece.contents, piece.name)) is not None:
        hint = f"{other} beside it is not read" if other else "is named like one part of an array"
        yield (
            f"{piece} is read as {entry.key} with no imaginary part, but {hint}. Name that part "
            "with imag: in the mapping, or give imag: null if the values are real."
        )


def _guessed_axes(links: list[Entry], arrays: Mapping[str, Any]) -> Iterator[str]:
    """Unless the links that have all their axes confirm each size."""

    def sizes(entry: Entry) -> list[tuple[str, int]]:
        return list(zip(entry.axes, np.shape(arrays[entry.key]), strict=False))

    certain = {size for entry in links if not entry.guessed for size in sizes(entry)}
    for entry in links:
        if entry.guessed and any(x not in certain and x[1] > 1 for x in sizes(entry)):
            reading = ", ".join(f"{axis}={size}" for axis, size in sizes(entry))
            yield (
                f"{entry.origin} is {shape_text(entry.stored[0].shape)}, so it is a guess "
                f"which axis has length 1. It is read as {reading}. To state it, name just "
                f"the axes that it has, in a mapping: {entry.key}: {{axes: [...]}}."
            )


def _unlike_grids(links: list[Entry]) -> Iterator[str]:
    grids = {x.key: x.grid for x in links if "element" in CHANNEL_AXES[x.key]}
    if len(set(grids.values())) > 1:
        forms = ", ".join(f"{k} has {shape_text(x) if x else 'one'}" for k, x in grids.items())
        yield (
            f"The links differ in their element axes: {forms}. Two are merged with the second "
            "running fastest. State the order with element_slow and element_fast."
        )


def _unscaled_errors(links: list[Entry], entries: list[Entry]) -> Iterator[str]:
    from_files = {entry.key for entry in entries}
    for link in (x for x in links if any(x.options.get(key) is not None for key in SCALE_KEYS)):
        if keys := [key for part in ERROR_PARTS if (key := f"{link.key}_{part}") in from_files]:
            yield (
                f"{link.key} is scaled, but {keys[0]} is taken as it is. If it belongs to the "
                f"unscaled values, give {link.key}_error_fraction in its place."
            )


def _partial_selections(
    links: list[Entry], entries: list[Entry], arrays: Mapping[str, Any]
) -> Iterator[str]:
    """One drop of a link, or its users in another order, still fits the arrays left whole."""

    def has(entry: Entry, axis: str, length: int) -> bool:
        key, axes, shape = entry.key, entry.axes, np.shape(arrays[entry.key])
        if axis not in axes:
            return False
        return shape[axes.index(axis)] == length if key in CHANNEL_AXES else length in shape

    for link in links:
        for axis, length in link.selected.items():
            whole = [x.key for x in entries if axis not in x.selected and has(x, axis, length)]
            if whole and length > 1:
                yield (
                    f"{axis} is selected in {link.key}, but not in {', '.join(whole)}. Give each "
                    "the same select, unless they are meant to be paired otherwise."
                )
