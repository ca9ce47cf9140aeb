"""Brings samples of any depth and range to 8 bits."""

from pathlib import Path

import numpy as np
from PIL import ImageFile

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime.photo import _formats as formats
from keras_lattice_runtime.photo._formats import raster
from keras_lattice_runtime.photo._formats.raster import Raster

# A range is guessed from all but this share of the samples at each end, so outliers cannot set it.
_OUTLIERS = 0.01
# Resizing and sharpening overshoot black and white, by up to about this share of the range.
_OVERSHOOT = 0.25
# Highlights may be this many times brighter than 1. It lies halfway to 255 on a log scale.
_HIGHLIGHTS = 16
_SAMPLES_TO_GUESS_FROM = 2**20


def to_eight_bits(stored: Raster) -> tuple[np.ndarray, str]:
    """Returns uint8 samples with straight alpha, and a note if they hold less than the file."""
    samples = stored.samples
    is_plain = not stored.is_inverted and not stored.is_premultiplied
    if samples.dtype == np.uint8 and stored.white == 255 and is_plain:
        note = "has more than 8 bits a channel, and is scaled to 8."
        return samples, note if stored.is_narrowed else ""

    colours = raster.COLOUR_CHANNELS[stored.space]
    black, white = (0, stored.white) if stored.white else _guess_range(samples[..., :colours])
    result, is_exact = np.empty(samples.shape, np.uint8), True
    for rows in raster.bands(len(samples), samples[0].size):
        values = (samples[rows].astype(np.float64) - black) * (255 / (white - black))
        is_exact = is_exact and bool(np.abs(values - np.rint(values)).max() < 1e-4)
        colour, alpha = values[..., :colours], values[..., colours:]
        if stored.is_premultiplied:
            np.divide(255 * colour, alpha, out=colour, where=alpha > 0)
        if stored.is_inverted:
            np.subtract(255, colour, out=colour)
        result[rows] = np.rint(values.clip(0, 255))
    if stored.white and (is_exact or stored.white < 255):
        return result, ""
    note = f"has more than 8 bits a channel. {black:g} to {white:g} is scaled to 0 to 255."
    if samples.min() < black or samples.max() > white:
        note += " Values outside that range are clipped."
    return result, note


def loses_bits(path: Path, image: ImageFile.ImageFile) -> bool:
    """Tells whether a file, opened by Pillow as `image`, holds more than that image's 8 bits."""
    return not image.mode.startswith(("I", "F")) and bool(to_eight_bits(formats.decode(path))[1])


def _guess_range(samples: np.ndarray) -> tuple[float, float]:
    """Returns black and white for floats or signed integers, whose files name neither.

    It takes the first of 0 to 1, 0 to 255 and 0 to 65535 that suits nearly all the samples.
    Failing that it takes their own range.
    """
    least, most = float(samples.min()), float(samples.max())
    if not np.isfinite([least, most]).all():
        raise checks.invalid("pixels", "finite", "NaN or infinity")
    step = -(-samples.size // _SAMPLES_TO_GUESS_FROM)
    chosen = samples[:: min(step, len(samples))].astype(np.float64)
    low, high = np.quantile(chosen, [_OUTLIERS, 1 - _OUTLIERS])
    # A few stars on a black sky are the picture, and no outliers.
    high = high if high > 0 else most
    is_whole = np.array_equal(chosen, np.rint(chosen))
    limit_of_one = 1 if is_whole else _HIGHLIGHTS
    suits = {
        1: samples.dtype.kind == "f" and high <= limit_of_one,
        255: high <= 255 * (1 + _OVERSHOOT),
        65535: 65535 / _HIGHLIGHTS < high <= 65535 * (1 + _OVERSHOOT),
    }
    white = next((white for white, is_suited in suits.items() if is_suited), None)
    if white and low >= -_OVERSHOOT * min(white, max(high, 1)) + 1e-9:
        return 0, white
    return min(least, 0), max(most, min(least, 0) + 1e-30)
