"""FSQ's grid, with its points moved by their parity into a better packing."""

import itertools
import math
from collections.abc import Mapping, Sequence, Set
from fractions import Fraction
from typing import Any

import numpy as np

from keras_lattice import checks
from keras_lattice._backend import Tensor, ops, overwriting
from keras_lattice.lattices.base import constant_like
from keras_lattice.lattices.search import computed_once, parity

MAX_LEVEL = 2**16
_SHIFT = 0.25
# Distances are squared up to this many steps outside the box. Further out, one channel's square
# would swamp the others in float32.
_MARGIN = 4


class BoxCode:
    """One word for each choice of *digits*, `0 <= digits[i] < levels[i]`.

    A word is its digits, moved by +1/4 on the *moved* axes if the sum of the *counted* ones is
    odd, and by -1/4 if it is even. The axes are chosen so that the error is below the grid's:

    - With enough axes and levels, all are counted and all move. That is a piece of Dn+, or of E8.
    - Otherwise the axis with the most levels moves, and the others are counted. With four axes that
      is a piece of D4, with that axis halved.
    - With very few of both, or a single axis, any move would lose, and the grid stays as it is.

    The grid's cells fill the box from -1 to 1. The public methods take and return float tensors
    shaped `(n, dim)`. The private ones work on `(dim, n)`, where each op runs along whole rows and
    is several times faster when ops run one at a time. They also reuse their own tensors, through
    `*=` and `overwriting`, because fresh memory doubles the time of an op in eager PyTorch.
    """

    def __init__(self, levels: Sequence[int]) -> None:
        self.levels = checked_levels(levels)
        self.dim, self.size = len(self.levels), math.prod(self.levels)
        axes = np.arange(self.dim)
        if _suits_all_axes(self.levels):
            self.moved = self.counted = axes >= 0
        else:
            self.counted = axes != np.argmax(self.levels)
            self.moved = ~self.counted & (max(self.levels) * (self.dim - 1) >= 12)
        self.steps = 2 / np.array(self.levels)
        self._steps = self.steps[:, None]
        self._top = np.subtract(self.levels, 1.0)[:, None]
        self._shifts = _SHIFT * self.moved[:, None]

    def words(self, digits: Tensor, plain: bool = False) -> Tensor:
        """Returns the words with these digits, or if `plain` the points of the grid."""
        digits = ops.transpose(digits)
        is_grid = plain or not self.moved.any()
        signs = 0.0 if is_grid else 2 * parity(_total(digits, self.counted)) - 1
        return ops.transpose(self._words(digits, signs))

    def nearest(self, x: Tensor, plain: bool = False) -> tuple[Tensor, Tensor]:
        """Returns the digits of the nearest word, and that word. Distance counts in steps."""
        x = ops.stack(ops.unstack(x, axis=1))
        if plain or not self.moved.any():
            digits, signs = self._round(self._in_digits(x, 0.0)), 0.0
        else:
            digits, signs = self._search(x)
        return ops.transpose(digits), ops.transpose(self._words(digits, signs))

    def _search(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the nearest word's digits, and 1 if it is odd or -1 if it is even."""
        bound = 1 + _MARGIN * self._steps
        near = overwriting.minimum(
            ops.maximum(x, constant_like(x, -bound)), constant_like(x, bound)
        )
        x -= near
        x *= constant_like(x, 1 / self._steps)
        # Odd words lie half a step higher, so each step beyond the margin favours one side by 1.
        favour = _total(x, self.moved)
        outside = overwriting.abs(x)
        even, fix_if_even = self._best_of_parity(near, outside, 0)
        odd, fix_if_odd = self._best_of_parity(near, outside, 1)
        is_odd = ops.cast(odd - even < favour, x.dtype)
        # Both decisions travel as one number a vector, so that XLA makes them only once.
        plan = computed_once(is_odd * (fix_if_odd + fix_if_even) - fix_if_even)
        signs = ops.sign(plan)
        return self._round_all_but(self._in_digits(near, signs), ops.abs(plan)), signs

    def _best_of_parity(self, near: Tensor, outside: Tensor, bit: int) -> tuple[Tensor, Tensor]:
        """Returns the squared distance, and 2 plus the axis to round the other way, or else 1."""
        target = self._in_digits(near, 2.0 * bit - 1)
        digits = self._round(target)
        is_wrong = parity(_total(digits, self.counted) + bit)
        # An axis's gain is its rounding error, which counts as negative outside the box. Rounding
        # the axis the other way adds `1 - 2 * gain` to the squared distance.
        digits -= target
        gains = overwriting.minimum(overwriting.abs(digits), target)
        target *= -1
        target += constant_like(near, self._top)
        gains = overwriting.minimum(gains, target)
        distance = _total(gains * gains, np.ones(self.dim, bool))
        gains -= outside
        rows, (first, *others) = ops.unstack(gains), np.flatnonzero(self.counted).tolist()
        largest, worst = rows[first], first + 2.0
        for axis in others:
            # Later axes have higher numbers, so a maximum does the work of a slower `where`.
            claim = overwriting.sign(rows[axis] - largest)
            claim *= axis + 2
            worst = overwriting.maximum(claim, worst)
            largest = overwriting.maximum(largest, rows[axis])
        return distance + is_wrong * (1 - 2 * largest), 1 + is_wrong * (worst - 1)

    def _round_all_but(self, target: Tensor, fix: Tensor) -> Tensor:
        """Rounds to digits, but takes the second nearest on axis `fix - 2`, if there is one."""
        digits = self._round(target)
        way = overwriting.maximum(target, 0.25)
        way = overwriting.minimum(way, constant_like(way, self._top - 0.25))
        way -= digits
        way = overwriting.floor(way)
        way += 0.5
        # This is -2 on the axis to fix, and 0 on the others.
        weight = overwriting.abs(2 * fix - constant_like(fix, 2 * np.arange(self.dim)[:, None] + 4))
        weight -= 2
        way *= overwriting.minimum(weight, 0)
        digits -= way
        return digits

    def _in_digits(self, x: Tensor, signs: Any) -> Tensor:
        # The product comes last: a fused multiply-add could round one value two ways.
        target = signs * constant_like(x, -self._shifts * self._steps)
        target += constant_like(x, self._top / 2 * self._steps)
        target = target + x
        target *= constant_like(x, 1 / self._steps)
        return target

    def _round(self, target: Tensor) -> Tensor:
        digits = overwriting.maximum(ops.round(target), 0)
        return overwriting.minimum(digits, constant_like(target, self._top))

    def _words(self, digits: Tensor, signs: Any) -> Tensor:
        words = digits - constant_like(digits, self._top / 2)
        words += signs * constant_like(digits, self._shifts)
        words *= constant_like(digits, self._steps)
        return words


def checked_levels(levels: Any, largest: int = MAX_LEVEL) -> tuple[int, ...]:
    """Returns `levels` as a tuple, if they are one or more integers from 2 to `largest`."""
    if isinstance(levels, str | Set | Mapping) or not np.iterable(levels) or not len(levels):
        raise checks.invalid("levels", "a list of integers, such as (8, 5, 5, 5)", levels)
    return tuple(checks.integer("levels", level, 2, largest) for level in levels)


def _total(values: Tensor, axes: np.ndarray) -> Tensor:
    """Adds the chosen rows in order, so that every back end rounds the sum alike."""
    total = 0.0
    for row in itertools.compress(ops.unstack(values), axes):
        total += row
    return total


def _suits_all_axes(levels: tuple[int, ...]) -> bool:
    # Moving an axis costs error at the box's two faces, which weigh less the more levels it has.
    edge_share = sum(Fraction(1, level) for level in levels) / len(levels)
    return len(levels) >= 6 and edge_share <= (
        Fraction(9, 32) if len(levels) >= 8 else Fraction(1, 5)
    )
