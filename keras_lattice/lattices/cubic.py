"""The cubic lattices Zn."""

import numpy as np

from keras_lattice._backend import Tensor, ops
from keras_lattice.lattices import series
from keras_lattice.lattices.base import Lattice


class Cubic(Lattice):
    """All integer vectors."""

    def __init__(self, dim: int) -> None:
        super().__init__("Z" if dim == 1 else f"Z{dim}", np.eye(dim))

    @property
    def nsm(self) -> float:
        return 1 / 12

    def _nearest(self, x: Tensor) -> Tensor:
        return ops.round(x)

    def _theta(self, n: int) -> np.ndarray:
        return series.power(series.squares(n), self.dim)
