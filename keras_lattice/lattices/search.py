"""Steps that the nearest-point searches share, on vectors shaped `(n, dim)`.

Some go through the coordinates one at a time, where a reduction op would be shorter. XLA fuses
the former into a single pass, which makes E8 ten times faster on a CPU.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops

Search = Callable[[Tensor], Tensor]


def closer(x: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Picks, for each vector, the closer of two candidates."""
    excess = ops.sum(ops.square(x - first) - ops.square(x - second), -1, keepdims=True)
    return ops.where(excess <= 0, first, second)


def even_sum_plan(columns: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Returns the squared distance to Dn, and which coordinate to round the wrong way, or -1.

    Where rounding gives an odd sum, the coordinate that it moved most goes the other way.
    """
    distance = odd = largest = worst = _backend.constant(0, columns[0].dtype)
    for index, column in enumerate(columns):
        rounded = ops.round(column)
        error = ops.abs(column - rounded)
        distance = distance + ops.square(error)
        # Parities are summed, not values: a sum of large floats would lose its last bit.
        odd = odd + parity(rounded)
        worst, largest = (
            ops.where(error <= largest, worst, float(index)),
            ops.maximum(largest, error),
        )
    odd = parity(odd)
    return distance + odd * (1 - 2 * largest), ops.where(odd > 0, worst, -1.0)


def round_all_but(x: Tensor, wrong: Tensor) -> Tensor:
    """Rounds to the nearest integers, but the coordinate `wrong`, `(n, 1)`, the other way."""
    rounded, one = ops.round(x), _backend.constant(1, x.dtype)
    is_wrong = wrong == ops.arange(x.shape[-1], dtype=x.dtype)
    return rounded + ops.where(is_wrong, ops.where(x < rounded, -one, one), 0.0)


def computed_once(values: Tensor) -> Tensor:
    """Returns finite `values`. XLA repeats cheap ops in each consumer, but never a division."""
    return values / (1 + 0 * values) if _backend.in_xla() else values


def first_minimum(values: Tensor) -> Tensor:
    """`argmin` over axis 0 with ties to the first, which not every back end promises."""
    count = values.shape[0]
    rows = _backend.constant(np.arange(count)[:, None], values.dtype)
    is_minimum = values <= ops.min(values, 0)
    return ops.cast(ops.min(ops.where(is_minimum, rows, count - 1.0), 0), "int32")


def in_chunks(search: Search, x: Tensor, compiled_size: int) -> Tensor:
    """Runs `search` on a few vectors at a time, so that its tables stay small."""
    if _backend.is_recording():  # A loop over chunks would tie the graph to one batch size.
        return search(x)
    # Compiled code is fastest within the cache; separate ops need more work to pay for each.
    size = compiled_size if _backend.in_xla() else 256
    count, dim = ops.shape(x)[0], x.shape[1]
    chunk_count = abs(count - 1) // size + 1  # An empty batch has one too.
    padded = ops.pad(x, [[0, chunk_count * size - count], [0, 0]])
    found = _backend.map_rows(search, ops.reshape(padded, [chunk_count, size, dim]))
    return ops.reshape(found, [-1, dim])[:count]


def divide(x: Tensor, divisor: Any) -> Tensor:
    """Divides by a constant through its reciprocal, as compilers do, so that all agree."""
    reciprocal = 1 / np.asarray(divisor, _backend.dtype_name(x))
    return x * _backend.constant(reciprocal, x.dtype)


def parity(integers: Tensor) -> Tensor:
    """Returns 0 or 1 for whole floats."""
    return integers - 2 * ops.floor(integers * 0.5)
