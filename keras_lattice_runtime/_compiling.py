"""Compiles the hot loops with Numba, and keeps the machine code for later runs."""

import contextlib
import pickle
import sys
import zlib
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba.core import caching, event, serialize
from numba.core.runtime import rtsys

import keras_lattice_runtime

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
    dispatcher = numba.njit(function, **{"nogil": True, "error_model": "numpy", **options})
    try:
        # This is what `cache=True` does, but Numba has no public way to choose the cache's class.
        dispatcher._cache = _Cache(function)
    except (OSError, RuntimeError):
        _notice.is_kept = False  # Numba found no folder that it can write to.
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Decorates a helper that only compiled functions call. It becomes a part of each."""
    no_wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, error_model="numpy", forceinline=True, **no_wrappers)


class _CheckedCode(caching.CompileResultCacheImpl):
    """Stores machine code with a checksum, since damaged code would crash or give wrong bytes."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(result))
        return zlib.crc32(content), content

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        check, content = stored
        if zlib.crc32(content) != check:
            raise ValueError("The cached code fails its checksum.")
        return super().rebuild(context, pickle.loads(content))


class _Cache(caching.FunctionCache):
    """Numba's cache, except that a damaged or full one costs only the time to compile again."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, which is a quarter of a short command's time.
        # Code that is already compiled needs only its memory manager.
        rtsys.initialize(context)
        try:
            result = self._load_overload(signature, context)
        except Exception:  # Reading a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Two processes that compile at once may give one file name to different signatures.
        return result if result is None or result.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:  # Saving reads the index first, which may still be damaged.
            if _notice.is_kept:
                _notice.is_kept = False
                _say(f"cannot keep the compiled code ({error}). {_REMEDY}")

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        # Numba overlooks its bounds checks, and constants that another file of a release defines.
        ours = bool(numba.config.BOUNDSCHECK), keras_lattice_runtime.__version__
        return *super()._index_key(signature, codegen), ours


class _Notice(event.Listener):
    """Says once in a process why it is waiting."""

    is_kept = True
    is_shown = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(__package__) and not self.is_shown:
            self.is_shown = True
            _say(f"compiling for this machine. {'This happens once.' if self.is_kept else _REMEDY}")

    def on_end(self, ended: Any) -> None:
        pass


def _say(message: str) -> None:
    # A program may have no standard error, or a closed one. `print` would then use its output.
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):
            print(f"keras-lattice: {message}", file=sys.stderr, flush=True)


_notice = _Notice()
event.register("numba:compile", _notice)
