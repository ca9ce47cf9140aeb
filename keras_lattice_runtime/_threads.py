"""Spreads independent pieces of work over the cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def count() -> int:
    """Returns how many threads to use: `OMP_NUM_THREADS` if it is set, or else one a core."""
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spans(size: int, least: int) -> list[slice]:
    """Cuts `range(size)` into one span a thread, or into fewer so that each has `least` items."""
    number = max(min(count(), size // least), 1) if size >= 2 * least else 1
    return [slice(size * k // number, size * (k + 1) // number) for k in range(number)]


def each(function: Callable[[Piece], Result], pieces: Iterable[Piece]) -> list[Result]:
    """Returns `function` of each piece, in order."""
    pieces = list(pieces)
    workers = min(count(), len(pieces))
    if workers < 2:
        return [function(piece) for piece in pieces]
    # A pool that outlived the call would be dead in a forked child, such as a data loader's.
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, pieces))
