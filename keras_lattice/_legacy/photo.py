"""What earlier releases offered in `photo.coding`, `photo.engine` and `photo.tiles`.

The library itself uses none of it. Each name hands its work to the code that does that job today.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_lattice.entropy import LatticeEntropyModel
from keras_lattice.photo.network import Level, LevelWeights
from keras_lattice_runtime.photo import PhotoCodec
from keras_lattice_runtime.photo import _pyramid as pyramid
from keras_lattice_runtime.photo._codec import as_pixels as as_pixels
from keras_lattice_runtime.photo._container import Content
from keras_lattice_runtime.photo._layout import GRID, VALUES_PER_PIECE, Size
from keras_lattice_runtime.photo._network import Network

CELLS_PER_TILE = pyramid.CELLS_PER_FIXED_TILE
_RECENT: dict[bytes, "Engine"] = {}


class Coder:
    """A codec's weights as they were at one moment."""

    def __init__(self, weights: LevelWeights, layer: LatticeEntropyModel) -> None:
        self._layer = layer
        self._codec = PhotoCodec(weights.get_weights(), layer.quantizer, layer.states, layer.tables)
        self.fingerprint = self._codec.fingerprint

    def encode(self, pixels: np.ndarray, quality: float, profile: bytes = b"") -> bytes:
        """Returns the file."""
        return self._codec.compress(pixels, quality, profile=profile)

    def decode(self, content: Content) -> np.ndarray:
        """Returns the pixels."""
        return self._codec.decompress(content.pack())

    def adapt(self, samples: Sequence[np.ndarray]) -> None:
        """Fits the layer's tables to pictures."""
        self._codec.adapt(samples)
        self._layer.tables = self._codec.tables


class Engine(Level):
    """The exact steps of a level, and walks through a whole picture, with a copy of the weights."""

    def __init__(self, weights: LevelWeights) -> None:
        copy = LevelWeights(weights.width, len(weights.picture_blocks), dtype="float32")
        copy.set_weights(weights.get_weights())
        super().__init__(copy, exact=True)
        self._network = Network(weights.get_weights())

    @classmethod
    def of(cls, weights: LevelWeights, digest: bytes) -> "Engine":
        """Returns the engine of weights with that hash. The last one is kept."""
        engine = _RECENT.get(digest) or cls(weights)
        _RECENT.clear()
        _RECENT[digest] = engine
        return engine

    def analyse(self, pixels: np.ndarray, step: float) -> list[np.ndarray]:
        """Returns the latents of `(height, width, 1 or 3)` pixels."""
        return [part[None] / np.float32(GRID) for part in pyramid.analyse(pixels, step)]

    def replay(self, code: pyramid.Read, size: Size, step: float) -> None:
        """Calls `code` on flat pieces of all the latents in turn."""
        self.synthesise(code, size, step, grey=True)

    def synthesise(self, code: pyramid.Read, size: Size, step: float, grey: bool) -> np.ndarray:
        """Calls `code` as `replay` does, and returns `(height, width, 1 or 3)` uint8 pixels."""
        return pyramid.decode(
            self._network, lambda *moments: np.asarray(code(*moments)), size, step, 1 if grey else 3
        )


def pieces(values: Any) -> list[np.ndarray]:
    """Cuts a pass into the flat views that go to the entropy coder."""
    flat = np.ravel(values)
    return np.split(flat, range(VALUES_PER_PIECE, flat.size, VALUES_PER_PIECE))


def tiled(
    function: Callable[..., Any],
    inputs: Sequence[Any],
    cells: tuple[int, int],
    reach: int,
    in_place: bool = False,
) -> Any:
    """Returns `function(*inputs)`, which tiles never changed."""
    return function(*inputs)
