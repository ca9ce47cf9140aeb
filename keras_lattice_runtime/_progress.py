"""Progress bars that share nothing with the rest of the process.

tqdm only lays out the line. Its own bars start a thread and take a `multiprocessing` lock, even
when they are disabled. That fixes the start method, and a killed worker never gives the lock back.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Self, TypeVar

from keras_lattice_runtime import _stderr as stderr

Item = TypeVar("Item")

_SECONDS_BETWEEN_DRAWINGS, _SECONDS_BETWEEN_LOG_LINES = 0.2, 5
_WITHOUT_COUNTS = "{l_bar}{bar}| {elapsed}<{remaining}"
_USUAL_COLUMNS = 80


class Bar:
    """A context that shows on standard error how much of `total` is done. Threads may share it.

    Args:
        total: How much work there is.
        is_shown: Whether to show anything.
        label: Stands before the bar.
        unit: The name of one piece of work. Without it, only the share that is done is shown.
        done: How much was done earlier.
        delay: The seconds before the bar appears. A bar with a delay is wiped at its end.

    Attributes:
        note: Stands after the bar.
    """

    def __init__(
        self,
        total: int,
        is_shown: bool,
        label: str = "",
        unit: str = "",
        done: int = 0,
        delay: float = 0,
    ) -> None:
        self.note = ""
        self._total, self._label, self._unit = total, label, unit
        self._is_shown, self._stays = is_shown, not delay
        self._done = self._done_earlier = done
        self._start = time.monotonic()
        self._due, self._width, self._lock = self._start + delay, 0, threading.Lock()

    def __enter__(self) -> Self:
        if self._stays:
            self.advance(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._width and self._stays:
            self._draw()
            stderr.write("\n")
        else:
            self._wipe()

    def advance(self, count: int = 1) -> None:
        """Counts finished work."""
        if self._is_shown:
            with self._lock:
                self._done += count
                if time.monotonic() >= self._due:
                    self._draw()

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """Takes the bar away while the block prints."""
        was_drawn = self._width > 0
        self._wipe()
        yield
        if was_drawn:
            self._draw()

    def _draw(self) -> None:
        from tqdm import tqdm

        now, columns = time.monotonic(), _terminal_columns()
        line = tqdm.format_meter(
            self._done,
            self._total,
            now - self._start,
            ncols=columns and columns - 1,
            prefix=self._label,
            ascii=not str(getattr(sys.stderr, "encoding", "")).lower().startswith("utf"),
            unit=self._unit,
            bar_format=None if self._unit else _WITHOUT_COUNTS,
            postfix=self.note,
            initial=self._done_earlier,
        )
        stderr.write("\r" + line.ljust(self._width))
        self._width = len(line)
        self._due = now + (_SECONDS_BETWEEN_DRAWINGS if columns else _SECONDS_BETWEEN_LOG_LINES)

    def _wipe(self) -> None:
        if self._width:
            stderr.write("\r" + " " * self._width + "\r")
            self._width = 0


def counted(items: Sequence[Item], is_shown: bool, unit: str, label: str = "") -> Iterator[Item]:
    """Yields the items, with a bar that counts them."""
    with Bar(len(items), is_shown, label, unit) as bar:
        for item in items:
            yield item
            bar.advance()


def _terminal_columns() -> int | None:
    """Returns the width of standard error, if it is a terminal."""
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_COLUMNS
    except Exception:  # Any object may stand in for the stream.
        return None
