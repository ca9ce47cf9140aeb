"""Keeps TensorFlow's start-up log off the terminal."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def muted(wanted: bool) -> Iterator[None]:
    """Drops what native code and worker processes log. Python's `sys.stderr` still shows.

    Some of that log ignores `TF_CPP_MIN_LOG_LEVEL`, so the file descriptor itself is redirected.
    A calling program that has started TensorFlow, or replaced `sys.stderr`, is left as it is.
    """
    _fill_closed_standard_error()
    if (
        not wanted
        or "tensorflow" in sys.modules
        or sys.stderr is not sys.__stderr__
        or not sys.stderr
        or sys.stderr.closed
    ):
        yield
        return
    logging.getLogger("tensorflow").setLevel(logging.ERROR)
    terminal = os.fdopen(os.dup(2), "w", 1, sys.stderr.encoding, sys.stderr.errors)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    # Log handlers hold on to the stream, so it stays open.
    sys.stderr = terminal
    try:
        yield
    finally:
        os.dup2(terminal.fileno(), 2)


def _fill_closed_standard_error() -> None:
    """The next file to be opened would get its number, and so whatever native code logs."""
    try:
        os.fstat(2)
    except OSError:
        nowhere = os.open(os.devnull, os.O_WRONLY)
        if nowhere != 2:
            os.dup2(nowhere, 2)
            os.close(nowhere)
