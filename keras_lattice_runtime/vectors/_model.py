"""What a fitted codec holds, and what a code means. `docs/formats/klv.md` is the specification.

A vector is first made a *point*: its direction, or else its offset from an origin in units of a
typical length. The point is stored as the centroid of its *cluster* plus a *residual*. The trellis
codes the residual's coordinates on a few *coded axes*, and a *scale* in the code's header gives its
length.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled
from keras_lattice_runtime._directions import extra_pull
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._additive_trellis import AdditiveTrellis
from keras_lattice_runtime.vectors._header import Header, HeaderFormat
from keras_lattice_runtime.vectors._window_trellis import WindowTrellis

BASIS_UNIT = 2.0**-15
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


class Terms(NamedTuple):
    """What some codes say apart from their trellis's values `v`.

    A point is `pull * centroid + slope * basis @ (gains * v)`. Under L2 the pull is 1, and half the
    point's squared length is half the centroid's less `offset`.
    """

    pull: np.ndarray
    slope: np.ndarray
    offset: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """All that is saved of a codec. Matrices are int16, so that products with them are exact."""

    metric: str
    header: HeaderFormat
    trellis: AdditiveTrellis | WindowTrellis
    # Whether the scale is the residual's exact length, or only multiplies the trellis's values.
    is_normalised: bool
    unit: float
    # The share of a residual's energy that lay on the coded axes, in the sample.
    coded_share: float
    origin: np.ndarray
    centroid_units: np.ndarray
    # For each coded axis: its decoded size, its expected size, and the cost of an error on it.
    gains: np.ndarray
    spreads: np.ndarray
    weights: np.ndarray
    centroid_steps: np.ndarray
    basis_steps: np.ndarray

    @property
    def dim(self) -> int:
        return len(self.origin)

    @property
    def size(self) -> int:
        return self.trellis.size

    @property
    def clusters(self) -> int:
        return len(self.centroid_units)

    @cached_property
    def space(self) -> Space:
        return Space(self.metric == "cosine" or self.header.has_length, self.origin, self.unit)

    @cached_property
    def basis(self) -> np.ndarray:
        """The coded axes, as columns."""
        return self.basis_steps * BASIS_UNIT

    @cached_property
    def centroids(self) -> np.ndarray:
        """The centroids, which float32 holds exactly."""
        return self.centroid_steps * self.centroid_units[:, None]

    @cached_property
    def centroid_energies(self) -> np.ndarray:
        return self._for_centroids(lambda some: np.square(some).sum(axis=1))

    @cached_property
    def centroid_coordinates(self) -> np.ndarray:
        """The centroids on the coded axes, times the gains."""
        return self._for_centroids(
            lambda some: (exact_product(some, self.basis) * self.gains).astype(np.float32)
        )

    def terms(self, header: Header, squares: np.ndarray, overlaps: np.ndarray) -> Terms:
        """Takes each `gains * v`'s squared length, and its dot product with its centroid."""
        squares, scale = squares.astype(np.float64), header.scale.astype(np.float64)
        stretch = divide(scale, np.sqrt(squares)) if self.is_normalised else scale
        energy, overlap = np.square(stretch) * squares, stretch * overlaps
        pull, factor = np.ones(len(scale)), header.length.astype(np.float64)
        if self.space.is_sphere:
            own = self.centroid_energies[header.cluster]
            pull += extra_pull(own + 2 * overlap + energy, own)
            total = pull * (pull * own + 2 * overlap) + energy
            factor = divide(factor, np.sqrt(np.maximum(total, 0)))
        return Terms(
            factor * pull, factor * stretch, (self.metric == "l2") * (-overlap - energy / 2)
        )

    def read(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, Terms]:
        """Returns the codes' clusters, their trellis's values, and their other terms."""
        header, values = self.header.read(codes), self.trellis.read(codes)
        sums = np.empty((2, len(codes)), np.float32)
        _sum_rows(values, np.square(self.gains), self.centroid_coordinates, header.cluster, sums)
        return header.cluster, values, self.terms(header, *sums)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        cluster, values, terms = self.read(codes)
        residuals = exact_product(values * self.gains, self.basis.T) * terms.slope[:, None]
        points = self.centroids[cluster] * terms.pull[:, None] + residuals
        largest = np.finfo(np.float32).max
        return np.clip(self.origin + self.unit * points, -largest, largest)

    def _for_centroids(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Works in float64, but never holds all the centroids in it."""
        pieces = blocks.of_vectors(self.clusters, self.dim)
        return np.concatenate([function(self.centroids[rows].astype(float)) for rows in pieces])


def exact_product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Returns `rows @ matrix`, with the same last bits whatever order BLAS adds in.

    Each column of `matrix` must be int16 values times a power of two. Each row is rounded to whole
    multiples of a power of two as well, so that float64 holds every partial sum exactly.
    """
    whole, steps = round_rows(rows)
    return (whole @ matrix) * steps


def round_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns whole numbers that float32 holds, and the power of two that each row counts in."""
    peaks = np.abs(rows).max(axis=1, keepdims=True).astype(np.float64)
    steps = np.ldexp(1.0, np.maximum(np.frexp(peaks)[1] - _EXACT_BITS, -1000))
    return np.rint(rows / steps), steps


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


@compiled(fastmath={"reassoc", "contract"})
def _sum_rows(
    values: np.ndarray,
    squared_gains: np.ndarray,
    centroids: np.ndarray,
    cluster: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Finds each row's squared length, and its overlap with its centroid."""
    for row in range(len(values)):
        own = cluster[row]
        squares = overlap = np.float32(0)
        for axis in range(values.shape[1]):
            squares += squared_gains[axis] * values[row, axis] * values[row, axis]
            overlap += centroids[own, axis] * values[row, axis]
        sums[0, row], sums[1, row] = squares, overlap
