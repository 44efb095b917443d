"""The curves in a table, or in a file of arrays: their points as x and y."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from irsfd_jax.checks import as_number, listed
from irsfd_jax.errors import InputError, note
from irsfd_jax.files.contents import Stored
from irsfd_jax.text.reading import is_file_of_arrays
from irsfd_jax.text.tables import Block, Column, number_in, read_blocks

_MOST_VALUES = 10**5  # a larger variable is no curve
_IS_Y = re.compile(r"^y\b|rate|capacity|efficiency|throughput|wsr|b(?:its?/s|ps)", re.IGNORECASE)
_IS_X = re.compile(r"^x\b", re.IGNORECASE)


class _Curve(NamedTuple):
    name: str
    x: Column
    y: Column
    lines: list[int]


def read_points(
    path: Path, curve: str | int | None = None, given_x: Any = None, curves_in: str | None = None
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """`curve` chooses among several: by name, or by number from 1. An x may be infinite.

    `given_x` is for a file of arrays: a variable's name, or the values.
    """
    if is_file_of_arrays(path):
        blocks = [_block_of_arrays(path, given_x)]
    elif given_x is not None:
        raise InputError(f"{path} is a table, which has its own x. Leave x out.")
    else:
        blocks = read_blocks(path)
    curves = [x for block in blocks for x in _curves(path, _upright(path, block, curves_in))]
    chosen = _chosen(path, curves, curve)
    x, y = (column.values(path, chosen.lines) for column in (chosen.x, chosen.y))
    for line, place, rate in zip(chosen.lines, x, y, strict=True):
        if place.imag or rate.imag or not math.isfinite(rate.real):
            raise InputError(f"{path}, line {line}, has no real x with a finite y. Mend that line.")
    if len(set(x)) < len(x):
        note(f"{path} repeats an x. If it holds several curves, give each a heading of its own.")
    return tuple(each.real for each in x), tuple(each.real for each in y)


def _column(name: str, cells: Iterable[Any]) -> Column:
    return Column(name, "", dict(enumerate(map(str, cells), 1)))


def _block_of_arrays(path: Path, given_x: Any) -> Block:
    """Each vector as long as x is a curve, and so is each such row or column of a matrix."""
    from irsfd_jax.files.readers import read_contents  # it imports h5py and SciPy

    contents = read_contents(path)
    arrays = {
        name: contents.numbers(name).squeeze()
        for name, variable in contents.listed().items()
        if isinstance(variable.value, Stored) and 1 < variable.value.size <= _MOST_VALUES
    }
    if isinstance(given_x, str):
        x_name, x = given_x, contents.numbers(given_x).ravel()
    elif given_x is not None:
        x_name, x = "", np.array([as_number("x", each) for each in listed(given_x)])
    elif len(arrays) == 1 and (table := next(iter(arrays.values()))).ndim == 2:
        return Block([_column("", cells) for cells in table.T], [], {})
    else:
        vectors = {name: x for name, x in arrays.items() if x.ndim == 1}
        ranks = {
            k: (_likeness_to_x(x.real.tolist()), not _IS_Y.search(k)) for k, x in vectors.items()
        }
        best = [k for k, rank in ranks.items() if rank[0] and rank == max(ranks.values())]
        if len(best) != 1:
            raise InputError(
                f"{path}: which is x? Give x: its name, or its values. {contents.listing()}"
            )
        x_name, x = best[0], vectors[best[0]]
        note(f"{path}: {x_name} is read as x. To state that, give x: {x_name}.")
    columns = []
    for name, y in ((k, y) for k, y in arrays.items() if k != x_name and len(x) in y.shape):
        if y.ndim == 2 and y.shape[0] == y.shape[1]:
            note(f"{path}: {name} is square. Its columns are read as the curves.")
        each: Any = [] if y.ndim > 2 else np.atleast_2d(y.T if len(y) == len(x) else y)
        columns += [
            _column(f"{name} {n}" if y.ndim > 1 else name, z) for n, z in enumerate(each, 1)
        ]
    if not columns:
        raise InputError(f"{path} has no curve of {len(x)} values, as x has. {contents.listing()}")
    return Block([_column("x", x), *columns], [], {})


def _likeness_to_x(values: list[float]) -> int:
    """2 for equal steps or factors, 1 for another strict order, and else 0."""
    steps = np.diff(finite := [x for x in values if math.isfinite(x)])
    if not steps.size or not (np.all(steps > 0) or np.all(steps < 0)):
        return 0
    scales = [steps, *([np.diff(np.log(finite))] if min(finite) > 0 else [])]
    return 1 + (steps.size > 1 and any(np.allclose(x, x[0], rtol=1e-3, atol=0) for x in scales))


def _upright(path: Path, block: Block, curves_in: str | None) -> Block:
    """With each curve in a column. With no heading, x may be the first row."""
    if len(block.columns) < 2 or curves_in == "columns":
        return block
    lines = list(block.columns[0].cells)
    rows = [[column.cells[line] for column in block.columns] for line in lines]
    if curves_in is None:
        if any(x.name for x in block.columns) or not lines[1:] or not block.columns[2:]:
            return block
        across, down = (
            [(number_in(cell) or 0).real for cell in cells]
            for cells in (rows[0], block.columns[0].cells.values())
        )
        ranks = _likeness_to_x(across), _likeness_to_x(down)
        curves_in = "rows" if ranks[0] == 2 > ranks[1] and across[3:] else "columns"
        if curves_in == "rows" or (ranks[0] >= max(ranks[1], 1) and len(across) > len(down)):
            note(
                f"{path}: its curves are taken to lie in {curves_in}, with x as the first. To "
                "state how they lie, give curves_in: rows, or columns."
            )
        return _upright(path, block, curves_in)
    names = [block.labels[0].cells[line] if block.labels else "" for line in lines]
    return Block(list(map(_column, names, rows)), [], {})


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
    if len(columns) < 2 and block.empty:
        raise InputError(f"{path}: the column {block.empty[0]} is empty. Give its values.")
    for name in filter(_IS_Y.search, block.empty):
        note(f"{path}: the column {name} is empty, and does not count as a curve.")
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
