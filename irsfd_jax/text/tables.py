"""A table of numbers in a text file, as a spreadsheet, a script or a plot digitiser saves it."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_TABLE_BYTES
from irsfd_jax.text.reading import MINUS_SIGNS, read_text

# What a spreadsheet or a library writes where it has no number.
_NO_VALUE = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])|[+-]?nan|n/?a|null|none|-+|", re.IGNORECASE)
_UNIT = re.compile(r"(?<=[\d.])\s*(°|º|deg(?:rees?)?|rad(?:ians?)?|dBm?|%)$", re.IGNORECASE)
_INDEX = re.compile(r"|#|i|n|nr|no\.?|id|idx|index|row|point|unnamed: 0", re.IGNORECASE)


class Line(NamedTuple):
    number: int
    cells: list[str]
    is_comment: bool


class Column(NamedTuple):
    name: str  # with its unit, from all rows of the heading; "" if it has none
    group: str  # the name over it and its neighbours, as of a curve over its X and Y
    cells: dict[int, str]  # by line

    def values(self, path: Path, lines: list[int] | None = None) -> list[complex]:
        values = []
        for line in self.cells if lines is None else lines:
            if (value := number_in(self.cells[line])) is None:
                found = f"has {self.cells[line]!r}" if self.cells[line] else "is empty"
                raise InputError(
                    f"{path}, line {line}, {found} where a number is needed"
                    f"{f' for {self.name}' if self.name else ''}. Mend or remove that line."
                )
            values.append(value)
        return values

    @property
    def is_complex(self) -> bool:
        return any((number_in(cell) or 0).imag for cell in self.cells.values())


class Block(NamedTuple):
    """The rows under one heading."""

    columns: list[Column]  # of numbers, without an index
    labels: list[Column]  # of text
    breaks: dict[int, str]  # the lines after an empty line or a comment, and that comment
    empty: Sequence[str] = ()  # the names in the heading that have no values below them


def read_blocks(path: Path) -> list[Block]:
    lines = _lines(path)
    rows = [line for line in lines if not line.is_comment and any(map(_is_number, line.cells))]
    if not rows:
        raise InputError(f"{path} has no numbers. Give a line for each point.")
    blocks: list[Block] = []
    above, body = list[Line](), list[Line]()
    for line, is_data in zip(lines, _which_are_data(lines, rows), strict=True):
        if body and not is_data and not line.is_comment and any(line.cells):
            blocks.append(_block(path, above, body))
            above, body = [], []
        (body if body or is_data else above).append(line)
    if body:
        return [*blocks, _block(path, above, body)]
    raise InputError(
        f"{path}, line {above[0].number}, is not two numbers or more, and no numbers follow it. "
        "Remove it, or start it with # if it is a comment."
    )


def number_in(cell: str) -> complex | None:
    """A comma inside a cell is a decimal comma."""
    text = _UNIT.sub("", cell.lstrip("'")).replace(",", ".").replace("∞", "inf")
    is_accountants = re.fullmatch(r"\([\d.]+\)", text)  # it may mean a negative number
    if "_" in text or is_accountants or not re.search(r"\d|inf", text, re.IGNORECASE):
        return None
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
    try:
        value = complex(re.sub(r"\s*\*?(?:[ijIJ]|im)(?=\)?$)", "j", text))
    except ValueError:
        return None
    return value if value == value else None


def _is_number(cell: str) -> bool:
    return number_in(cell) is not None


def _lines(path: Path) -> list[Line]:
    text = read_text(path, MOST_TABLE_BYTES).translate(MINUS_SIGNS).replace("\xa0", " ")
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if re.match(r'\s*"?sep=', line):
            continue
        cells = _cells(path, number, line)
        is_comment = cells[0][:1] in ("#", "%") and not _NO_VALUE.fullmatch(cells[0])
        if is_comment:
            cells = _cells(path, number, re.sub(r"[#%]+ *", "", line, count=1))
        lines.append(Line(number, cells, is_comment))
    return lines


def _cells(path: Path, number: int, line: str) -> list[str]:
    outside_quotes = re.sub(r'"[^"]*"', "", line)
    separator = next((mark for mark in ";\t,|" if mark in outside_quotes), " ")
    if separator == " ":
        # A unit in brackets, and the parts of a complex number, stay in one cell.
        line = re.sub(r"\s+(?=[(\[][^\d+-])|(?<=\d)\s+(?=[+-]\s)|(?<=[+-])\s+", "", line.strip())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}, line {number}, cannot be read: {error}. Mend it.") from None
    return [cell.strip() for cell in cells] or [""]


def _which_are_data(lines: list[Line], rows: list[Line]) -> list[bool]:
    """A line with numbers is data, unless it is part of a title or a heading.

    So a line with a typing error is refused later, and never dropped.
    """
    counts = Counter(n for row in rows for n, cell in enumerate(row.cells) if _is_number(cell))
    numeric = [n for n, count in counts.items() if 2 * count >= max(counts.values())]
    verdicts, is_under_way = [], False  # from the end: whether a heading has begun
    for index, line in reversed(list(enumerate(lines))):
        cells = [line.cells[n] if n < len(line.cells) else "" for n in numeric]
        has_number = any(map(_is_number, cells))
        has_text = any(not _is_number(x) and not _NO_VALUE.fullmatch(x) for x in cells)
        is_by_pandas = line.cells == ["", *map(str, range(len(line.cells) - 1))] and len(cells) > 2
        if line.is_comment or not any(line.cells):
            is_data = False
        elif has_number:
            is_title = has_text and is_under_way and _may_be_title(line, lines[:index], rows[0])
            is_data = not (is_by_pandas or is_title)
        else:
            is_data = not has_text and any(x.strip("-") for x in cells)  # dashes are a row of units
        if not line.is_comment and any(line.cells):
            is_under_way = not is_data
        verdicts.append(is_data)
    return verdicts[::-1]


def _may_be_title(line: Line, above: list[Line], first_row: Line) -> bool:
    """Below other numbers, a title starts with a word and follows an empty line."""
    if line is first_row or not any(_is_number(x.cells[0]) for x in above):
        return not _is_number(line.cells[0]) or not any(any(x.cells[1:]) for x in above)
    return not _is_number(line.cells[0]) and not any(above[-1].cells)


def _block(path: Path, above: list[Line], body: list[Line]) -> Block:
    rows = [line for line in body if not line.is_comment and any(line.cells)]
    cells = list(zip_longest(*(row.cells for row in rows), fillvalue=""))
    names, groups = _heading(above, sum(map(any, cells)), len(cells))
    titles = [line for line in above if not line.is_comment and any(line.cells[1:])]
    width = len((titles or rows[:1])[-1].cells)
    if wider := [row.number for row in rows if any(map(_is_number, row.cells[width:]))]:
        raise InputError(
            f"{path}, line {wider[0]}, is not two numbers, and has more columns than the lines "
            "above it. With decimal commas, put semicolons between the columns."
        )
    columns, labels, empty = [], [], []
    for name, group, own in zip(names, groups, cells, strict=True):
        units = {match[1] for cell in own if (match := _UNIT.search(cell))}
        by_line = {row.number: cell for row, cell in zip(rows, own, strict=True)}
        column = Column(" ".join([name, *sorted(units)]).strip(), group, by_line)
        if any(map(_is_number, own)):
            columns.append(column)
        elif any(own):
            labels.append(column)
        elif name:
            empty.append(name)
    if columns and (titles or any(names)) and _is_index(columns[0], columns[1:]):
        del columns[0]
    breaks, comment = {}, None
    for line in body:
        if line.is_comment or not any(line.cells):
            comment = line.cells[-1] or comment or ""
        elif comment is not None:
            breaks[line.number], comment = comment, None
    return Block(columns, labels, breaks, empty)


def _heading(above: list[Line], filled: int, width: int) -> tuple[list[str], list[str]]:
    """The columns' names and groups. A title has text in its first cell alone."""
    rows = [x.cells for x in above if not x.is_comment and any(x.cells)]
    comments = [x.cells for x in above if x.is_comment and sum(map(bool, x.cells)) == filled]
    rows = [x for x in rows if width == 1 or any(x[1:])][-2:] or comments[-1:]
    rows = [(x + [""] * width)[:width] for x in rows if not any(x[width:]) or x is rows[-1]]
    groups = [""] * width
    if len(rows) == 2 and {x.lower() for x in rows[1]} <= {"x", "y", ""}:
        groups = [rows[0][n] or rows[0][n - 1] for n in range(width)]
        del rows[0]
    elif len(rows) == 2 and sum(map(bool, rows[0])) < filled - 1:  # a title with a comma
        del rows[0]
    names = [" ".join(x[n] for x in rows if not x[n].isdigit()).strip() for n in range(width)]
    return names, groups


def _is_index(first: Column, others: list[Column]) -> bool:
    """Row numbers, under a heading that gives them no other meaning."""
    numbers = [cell.lstrip("'") for cell in first.cells.values()]
    counts = [[str(start + n) for n in range(len(numbers))] for start in (0, 1)]
    is_spare = len(others) > 1 or any(x.is_complex for x in others)
    return bool(_INDEX.fullmatch(first.name)) and numbers in counts and is_spare
