"""Functions of float64 arrays that are built from operations whose results IEEE 754 fixes.

They add to the arithmetic of the `.klt` format. Stored bytes depend on every bit of their results,
so none of them may change, not even to become more accurate.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from keras_lattice import _backend
from keras_lattice_runtime._klt import arithmetic

Function = Callable[..., Any]
Axes = int | Sequence[int] | None

LOG_2 = 0.6931471805599453
_LARGEST_LOG = 750  # Beyond this, float64 holds neither `exp(x)` nor `exp(-x)`.
_LARGEST_MULTIPLIED_POWER = 16
_SIGNIFICANT_BITS = 53
# Formula 7.1.26 of Abramowitz and Stegun, whose error is at most 1.5e-7.
_ERF_SLOPE = 0.3275911
_ERF_SERIES = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592, 0.0)


class NotReproducibleError(Exception):
    """A layer, an op or a setting that has no reproducible twin. The message names it."""


def as_array(values: Any) -> np.ndarray:
    """Returns a float64 copy of a weight, an array, or a tensor of any back end."""
    return arithmetic.as_array(_backend.to_numpy(values))


def exp(x: Any) -> Any:
    """The exponential over the whole range of float64, to about twelve digits."""
    x = np.clip(x, -_LARGEST_LOG, _LARGEST_LOG)
    doublings = np.rint(np.nan_to_num(x) / LOG_2)
    return np.ldexp(arithmetic.exp(x - doublings * LOG_2), doublings.astype(np.int32))


def log(x: Any) -> Any:
    """The natural logarithm, to about twelve digits."""
    fraction, exponent = np.frexp(x)
    is_small = fraction < math.sqrt(0.5)
    fraction = np.where(is_small, 2 * fraction, fraction)
    t = (fraction - 1) / (fraction + 1)
    series = _polynomial(t * t, [1 / k for k in range(15, 0, -2)])
    result = (exponent - is_small) * LOG_2 + 2 * t * series
    return np.select([x == np.inf, x > 0, x == 0], [np.inf, result, -np.inf], np.nan)


def power(base: Any, exponent: Any) -> Any:
    """`base ** exponent`."""
    if np.ndim(exponent) == 0 and exponent in range(1, _LARGEST_MULTIPLIED_POWER + 1):
        return functools.reduce(np.multiply, [base] * int(exponent))
    base, remainder = np.asarray(base, np.float64), np.mod(exponent, 2)
    sign = np.select([(base >= 0) | (remainder == 0), remainder == 1], [1.0, -1.0], np.nan)
    return np.where(exponent == 0, 1.0, sign * exp(exponent * log(np.abs(base))))


def erf(x: Any) -> Any:
    """The error function, to about seven decimals."""
    tail = _polynomial(1 / (1 + _ERF_SLOPE * np.abs(x)), _ERF_SERIES) * arithmetic.exp(-x * x)
    return np.sign(x) * (1 - tail)


def tanh(x: Any) -> Any:
    """The hyperbolic tangent."""
    return 2 * arithmetic.sigmoid(2 * x) - 1


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    """Evaluates by Horner's rule, given the coefficient of the highest power first."""
    return functools.reduce(lambda result, coefficient: result * x + coefficient, coefficients)


def as_axes(axis: Axes, x: np.ndarray) -> tuple[int, ...]:
    """Returns the axes of `x` that `axis` names, in rising order. `None` names all."""
    return tuple(sorted(normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)))


def total(x: np.ndarray, axis: Axes = None, keepdims: bool = False) -> np.ndarray:
    """Sums by adding the second half of the terms to the first, until one is left.

    The order of NumPy's own sum depends on its version and on the array's layout in memory.
    """
    axes = as_axes(axis, x)
    terms = np.moveaxis(x, axes, range(len(axes))).astype(np.float64)
    terms = terms.reshape(math.prod(terms.shape[: len(axes)]), *terms.shape[len(axes) :])
    while len(terms) > 1:
        kept = len(terms) - len(terms) // 2
        terms[: len(terms) // 2] += terms[kept:]
        terms = terms[:kept]
    result = terms.sum(0)
    return np.expand_dims(result, axes) if keepdims else result


def mean(x: np.ndarray, axis: Axes = None, keepdims: bool = False) -> Any:
    """The mean along some axes."""
    return total(x, axis, keepdims) / math.prod(x.shape[i] for i in as_axes(axis, x))


def variance(x: np.ndarray, axis: Axes = None, keepdims: bool = False) -> Any:
    """The mean squared distance from the mean."""
    return mean(np.square(x - mean(x, axis, True)), axis, keepdims)


def along(axis: Axes, x: np.ndarray, weight: Any) -> Any:
    """Shapes a weight so that it broadcasts along those axes of `x`. A number stays as it is."""
    axes = as_axes(axis, x)
    shape = [size if i in axes else 1 for i, size in enumerate(x.shape)]
    return np.reshape(weight, shape) if np.ndim(weight) else weight


def product(multiply: Function, left: Any, right: Any, terms: int, axes: Axes = None) -> Any:
    """Applies a matrix product, or another sum of `terms` products, to about twelve digits.

    Each side is split into a coarse and a fine array of integers, whose sums are exact in any
    order. `left` is rounded relative to its largest value along `axes`.
    """
    bits = (_SIGNIFICANT_BITS - terms.bit_length()) // 2
    left, left_fine, left_unit = _split(left, bits, axes)
    right, right_fine, right_unit = _split(right, bits, None)
    fine = multiply(left, right_fine) + multiply(left_fine, right)
    unit = (left_unit.item() if axes is None else left_unit) * right_unit.item()
    return (multiply(left, right) + np.ldexp(fine, -bits)) * unit


def _split(values: Any, bits: int, axes: Axes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values = np.asarray(values, np.float64)
    coarse, unit = arithmetic.to_integers(values, bits, axes)
    return coarse, np.rint((values / unit - coarse) * (1 << bits)), unit
