"""Text files, as any editor saves them."""

import codecs
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_ALIASED_VALUES, MOST_YAML_CHARACTERS, MOST_YAML_LEVELS

MINUS_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑‒", "-"))

# No-break spaces from a web page, where YAML needs plain ones.
_PASTED_SPACES = re.compile(r"(?:^|(?<=[:,]))[ \xa0]+", re.MULTILINE)


def is_file_of_arrays(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        is_array = file.read(8).startswith((b"MATLAB ", b"\x93NUMPY", b"\x89HDF"))
        return is_array or (path.suffix.lower() in (".mat", ".npz") and b"\0" in file.read(2048))
    return False


def read_text(path: Path, most: int | None = None) -> str:
    """UTF-8, or UTF-16 with its byte-order mark, since bytes do not tell their code page.

    A table may have `most` bytes.
    """
    try:
        if most and path.stat().st_size > most:
            raise InputError(f"{path} is past the limit of {most:,} bytes. Keep fewer points.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    if is_file_of_arrays(path) or content.startswith(b"PK\3\4"):
        kind = "arrays" if is_file_of_arrays(path) else "a workbook or an archive"
        raise InputError(f"{path} holds {kind}, and text is needed here. Save a table as CSV.")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8. Save the file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def invalid_yaml(path: Path, error: Exception) -> InputError:
    mark, reason = getattr(error, "problem_mark", None), getattr(error, "problem", None) or error
    return InputError(
        f"{path}{f', line {mark.line + 1},' if mark else ''} is not valid YAML: {reason}. Indent "
        "with spaces, and put a name that has \\ or { in 'single quotes'."
    )


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
        if twice := [key for key, count in keys.items() if count > 1]:
            raise yaml.YAMLError(f"{twice[0]} is given twice")
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: Any) -> Any:
        """YAML would read the span 1:4 as 64, and 010 as 8."""
        if ":" in node.value:
            return node.value
        return (
            int(node.value) if node.value.lstrip("+-").isdigit() else self.construct_yaml_int(node)
        )


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)


def read_yaml(path: Path) -> Any:
    text = _PASTED_SPACES.sub(lambda match: " " * len(match[0]), read_text(path))
    check_yaml_size(text, str(path))
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        raise invalid_yaml(path, error) from None


@dataclass
class _Extent:
    """Of a YAML value, with its aliases written out."""

    anchor: str | None
    values: int = 1
    levels: int = 0


def check_yaml_size(text: str, name: str) -> None:
    """Refuse YAML that would exhaust the stack or the memory. Bad syntax is left to its loader."""
    if len(text) > MOST_YAML_CHARACTERS:
        raise InputError(
            f"{name} is past the limit of {MOST_YAML_CHARACTERS:,} characters of YAML. "
            "Keep arrays in a data file."
        )
    around, anchored, aliased = [_Extent(None)], dict[str | None, _Extent](), 0
    for event in _events(text):
        where, value = f"{name}, line {event.start_mark.line + 1},", _Extent(None, values=0)
        if isinstance(event, yaml.CollectionStartEvent):
            around.append(_Extent(event.anchor))
        elif isinstance(event, yaml.CollectionEndEvent):
            value = around.pop()
            value.levels += 1
        elif isinstance(event, yaml.ScalarEvent):
            value = _Extent(event.anchor)
        elif isinstance(event, yaml.AliasEvent):
            if any(each.anchor == event.anchor for each in around):
                raise InputError(f"{where} has *{event.anchor} inside itself. Remove that alias.")
            value = anchored.get(event.anchor, value)
            aliased += value.values
        if len(around) - 1 + value.levels > MOST_YAML_LEVELS:
            raise InputError(
                f"{where} is nested past the limit of {MOST_YAML_LEVELS} levels. Flatten it."
            )
        if aliased > MOST_ALIASED_VALUES:
            raise InputError(
                f"{where} has aliases (*name) that repeat more than the limit of "
                f"{MOST_ALIASED_VALUES:,} values. Use fewer aliases."
            )
        if value.anchor:
            anchored[value.anchor] = value
        around[-1].values += value.values
        around[-1].levels = max(around[-1].levels, value.levels)


def _events(text: str) -> Iterator[Any]:
    with suppress(yaml.YAMLError):  # the parser neither recurses nor follows aliases
        yield from yaml.parse(text, yaml.SafeLoader)
