"""Binary decisions through constriction's ANS coder, and integers made of such decisions.

An `Encoder` and a `Decoder` have one method, `code`, so a single routine serves both
directions: given values it writes them, and given `None` it reads them.
"""

from collections.abc import Callable

import constriction
import numpy as np

from keras_lattice_runtime._errors import FormatError

_TOTAL = 2**24  # A probability is a whole number of parts in this many.
# A state of 2^32 to start from. A decoder that falls below it has run out of data.
_INITIAL_WORDS = (0, 1)
_MODEL = constriction.stream.model.Categorical(perfect=False)


class Encoder:
    """Collects decisions, and turns them into bytes."""

    def __init__(self) -> None:
        self._decisions: list[tuple[np.ndarray, np.ndarray]] = []

    def code(self, probabilities: np.ndarray, bits: np.ndarray | None) -> np.ndarray:
        """Writes `bits`, each 1 with the given probability, and returns them."""
        assert bits is not None
        self._decisions.append((bits, _frequencies(probabilities)))
        return bits

    def finish(self) -> bytes:
        """Returns the coded bytes."""
        stack = constriction.stream.stack.AnsCoder(np.array(_INITIAL_WORDS, np.uint32))
        for bits, ones in reversed(self._decisions):
            stack.encode_reverse(bits.astype(np.int32), _MODEL, _table(ones))
        return bytes(stack.get_compressed().astype("<u4").tobytes())


class Decoder:
    """Reads decisions back, in the order in which they were written."""

    def __init__(self, payload: bytes) -> None:
        if len(payload) % 4 or not any(payload[-4:]):
            raise FormatError("The file is damaged: a chunk is no valid stream.")
        words = np.frombuffer(payload, "<u4").astype(np.uint32)
        self._stack = constriction.stream.stack.AnsCoder(words)

    def code(self, probabilities: np.ndarray, bits: np.ndarray | None = None) -> np.ndarray:
        """Returns the next bits, each 1 with the given probability."""
        decoded = self._stack.decode(_MODEL, _table(_frequencies(probabilities)))
        if self._stack.num_words() < len(_INITIAL_WORDS):
            raise FormatError.mismatch()
        return np.asarray(decoded, bool)

    def finish(self) -> None:
        """Raises unless the stream ends here."""
        if tuple(self._stack.get_compressed()) != _INITIAL_WORDS:
            raise FormatError.mismatch()


Coder = Encoder | Decoder


def code_integers(
    coder: Coder,
    values: np.ndarray | None,
    count: int,
    bounds: tuple[int, int],
    cdf: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Codes `count` integers by asking "is it above the pivot?" until each is known.

    Pivots double away from zero, then bisect. There is no table to fall outside of, and the
    decisions' probabilities multiply to the integer's own.

    Args:
        coder: An encoder, or a decoder.
        values: The integers to write, or `None` to read them.
        count: How many there are.
        bounds: The lowest and the highest possible value.
        cdf: Maps some rows and a pivot for each to `P(value <= pivot)`.

    Returns:
        The integers, and the probability of each.
    """
    lowest, highest = np.full(count, bounds[0]), np.full(count, bounds[1])
    below, up_to = np.zeros(count), np.ones(count)
    rows = np.flatnonzero(lowest < highest)
    while len(rows):
        low, high = lowest[rows], highest[rows]
        middle = (low + high) // 2
        pivots = np.where(low > 0, np.minimum(2 * low - 1, middle), 0)
        pivots = np.where(high <= 0, np.maximum(2 * high - 1, middle), pivots)
        start, end = below[rows], up_to[rows]
        split = np.clip(cdf(rows, pivots), start, end)
        # Far enough out, no mass is left to split, and a decision costs one bit.
        chance = np.divide(end - split, end - start, out=np.full(len(rows), 0.5), where=end > start)
        above = coder.code(chance, None if values is None else values[rows] > pivots)
        lowest[rows], highest[rows] = (
            np.where(above, pivots + 1, low),
            np.where(above, high, pivots),
        )
        below[rows], up_to[rows] = np.where(above, split, start), np.where(above, end, split)
        rows = rows[lowest[rows] < highest[rows]]
    return lowest, up_to - below


def _frequencies(probabilities: np.ndarray) -> np.ndarray:
    return np.asarray(np.clip(np.rint(probabilities * _TOTAL), 1, _TOTAL - 1), np.int32)


def _table(ones: np.ndarray) -> np.ndarray:
    # constriction adds 1 to each entry, and leaves a row alone if it then sums to 2^24.
    table = np.empty((len(ones), 2))
    table[:, 0], table[:, 1] = _TOTAL - 1 - ones, ones - 1
    return table
