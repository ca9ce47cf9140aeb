"""Other codecs, and the measures by which codecs are compared."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

HIGHEST_PSNR = 70.0
"""No picture counts as more in a mean. An exact copy would otherwise make the mean infinite."""


class Contender(NamedTuple):
    """A codec for RGB pixels, and the qualities at which its curve is drawn."""

    encode: Callable[[np.ndarray, int], bytes]
    decode: Callable[[bytes], np.ndarray]
    qualities: Sequence[int]


def ours(codec: Any) -> Contender:
    """Returns a `PhotoCodec` as a contender."""
    return Contender(codec.compress, codec.decompress, (0, 10, 30, 50, 70, 90, 100))


def pillow(name: str, qualities: Sequence[int], **settings: Any) -> Contender:
    """Returns one of Pillow's formats, with those settings."""

    def encode(pixels: np.ndarray, quality: int) -> bytes:
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, name, quality=quality, **settings)
        return file.getvalue()

    def decode(data: bytes) -> np.ndarray:
        return np.asarray(Image.open(io.BytesIO(data), formats=[name]).convert("RGB"))

    return Contender(encode, decode, qualities)


PEERS = {
    "JPEG": pillow("JPEG", (5, 10, 20, 35, 50, 70, 85, 95), optimize=True),
    "WebP": pillow("WEBP", (0, 10, 25, 50, 75, 85, 95), method=6),
    "AVIF": pillow("AVIF", (15, 30, 45, 60, 75, 90)),
}


def available() -> dict[str, Contender]:
    """Returns those of `PEERS` that this build of Pillow can write."""
    Image.init()
    return {name: peer for name, peer in PEERS.items() if name.upper() in Image.SAVE}


def psnr(original: np.ndarray, decoded: np.ndarray) -> float:
    """Returns the peak signal-to-noise ratio over all channels of uint8 pixels, in decibels."""
    pairs = zip(*(np.array_split(x, x.size // 2**22 + 1) for x in (original, decoded)), strict=True)
    error = sum(np.square(np.subtract(a, b, dtype=np.int32)).sum(dtype=np.int64) for a, b in pairs)
    return 10 * math.log10(255**2 * original.size / error) if error else math.inf


def measure(
    contender: Contender,
    pixels: np.ndarray,
    scores: Sequence[Callable[[np.ndarray, np.ndarray], float]] = (psnr,),
) -> np.ndarray:
    """Returns a row for each quality: the real file's bits a pixel, and then each score."""
    rows = []
    for quality in contender.qualities:
        data = contender.encode(pixels, quality)
        decoded = contender.decode(data)
        rows.append([8 * len(data) / pixels[..., 0].size, *(f(pixels, decoded) for f in scores)])
    return np.array(rows)


def bjontegaard(curve: np.ndarray, reference: np.ndarray) -> float:
    """Returns how many percent more bytes `curve` takes, over the scores that both cover.

    Both have rows of a rate and a score. Log rates are interpolated by piecewise cubics. The
    result is NaN where the curves do not overlap.
    """
    from scipy.interpolate import PchipInterpolator

    curves = [_rising(np.asarray(points)) for points in (curve, reference)]
    if min(map(len, curves)) < 2:
        return math.nan
    low, high = max(c[0, 1] for c in curves), min(c[-1, 1] for c in curves)
    if low >= high:
        return math.nan
    areas = [PchipInterpolator(c[:, 1], np.log(c[:, 0])).integrate(low, high) for c in curves]
    return 100 * math.expm1((areas[0] - areas[1]) / (high - low))


def _rising(points: np.ndarray) -> np.ndarray:
    """Keeps the points that no smaller file matches."""
    points = points[np.isfinite(points[:, 1])]
    points = points[np.argsort(points[:, 0])]
    best_before = np.maximum.accumulate([-np.inf, *points[:, 1]])[:-1]
    return np.asarray(points[points[:, 1] > best_before])
