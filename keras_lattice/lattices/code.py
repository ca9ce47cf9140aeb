"""Dithered codes as elements of a group."""

from typing import Any

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor
from keras_lattice.lattices.noise import NoiseKey
from keras_lattice.lattices.product import ProductLattice


class Code:
    """Integer codes that can be added, subtracted and negated, with their dither.

    A code stands for the latent `z - u`, so adding integers alone would decode with the wrong
    `u`. A `Code` also counts, exactly, how often each dither has entered it. `decode` takes
    one in place of codes and seed, and gives the latents' own sum. A batch of one broadcasts.

    Args:
        coordinates: `(n, ..., latent_dim)` integers from `encode`.
        seed: The seed that they were encoded with.
        first_index: The first index that they were encoded with.

    Example:
        >>> layer, x = kl.DitheredLattice("E8"), np.ones((2, 8))
        >>> a, b = (kl.Code(layer.encode(x, seed), seed) for seed in (1, 2))
        >>> bool(np.allclose(layer.decode(a - b), layer.decode(a) - layer.decode(b), atol=1e-6))
        True
        >>> a + b - b == a
        True
    """

    def __init__(self, coordinates: Any, seed: int = 0, first_index: int = 0) -> None:
        values = _backend.to_numpy(coordinates)
        if values.dtype.kind not in "iu" or values.ndim < 2:
            received = f"{values.dtype} {values.shape}"
            raise checks.invalid("coordinates", "a batch of integer codes", received)
        if values.size and (largest := max(int(values.max()), -int(values.min()))) >= 2**31:
            raise checks.invalid("coordinates", "below 2^31 in magnitude", largest)
        self._coordinates = values.astype(np.int64)
        self._coordinates.flags.writeable = False
        dither = (
            checks.integer("seed", seed, 0, 2**63 - 1),
            checks.integer("first_index", first_index, 0),
            len(values),
        )
        self._dithers = {dither: 1}

    @property
    def coordinates(self) -> np.ndarray:
        """The integer part."""
        return self._coordinates

    @_backend.wide
    def latents(self, grid: ProductLattice) -> Tensor:
        """Returns `z - u` on that lattice, in float64."""
        latents = grid.points(self._coordinates)
        for (seed, first_index, size), count in sorted(self._dithers.items()):
            key = NoiseKey.for_batch(seed, size, first_index)
            latents = latents - count * grid.dither(key, self._coordinates.shape[1:-1])
        return latents

    def __add__(self, other: "Code") -> "Code":
        if not isinstance(other, Code):
            return NotImplemented
        ours, theirs = self._coordinates.shape, other._coordinates.shape
        if ours[1:] != theirs[1:] or (ours[0] != theirs[0] and 1 not in (ours[0], theirs[0])):
            raise checks.invalid("other.coordinates.shape", f"{ours}, or a batch of one", theirs)
        result = Code(self._coordinates + other._coordinates)
        keys = self._dithers.keys() | other._dithers.keys()
        counts = {key: self._dithers.get(key, 0) + other._dithers.get(key, 0) for key in keys}
        result._dithers = {key: count for key, count in counts.items() if count}
        return result

    def __neg__(self) -> "Code":
        result = Code(-self._coordinates)
        result._dithers = {key: -count for key, count in self._dithers.items()}
        return result

    def __sub__(self, other: "Code") -> "Code":
        return self + -other if isinstance(other, Code) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Code)
            and self._dithers == other._dithers
            and np.array_equal(self._coordinates, other._coordinates)
        )

    def __repr__(self) -> str:
        return f"<Code shape={self._coordinates.shape} dithers={len(self._dithers)}>"
