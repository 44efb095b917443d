"""Entries of a mapping that may have been read otherwise than the user meant."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from irsfd_jax.channels.keys import CHANNEL_AXES, ERROR_PARTS, axes_of
from irsfd_jax.files.entries import Entry
from irsfd_jax.files.names import other_part
from irsfd_jax.files.scales import SCALE_KEYS
from irsfd_jax.files.variables import shape_text


def entry_doubts(entries: list[Entry], arrays: Mapping[str, Any]) -> Iterator[str]:
    """Of entries that have been read into `arrays`."""
    entries = [entry for entry in entries if entry.key in arrays]
    links = [entry for entry in entries if entry.key in CHANNEL_AXES]
    for entry in entries:
        yield from _lone_real_part(entry)
    yield from _guessed_axes(links, arrays)
    yield from _unlike_grids(links)
    yield from _unscaled_errors(links, entries)
    yield from _partial_selections(links, entries, arrays)


def _lone_real_part(entry: Entry) -> Iterator[str]:
    may_be_complex = entry.key in CHANNEL_AXES or entry.key.endswith(("_tx", "_rx", "_theta"))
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
        return list(zip(axes_of(entry.key), np.shape(arrays[entry.key]), strict=False))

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

    def has(key: str, axis: str, length: int) -> bool:
        axes, shape = axes_of(key), np.shape(arrays[key])
        if axis not in axes:
            return False
        return shape[axes.index(axis)] == length if key in CHANNEL_AXES else length in shape

    for link in links:
        for axis, length in link.selected.items():
            whole = [x.key for x in entries if axis not in x.selected and has(x.key, axis, length)]
            if whole and length > 1:
                yield (
                    f"{axis} is selected in {link.key}, but not in {', '.join(whole)}. Give each "
                    "the same select, unless they are meant to be paired otherwise."
                )
