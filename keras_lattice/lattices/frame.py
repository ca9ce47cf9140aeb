"""The rotation in which a lattice can be visited one coordinate at a time."""

import functools
import math
from typing import NamedTuple

import numpy as np

from keras_lattice.lattices.base import Lattice


class Frame(NamedTuple):
    """A reduced basis in its own Gram-Schmidt axes, ordered from its last vector to its first.

    The point with the integer *symbols* `s` has the rotated coordinates
    `point @ rotation == s @ triangle`. Since `triangle` is upper triangular, coordinate `k`
    lies on a grid of spacing `steps[k]` whose offset the symbols before `k` fix.

    Attributes:
        rotation: `(dim, dim)`, orthogonal.
        triangle: `(dim, dim)`, upper triangular with a positive diagonal.
        to_symbols: The integer matrix with `coordinates @ to_symbols == symbols`.
        to_coordinates: Its inverse.
    """

    rotation: np.ndarray
    triangle: np.ndarray
    to_symbols: np.ndarray
    to_coordinates: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        """The spacing of each coordinate's grid."""
        return np.diag(self.triangle)


@functools.cache
def get_frame(lattice: Lattice) -> Frame:
    """Returns the frame of `lattice`."""
    reduced = lattice.reduced_basis
    triangle = _cholesky(np.round(2 * reduced @ reduced.T) / 2)[::-1, ::-1].copy()
    reversed_basis = reduced[::-1]
    to_symbols = lattice.basis @ np.linalg.inv(reversed_basis)
    return Frame(
        rotation=np.linalg.solve(reversed_basis, triangle),
        triangle=triangle,
        to_symbols=np.round(to_symbols).astype(np.int64),
        to_coordinates=np.round(np.linalg.inv(to_symbols)).astype(np.int64),
    )


@functools.cache
def points_below(lattice: Lattice, norm: int) -> np.ndarray:
    """Lists the points whose squared norm is below `norm`, `(count, dim)`."""
    frame = get_frame(lattice)
    rotated = np.zeros((1, lattice.dim))
    for k, (row, step) in enumerate(zip(frame.triangle, frame.steps, strict=True)):
        reach = math.ceil(math.sqrt(norm) / step)
        symbols = np.round(-rotated[:, k, None] / step) + np.arange(-reach, reach + 1)
        rotated = (rotated[:, None] + symbols[..., None] * row).reshape(-1, lattice.dim)
        rotated = rotated[np.square(rotated[:, : k + 1]).sum(1) < norm - 0.5]
    return np.asarray(rotated @ frame.rotation.T)


def _cholesky(gram: np.ndarray) -> np.ndarray:
    # Compressed files depend on every bit of the result, and LAPACK's vary by machine.
    lower = np.zeros_like(gram)
    for i in range(len(gram)):
        for j in range(i + 1):
            rest = gram[i, j] - math.fsum(lower[i, :j] * lower[j, :j])
            lower[i, j] = math.sqrt(rest) if i == j else rest / lower[j, j]
    return lower
