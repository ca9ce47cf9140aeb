"""Exact power series, as object arrays of Python integers, for theta functions."""

import math

import numpy as np


def squares(n: int, residue: int = 0, modulus: int = 1) -> np.ndarray:
    """Returns `n` terms of the sum of `q ** k**2` over all `k = residue (mod modulus)`."""
    series = np.zeros(n, dtype=object)
    reach = math.isqrt(n - 1)
    for k in range(-reach, reach + 1):
        series[k * k] += int(k % modulus == residue)
    return series


def divisor_sums(n: int, exponent: int) -> np.ndarray:
    """Returns, for each `k < n`, the sum of `d ** exponent` over the divisors `d` of `k`."""
    series = np.zeros(n, dtype=object)
    for divisor in range(1, n):
        series[divisor::divisor] += divisor**exponent
    return series


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiplies two series of one length, and keeps that length."""
    product = np.zeros_like(left)
    for degree in np.flatnonzero(right):
        product[degree:] += right[degree] * left[: len(left) - degree]
    return product


def power(series: np.ndarray, exponent: int) -> np.ndarray:
    """Raises a series to a positive power."""
    result = series
    for _ in range(exponent - 1):
        result = multiply(result, series)
    return result


def even_terms(series: np.ndarray, n: int) -> np.ndarray:
    """Returns `n` terms of `series(q ** 2)`."""
    result = np.zeros(n, dtype=object)
    result[::2] = series[: (n + 1) // 2]
    return result
