"""Vectors that are kept as numbers and not as codes, and their true scores."""

import math
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled

# A vector is scaled by a power of two until its largest value is just under 2 ** 15. Half precision
# then has room for it, whatever its units.
_HALF_OCTAVES = 15
_LEAST_EXPONENT = -126
# The exponents of float32 and float16 are stored with biases of 127 and 15.
_BIAS_GAP = 112
_FLOAT32_MAX = float(np.finfo(np.float32).max)
_SPARE_SHARE = 8


def pack(vectors: np.ndarray, *, halved: bool) -> np.ndarray:
    """Returns a row of bytes for each vector: float32, or else float16 and then an exponent."""
    vectors = np.array(vectors, "<f4", order="C")
    return (_narrow(vectors) if halved else vectors).view(np.uint8)


def unpack(data: bytes, dim: int, *, halved: bool) -> np.ndarray:
    """Undoes `pack`."""
    if not halved:
        return np.frombuffer(data, "<f4").reshape(-1, dim).astype(np.float32)
    return _widen(np.frombuffer(data, "<i2").reshape(-1, dim + 1))


def rounded(vectors: np.ndarray) -> np.ndarray:
    """Returns float32 vectors as they would come back from half precision."""
    return _widen(_narrow(vectors))


# Each search converts to float16 and back. Numba lacks that type, and NumPy is slow with it.
@compiled
def _narrow(vectors: np.ndarray) -> np.ndarray:
    count, dim = vectors.shape
    packed, sizes = np.empty((count, dim + 1), np.int16), np.empty(dim, np.float32)
    bits = sizes.view(np.int32)
    for row in range(count):
        peak = 0.0
        for axis in range(dim):
            peak = max(peak, abs(vectors[row, axis]))
        exponent = packed[row, dim] = max(math.frexp(peak)[1] - _HALF_OCTAVES, _LEAST_EXPONENT)
        scale = 2.0**-exponent
        for axis in range(dim):
            sizes[axis] = abs(vectors[row, axis]) * scale
        for axis in range(dim):
            # The last 13 bits are rounded off, with ties going to the even side.
            normal = (bits[axis] + 0xFFF + (bits[axis] >> 13 & 1) >> 13) - (_BIAS_GAP << 10)
            half = normal if sizes[axis] >= 2.0**-14 else round(sizes[axis] * 2.0**24)
            packed[row, axis] = half - 0x8000 * (vectors[row, axis] < 0)
    return packed


@compiled
def _widen(packed: np.ndarray) -> np.ndarray:
    count, dim = packed.shape[0], packed.shape[1] - 1
    vectors = np.empty((count, dim), np.float32)
    bits = vectors.view(np.int32)
    for row in range(count):
        for axis in range(dim):
            # The sign stays at the top, and the rest moves to where float32 has it.
            bits[row, axis] = (packed[row, axis] << 13) & ~0x70000000
        scale = 2.0 ** (packed[row, dim] + _BIAS_GAP)
        for axis in range(dim):
            vectors[row, axis] = min(max(vectors[row, axis] * scale, -_FLOAT32_MAX), _FLOAT32_MAX)
    return vectors


def best(
    query: np.ndarray, vectors: np.ndarray, numbers: np.ndarray, k: int, metric: str
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the scores and numbers of the `k` best among some rows. Earlier ones win ties."""
    scores = _scores(query, vectors, numbers, metric == "cosine", metric == "l2")
    costs = scores if metric == "l2" else -scores
    if len(costs) > 16 * k:  # Sorting them all would take longer than scoring them.
        near = np.flatnonzero(costs <= np.partition(costs, k - 1)[k - 1])
        order = near[costs[near].argsort(kind="stable")[:k]]
    else:
        order = costs.argsort(kind="stable")[:k]
    return scores[order], numbers[order]


@compiled(fastmath={"reassoc"})
def _scores(
    query: np.ndarray, vectors: np.ndarray, numbers: np.ndarray, is_cosine: bool, is_l2: bool
) -> np.ndarray:
    """Sums in float64, where no product of float32 values overflows."""
    wide = query.astype(np.float64)
    query_energy = (wide * wide).sum()
    scores = np.empty(len(numbers))
    for place, number in enumerate(numbers):
        vector, total, energy = vectors[number], 0.0, 0.0
        if is_l2:
            for axis in range(len(wide)):
                total += (wide[axis] - vector[axis]) ** 2
        else:
            for axis in range(len(wide)):
                value = np.float64(vector[axis])
                total += wide[axis] * value
                energy += value * value
        # Rounding a cosine makes a duplicate's exactly 1.
        scores[place] = np.float32(total / np.sqrt(query_energy * energy)) if is_cosine else total
    return scores


def appended(buffer: np.ndarray, count: int, rows: np.ndarray) -> np.ndarray:
    """Returns a buffer with `rows` after its first `count`. It is the same one if that has room."""
    end = count + len(rows)
    if end > len(buffer):
        old, buffer = buffer, np.empty((end + end // _SPARE_SHARE, *rows.shape[1:]), buffer.dtype)
        buffer[:count] = old[:count]
    buffer[count:end] = rows
    return buffer


class WholeRows(NamedTuple):
    """Stands in for a codec's prepared rows while a store has no codec, and searches exactly.

    Later versions share its buffer, and write only past its rows. So only the newest may be
    extended.
    """

    metric: str
    buffer: np.ndarray
    is_live: np.ndarray

    def extended(self, vectors: np.ndarray) -> "WholeRows":
        """Returns these rows and some more."""
        buffer = appended(self.buffer, len(self.is_live), vectors)
        return WholeRows(self.metric, buffer, np.append(self.is_live, np.ones(len(vectors), bool)))

    def without(self, numbers: np.ndarray) -> "WholeRows":
        """Returns rows among which these are never found."""
        is_live = self.is_live.copy()
        is_live[numbers] = False
        return self._replace(is_live=is_live)

    def codes(self, numbers: np.ndarray) -> np.ndarray:
        """Returns what `extended` was given for some rows."""
        return self.buffer[numbers]

    def search(
        self, queries: np.ndarray, k: int, probes: int | None, allowed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the scores and numbers of each query's best rows. There are no clusters."""
        numbers = np.flatnonzero(self.is_live if allowed is None else self.is_live & allowed)
        found = [best(query, self.buffer, numbers, k, self.metric) for query in queries]
        return np.array([scores for scores, _ in found]), np.array([rows for _, rows in found])
