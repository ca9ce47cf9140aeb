"""What every lattice can do, given its basis and its nearest-point search."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, constant_like, exporting, ops
from keras_lattice.lattices.noise import NoiseKey

INVALID_CODE = -(2**31)
"""Stands for a coordinate that has no code where XLA cannot raise. It decodes to NaN."""


class Lattice(abc.ABC):
    """The points `i @ basis` for all integer row vectors `i`.

    Every lattice here is scaled so that its squared norms are integers. Get one from
    `get_lattice`. Methods take arrays or tensors shaped `(..., dim)` and return tensors.
    """

    def __init__(
        self, name: str, basis: npt.ArrayLike, reduced_basis: npt.ArrayLike | None = None
    ) -> None:
        self._name = name
        self._basis = _frozen(basis)
        self._reduced_basis = self._basis if reduced_basis is None else _frozen(reduced_basis)

    @functools.cached_property
    def _search(self) -> Callable[[Tensor], Tensor]:
        # A search is hundreds of ops, so it is traced once and not at every use.
        return _backend.compiled(self._nearest)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_search"}

    @abc.abstractmethod
    def _nearest(self, x: Tensor) -> Tensor:
        """Quantises `(n, dim)`."""

    @abc.abstractmethod
    def _theta(self, n: int) -> np.ndarray:
        """Returns the first `n` theta coefficients as Python integers."""

    @property
    @abc.abstractmethod
    def nsm(self) -> float:
        """The normalised second moment, `second_moment / volume ** (2 / dim)`."""

    @property
    def name(self) -> str:
        """The name that `get_lattice` knows this lattice by."""
        return self._name

    @property
    def dim(self) -> int:
        """The number of dimensions."""
        return len(self._basis)

    @property
    def basis(self) -> np.ndarray:
        """The `(dim, dim)` basis that integer codes refer to, one vector a row."""
        return self._basis

    @property
    def reduced_basis(self) -> np.ndarray:
        """A basis of short vectors, whose Gram-Schmidt lengths are as even as they come."""
        return self._reduced_basis

    @functools.cached_property
    def volume(self) -> float:
        """The volume of a cell."""
        # The last two digits are the rounding error of `det`: without them E8's is exactly 1.
        return float(f"{abs(np.linalg.det(self._basis)):.14g}")

    @property
    def second_moment(self) -> float:
        """The variance, in each dimension, of a uniform point of the Voronoi cell."""
        return float(self.nsm * self.volume ** (2 / self.dim))

    def theta(self, n: int) -> np.ndarray:
        """Counts the points of squared norm 0, 1, ..., `n - 1`.

        The counts are exact: int64 where they fit, and Python integers beyond.
        """
        n = checks.integer("n", n, 0)
        counts = self._theta(max(n, 1))[:n]
        return counts.astype(np.int64) if all(count < 2**63 for count in counts) else counts

    def quantize(self, x: Any) -> Tensor:
        """Returns the nearest lattice points, in float32 or wider.

        `x` must be finite and small enough for its dtype to resolve a cell: below 2^22 in
        float32 and 2^51 in float64. Under XLA, which cannot raise, other values give NaN.
        """
        x = self._as_vectors("x", x)
        valid, dtype = is_resolved(x), _backend.dtype_name(x)
        checks.require(valid, x, "x", f"finite and below 2^{_resolved_bits(x)} in {dtype}")
        return ops.where(valid, self.nearest(x), np.nan)

    def nearest(self, x: Tensor) -> Tensor:
        """`quantize` for a float32 or float64 tensor, without the checks."""
        rows = ops.reshape(ops.stop_gradient(x), [-1, self.dim])
        search = self._nearest if exporting.target() else self._search
        return reshape_last(search(rows), 1, [self.dim], like=x)

    @_backend.wide
    def coordinates(self, points: Any) -> Tensor:
        """Returns the int32 `i` with `i @ basis == points`.

        Raises for a vector that is no lattice point or whose coordinates overflow. Under
        XLA, which cannot raise, such a vector gives `INVALID_CODE`.
        """
        points = ops.cast(self._as_vectors("points", points), _backend.widest_float())
        coordinates = ops.round(transform(points, np.linalg.inv(self._basis)))
        # Room for float32 rounding, but never enough to reach another lattice point.
        largest = ops.max(ops.abs(points), -1, keepdims=True)
        tolerance = ops.minimum(1e-3 + 1e-6 * largest, 0.05)
        fits = ops.abs(coordinates) < 2.0**31
        on_lattice = ops.abs(transform(coordinates, self._basis) - points) <= tolerance
        checks.require(fits, points, "points", "finite, with coordinates that fit in int32")
        checks.require(on_lattice | ~fits, points, "points", f"points of {self.name}")
        valid = ops.all(fits & on_lattice, -1, keepdims=True)
        return ops.cast(ops.where(valid, coordinates, float(INVALID_CODE)), "int32")

    @_backend.wide
    def points(self, coordinates: Any) -> Tensor:
        """Returns `coordinates @ basis` in float64: the inverse of `coordinates`."""
        coordinates = self._as_vectors("coordinates", coordinates)
        coordinates = ops.cast(coordinates, _backend.widest_float())
        valid = (coordinates == ops.round(coordinates)) & (ops.abs(coordinates) < 2.0**31)
        checks.require(valid, coordinates, "coordinates", "integers below 2^31 in magnitude")
        return transform(ops.where(valid, coordinates, np.nan), self._basis)

    def fold(self, fractions: Tensor) -> Tensor:
        """Maps the unit cube onto the Voronoi cell, and uniform samples to uniform ones."""
        spread = transform(fractions, self._basis)
        return spread - self.nearest(spread)

    @_backend.wide
    def sample_cell(self, shape: int | Sequence[int], seed: int = 0) -> Tensor:
        """Returns `(*shape, dim)` float64 points, uniform over the Voronoi cell."""
        shape = [checks.integer("shape", size, 0) for size in np.atleast_1d(shape)]
        key = NoiseKey.for_batch(seed, math.prod(shape))
        fractions = key.uniform([self.dim], _backend.widest_float())
        return ops.reshape(self.fold(fractions), [*shape, self.dim])

    def count_blocks(self, name: str, size: int | None) -> int:
        """Returns how many lattice vectors fill `size` dimensions, or raises."""
        if not size or size % self.dim:
            expected = f"a multiple of {self.dim}, the dimension of {self.name}"
            raise checks.invalid(name, expected, size)
        return size // self.dim

    def _as_vectors(self, name: str, values: Any) -> Tensor:
        values = checks.as_float(name, values)
        if values.shape == () or values.shape[-1] not in (None, self.dim):
            raise ValueError(
                f"`{name}` must have a last axis of {self.dim} for {self.name}. "
                f"Received: {name}.shape={tuple(values.shape)}"
            )
        return values

    def __repr__(self) -> str:
        return f"get_lattice({self.name!r})"


def is_resolved(x: Tensor) -> Tensor:
    """Tells which values are finite, and small enough for their type to tell halves apart."""
    return ops.abs(x) < 2.0 ** _resolved_bits(x)


def _resolved_bits(x: Tensor) -> int:
    return int(np.finfo(_backend.dtype_name(x)).nmant) - 1


def transform(vectors: Tensor, matrix: np.ndarray) -> Tensor:
    """Returns `vectors @ matrix` for any number of leading axes, none included."""
    rows = ops.reshape(vectors, [-1, len(matrix)])
    if exporting.target() == "litert":
        return batched_like(vectors, rows @ constant_like(rows, matrix))
    return batched_like(vectors, _backend.precise_matmul(rows, matrix))


def batched_like(vectors: Tensor, rows: Tensor) -> Tensor:
    """Gives `rows`, one for each vector, the leading axes of `vectors`."""
    return reshape_last(rows, 1, [rows.shape[1]], like=vectors)


def reshape_last(x: Tensor, axes: int, shape: list[int], like: Any = None) -> Tensor:
    """Gives the last `axes` axes a new shape. The others, or those of `like`, may be unknown."""
    return _backend.reshape_after(x, x if like is None else like, -axes or None, shape)


def _frozen(values: npt.ArrayLike) -> np.ndarray:
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array
