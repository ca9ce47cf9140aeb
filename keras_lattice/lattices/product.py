"""Products of scaled copies of one lattice."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import checks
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
        if self._scales.shape.rank == 0:
            raise checks.invalid("scales", "a vector with one step for each block", scales)
        if not tf.is_tensor(scales):
            for scale in np.ravel(scales):
                checks.positive("scales", scale)

    @property
    def lattice(self) -> Lattice:
        """The lattice of one block."""
        return self._lattice

    @property
    def scales(self) -> tf.Tensor:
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
        return np.kron(np.diag(self._scales), self._lattice.basis)

    @property
    def log_volume(self) -> tf.Tensor:
        """The logarithm of a cell's volume."""
        per_block = self._lattice.dim * tf.math.log(self._scales) + np.log(self._lattice.volume)
        return tf.reduce_sum(per_block, -1)

    def split(self, x: tf.Tensor) -> tf.Tensor:
        """Reshapes `(..., dim)` to `(..., blocks, lattice.dim)`."""
        if x.shape[-1] != self.dim:
            raise checks.invalid("x.shape[-1]", str(self.dim), x.shape[-1])
        return reshape_last(x, 1, [self.blocks, self._lattice.dim])

    def join(self, blocks: tf.Tensor) -> tf.Tensor:
        """The inverse of `split`."""
        return reshape_last(blocks, 2, [self.dim])

    def to_unit(self, x: Any) -> tf.Tensor:
        """Splits `x` into blocks and divides each by its step."""
        x = checks.as_float("x", x)
        return self.split(x) / tf.cast(self._scales, x.dtype)[..., None]

    def from_unit(self, blocks: tf.Tensor) -> tf.Tensor:
        """The inverse of `to_unit`."""
        return self.join(blocks * tf.cast(self._scales, blocks.dtype)[..., None])

    def quantize(self, x: Any) -> tf.Tensor:
        """Returns the nearest points. See `Lattice.quantize`."""
        return self.from_unit(self._lattice.quantize(self.to_unit(x)))

    def nearest(self, x: tf.Tensor) -> tf.Tensor:
        """`quantize` without the checks."""
        return self.from_unit(self._lattice.nearest(self.to_unit(x)))

    def coordinates(self, points: Any) -> tf.Tensor:
        """Returns the int32 coordinates of points. See `Lattice.coordinates`."""
        return self.join(self._lattice.coordinates(self.to_unit(points)))

    def points(self, coordinates: Any) -> tf.Tensor:
        """Returns the float64 points with these coordinates."""
        blocks = self.split(checks.as_tensor("coordinates", coordinates))
        return self.from_unit(self._lattice.points(blocks))

    def dither(self, key: NoiseKey, positions: Any = (), dtype: Any = tf.float64) -> tf.Tensor:
        """Returns `(n, *positions, dim)` points, uniform over the Voronoi cell."""
        block_shape = [self.blocks, self._lattice.dim]
        if tf.is_tensor(positions):
            shape = tf.concat([positions, block_shape], 0)
        else:
            shape = [*positions, *block_shape]
        return self.from_unit(self._lattice.fold(key.uniform(shape, dtype)))

    def encode(self, x: tf.Tensor, dither: tf.Tensor) -> tf.Tensor:
        """Returns the coordinates of `K(x + dither)`, computed in float64."""
        x = tf.cast(x, tf.float64)
        checks.require(tf.math.is_finite(x), x, "x", "finite")
        return self.coordinates(self.quantize(x + dither))
