"""The paper's closed form on the integers."""

from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from keras_lattice import checks
from keras_lattice.distributions.laplace_minus_uniform import LaplaceMinusUniform
from keras_lattice.distributions.parameters import as_parameter
from keras_lattice.lattices import Lattice, ProductLattice
from keras_lattice.lattices.cubic import Cubic


def require_cubic(lattice: Lattice) -> None:
    """Raises unless the Laplace law exists on `lattice`."""
    if not isinstance(lattice, Cubic):
        raise checks.invalid("lattice", "Z or Zn for the 'laplace' prior", lattice.name)


class LaplaceLaw:
    """The law of `K(S + u)` on Z or Zn, for `S` with independent Laplace coordinates.

    Args:
        rate: The decay rate of `S`: a number, or one for each coordinate.
    """

    def __init__(self, rate: Any) -> None:
        self.rate = rate

    def log_mass(self, grid: ProductLattice, points: tf.Tensor, dither: tf.Tensor) -> tf.Tensor:
        """See `LatticeLaw`."""
        require_cubic(grid.lattice)
        steps = tf.cast(tf.repeat(grid.scales, grid.lattice.dim, -1), points.dtype)
        density = LaplaceMinusUniform(as_parameter(self.rate, points.dtype), steps)
        return tf.reduce_sum(density.log_prob(points - dither) + tf.math.log(steps), -1)

    def sample(self, grid: ProductLattice, dither: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """See `LatticeLaw`."""
        require_cubic(grid.lattice)
        width = 1 / as_parameter(self.rate, dither.dtype)
        return grid.nearest(tfp.distributions.Laplace(dither, width).sample(seed=seed))
