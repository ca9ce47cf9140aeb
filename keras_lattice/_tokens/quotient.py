"""A lattice modulo a stretched copy of itself: the finite group that tokens number."""

import math
from collections.abc import Mapping, Sequence, Set

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, constant_like, ops
from keras_lattice.lattices.base import Lattice

MAX_MODULUS = 2**16
Modulus = int | Sequence[int]


class Quotient:
    """The classes of lattice points that differ by a point of the *coarse* lattice.

    The coarse lattice is the lattice with each axis stretched by its modulus. Every class has
    one member whose coordinates, its *digits*, are each from 0 to below their radix.

    Attributes:
        modulus: One integer for all axes, or a tuple of one for each.
        moduli: The modulus of each axis, `(dim,)`.
        coarse_basis: The coarse lattice's basis in the lattice's coordinates. It is lower
            triangular, so digits can be reduced one at a time.
        radices: Its diagonal: the moduli, in the order of the lattice's basis.
    """

    def __init__(self, lattice: Lattice, modulus: Modulus) -> None:
        self.modulus = _checked(lattice, modulus)
        self.moduli = np.broadcast_to(np.array(self.modulus, np.int64), lattice.dim)
        stretched = lattice.basis * self.moduli @ np.linalg.inv(lattice.basis)
        self.coarse_basis = np.round(stretched).astype(np.int64)
        if np.abs(np.triu(stretched, 1)).max() > 1e-3:
            raise checks.invalid("modulus", f"one integer for {lattice.name}", modulus)
        if np.abs(stretched - self.coarse_basis).max() > 1e-3:
            rule = "all even or all odd" + (", with a sum divisible by 4" * (lattice.name == "E8"))
            raise checks.invalid("modulus", f"{rule}, to nest in {lattice.name}", modulus)
        self.radices = np.diag(self.coarse_basis)
        self.size = math.prod(self.radices.tolist())

    def reduce(self, coordinates: Tensor) -> Tensor:
        """Returns the digits of the points with these whole coordinates, `(..., dim)`."""
        for axis, row in reversed(list(enumerate(self.coarse_basis))):
            if row[:axis].any():
                wraps = _floor_divide(coordinates[..., axis : axis + 1], row[axis])
                coordinates = coordinates - wraps * constant_like(wraps, row)
        wraps = _floor_divide(coordinates, self.radices)
        return coordinates - wraps * constant_like(wraps, self.radices)

    def number(self, digits: Tensor) -> Tensor:
        """Numbers the classes from 0, the first digit counting least. `size` must fit int64."""
        return ops.sum(digits * self._place_values(digits), -1)

    def digits(self, numbers: Tensor) -> Tensor:
        """The inverse of `number`."""
        return (
            numbers[..., None] // self._place_values(numbers) % constant_like(numbers, self.radices)
        )

    def _place_values(self, like: Tensor) -> Tensor:
        return constant_like(like, np.cumprod([1, *self.radices[:-1]], dtype=np.int64))


def _floor_divide(whole: Tensor, divisors: np.ndarray) -> Tensor:
    # For floats this is far quicker than integer division, and every runtime has it.
    if "int" in _backend.dtype_name(whole):
        return whole // constant_like(whole, divisors)
    return ops.floor((whole + 0.5) * constant_like(whole, 1 / divisors))


def _checked(lattice: Lattice, modulus: Modulus) -> int | tuple[int, ...]:
    if isinstance(modulus, str | Set | Mapping) or not np.iterable(modulus):
        return checks.integer("modulus", modulus, 2, MAX_MODULUS)
    moduli = tuple(checks.integer("modulus", value, 2, MAX_MODULUS) for value in modulus)
    if len(moduli) != lattice.dim:
        expected = f"one integer, or one for each of {lattice.name}'s {lattice.dim} axes"
        raise checks.invalid("modulus", expected, modulus)
    return moduli
