"""The codecs of keras_lattice, in NumPy and Numba. Nothing here imports a framework."""

import importlib
from typing import TYPE_CHECKING, Any

from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime._version import __version__ as __version__

if TYPE_CHECKING:
    from keras_lattice_runtime.entropy import EntropyCoder
    from keras_lattice_runtime.photo import PhotoCodec
    from keras_lattice_runtime.vectors import VectorCodec, VectorIndex, VectorStore

__all__ = ["EntropyCoder", "FormatError", "PhotoCodec", "VectorCodec", "VectorIndex", "VectorStore"]

# A codec is imported on first use, so that a program waits only for the one that it needs.
_HOMES = {
    "EntropyCoder": "entropy",
    "PhotoCodec": "photo",
    "VectorCodec": "vectors",
    "VectorIndex": "vectors",
    "VectorStore": "vectors",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _HOMES.values():
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
