"""Checks of the arrays that users pass. None of them reads a mapped array whole."""

from typing import Any

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime.vectors._containers import as_array

METRICS = ("cosine", "dot", "l2")
MIN_BYTES = MIN_DIM = 8
MAX_DIM = 4096
_LARGEST = float(np.finfo(np.float32).max)


def as_vectors(name: str, values: Any, dim: int | None = None) -> np.ndarray:
    """Returns a matrix with a vector in each row. One vector alone counts as one row.

    A large tensor or column of vectors comes back as `lazy_rows`.
    """
    if type(values) is np.ndarray and values.dtype.kind == "f" and values.shape[-1:] == (dim,):
        if values.ndim == 1:
            return values[None]
        if values.ndim == 2:
            return values
    array = as_array(name, values)
    checks.real_array(name, np.empty(0, array.dtype))
    if array.shape == (0,) and dim is not None:
        return array.reshape(0, dim)
    if array.ndim not in (1, 2) or dim not in (None, array.shape[-1]):
        raise ValueError(
            f"`{name}` must have the shape (rows, {dim or 'axes'}). Received: shape {array.shape}"
        )
    return array if array.ndim == 2 else array[None]


def as_codes(values: Any, size: int) -> np.ndarray:
    """Returns a matrix with a code in each row. One code alone counts as one row."""
    array = np.asarray(values)
    if array.dtype != np.uint8 or array.ndim not in (1, 2) or array.shape[-1] != size:
        raise ValueError(
            f"`codes` must be uint8, with the shape (rows, {size}), as `encode` returns them. "
            f"Received: {array.dtype}, with the shape {array.shape}"
        )
    return np.atleast_2d(array)


def as_candidates(values: Any, queries: int, rows: int) -> np.ndarray:
    """Returns a row of row numbers for each query. One such row serves every query."""
    array = np.asarray(values)
    is_whole = array.dtype.kind in "iu" or not array.size
    if not is_whole or array.ndim == 0 or array.shape[:-1] not in ((), (queries,)):
        raise ValueError(
            f"`candidates` must be integers, with the shape ({queries}, m): a row for each query. "
            f"Received: {array.dtype}, with the shape {array.shape}"
        )
    outside = array[(array < -1) | (array >= rows)]
    if outside.size:
        expected = f"row numbers below {rows}, or -1 for none"
        raise checks.invalid("candidates", expected, int(outside[0]))
    return np.broadcast_to(array.astype(np.int64), (queries, array.shape[-1]))


def read_rows(name: str, vectors: np.ndarray, rows: slice | np.ndarray, metric: str) -> np.ndarray:
    """Returns some rows as float64, if the metric can compare them."""
    block = np.array(vectors[rows], np.float64, order="C")
    # One sum clears a lone query, whose whole search takes microseconds.
    if len(block) == 1 and 0 < np.vdot(block, block) < _LARGEST**2:
        return block
    peaks = np.abs(block).max(axis=1)
    refuse_rows(name, ~np.isfinite(peaks), rows, "finite numbers", "holds NaN or infinity")
    if metric == "cosine":
        expected = "no zero vector under the cosine metric, since it has no direction"
        refuse_rows(name, peaks == 0, rows, expected, "is all zeros")
    else:
        expected = "numbers within the range of float32"
        refuse_rows(name, peaks > _LARGEST, rows, expected, "holds a larger one")
    return block


def refuse_rows(
    name: str, is_bad: np.ndarray, rows: slice | np.ndarray, expected: str, fault: str
) -> None:
    """Raises an error that names the first bad row, as the caller numbers it."""
    if is_bad.any():
        first = is_bad.argmax()
        row = rows.start + first if isinstance(rows, slice) else rows[first]
        raise ValueError(f"`{name}` must hold {expected}. Received: row {row} {fault}")
