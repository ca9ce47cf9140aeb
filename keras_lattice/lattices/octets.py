"""Cosets of 4 E8 among the integer 8-vectors: the sections of BW16 and Leech.

Scaled by `sqrt(8)`, both lattices are unions of products of such cosets. Their searches
find the distance from each group of eight coordinates to each coset, pick the best
product, and finish with one E8 search a group.
"""

import functools
import math
from typing import Any

import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor, exporting, ops
from keras_lattice.lattices.gosset import nearest_e8
from keras_lattice.lattices.search import Search, divide, in_chunks

SCALE = math.sqrt(8)

# A coset of 4 Dn: the residues of its coordinates mod 4, and the parity of their quotients.
_Coset = tuple[tuple[int, ...], int]


def span(generators: list[list[int]]) -> np.ndarray:
    """Returns the sums of all subsets, so that rows add as their indices do under XOR."""
    bits = (np.arange(2 ** len(generators))[:, None] >> np.arange(len(generators))) & 1
    return bits @ np.array(generators)


GLUE = span(
    [
        [2, 2, 0, 2, 0, 0, 0, 2],
        [0, 2, 2, 0, 2, 0, 0, 2],
        [0, 0, 2, 2, 0, 2, 0, 2],
        [4, 0, 0, 0, 0, 0, 0, 0],
    ]
)
"""16 cosets that form a larger copy of E8: doubled Hamming codewords, and a parity."""


class CosetTable:
    """Measures distances to the cosets `leader + 4 E8`, sharing work between them.

    Distances to cosets of 4 Dn are merged from single coordinates to pairs, to fours and
    to eights; a coset of 4 E8 is two cosets of 4 D8.
    """

    def __init__(self, leaders: np.ndarray) -> None:
        self._leaders = leaders
        unions = [[_coset(leader), _coset(leader + 2)] for leader in leaders]
        self._merges: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(3):
            splits = [[pair for coset in union for pair in _splits(coset)] for union in unions]
            halves = sorted({half for pairs in splits for pair in pairs for half in pair})
            rows = np.array([[[halves.index(h) for h in pair] for pair in s] for s in splits])
            self._merges.insert(0, (rows[..., 0].T, rows[..., 1].T))
            unions = [[half] for half in halves]
        self._residues = np.array([residues[0] + 4 * parity for residues, parity in halves])

    def distances(self, x: Tensor) -> Tensor:
        """Maps `(n, 8 * groups)` to the squared distances `(groups, cosets, n)`."""
        offsets = ops.transpose(x)[:, None] - _backend.constant(self._residues[:, None], x.dtype)
        table = ops.square(offsets - 8 * ops.round(offsets * 0.125))
        for left_rows, right_rows in self._merges:
            left, right = table[0::2], table[1::2]
            sums = (
                ops.take(left, i, axis=1) + ops.take(right, j, axis=1)
                for i, j in zip(left_rows, right_rows, strict=True)
            )
            table = functools.reduce(ops.minimum, sums)
        return table

    def leaders(self, choices: list[Tensor], dtype: Any) -> Tensor:
        """Maps each group's chosen cosets, `(n,)`, to their leaders, `(n, 8 * groups)`."""
        leaders = ops.take(_backend.constant(self._leaders, dtype), ops.stack(choices, 1))
        return ops.reshape(leaders, [-1, 8 * len(choices)])


def nearest_in_cosets(x: Tensor, choose_leaders: Search, chunk_size: int) -> Tensor:
    """Returns the nearest points, given the search for the best cosets of scaled vectors."""
    exporting.refuse("The search of BW16 or Leech")
    leaders = in_chunks(choose_leaders, x * SCALE, chunk_size)
    within = nearest_e8(ops.reshape((x * SCALE - leaders) * 0.25, [-1, 8]))
    return divide(4 * ops.reshape(within, ops.shape(x)) + leaders, SCALE)


def parse_basis(rows: str) -> np.ndarray:
    """Reads a table of integers and undoes the scaling."""
    return np.loadtxt(rows.strip().splitlines()) / SCALE


def _coset(vector: np.ndarray) -> _Coset:
    return tuple((vector % 4).tolist()), int(np.sum(vector // 4) % 2)


def _splits(coset: _Coset) -> list[tuple[_Coset, _Coset]]:
    residues, parity = coset
    middle = len(residues) // 2
    return [((residues[:middle], left), (residues[middle:], left ^ parity)) for left in (0, 1)]
