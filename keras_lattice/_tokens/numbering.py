"""Tokens: digits packed into one number, each digit in a base of its own."""

import math

import keras
import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, exporting, ops
from keras_lattice.lattices.base import reshape_last


class Numbering:
    """Converts between digits, `(..., count, dim)`, and the tokens that users see.

    Args:
        radices: The bound on each digit.
        keep_digits: Whether a token is its digits, side by side, in place of one number.
        first_counts_most: Whether the first digit has the largest place value, not the smallest.

    Attributes:
        size: The number of different tokens.
        dtype: Their type.
        width: How many integers each takes.
    """

    def __init__(
        self, radices: np.ndarray, keep_digits: bool, first_counts_most: bool = False
    ) -> None:
        self.radices, self.keep_digits = radices, keep_digits
        self._order = -1 if first_counts_most else 1
        self.size, self.width = math.prod(radices.tolist()), len(radices) if keep_digits else 1
        self.dtype = "int32" if keep_digits or self.size <= 2**31 else "int64"
        if self.dtype == "int64" and (self.size > 2**63 or not _keras_keeps_int64()):
            limit = "an int64" if self.size > 2**63 else "an int32, Keras's widest on this back end"
            expected = f"True: 2^{math.log2(self.size):.1f} tokens do not fit in {limit}"
            raise checks.invalid("digits", expected, keep_digits)

    def number(self, digits: Tensor) -> Tensor:
        """Returns the single number of each vector of digits."""
        digits = ops.cast(digits, self.dtype)
        return ops.sum(digits * self._place_values(digits), -1)

    def pack(self, digits: Tensor, valid: Tensor | None) -> Tensor:
        """Returns `(..., count * width)` tokens, or -1 where not `valid`, `(..., count, 1)`."""
        if self.keep_digits:
            tokens = ops.cast(digits, self.dtype)
        else:
            tokens = ops.expand_dims(self.number(digits), -1)
        if valid is not None:
            tokens = ops.where(valid, tokens, _backend.constant(-1, self.dtype))
        return reshape_last(tokens, 2, [math.prod(tokens.shape[-2:])])

    def unpack(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `pack`. It raises for an invalid token, where it can."""
        tokens = reshape_last(tokens, 1, [tokens.shape[-1] // self.width, self.width])
        if _backend.dtype_name(tokens) != self.dtype:
            tokens = ops.cast(tokens, _backend.widest_int())
        largest = self.radices - 1 if self.keep_digits else np.array([self.size - 1])
        valid = (tokens >= 0) & (tokens <= _backend.constant(largest, tokens.dtype))
        bound = largest[0] if len(set(largest)) == 1 else f"{largest}, in turn"
        checks.require(valid, tokens, "tokens", f"from 0 to {bound}")
        digits = ops.cast(tokens, self.dtype)
        if not self.keep_digits:
            # Other runtimes mistranslate the remainder op.
            radices = _backend.constant(self.radices, self.dtype)
            digits = digits // self._place_values(digits)
            digits = digits - digits // radices * radices
        return digits, ops.all(valid, -1, keepdims=True)

    def _place_values(self, like: Tensor) -> Tensor:
        if self.dtype == "int64":
            exporting.refuse("A vocabulary beyond 2^31, without `digits=True`,")
        places = np.cumprod([1, *self.radices[:: self._order][:-1]], dtype=np.int64)
        return _backend.constant_like(like, places[:: self._order])


def _keras_keeps_int64() -> bool:
    # On JAX and PyTorch, the next Keras op would wrap a larger token around without a word.
    return _backend.dtype_name(keras.ops.convert_to_tensor(np.zeros(1, np.int64))) == "int64"
