"""What a quality means, and which one gives a size."""

import math
import numbers
from collections.abc import Callable
from typing import Any

from keras_lattice_runtime import _checks as checks

COARSEST_STEP, FINEST_STEP = 104.0, 3.5
"""The quantiser's step, in pixel values, at qualities 0 and 100."""
DEFAULT_QUALITY = 50
TOLERANCE = 0.03
_QUALITY_PER_E_FOLD = 31.0  # About how much quality makes a photograph e times as large.
_ATTEMPTS = 16


class SizeError(ValueError):
    """No quality gives a file of the size that was asked for.

    Attributes:
        data: The largest file that was found within that size, or `None` if all exceed it.
    """

    def __init__(self, message: str, data: bytes | None = None) -> None:
        super().__init__(message)
        self.data = data


def checked(quality: Any) -> float:
    """Returns `quality` if it is a number from 0 to 100."""
    is_number = isinstance(quality, numbers.Real) and not isinstance(quality, bool)
    if is_number and 0 <= quality <= 100:
        return float(quality)
    raise checks.invalid("quality", "a number from 0 to 100", quality)


def to_step(quality: Any) -> Any:
    """Maps a number or a tensor to the step. It shrinks geometrically."""
    return COARSEST_STEP * (FINEST_STEP / COARSEST_STEP) ** (quality / 100)


def meet_size(encode: Callable[[float], bytes], bpp: float, pixels: int) -> bytes:
    """Returns a file of at most `bpp` bits a pixel, and within `TOLERANCE` of it, or raises."""
    limit = bpp * pixels / 8
    aim = math.log(limit * (1 - TOLERANCE / 3))
    # The qualities on either side, each with its log size once it has been tried.
    low, high = (0.0, -math.inf), (100.0, math.inf)
    quality, best, smallest = float(DEFAULT_QUALITY), None, math.inf
    for _ in range(_ATTEMPTS):
        data = encode(quality)
        smallest, size = min(smallest, len(data)), math.log(len(data))
        if len(data) > limit:
            high = quality, size
        elif len(data) >= limit * (1 - TOLERANCE):
            return data
        else:
            low, best = (quality, size), max(best or b"", data, key=len)
        if high[0] - low[0] < 0.01 and (quality in (0, 100) or math.isfinite(high[1] - low[1])):
            break
        quality = _next_quality(low, high, aim)
    nearest = 8 * (len(best) if best else smallest) / pixels
    raise SizeError(
        f"`bpp` must be a size that some quality gives this picture, to within {TOLERANCE:.0%}. "
        f"The nearest is {nearest:.4g}. Received: bpp={bpp!r}",
        best,
    )


def _next_quality(low: tuple[float, float], high: tuple[float, float], aim: float) -> float:
    if math.isfinite(high[1] - low[1]):
        share = (aim - low[1]) / (high[1] - low[1])
        return low[0] + (high[0] - low[0]) * min(max(share, 0.1), 0.9)
    quality, size = low if math.isfinite(low[1]) else high
    move = _QUALITY_PER_E_FOLD * (aim - size)
    # Far from 50, sizes level off. The move then grows, so that the end is reached.
    move = math.copysign(max(abs(move), abs(quality - DEFAULT_QUALITY) / 4), move)
    return min(max(quality + move, 0.0), 100.0)
