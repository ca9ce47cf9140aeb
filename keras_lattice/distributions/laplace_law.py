"""The paper's closed form on the integers."""

from typing import Any

from keras_lattice import checks
from keras_lattice._backend import Tensor, ops
from keras_lattice.distributions import _sampling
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

    def log_mass(self, grid: ProductLattice, points: Tensor, dither: Tensor) -> Tensor:
        """See `LatticeLaw`."""
        require_cubic(grid.lattice)
        steps = ops.cast(ops.repeat(grid.scales, grid.lattice.dim, -1), points.dtype)
        rate = ops.cast(self.rate, points.dtype)
        return ops.sum(dithered_log_density(points - dither, rate, steps) + ops.log(steps), -1)

    def sample(self, grid: ProductLattice, dither: Tensor, seed: Any) -> Tensor:
        """See `LatticeLaw`."""
        require_cubic(grid.lattice)
        key = _sampling.as_key(seed, ops.shape(dither)[0])
        parts = _sampling.split(key, 2)
        first, second = (ops.log1p(-_sampling.uniform_like(part, dither)) for part in parts)
        return grid.nearest(dither + (first - second) / ops.cast(self.rate, dither.dtype))


def dithered_log_density(x: Tensor, rate: Tensor, step: Tensor) -> Tensor:
    """Returns the log density of a Laplace variable less a uniform one of width `step`."""
    half, distance = rate * step / 2, rate * ops.abs(x)
    # The formula for the middle, once clamped, meets the outer one at the edge and stays finite.
    inner = ops.minimum(distance, half)
    twice_mass = -ops.expm1(inner - half) - ops.expm1(-inner - half)
    return ops.log(twice_mass / (2 * step)) - (distance - inner)
