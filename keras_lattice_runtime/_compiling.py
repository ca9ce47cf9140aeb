"""Compiles the hot loops with Numba, and keeps the machine code for later runs."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba.core import event

from keras_lattice_runtime import _stderr as stderr

try:
    from keras_lattice_runtime._code_cache import attach as _attach_cache
except Exception:  # A change to Numba's private names can raise anything.
    _has_own_cache = False
else:
    _has_own_cache = True

# In compiled code these are casts between machine integers, so type checkers should see an `int`.
_Cast = Callable[[Any], int]
int32, int64, uint32, uint64 = (cast(_Cast, t) for t in (np.int32, np.int64, np.uint32, np.uint64))

_REMEDY = "Set NUMBA_CACHE_DIR to a writable folder to do this only once."


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorates a function to be compiled at its first call. It then runs without the GIL.

    Numba notices an edit only to the file that defines the function. Compiled functions that call
    each other therefore belong in one file. `options` are those of `numba.njit`.
    """
    if function is None:
        return lambda function: compiled(function, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        dispatcher = numba.njit(function, cache=not _has_own_cache, **options)
        if _has_own_cache:
            _attach_cache(dispatcher, _notice.on_unkept)
    except (OSError, RuntimeError):
        _notice.is_kept = False  # Numba found no folder that it can write to.
        return numba.njit(function, **options)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Decorates a helper that only compiled functions call. It becomes a part of each."""
    no_wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, error_model="numpy", forceinline=True, **no_wrappers)


class _Notice(event.Listener):
    """Says once in a process why it is waiting."""

    is_kept = True
    is_shown = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(__package__) and not self.is_shown:
            self.is_shown = True
            outlook = "This happens once." if self.is_kept else _REMEDY
            stderr.say(f"compiling for this machine. {outlook}")

    def on_end(self, ended: Any) -> None:
        pass

    def on_unkept(self, error: Exception) -> None:
        if self.is_kept:
            self.is_kept = False
            stderr.say(f"cannot keep the compiled code ({error}). {_REMEDY}")


_notice = _Notice()
event.register("numba:compile", _notice)
