"""Compiles the hot loops with Numba, and keeps the machine code for later runs."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorates a function to be compiled at its first call. It then runs without the GIL.

    Numba notices an edit only to the file that defines the function. Compiled functions that call
    each other therefore belong in one file. `options` are those of `numba.njit`.
    """
    if function is None:
        return lambda function: compiled(function, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        # Numba found no folder that it can write to.
        _notice.is_kept = False
        return numba.njit(function, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """Decorates a helper that only compiled functions call. It becomes a part of each."""
    return numba.njit(
        function,
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )


class _Notice(event.Listener):
    """Says once in a process why it is waiting."""

    is_kept = True
    is_shown = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if self.is_shown or not module.startswith(__package__) or sys.stderr is None:
            return
        self.is_shown = True
        remedy = "Set NUMBA_CACHE_DIR to a writable folder to do this only once."
        ending = "This happens once." if self.is_kept else remedy
        print(f"keras-lattice: compiling for this machine. {ending}", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)
