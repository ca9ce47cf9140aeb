"""Products of scaled copies of one lattice."""

import math
from typing import Any

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, ops
from keras_lattice.lattices.base import Lattice, reshape_last
from keras_lattice.lattices.noise import NoiseKey
from keras_lattice.lattices.registry import get_lattice


class ProductLattice:
    """The lattice with the basis `diag(scales[0] * B, scales[1] * B, ...)`.

    Methods take and return tensors shaped `(..., blocks * lattice.dim)`.

    Args:
        lattice: A `Lattice` or its name.
        scales: `(..., blocks)`, the step Δ of each block. Gradients flow into it, and
            leading axes, if any, broadcast against those of the inputs.
    """

    def __init__(self, lattice: str | Lattice, scales: Any) -> None:
        self._lattice = get_lattice(lattice)
        self._scales = checks.as_float("scales", scales)
        if self._scales.shape == ():
            raise checks.invalid("scales", "a vector with one step for each block", scales)
        # Numbers are kept as given too, since JAX has just rounded them to float32.
        self._exact_scales = self._scales
        if not _backend.is_tensor_or_variable(scales):
            self._exact_scales = checks.real_array("scales", scales).copy()
            for scale in self._exact_scales.flat:
                checks.positive("scales", scale)

    @property
    def lattice(self) -> Lattice:
        """The lattice of one block."""
        return self._lattice

    @property
    def scales(self) -> Tensor:
        """The step of each block."""
        return self._scales

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return int(self._scales.shape[-1])

    @property
    def dim(self) -> int:
        """The number of dimensions of all blocks together."""
        return self.blocks * self._lattice.dim

    @property
    def basis(self) -> np.ndarray:
        """The block-diagonal basis, for a vector of scales."""
        return np.kron(np.diag(_backend.to_numpy(self._exact_scales)), self._lattice.basis)

    @property
    def log_volume(self) -> Tensor:
        """The logarithm of a cell's volume."""
        per_block = self._lattice.dim * ops.log(self._scales) + math.log(self._lattice.volume)
        return ops.sum(per_block, -1)

    def split(self, x: Tensor) -> Tensor:
        """Reshapes `(..., dim)` to `(..., blocks, lattice.dim)`."""
        if x.shape[-1] != self.dim:
            raise checks.invalid("x.shape[-1]", str(self.dim), x.shape[-1])
        return reshape_last(x, 1, [self.blocks, self._lattice.dim])

    def join(self, blocks: Tensor) -> Tensor:
        """The inverse of `split`."""
        return reshape_last(blocks, 2, [self.dim])

    @_backend.placed
    def to_unit(self, x: Any) -> Tensor:
        """Splits `x` into blocks and divides each by its step."""
        x = checks.as_float("x", x)
        return self.split(x) / ops.cast(self._exact_scales, x.dtype)[..., None]

    @_backend.placed
    def from_unit(self, blocks: Tensor) -> Tensor:
        """The inverse of `to_unit`."""
        return self.join(blocks * ops.cast(self._exact_scales, blocks.dtype)[..., None])

    def quantize(self, x: Any) -> Tensor:
        """Returns the nearest points. See `Lattice.quantize`."""
        return self.from_unit(self._lattice.quantize(self.to_unit(x)))

    def nearest(self, x: Tensor) -> Tensor:
        """`quantize` without the checks."""
        return self.from_unit(self._lattice.nearest(self.to_unit(x)))

    def coordinates(self, points: Any) -> Tensor:
        """Returns the int32 coordinates of points. See `Lattice.coordinates`."""
        return self.join(self._lattice.coordinates(self.to_unit(points)))

    @_backend.wide
    def points(self, coordinates: Any) -> Tensor:
        """Returns the float64 points with these coordinates."""
        blocks = self.split(checks.as_tensor("coordinates", coordinates))
        return self.from_unit(self._lattice.points(blocks))

    @_backend.wide
    def dither(self, key: NoiseKey, positions: Any = (), dtype: Any = np.float64) -> Tensor:
        """Returns `(n, *positions, dim)` points, uniform over the Voronoi cell."""
        sizes = ops.unstack(positions) if _backend.is_tensor(positions) else positions
        shape = [*sizes, self.blocks, self._lattice.dim]
        return self.from_unit(self._lattice.fold(key.uniform(shape, dtype)))

    @_backend.wide
    def encode(self, x: Tensor, dither: Tensor) -> Tensor:
        """Returns the coordinates of `K(x + dither)`, computed in float64."""
        x = ops.cast(x, _backend.widest_float())
        checks.require(ops.isfinite(x), x, "x", "finite")
        return self.coordinates(self.quantize(x + ops.cast(dither, x.dtype)))
