"""Arithmetic whose results are the same, to the last bit, on every machine.

IEEE 754 fixes the result of one addition, multiplication, division or square root. It does
not fix `exp`, nor the order of a sum. So functions here are built from single operations in
a stated order, and matrix products from integers, whose sums are exact in any order.
"""

import functools
from typing import Any

import numpy as np

# The format fixes these. The sigmoid's table has 256 entries a unit, from -18 to 18.
_INPUT_BITS = 20
_TABLE_STEPS, _TABLE_REACH = 256, 18


def as_array(values: Any) -> np.ndarray:
    """Returns a float64 copy of anything that NumPy can read."""
    return np.asarray(values).astype(np.float64)


def exp(x: np.ndarray) -> np.ndarray:
    """The exponential of `x` clipped to [-64, 64], to about five digits."""
    t = np.clip(x, -64, 64) / 1024
    result = (((t / 24 + 1 / 6) * t + 0.5) * t + 1) * t + 1
    for _ in range(10):
        result *= result
    return np.asarray(result)


def sigmoid(x: np.ndarray) -> np.ndarray:
    """The logistic function."""
    return 1 / (1 + exp(-x))


def softplus(x: np.ndarray) -> np.ndarray:
    """`log(1 + exp(x))`, to about five digits."""
    small = exp(-np.abs(x))
    t = small / (2 + small)
    series = functools.reduce(
        lambda total, k: total * (t * t) + 1 / k, (9, 7, 5, 3, 1), 1 / 11 + 0 * t
    )
    return np.asarray(np.maximum(x, 0) + 2 * t * series)


def tabulated_sigmoid(x: np.ndarray) -> np.ndarray:
    """`sigmoid` at the nearest multiple of 1/256 in [-18, 18]. It is much faster."""
    middle = _TABLE_STEPS * _TABLE_REACH
    rows = np.rint(np.clip(x, -_TABLE_REACH, _TABLE_REACH) * _TABLE_STEPS).astype(np.intp)
    return np.asarray(_sigmoid_table()[rows + middle])


@functools.cache
def _sigmoid_table() -> np.ndarray:
    middle = _TABLE_STEPS * _TABLE_REACH
    return sigmoid(np.arange(-middle, middle + 1) / _TABLE_STEPS)


def ordered_sum(terms: Any) -> np.ndarray:
    """Adds arrays from the first to the last."""
    return np.asarray(functools.reduce(np.add, terms))


def ordered_matmul(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`vectors @ matrix` for a small matrix, summed from its first row to its last."""
    return ordered_sum(vectors[..., k, None] * row for k, row in enumerate(matrix))


def to_integers(values: np.ndarray, bits: int, axes: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Rounds to `integers * unit`, with the power of two that makes them at most `2 ** bits`."""
    largest = np.maximum(np.abs(values).max(axes, keepdims=True, initial=0), 2.0**-100)
    unit = np.ldexp(1.0, np.frexp(largest)[1] - bits)
    return np.rint(values / unit), unit


def round_inputs(inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`to_integers` for each example on its own, so that batching cannot matter."""
    return to_integers(inputs, _INPUT_BITS, tuple(range(1, inputs.ndim)))


def round_kernel(kernel: Any) -> tuple[np.ndarray, float]:
    """`to_integers` with few enough bits that sums over all but the last axis stay below 2^53."""
    kernel = as_array(kernel)
    terms = kernel.size // kernel.shape[-1]
    integers, unit = to_integers(kernel, min(53 - _INPUT_BITS - terms.bit_length(), 20))
    return integers, unit.item()


def exact_matmul(inputs: np.ndarray, kernel: np.ndarray, kernel_unit: float) -> np.ndarray:
    """Multiplies `(n, ..., features)` by a kernel from `round_kernel`."""
    integers, unit = round_inputs(inputs)
    return np.asarray(np.tensordot(integers, kernel, 1) * (unit * kernel_unit))
