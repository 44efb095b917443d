"""beartype, for functions that are defined while two threads trace."""

import threading

from beartype import beartype

_ONE_AT_A_TIME = threading.RLock()


def checked(function):
    """beartype swaps the process's warning handler. Two threads at once would not put it back."""
    with _ONE_AT_A_TIME:
        return beartype(function)
