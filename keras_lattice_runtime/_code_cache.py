"""A sturdier cache for Numba's machine code. All that leans on Numba's private names is here.

If those names have changed, importing this module raises, and Numba's public cache serves.
"""

import contextlib
import inspect
import pickle
import zlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from keras_lattice_runtime._version import __version__

# What this module calls or replaces, and the number of parameters of each.
_HOOKS = {
    caching.CompileResultCacheImpl.reduce: 2,
    caching.CompileResultCacheImpl.rebuild: 3,
    caching.FunctionCache.__init__: 2,
    caching.FunctionCache.flush: 1,
    caching.FunctionCache.load_overload: 3,
    caching.FunctionCache.save_overload: 3,
    caching.FunctionCache._load_overload: 3,
    caching.FunctionCache._index_key: 3,
    rtsys.initialize: 1,
    serialize.dumps: 1,
}
if (
    any(len(inspect.signature(hook).parameters) != count for hook, count in _HOOKS.items())
    or caching.FunctionCache._impl_class is not caching.CompileResultCacheImpl
    or not hasattr(numba.njit(lambda: None), "_cache")
):
    raise ImportError(f"The cache of Numba {numba.__version__} is not built as expected.")


def attach(dispatcher: Any, on_failure: Callable[[Exception], None]) -> None:
    """Does what `cache=True` does. Code that cannot be stored is reported to `on_failure`."""
    dispatcher._cache = _Cache(dispatcher.py_func, on_failure)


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

    def __init__(self, function: Any, on_failure: Callable[[Exception], None]) -> None:
        super().__init__(function)
        self._on_failure = on_failure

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
            self._on_failure(error)

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        # Numba overlooks its bounds checks, and constants that another file of a release defines.
        ours = bool(numba.config.BOUNDSCHECK), __version__
        return *super()._index_key(signature, codegen), ours
