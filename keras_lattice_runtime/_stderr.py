"""Notices on standard error. A service may have none, a closed one, or any object in its place."""

import contextlib
import sys
import warnings


def write(text: str) -> None:
    """Shows `text` if that is possible. Nothing here is worth stopping the work for."""
    with contextlib.suppress(Exception):
        sys.stderr.write(text)
        sys.stderr.flush()


def say(message: str) -> None:
    """Shows a line that starts with the project's name."""
    write(f"keras-lattice: {message}\n")


def warn(message: str, stacklevel: int) -> None:
    """`warnings.warn`, which by itself raises if standard error is closed or takes only bytes."""
    with contextlib.suppress(AttributeError, OSError, TypeError, ValueError):
        warnings.warn(message, stacklevel=stacklevel + 1)
