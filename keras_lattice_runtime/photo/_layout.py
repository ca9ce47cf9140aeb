"""The fixed numbers of the `.klp` format, which training and coding must agree on.

A picture is a *pyramid* of levels. Each level is split into a picture of half its size, which is
the next level, and the *details* that the smaller picture lacks. docs/formats/klp.md has the rest.
"""

from typing import Any

import numpy as np

LEVELS = 7
LEVEL_KINDS = 4
"""The network tells this many of the finest levels apart. Coarser ones count as the last."""
CELL = 4
"""The network works on square cells with this many pixels on a side."""
GRID = 64
"""Details and activations are whole multiples of `1 / GRID`."""
LIMIT = 32
"""No activation is larger. That makes 11 bits, which even a GPU's TF32 format keeps."""
VALUES_PER_PIECE = 2**19
"""A pass with more values goes to the entropy coder in pieces of this size."""
RUN_LENGTH = 256
"""The most values that the trellis quantiser searches together."""

# A float32's bits, read as an integer, rise by `OCTAVE` each time that it doubles. They serve as a
# logarithm which, unlike that of a maths library, is the same on every machine.
OCTAVE, BITS_OF_ONE = 2**23, 127 * 2**23

MID_GREY = 128
COLOURS = ([[1, 1, 1], [1, 0, -1], [1, -2, 1]] / np.sqrt([[3], [2], [6]])).astype(np.float32)
"""The orthonormal matrix from RGB to brightness and two colour differences."""
LIFTS = ((-1.586134342, -0.05298011854), (0.8829110762, 0.4435068522))
"""The CDF 9/7 wavelet as two rounds of predicting and updating (Daubechies and Sweldens 1998)."""
GAIN = 1.149604398
"""Scales the wavelet's two outputs, so that it is nearly orthonormal."""

# A cell has 36 details: 4 places, 3 bands and 3 colours, which are the axes here. Brightness goes
# round the places in four passes, each band in an order of its own. Colour follows a pass behind.
_SCHEDULE = np.array([[0, 1, 2], [2, 3, 0], [3, 2, 1], [1, 0, 3]])[..., None] + [0, 1, 1]
PASSES = [np.flatnonzero(number == _SCHEDULE) for number in range(_SCHEDULE.max() + 1)]
"""Which of a cell's details each pass codes."""

BASE_SPREAD = np.array([64.0, 16.0, 8.0])
"""How far the three colours typically stray from grey, in pixel values. Each level doubles it."""
SMALLEST_SCALE = 0.0703125
"""Is added to every predicted scale. It is the centre of the entropy coder's second bin."""
# The network's two outputs for a detail are `mean` and `log`. Its scale is 2 to the power of
# `LOG_GAIN * log - 1`, within `LOG_RANGE`, and its loc is `mean * (scale + MEAN_FLOOR)`.
LOG_GAIN, LOG_RANGE, MEAN_FLOOR = 3, (-10, 12), 0.375
# These bring the network's inputs and its correction to about unit size.
SLOPE_GAIN, TEXTURE_GAIN, CORRECTION_GAIN, TYPICAL_LOG_STEP = 0.5, 4.0, 0.125, 4
COARSE_SLOPES, COARSE_DETAILS = 24, 9
COARSE_FEATURES = COARSE_SLOPES + 2 * COARSE_DETAILS
"""A cell's inputs from the half-size picture: slopes, details, and those details' sizes."""

Size = tuple[Any, Any]
"""A height and a width. In training they may be tensors."""


def sizes(size: Size, levels: int = LEVELS) -> list[Size]:
    """Returns the picture's size at each level, finest first, and last that of the base.

    A level is padded to whole cells before it is halved.
    """
    result = [size]
    for _ in range(levels):
        height, width = ((side + CELL - 1) // CELL * (CELL // 2) for side in result[-1])
        result.append((height, width))
    return result
