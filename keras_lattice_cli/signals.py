"""Lets a command clean up when it is told to end."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator

# `kill` and container managers send the first, and a terminal that closes sends the second.
_REQUESTS_TO_END = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)
]
# Shells add this to the number of the signal that ended a program.
_SIGNALLED = 128
# Cleaning up may wait for a worker's long task. Docker allows 10 seconds before it kills.
_SECONDS_TO_CLEAN_UP = 5


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """Makes those signals leave the block as an error does, and only then end the process.

    A signal that the calling program ignores, as under `nohup`, or handles is left to it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [s for s in _REQUESTS_TO_END if is_main and signal.getsignal(s) is signal.SIG_DFL]
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        # A second signal must not cut the cleaning short. `timeout` sends two.
        if len(received) == 1:
            deadline = threading.Timer(_SECONDS_TO_CLEAN_UP, os._exit, [_SIGNALLED + number])
            deadline.daemon = True
            deadline.start()
            raise SystemExit(_SIGNALLED + number)

    try:
        for number in taken:
            signal.signal(number, unwind)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
