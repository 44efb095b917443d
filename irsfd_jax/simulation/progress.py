"""The progress bar, for a terminal, a log file or a notebook."""

import importlib.util
import sys
from typing import Any

from tqdm import tqdm

_COMPILING = "{desc}: compiling, {n} of {total} programs, {elapsed} gone"
_RUNNING = "{desc} {percentage:3.0f}% |{bar}| {elapsed} gone, {remaining} left"


class ProgressBar:
    """Shows compilation apart from the drops, so that it does not inflate the time left."""

    def __init__(self, title: str, shown: bool) -> None:
        self._title, self._shown = title, shown
        self._bar: Any = tqdm(disable=True)

    def begin(self, total: int, compiling: bool) -> None:
        self.close()
        self._bar = _bar(
            total=total,
            desc=self._title,
            bar_format=_COMPILING if compiling else _RUNNING,
            leave=not compiling,
            disable=not (total and self._shown),
            delay=1,
            smoothing=0,
        )

    def expect(self, remaining: int) -> None:
        self._bar.total = self._bar.n + remaining

    def advance(self, amount: int) -> None:
        self._bar.update(amount)

    def close(self) -> None:
        self._bar.close()


def _bar(**options: Any) -> Any:
    if "ipykernel" not in sys.modules:
        return tqdm(mininterval=0.2 if sys.stderr.isatty() else 10, **options)  # few lines in a log
    if importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm as widget

        return widget(**options)
    return tqdm(file=sys.stdout, mininterval=0.5, ncols=80, **options)  # stderr would be red
