"""Notices rows of numbers that are no vectors, such as the sums or means of a spreadsheet."""

import array
import re

import numpy as np

from keras_lattice_runtime.vectors._reading._contents import RecordError
from keras_lattice_runtime.vectors._reading._splitting import Row

# pandas's `describe` has this many rows.
_LAST_ROWS = 8
_LABEL = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average):?\s*", re.IGNORECASE)
# Totals are often rounded. Chance hardly brings a vector of 8 axes or more this near to them.
_TOLERANCE = 0.05
_ROWS_TO_MEASURE = 1000


class Totals:
    """Sees each row as it is read, and judges once all vectors are known."""

    def __init__(self, has_words: bool) -> None:
        self._has_words = has_words
        self._lines = array.array("q")
        self._labels: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self._lines)

    def see(self, row: Row) -> None:
        if _LABEL.fullmatch(row.cells[0]):
            self._labels[len(self)] = row.cells[0]
        self._lines.append(row.line)

    def refuse(self, vectors: np.ndarray) -> None:
        """Raises if a last row, or one that is called a total, sums up other rows."""
        count, everything = len(vectors), vectors.sum(axis=0, dtype=np.float64)
        sample = vectors[:_ROWS_TO_MEASURE].astype(np.float64)
        spread = float(np.median(np.abs(sample - sample[0])))
        above, start = np.zeros_like(everything), 0
        last_rows = range(max(count - _LAST_ROWS, 2), count)
        for index in sorted({*self._labels, *last_rows}):
            above, start = above + vectors[start:index].sum(axis=0, dtype=np.float64), index
            vector = vectors[index]
            # It may stand below its rows, or above them.
            sums = [(above, index), (everything - above - vector, count - index - 1)]
            is_total = any(_sums_up(vector, *pair, spread) for pair in sums)
            if index in last_rows and (is_total or self._is_called_a_total(index)):
                flag = f"Pass --footer {count - index} to end the table above it"
            elif is_total:
                flag = "Remove it"
            else:
                continue
            fault = f"looks like a row of totals. {flag}, or pass --footer 0 if it is a vector"
            raise RecordError(f"line {self._lines[index]}", fault)

    def _is_called_a_total(self, index: int) -> bool:
        """In a list of words, `total` is one more word."""
        return not self._has_words and not self._labels.get(index, "word").islower()


def _sums_up(vector: np.ndarray, total: np.ndarray, count: int, spread: float) -> bool:
    """Judges by most axes, since one large axis could decide a distance alone."""
    if count < 2:
        return False
    mean = total / count
    scales = np.median(np.abs(total)), min(spread, np.median(np.abs(mean)))
    misses = np.quantile(np.abs(vector - np.array([total, mean])), 0.75, axis=1)
    return bool((misses < _TOLERANCE * np.array(scales)).any() or (vector == count).all())
