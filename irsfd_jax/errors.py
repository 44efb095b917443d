"""The error and the warning that bad input raises."""

import difflib
import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, file or array that cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that is used, but may not mean what was intended. `irsfd` prints it as a note."""


class RunFailed(Exception):
    """The settings were good, but some of the work failed. The message says which."""


def note(*advice: str) -> None:
    """The one way to advise: a warning for each text, from the user's line that called us."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    for text in advice:
        warnings.warn(text, InputWarning, stacklevel=level)


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not among `known`."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.7)
    hint = f"Did you mean {by_lower_case[close[0]]}? " if close else ""
    return f"{hint}Choose from: {', '.join(by_lower_case.values())}."


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Only none is 0 %, and only all is 100 %."""
    if share != share:
        return "-"
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "<1 %" if share < 0.5 else ">99 %"
    return f"{100 * share:.0f} %"
