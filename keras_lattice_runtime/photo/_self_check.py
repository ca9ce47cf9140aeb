"""Tests that the photo codec gives the same bytes and pixels here as on other machines."""

import hashlib

import numpy as np

from keras_lattice_runtime._findings import Finding
from keras_lattice_runtime.photo._codec import PhotoCodec

_WEIGHTS, _QUALITY = "flickr-1", 90
# The start of the SHA-256 of `picture`'s file and of its decoded pixels, from another machine.
_BYTES, _PIXELS = "52a2e06e56e7fa83", "28ccbad9240ccb98"


def run() -> Finding:
    """Encodes and decodes a made-up picture."""
    return Finding.of("a photo's bytes and pixels", "CPU:0", "Numba", _compare)


def picture() -> np.ndarray:
    """Returns ramps, edges and noise, large enough for threads to share. It needs only integers."""
    row, column, colour = np.indices((203, 261, 3))
    ramps = (row * (colour + 1) + column * (3 - colour)) // 3
    noise = (row * row * 31 + column * column * 17 + row * column * (7 + colour)) % 251
    return np.asarray(np.where(row < 60, noise, ramps % 256), np.uint8)


def _compare() -> float:
    codec = PhotoCodec.pretrained(_WEIGHTS)
    data = codec.compress(picture(), _QUALITY)
    pixels = codec.decompress(data).tobytes()
    for name, content, known in (("bytes", data, _BYTES), ("pixels", pixels, _PIXELS)):
        if not hashlib.sha256(content).hexdigest().startswith(known):
            raise ValueError(f"The {name} differ from those of other machines.")
    return 0
