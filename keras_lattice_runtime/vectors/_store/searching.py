"""A search within one transaction: filter, scan, rerank by the originals, and name the rows."""

from collections.abc import Iterator
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors._store import exact, filters, tables
from keras_lattice_runtime.vectors._store.arguments import Id
from keras_lattice_runtime.vectors._store.mirror import Snapshot
from keras_lattice_runtime.vectors._store.tables import State

# At 2 bits an axis the shortlist has 2 * k + 4 rows, and with fewer bits it has more. On WordNet's
# tuning queries that holds all but 0.0005 of the 10 nearest.
_SHORTLIST_PER_HIT, _SHORTLIST_MARGIN, _LONGEST_STRETCH = 2, 4, 8
_CANDIDATES_PER_BATCH = 1 << 16


class Hit(NamedTuple):
    """A row that a search found."""

    id: Id
    score: float
    metadata: dict[str, Any]


def search(
    connection: Connection,
    snapshot: Snapshot,
    queries: np.ndarray,
    k: int,
    where: filters.Filter | None,
    probes: int | None,
    min_score: float | None,
) -> Iterator[list[Hit]]:
    """Yields the hits of each query."""
    state = snapshot.state
    allowed = None if where is None else snapshot.matches(connection, where)
    is_reranked = state.is_coded and state.originals
    length = min(_shortlist_length(state, k) if is_reranked else k, state.rows)
    for batch in blocks.split(len(queries), max(_CANDIDATES_PER_BATCH // length, 1)):
        block = np.array(queries[batch], np.float32, order="C")
        estimates, shortlists = snapshot.rows.search(block, length, probes, allowed)
        if is_reranked:
            # Rounded as the originals are, a duplicate is equal to its original.
            block = exact.rounded(block)
        for query, scores, numbers in zip(block, estimates, shortlists, strict=True):
            serials = snapshot.serials[numbers[numbers >= 0]]
            scores = scores[: len(serials)]
            if is_reranked:
                serials.sort()
                vectors = tables.originals_at(connection, state, serials.tolist())
                scores, order = exact.best(query, vectors, np.arange(len(serials)), k, state.metric)
                serials = serials[order]
            if min_score is not None:
                scores = scores.astype(np.float64)
                is_kept = scores <= min_score if state.metric == "l2" else scores >= min_score
                scores, serials = scores[is_kept], serials[is_kept]
            found = zip(
                tables.entries_at(connection, serials.tolist()), scores.tolist(), strict=True
            )
            yield [Hit(entry.id, score, entry.metadata) for entry, score in found]


def _shortlist_length(state: State, k: int) -> int:
    stretch = min(max(state.dim / (4 * state.code_bytes), 0.75), _LONGEST_STRETCH)
    return int(stretch * (_SHORTLIST_PER_HIT * min(k, state.rows) + _SHORTLIST_MARGIN))
