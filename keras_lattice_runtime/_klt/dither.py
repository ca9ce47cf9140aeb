"""The random fractions from which a file's dither is made.

`NoiseKey.uniform` gives the same numbers as tensors, but only for whole examples. A reader needs
them a few rows at a time, so that the shape in a damaged header costs it no memory.
"""

from typing import Any

import numpy as np

_FRACTION_BITS = 53


def fractions(seed: int, streams: Any, indexes: Any, positions: np.ndarray) -> np.ndarray:
    """Returns float64 fractions in [0, 1), shaped like the arguments broadcast together.

    Args:
        seed: The file's seed.
        streams: Which of an example's dithers to take.
        indexes: The example's place in the file.
        positions: The value's place in the example's latent, in row-major order.
    """
    word = np.full(1, seed, np.uint64)
    for counter in (0, streams, indexes, positions):
        word = _splitmix(word, np.atleast_1d(counter).astype(np.uint64))
    return (word >> (64 - _FRACTION_BITS)) / 2.0**_FRACTION_BITS


def _splitmix(state: np.ndarray, counter: np.ndarray) -> np.ndarray:
    """Returns output number `counter`, from 0, of the generator SplitMix64 started at `state`."""
    word = state + (counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ word >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> 27) * np.uint64(0x94D049BB133111EB)
    return np.asarray(word ^ word >> 31)
