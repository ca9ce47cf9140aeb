"""Searches version 1 codes, by reading every row's values and multiplying them out."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np

from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _scan as scan
from keras_lattice_runtime.vectors._model import Model, Terms, exact_product, round_rows
from keras_lattice_runtime.vectors._queries import Queries, QueryMaker
from keras_lattice_runtime.vectors._search import Advance, Rows

_ROWS_PER_BLOCK = 512


@dataclasses.dataclass(frozen=True, eq=False)
class PlainRows(Rows):
    """Codes as they were written."""

    model: Model
    make_queries: QueryMaker
    codes: np.ndarray
    QUERIES_PER_GROUP = 256

    @classmethod
    def empty(cls, model: Model) -> Self:
        return cls(model, QueryMaker(model), np.empty((0, model.size), np.uint8))

    def __len__(self) -> int:
        return len(self.codes)

    def with_pieces(self, pieces: Iterable[np.ndarray], count: int) -> Self:
        codes = np.empty((len(self) + count, self.model.size), np.uint8)
        blocks.fill(codes[len(self) :], pieces)
        codes[: len(self)] = self.codes
        return dataclasses.replace(self, codes=codes)

    def merits(self, queries: Queries, askers: np.ndarray, rows: np.ndarray) -> np.ndarray:
        whole, steps = round_rows(queries.coordinates)
        merits = np.empty(len(rows), np.float32)
        for pairs in blocks.split(len(rows), _ROWS_PER_BLOCK):
            cluster, values, terms = self.model.read(self.codes[rows[pairs]])
            products = np.einsum("ij,ij->i", whole[askers[pairs]], values) * steps[askers[pairs], 0]
            merits[pairs] = _merits(terms, queries.bases[askers[pairs], cluster], products)
        return merits

    def finder(
        self, probes: int | None, allowed: np.ndarray | None
    ) -> Callable[[Queries, scan.Best, Advance], None]:
        rows = np.arange(len(self)) if allowed is None else np.unique(np.arange(len(self))[allowed])

        def fill(queries: Queries, best: scan.Best, advance: Advance) -> None:
            wanted = rows
            if probes is not None:
                wanted = self._probe(rows, queries.bases, probes, best.rows.shape[1])
            for block in blocks.split(len(wanted), _ROWS_PER_BLOCK):
                cluster, values, terms = self.model.read(self.codes[wanted[block]])
                products = exact_product(queries.coordinates, values.T)
                merits = _merits(terms, queries.bases[:, cluster], products)
                scan.offer_all(merits, np.tile(wanted[block], (len(merits), 1)), *best)
                advance(merits.size)

        return fill

    def _probe(self, rows: np.ndarray, bases: np.ndarray, probes: int, k: int) -> np.ndarray:
        """Sets the bases of the clusters that a query skips to NaN. Returns the rows to read."""
        clusters = self.model.header.read_clusters(self.codes)[rows]
        order = np.argsort(-bases, axis=1, kind="stable")
        sizes = np.bincount(clusters, minlength=self.model.clusters)[order]
        is_skipped = (np.arange(order.shape[1]) >= probes) & (sizes.cumsum(axis=1) - sizes >= k)
        bases[np.nonzero(is_skipped)[0], order[is_skipped]] = np.nan
        return rows[~np.isnan(bases).all(axis=0)[clusters]]


def _merits(terms: Terms, bases: np.ndarray, products: np.ndarray) -> np.ndarray:
    return (terms.pull * bases + terms.offset + terms.slope * products).astype(np.float32, "C")
