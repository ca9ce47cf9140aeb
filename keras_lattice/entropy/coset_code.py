"""The runtime's coset codes, with their search in tensor ops."""

from typing import Any

import numpy as np

from keras_lattice._backend import Tensor, ops
from keras_lattice_runtime.entropy import _codes as codes
from keras_lattice_runtime.entropy._plan import Runs
from keras_lattice_runtime.entropy._stacks import Stack


class CosetCode(codes.CosetCode):
    """A binary code on the parities of a *run* of symbols. This base class allows them all."""

    def best_path(self, costs: Tensor, present: Tensor) -> Tensor:
        """Returns the cheapest allowed cosets, `(length, runs)`, as `2 * state parity + parity`.

        Args:
            costs: `(length, cosets, runs)`, int32 from 0 to 2^20.
            present: `(length, runs)`, false past the end of each run.
        """
        return ops.cast(costs[:, 1] < costs[:, 0], "int32")

    def log_normalizer(self, odd_shares: Tensor) -> Tensor:
        """Returns the log of the probability that the tables give to all that a run may be.

        Args:
            odd_shares: `(runs, length)`, the tables' probability that each symbol is odd.
        """
        return ops.zeros_like(odd_shares[:, 0])

    def write(self, stack: Stack, cosets: np.ndarray, odds: np.ndarray, counts: np.ndarray) -> None:
        """`push`, for coded values alone. Each has a row of `odds`, and `counts` is per example."""
        self.push(stack, np.asarray(cosets, np.uint8), *self._all_coded(odds, counts))

    def read(self, stack: Stack, odds: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Pops what `write` pushed, and returns the cosets."""
        cosets = np.zeros(len(odds), np.uint8)
        self.pop(stack, cosets, *self._all_coded(odds, counts))
        return cosets.astype(np.int32)

    def _all_coded(self, odds: Any, counts: Any) -> tuple[np.ndarray, np.ndarray, Runs]:
        rows = np.arange(len(odds))
        return rows, np.array(odds, np.uint32), Runs.of(rows, np.asarray(counts), self.run_length)
