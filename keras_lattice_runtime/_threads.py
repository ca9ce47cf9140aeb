"""Spreads independent pieces of work over the cores."""

import contextlib
import contextvars
import os
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_IS_WORKER = contextvars.ContextVar("is_worker", default=False)


def count() -> int:
    """Returns how many threads to use: `OMP_NUM_THREADS` if it is set, or else one a core.

    Within a piece of `each` it is 1, because the other pieces already keep the cores busy.
    """
    if _IS_WORKER.get():
        return 1
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spans(size: int, least: int) -> list[slice]:
    """Cuts `range(size)` into one span a thread, or into fewer so that each has `least` items."""
    number = max(min(count(), size // least), 1)
    return [slice(size * k // number, size * (k + 1) // number) for k in range(number)]


def each(function: Callable[[Piece], Result], pieces: Iterable[Piece]) -> list[Result]:
    """Returns `function` of each piece, in order.

    After an error no further piece starts, and the error of the earliest piece is raised.
    """
    pieces = list(pieces)
    workers = min(count(), len(pieces))
    if workers < 2:
        return [function(piece) for piece in pieces]
    results: list[Any] = [None] * len(pieces)
    errors: dict[int, BaseException] = {}
    numbers, lock = iter(range(len(pieces))), threading.Lock()

    def work() -> None:
        _IS_WORKER.set(True)
        while not errors:
            with lock:
                number = next(numbers, None)
            if number is None:
                return
            try:
                results[number] = function(pieces[number])
            except BaseException as error:
                errors[number] = error

    # Threads that outlived the call would be dead in a forked child, such as a data loader's.
    helpers = []
    try:
        # If the system allows no more threads, or Python is exiting, this one does the rest.
        with contextlib.suppress(RuntimeError):
            for _ in range(workers - 1):
                helper = threading.Thread(target=contextvars.copy_context().run, args=[work])
                helper.start()
                helpers.append(helper)
        contextvars.copy_context().run(work)
    except BaseException as error:  # Ctrl-C may also come between two pieces.
        errors[-1] = error
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[min(errors)]
    return results


class Lock:
    """A lock that is free in a forked child, where the thread that held it does not exist.

    What it guards must therefore be usable at every moment, as after one assignment.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        _LOCKS.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()


def after_fork(function: Callable[[], None]) -> None:
    """Has every forked child call `function` first."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


def _free_locks() -> None:
    for lock in _LOCKS:
        lock._lock = threading.Lock()


_LOCKS: "weakref.WeakSet[Lock]" = weakref.WeakSet()
after_fork(_free_locks)
