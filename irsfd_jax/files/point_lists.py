"""Two columns of numbers, as a spreadsheet or a plot digitiser saves them."""

import csv
import math
import re
from pathlib import Path

from irsfd_jax.errors import InputError
from irsfd_jax.files.text import MINUS_SIGNS, read_text

_MOST_BYTES = 1_000_000


def read_points(path: Path) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """A first line of words is a heading. With `;` or tabs between columns, `1,5` is 1.5."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(
                f"{path} is past the limit of {_MOST_BYTES:,} bytes. Keep fewer points."
            )
        text = read_text(path).translate(MINUS_SIGNS)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    lines = [
        (number, line.strip())
        for number, line in enumerate(text.split("\n"), 1)
        if re.sub(r'[\s,;"]', "", line) and not re.match(r"\s*(#|%|sep=)", line)
    ]
    if lines and re.match(r'"?\s*[^\W\d]', lines[0][1]):
        del lines[0]
    if not lines:
        raise InputError(f"{path} has no points. Give a line for each, as x,y.")
    x, y = zip(*(_pair(path, *each) for each in lines), strict=True)
    return x, y


def _pair(path: Path, number: int, line: str) -> tuple[float, float]:
    separator = next((mark for mark in ";\t," if mark in line), " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        while not cells[-1].strip():
            cells.pop()
        x, y = (float(cell.replace(",", ".")) for cell in cells)
    except (ValueError, csv.Error):
        x = y = math.nan
    if not math.isfinite(x + y):
        raise InputError(f"{path}, line {number}, is not two numbers. Give each line as x,y.")
    return x, y
