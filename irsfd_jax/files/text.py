"""Text files, as any editor saves them."""

import codecs
from pathlib import Path

from irsfd_jax.errors import InputError


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 with its byte-order mark. A code page cannot be told from the bytes."""
    content = path.read_bytes()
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
