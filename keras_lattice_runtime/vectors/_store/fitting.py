"""When a store fits a codec, what it fits it to, and when another fit is due."""

from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._clustering import usual_clusters
from keras_lattice_runtime.vectors._codec import VectorCodec
from keras_lattice_runtime.vectors._store import tables
from keras_lattice_runtime.vectors._store.tables import State

# A codec of fewer rows finds clearly less, and so many are still searched exactly in a millisecond.
ROWS_TO_FIT = 5000
# The sample takes at most 256 MB.
_VALUES_TO_FIT = 1 << 26
# The codec's error is measured on rows that it was not fitted to, as later rows will be.
_ROWS_SET_ASIDE = 200
# Of each write, every tenth row is measured, or up to so many of a large one.
_MEASURED_STEP, _MOST_MEASURED = 10, 1000
# Another fit is due when the rows have multiplied so, or later ones have so many times the error.
_GROWTH, _DRIFT = 10, 1.25
_ROWS_TO_JUDGE = 500


class Fit(NamedTuple):
    """A new codec, and its codes of the rows up to `last_serial`."""

    codec: VectorCodec
    rows: int
    error: float
    last_serial: int
    serials: np.ndarray
    codes: np.ndarray


def is_enough(rows: int, dim: int) -> bool:
    """Tells whether so many whole vectors should become codes."""
    return rows >= ROWS_TO_FIT and dim >= inputs.MIN_DIM


def fit(connection: Connection, state: State, coming: np.ndarray) -> Fit:
    """Fits a codec to the stored vectors and the `coming` ones. Others may write meanwhile."""
    try:
        return _fit(connection, state, coming)
    except ValueError as error:
        # All else was checked on the way in. The codec's own error numbers the sample's rows.
        raise ValueError(
            "The store cannot fit a codec, because some vectors are vastly larger than the rest. "
            f"The largest is {_largest(connection, state, coming)}. Replace or delete it."
        ) from error


def _largest(connection: Connection, state: State, coming: np.ndarray) -> str:
    candidates = []
    for serials, vectors in tables.originals_after(connection, state, 0):
        peaks = np.abs(vectors).max(axis=1)
        (entry,) = tables.entries_at(connection, [serials[peaks.argmax()]])
        candidates.append((peaks.max(), f"that of the id {entry.id!r}"))
    for part in blocks.split(len(coming), tables.ROWS_PER_PAGE):
        peaks = np.abs(np.asarray(coming[part], np.float32)).max(axis=1)
        candidates.append((peaks.max(), f"row {part.start + peaks.argmax()} of `vectors`"))
    return max(candidates)[1]


def _fit(connection: Connection, state: State, coming: np.ndarray) -> Fit:
    serials = np.array(tables.serials(connection, state), np.int64)
    count = len(serials) + len(coming)
    chosen = np.random.default_rng(0).permutation(count)[: _VALUES_TO_FIT // state.dim]
    sample = np.empty((len(chosen), state.dim), np.float32)
    for part in blocks.split(len(chosen), tables.ROWS_PER_PAGE):
        is_stored = chosen[part] < len(serials)
        stored, new = serials[chosen[part][is_stored]], chosen[part][~is_stored] - len(serials)
        sample[part][is_stored] = tables.originals_at(connection, state, stored.tolist())
        sample[part][~is_stored] = coming[new]
    aside, sample = np.split(sample, [min(_ROWS_SET_ASIDE, len(sample) // 10)])
    codec = VectorCodec.fit(sample, state.code_bytes, state.metric, 0, usual_clusters(count))
    error = _error(codec, aside, codec.encode(aside, progress=False))
    del aside, sample
    codes = np.empty((len(serials), state.code_bytes), np.uint8)
    for part in blocks.split(len(serials), tables.ROWS_PER_PAGE):
        vectors = tables.originals_at(connection, state, serials[part].tolist())
        codes[part] = codec.encode(vectors, progress=False)
    return Fit(codec, count, error, state.last_serial, serials, codes)


def estimate_error(codec: VectorCodec, vectors: np.ndarray, codes: np.ndarray) -> float:
    """Returns the error of some codes, from a few of them."""
    few = slice(None, None, max(_MEASURED_STEP, len(vectors) // _MOST_MEASURED))
    return _error(codec, vectors[few], codes[few])


def _error(codec: VectorCodec, vectors: np.ndarray, codes: np.ndarray) -> float:
    """Returns the mean share of a vector's squared length that its code gets wrong."""
    wanted = np.array(vectors, np.float64)
    energies = np.square(wanted).sum(axis=1)
    scales = np.sqrt(energies)[:, None] if codec.metric == "cosine" else 1.0
    errors = np.square(codec.decode(codes) * scales - wanted).sum(axis=1)
    # No share counts for more than 1, so a few very short vectors cannot decide the mean.
    return float(np.mean(errors / np.maximum(np.maximum(energies, errors), np.finfo(float).tiny)))


def with_later_rows(state: State, count: int, error: float) -> State:
    """Notes that `count` rows were written, whose codes have this error."""
    total = state.later_rows + count
    mean = state.later_error + (error - state.later_error) * count / total
    return state._replace(later_rows=total, later_error=mean)


def reason_to_refit(state: State) -> str | None:
    """Says why another fit is due, if it is and the store has the originals for one."""
    if not state.is_coded or not state.originals or state.rows < ROWS_TO_FIT:
        return None
    if state.rows >= _GROWTH * state.fitted_rows:
        return f"has grown from {state.fitted_rows:,} rows to {state.rows:,}"
    is_judged = state.later_rows >= max(_ROWS_TO_JUDGE, state.rows // _GROWTH)
    if is_judged and state.later_error > _DRIFT * state.fitted_error:
        return "has been given vectors of another kind"
    return None
