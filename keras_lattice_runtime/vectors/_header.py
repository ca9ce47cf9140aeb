"""The first bits of a code: its cluster, its residual's scale, and perhaps its vector's length."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

MAX_CLUSTERS = 1 << 14
# A number's first 8 bits name one of the gaps between knots, and any others a place in that gap.
KNOTS = 257
MIN_SCALE_BITS, MAX_SCALE_BITS, LENGTH_BITS = 8, 16, 16
# A header is read as the top of one big-endian number, which the shortest code just holds.
_WORD = np.dtype(">u8")


class Header(NamedTuple):
    """What the headers of some codes say."""

    cluster: np.ndarray
    scale: np.ndarray
    length: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class HeaderFormat:
    """The widths of a header's three fields, and the numbers that they stand for."""

    clusters: int
    cluster_bits: int
    scale_bits: int
    length_bits: int
    scale_knots: np.ndarray
    length_knots: np.ndarray

    @property
    def bits(self) -> int:
        return self.cluster_bits + self.scale_bits + self.length_bits

    @property
    def has_length(self) -> bool:
        return self.length_bits > 0

    @cached_property
    def scales(self) -> np.ndarray:
        """The number that each value of the scale's field stands for."""
        return _numbers(self.scale_knots, self.scale_bits)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The same for the length's field. A code without one has the length 1."""
        return (
            _numbers(self.length_knots, self.length_bits) if self.has_length else np.ones(1, "f4")
        )

    def read_clusters(self, codes: np.ndarray) -> np.ndarray:
        return self._clusters(self._words(codes))

    def read(self, codes: np.ndarray) -> Header:
        words = self._words(codes)
        scales = self.scales[(words >> self.length_bits) & (len(self.scales) - 1)]
        return Header(self._clusters(words), scales, self.lengths[words & (len(self.lengths) - 1)])

    def write(self, header: Header, codes: np.ndarray) -> None:
        """Fills in the headers of `codes`, which must be zeros so far."""
        words = header.cluster.astype(np.int64) << self.scale_bits
        words |= _nearest(self.scale_knots, header.scale, self.scale_bits)
        if self.has_length:
            words <<= self.length_bits
            words |= _nearest(self.length_knots, header.length, self.length_bits)
        aligned = (words << (8 * _WORD.itemsize - self.bits)).astype(_WORD)
        codes[:, : _WORD.itemsize] |= aligned.view(np.uint8).reshape(-1, _WORD.itemsize)

    def round_scales(self, scales: np.ndarray) -> np.ndarray:
        """Returns what `read` would give back for these scales."""
        return self.scales[_nearest(self.scale_knots, scales, self.scale_bits)]

    def _words(self, codes: np.ndarray) -> np.ndarray:
        words = np.ascontiguousarray(codes)[:, : _WORD.itemsize].view(_WORD)[:, 0]
        return (words >> (8 * _WORD.itemsize - self.bits)).view(np.int64)

    def _clusters(self, words: np.ndarray) -> np.ndarray:
        clusters = (words >> (self.scale_bits + self.length_bits)).astype(np.uint16)
        return clusters % np.uint16(self.clusters)


def _numbers(knots: np.ndarray, bits: int) -> np.ndarray:
    fractions = np.arange(1 << (bits - 8), dtype=np.float32) / np.float32(1 << (bits - 8))
    return (knots[:-1, None] + np.diff(knots)[:, None] * fractions).ravel()


def _nearest(knots: np.ndarray, numbers: np.ndarray, bits: int) -> np.ndarray:
    below = np.clip(np.searchsorted(knots, numbers) - 1, 0, len(knots) - 2)
    places = below + (numbers - knots[below]) / np.diff(knots)[below]
    return np.clip(np.rint(places * (1 << (bits - 8))), 0, (1 << bits) - 1).astype(np.int64)
