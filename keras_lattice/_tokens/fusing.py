"""Compiles a search once where ops go to XLA, and leaves it alone elsewhere."""

import functools
from collections.abc import Callable
from typing import TypeVar

from keras_lattice import _backend
from keras_lattice._backend import Tensor

Result = TypeVar("Result")


def fused(search: Callable[[Tensor], Result]) -> Callable[[Tensor], Result]:
    """Returns `search`, compiled for XLA. Eager JAX would compile its loops again at every call."""
    compiled = _backend.compiled(search)

    @functools.wraps(search)
    def call(x: Tensor) -> Result:
        return compiled(x) if _backend.in_xla() else search(x)

    return call
