"""The means and standard deviations of columns that arrive a batch at a time."""

import numpy as np

# Bounds the float64 copy that is made of a large array.
_VALUES_PER_PART = 2**20


class Moments:
    """Running moments, summed about the first row so that a large mean costs no precision."""

    def __init__(self) -> None:
        self.count = 0
        self._origin = self._sums = self._squares = np.zeros(())

    def add(self, rows: np.ndarray) -> None:
        """Takes in `(n, columns)` values."""
        if len(rows) and not self.count:
            self._origin = rows[0].astype(np.float64)
        step = max(_VALUES_PER_PART // rows.shape[1], 1)
        for start in range(0, len(rows), step):
            part = rows[start : start + step] - self._origin
            self._sums = self._sums + part.sum(0)
            self._squares = self._squares + np.einsum("ij,ij->j", part, part)
        self.count += len(rows)

    @property
    def means(self) -> np.ndarray:
        return (self._origin * self.count + self._sums) / self.count

    @property
    def stddevs(self) -> np.ndarray:
        variances = self._squares / self.count - np.square(self._sums / self.count)
        return np.sqrt(np.maximum(variances, 0))
