"""What a fitted codec holds, and what a code means. `docs/formats/klv.md` is the specification.

A vector is first made a *point*: its direction, or else its offset from an origin in units of a
typical length. The point is stored as one of 256 centroids plus a *residual*. The trellis codes the
residual's coordinates on a few *coded axes*, and a *scale* in the code's header gives its length.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._trellis import TABLE_UNIT, Trellis, flat

CENTROIDS = 256
KNOTS = 257
BASIS_UNIT = 2.0**-15
# Keeps a short centroid from magnifying the rounding of a residual's length.
PULL_DAMPING = 1 / 16
# A value may be 2 ** 48 times the sample's typical one. Its square then still fits in float32.
MAX_OCTAVES = 48
# 22 bits here, 15 in an int16 and 12 for a sum of 4,096 products stay within float64's 53.
_EXACT_BITS = 22


class Space(NamedTuple):
    """How vectors become points."""

    is_sphere: bool
    origin: np.ndarray
    unit: float

    def points(
        self, name: str, block: np.ndarray, rows: slice | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the points, and the vectors' lengths in units, which are 1 off the sphere."""
        if self.is_sphere:
            directions, lengths = directions_and_lengths(block)
            return directions, lengths / self.unit
        points = (block - self.origin) / self.unit
        refuse_giants(name, np.abs(points).max(axis=1), rows)
        return points, np.ones(len(points))


class Header(NamedTuple):
    """What the first bytes of some codes say."""

    centroid: np.ndarray
    scale: np.ndarray
    length: np.ndarray


class Rows(NamedTuple):
    """Codes, read so far that a query needs one dot product with `values` to score them."""

    centroid: np.ndarray
    values: np.ndarray  # The trellis's values. A residual is `stretch * gains * values`.
    stretch: np.ndarray
    energy: np.ndarray  # The residual's squared length.
    overlap: np.ndarray  # The residual's dot product with the centroid.
    late_overlap: np.ndarray  # The part of `overlap` from the axes after a prefix.
    # A point is `factor * (pull * centroid + residual)`.
    pull: np.ndarray
    factor: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """All that is saved of a codec. Matrices are int16, so that products with them are exact."""

    metric: str
    scale_bytes: int
    # Whether the scale is the residual's exact length, or only multiplies the trellis's values.
    is_normalised: bool
    has_length: bool
    unit: float
    # The share of a residual's energy that lay on the coded axes, in the sample.
    coded_share: float
    origin: np.ndarray
    centroid_units: np.ndarray
    scale_knots: np.ndarray
    length_knots: np.ndarray
    # For each coded axis: its decoded size, its expected size, and the cost of an error on it.
    gains: np.ndarray
    spreads: np.ndarray
    weights: np.ndarray
    centroid_steps: np.ndarray
    basis_steps: np.ndarray
    tables: np.ndarray
    memories: np.ndarray
    bits: np.ndarray

    @property
    def dim(self) -> int:
        return len(self.origin)

    @property
    def header_bytes(self) -> int:
        return 1 + self.scale_bytes + 2 * self.has_length

    @cached_property
    def size(self) -> int:
        return self.header_bytes + int(self.bits.sum()) // 8

    @cached_property
    def space(self) -> Space:
        return Space(self.metric == "cosine" or self.has_length, self.origin, self.unit)

    @cached_property
    def trellis(self) -> Trellis:
        values = self.tables * TABLE_UNIT
        return Trellis.lay_out(self.bits, self.memories, values, self.header_bytes)

    @cached_property
    def basis(self) -> np.ndarray:
        """The coded axes, as columns."""
        return self.basis_steps * BASIS_UNIT

    @cached_property
    def centroids(self) -> np.ndarray:
        """A centroid for every value of a byte. If the codec has fewer, they repeat."""
        centroids = self.centroid_steps * self.centroid_units.astype(np.float64)[:, None]
        return np.resize(centroids, (CENTROIDS, self.dim))

    @cached_property
    def centroid_energies(self) -> np.ndarray:
        return np.square(self.centroids).sum(axis=1)

    @cached_property
    def centroid_coordinates(self) -> np.ndarray:
        """The centroids on the coded axes, times the gains."""
        return (exact_product(self.centroids, self.basis) * self.gains).astype(np.float32)

    def read_headers(self, codes: np.ndarray) -> Header:
        header = Header(np.empty(len(codes), np.uint8), *np.empty((2, len(codes)), np.float32))
        layout = self.size, self.scale_bytes, self.has_length
        _read_headers(flat(codes), *layout, self.scale_knots, self.length_knots, header)
        return header

    def read(self, codes: np.ndarray, prefix: int = 0) -> Rows:
        centroid, scale, length = self.read_headers(codes)
        values = self.trellis.read(codes)
        sums = np.empty((3, len(codes)), np.float32)
        _sum_rows(values, np.square(self.gains), self.centroid_coordinates, centroid, prefix, sums)
        squares, early, late = sums.astype(np.float64)
        stretch = divide(scale, np.sqrt(squares)) if self.is_normalised else scale.astype(float)
        energy, overlap = np.square(stretch) * squares, stretch * (early + late)
        pull, factor = np.ones(len(codes)), length.astype(np.float64)
        if self.space.is_sphere:
            # The true point has a length of 1, and the residual's length is right. So what is
            # missing from 1 reveals the error along the centroid, where a near query points.
            own = self.centroid_energies[centroid]
            pull += (1 - own - 2 * overlap - energy) / (2 * own + PULL_DAMPING)
            total = pull * (pull * own + 2 * overlap) + energy
            factor = divide(factor, np.sqrt(np.maximum(total, 0)))
        return Rows(centroid, values, stretch, energy, overlap, stretch * late, pull, factor)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        rows = self.read(codes)
        residuals = exact_product(rows.values * self.gains, self.basis.T) * rows.stretch[:, None]
        points = self.centroids[rows.centroid] * rows.pull[:, None] + residuals
        points *= rows.factor[:, None]
        largest = np.finfo(np.float32).max
        return np.clip(self.origin + self.unit * points, -largest, largest)


def exact_product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Returns `rows @ matrix`, with the same last bits whatever order BLAS adds in.

    Each column of `matrix` must be int16 values times a power of two. Each row is rounded to whole
    multiples of a power of two as well, so that float64 holds every partial sum exactly.
    """
    peaks = np.abs(rows).max(axis=1, keepdims=True).astype(np.float64)
    steps = np.ldexp(1.0, np.maximum(np.frexp(peaks)[1] - _EXACT_BITS, -1000))
    return (np.rint(rows / steps) @ matrix) * steps


def directions_and_lengths(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Splits vectors of any magnitude. A zero vector's direction is zero."""
    peaks = np.abs(block).max(axis=1)
    scaled = block / np.where(peaks > 0, peaks, 1)[:, None]
    lengths = np.sqrt(np.square(scaled).sum(axis=1))
    with np.errstate(over="ignore"):
        return scaled / np.maximum(lengths, 1)[:, None], lengths * peaks


def divide(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Divides by numbers that are not negative, and gives zero where they are zero."""
    return numerators / np.where(denominators > 0, denominators, np.inf)


def refuse_giants(name: str, sizes: np.ndarray, rows: slice | np.ndarray) -> None:
    expected = f"no vector over 2**{MAX_OCTAVES} times the size of those the codec was fitted to"
    inputs.refuse_rows(name, sizes > 2.0**MAX_OCTAVES, rows, expected, "is larger")


@inlined
def _between(knots: np.ndarray, knot: int, fraction: int) -> float:
    """Returns the number that lies `fraction` 256ths of the way from a knot to the next."""
    return knots[knot] + (knots[knot + 1] - knots[knot]) * (np.float32(fraction) / np.float32(256))


@compiled
def _read_headers(
    codes: np.ndarray,
    size: int,
    scale_bytes: int,
    has_length: bool,
    scale_knots: np.ndarray,
    length_knots: np.ndarray,
    header: Header,
) -> None:
    for row in range(len(header.centroid)):
        start = row * size
        header.centroid[row] = codes[start]
        fraction = codes[start + 2] if scale_bytes == 2 else np.uint8(0)
        header.scale[row] = _between(scale_knots, codes[start + 1], fraction)
        header.length[row] = 1
        if has_length:
            start += 1 + scale_bytes
            header.length[row] = _between(length_knots, codes[start], codes[start + 1])


@compiled(fastmath={"reassoc", "contract"})
def _sum_rows(
    values: np.ndarray,
    squared_gains: np.ndarray,
    centroids: np.ndarray,
    centroid: np.ndarray,
    prefix: int,
    sums: np.ndarray,
) -> None:
    """Finds each row's squared length, and its overlap with its centroid in two parts."""
    axes = values.shape[1]
    for row in range(len(values)):
        own = centroid[row]
        squares = early = late = np.float32(0)
        for axis in range(axes):
            squares += squared_gains[axis] * values[row, axis] * values[row, axis]
        for axis in range(prefix):
            early += centroids[own, axis] * values[row, axis]
        for after in range(axes - prefix):
            column = np.uint64(prefix + after)
            late += centroids[own, column] * values[row, column]
        sums[0, row], sums[1, row], sums[2, row] = squares, early, late
