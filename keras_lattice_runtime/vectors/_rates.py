"""Hands a code's half-bytes out to the axes, and lays out the trellis that results."""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime.vectors._additive_trellis import AdditiveTrellis


class Pattern(NamedTuple):
    """A few stages that can repeat, with tables that were fitted to a unit Gaussian."""

    axes: tuple[int, ...]  # How many each stage completes.
    tables: np.ndarray
    errors: np.ndarray


@functools.cache
def shipped_patterns() -> tuple[Pattern, ...]:
    """Returns the patterns that `scripts/fit_vector_tables.py` made, from the finest down."""
    with (resources.files(__package__) / "tables.npz").open("rb") as file, np.load(file) as arrays:
        return tuple(
            Pattern(tuple(arrays[f"axes{n}"].tolist()), arrays[f"tables{n}"], arrays[f"errors{n}"])
            for n in range(len(arrays) // len(Pattern._fields))
        )


def lay_out(coded: np.ndarray, uncoded: np.ndarray, first: int, length: int) -> AdditiveTrellis:
    """Returns the best trellis of `length` half-bytes. It starts with the weakest axis it codes.

    Args:
        coded: For each axis, from the strongest down, what a pattern's error of 1 would cost.
        uncoded: What leaving each axis out costs.
        first: How many half-bytes come before the trellis.
        length: How many half-bytes it has.
    """
    patterns = shipped_patterns()
    counts = _allocate(coded, uncoded, length, patterns)
    used = [pattern for pattern, n in zip(patterns, counts, strict=True) for _ in range(n)]
    return join(used[::-1], first)


def join(patterns: Sequence[Pattern], first: int = 0) -> AdditiveTrellis:
    """Returns the ring of these patterns, one after another."""
    axes, tables, errors = (np.concatenate(field) for field in zip(*patterns, strict=True))
    stages = np.repeat(np.arange(len(axes), dtype=np.uint16), axes)
    return AdditiveTrellis(first, len(axes), stages, tables, errors.astype(np.float32))


def _allocate(
    coded: np.ndarray, uncoded: np.ndarray, budget: int, patterns: Sequence[Pattern]
) -> np.ndarray:
    """Returns how often each pattern serves in the cover of the axes that has the least error."""
    widest = max(len(pattern.errors) for pattern in patterns)
    sums, left_out = np.append(0, np.cumsum(coded)), np.append(np.cumsum(uncoded[::-1])[::-1], 0)
    # The least error of the first so many axes, for each number of half-bytes spent on them.
    least = {0: np.append(0, np.full(budget, np.inf))}
    choices, totals = np.zeros((len(sums), budget + 1), np.uint8), np.full(len(sums), np.inf)
    for end in range(1, len(sums)):
        least[end] = np.full(budget + 1, np.inf)
        for number, pattern in enumerate(patterns):
            start, spent = end - len(pattern.errors), len(pattern.axes)
            if start >= 0 and spent <= budget:
                added = (sums[end] - sums[start]) * pattern.errors.sum() / (end - start)
                errors = least[start][: budget + 1 - spent] + added
                choices[end, spent:][errors < least[end][spent:]] = number
                np.minimum(least[end][spent:], errors, out=least[end][spent:])
        totals[end] = least[end][budget] + left_out[end]
        least.pop(end - widest, None)
    counts, end = np.zeros(len(patterns), int), int(totals.argmin())
    while end:
        number = choices[end, budget]
        counts[number] += 1
        end, budget = end - len(patterns[number].errors), budget - len(patterns[number].axes)
    return counts
