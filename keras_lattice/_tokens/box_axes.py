"""The steps of `BoxCode` that treat each axis by itself."""

from typing import Any, NamedTuple

import numpy as np

from keras_lattice._backend import Tensor, constant_like, in_xla, ops, overwriting

# Distances are squared up to this many steps outside the box. Further out, one channel's square
# would swamp the others in float32.
_MARGIN = 4


class BoxAxes(NamedTuple):
    """One axis of a box, or several, in arrays that broadcast against the tensors.

    `signs` are 1 for the odd words, -1 for the even ones and 0 for the plain grid. The methods
    reuse their own tensors, because fresh memory doubles the time of an op in eager PyTorch.

    Attributes:
        numbers: Which axis each is.
        steps: The distance between two levels, where the box runs from -1 to 1.
        top: The highest digit.
        shifts: How far the words are moved, in steps.
    """

    numbers: np.ndarray
    steps: np.ndarray
    top: np.ndarray
    shifts: np.ndarray

    def at(self, index: Any) -> "BoxAxes":
        """Indexes every array, to pick one axis or to change the layout."""
        return BoxAxes(*(values[index] for values in self))

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns `x` clipped to the margin, and the steps beyond it. It overwrites `x`."""
        bound = 1 + _MARGIN * self.steps
        near = ops.maximum(x, constant_like(x, -bound))
        near = overwriting.minimum(near, constant_like(x, bound))
        x -= near
        x *= constant_like(x, 1 / self.steps)
        return near, x

    def in_digits(self, x: Tensor, signs: Any) -> Tensor:
        """Returns `x` in the units in which the words of those signs are their own digits."""
        centre = signs * constant_like(x, -self.shifts * self.steps)
        centre += constant_like(x, self.top / 2 * self.steps)
        # The product comes last: a fused multiply-add could round one value two ways.
        target = _add(x, centre, signs)
        target *= constant_like(x, 1 / self.steps)
        return target

    def round(self, target: Tensor) -> Tensor:
        """Returns the nearest digits."""
        digits = overwriting.maximum(ops.round(target), 0)
        return overwriting.minimum(digits, constant_like(target, self.top))

    def gains(self, target: Tensor, digits: Tensor) -> Tensor:
        """Returns the rounding errors' sizes, negated outside the box. It overwrites its arguments.

        Taking an axis's second nearest digit adds `1 - 2 * gain` to the squared distance.
        """
        digits -= target
        gains = overwriting.minimum(overwriting.abs(digits), target)
        target *= -1
        target += constant_like(target, self.top)
        return overwriting.minimum(gains, target)

    def round_all_but(self, target: Tensor, axis: Tensor) -> Tensor:
        """Rounds, but takes the second nearest digit on `axis`. It overwrites `target`."""
        # At either end of an axis, the second nearest digit lies inward.
        way = overwriting.maximum(target, 0.25)
        way = overwriting.minimum(way, constant_like(way, self.top - 0.25))
        digits = ops.round(way)
        if in_xla():
            # A comparison is cheap once it is fused, and slow as an op by itself.
            other = ops.where(way < digits, digits - 1, digits + 1)
            return ops.where(axis == constant_like(way, self.numbers), other, digits)
        way -= digits
        way = overwriting.floor(way)
        way += 0.5
        # This is -2 on that axis and 0 on the others.
        weight = overwriting.abs(2 * axis - constant_like(way, 2 * self.numbers))
        weight -= 2
        way *= overwriting.minimum(weight, 0)
        digits -= way
        return digits

    def words(self, digits: Tensor, signs: Any) -> Tensor:
        """Returns the words with these digits and signs."""
        words = _add(digits, signs * constant_like(digits, self.shifts), signs)
        words -= constant_like(digits, self.top / 2)
        words *= constant_like(digits, self.steps)
        return words


def _add(x: Tensor, moves: Tensor, signs: Any) -> Tensor:
    """Returns `x + moves`. If each vector has a sign, `moves` is large enough to hold the sum."""
    if isinstance(signs, float):
        return x + moves
    moves += x
    return moves
