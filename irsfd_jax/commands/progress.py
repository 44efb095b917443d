"""The terminal's progress bar."""

import sys

from tqdm import tqdm

_COMPILING = "{desc}: compiling, {n} of {total} programs, {elapsed} gone"
_RUNNING = "{desc} {percentage:3.0f}% |{bar}| {elapsed} gone, {remaining} left"


class ProgressBar:
    """Shows compilation apart from the drops, so that it does not inflate the time left."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._bar = tqdm(disable=True)

    def begin(self, total: int, compiling: bool) -> None:
        self.close()
        self._bar = tqdm(
            total=total,
            desc=self._title,
            bar_format=_COMPILING if compiling else _RUNNING,
            leave=not compiling,
            disable=not total,
            delay=1,
            smoothing=0,
            mininterval=0.2 if sys.stderr.isatty() else 10,  # a log file needs few lines
        )

    def expect(self, remaining: int) -> None:
        self._bar.total = self._bar.n + remaining

    def advance(self, amount: int) -> None:
        self._bar.update(amount)

    def close(self) -> None:
        self._bar.close()
