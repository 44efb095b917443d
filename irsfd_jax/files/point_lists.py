"""The curves in a table: their points as x and y."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from irsfd_jax.errors import InputError, note
from irsfd_jax.text.tables import Block, Column, number_in, read_blocks

_IS_Y = re.compile(r"^y\b|rate|capacity|efficiency|throughput|wsr|b(?:its?/s|ps)", re.IGNORECASE)
_IS_X = re.compile(r"^x\b", re.IGNORECASE)


class _Curve(NamedTuple):
    name: str
    x: Column
    y: Column
    lines: list[int]


def read_points(
    path: Path, curve: str | int | None = None
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """`curve` chooses among several: by name, or by number from 1. An x may be infinite."""
    curves = [each for block in read_blocks(path) for each in _curves(path, block)]
    chosen = _chosen(path, curves, curve)
    x, y = (column.values(path, chosen.lines) for column in (chosen.x, chosen.y))
    for line, place, rate in zip(chosen.lines, x, y, strict=True):
        if place.imag or rate.imag or not math.isfinite(rate.real):
            raise InputError(f"{path}, line {line}, has no real x with a finite y. Mend that line.")
    if len(set(x)) < len(x):
        note(f"{path} repeats an x. If it holds several curves, give each a heading of its own.")
    return tuple(each.real for each in x), tuple(each.real for each in y)


def _chosen(path: Path, curves: list[_Curve], wanted: str | int | None) -> _Curve:
    if wanted is None and len(curves) == 1:
        return curves[0]
    named = [x for x in curves if x.name.lower() == str(wanted).strip().lower()]
    numbered = [x for n, x in enumerate(curves, 1) if str(n) == str(wanted)]
    if len(matches := (numbered if isinstance(wanted, int) else named or numbered)) == 1:
        return matches[0]
    listing = ", ".join(f"{n} ({x.name})" if x.name else str(n) for n, x in enumerate(curves, 1))
    cause = "holds several curves" if wanted is None else f"has no single curve {wanted}"
    raise InputError(f"{path} {cause}. Give curve: one of {listing}, by its number or name.")


def _curves(path: Path, block: Block) -> list[_Curve]:
    columns = block.columns
    if len(columns) < 2:
        first = min((columns or block.labels)[0].cells)
        raise InputError(
            f"{path}, line {first}, is not two numbers. Give each line as x,y, with a "
            "comma, a semicolon, a tab or a space between them."
        )
    names = [column.name.lower() for column in columns]
    if len(columns) % 2 == 0 and len(set(names[::2])) == 1 and len(columns) > 2 and names[0]:
        pairs = list(zip(columns[::2], columns[1::2], strict=True))  # each has its own x
    elif len(columns) == 2 and _is_y_first(*names):
        note(f"{path} has {columns[0].name} in its first column. That is read as y.")
        pairs = [(columns[1], columns[0])]
    else:
        pairs = [(columns[0], y) for y in columns[1:]]
    curves = []
    for x, y in pairs:
        # Curves that stand side by side may differ in length.
        lines = [n for n in x.cells if y.cells[n] or (len(pairs) == 1 and x.cells[n])]
        for name, own in _parts(block, x, lines):
            own_name = y.group or y.name
            both = f"{name} {own_name}".strip() if len(pairs) > 1 else name or own_name
            curves.append(_Curve(both, x, y, own))
    return curves


def _is_y_first(first: str, second: str) -> bool:
    return bool(_IS_Y.search(first) or _IS_X.search(second)) and not _IS_Y.search(second)


def _parts(block: Block, x: Column, lines: list[int]) -> list[tuple[str, list[int]]]:
    """Curves one under the other have a label in each row, or a gap after which x starts again."""
    parts: dict[str, list[int]] = defaultdict(list)
    for label in block.labels:
        if 1 < len(set(label.cells.values())) < len(label.cells):
            for line in lines:
                parts[label.cells[line]].append(line)
            return list(parts.items())
    runs, places = [("", list[int]())], list[float]()
    for line in lines:
        place = (number_in(x.cells[line]) or 0).real
        turns_back = len(places) > 1 and (place - places[-1]) * (places[-1] - places[0]) < 0
        if line in block.breaks and (turns_back or place in places):
            runs.append((block.breaks[line], []))
            places = []
        runs[-1][1].append(line)
        places.append(place)
    return runs
