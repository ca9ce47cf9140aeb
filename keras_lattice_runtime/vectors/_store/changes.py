"""The steps of a write transaction. Each returns the state that it leads to."""

import itertools
from collections.abc import Sequence
from sqlite3 import Connection

import numpy as np

from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors._store import exact, filters, tables
from keras_lattice_runtime.vectors._store.arguments import Id
from keras_lattice_runtime.vectors._store.database import Damage
from keras_lattice_runtime.vectors._store.fitting import Fit
from keras_lattice_runtime.vectors._store.tables import Entry, State

# The latest removals are listed, for readers to catch up by. One who has missed more than a
# sixteenth of the rows reads all the codes again.
_FEWEST_LISTED, _LISTED_SHARE = 1024, 16


def remove(connection: Connection, state: State, ids: list[Id]) -> State:
    """Removes the rows that have these ids."""
    for part in blocks.split(len(ids), tables.ROWS_PER_PAGE):
        if found := tables.entries(connection, "id", ids[part]):
            state = _remove_entries(connection, state, found)
    return state


def _remove_entries(connection: Connection, state: State, found: list[Entry]) -> State:
    serials = sorted(entry.serial for entry in found)
    codes = tables.codes_at(connection, state, serials) if state.is_coded else []
    filters.remove(connection, ((entry.serial, entry.json) for entry in found))
    for table in ("rows", "metadata", "originals"):
        tables.select_among(connection, f"DELETE FROM {table} WHERE serial IN ({{}})", serials)
    listed = enumerate(serials, state.last_removal + 1)
    connection.executemany("INSERT INTO removals VALUES (?, ?)", listed)
    state = state._replace(
        rows=state.rows - len(serials),
        last_removal=state.last_removal + len(serials),
        codes_checksum=state.codes_checksum - tables.codes_checksum(serials, codes),
    )
    forgotten = state.last_removal - max(_FEWEST_LISTED, state.rows // _LISTED_SHARE)
    connection.execute("DELETE FROM removals WHERE number <= ?", (forgotten,))
    return state


def insert(
    connection: Connection,
    state: State,
    ids: list[Id],
    vectors: np.ndarray,
    metadata: list[str | None],
    codes: np.ndarray | None,
) -> State:
    """Writes rows whose ids the store does not hold. `codes` is None if it has no codec."""
    for part in blocks.split(len(ids), tables.ROWS_PER_PAGE):
        serials = range(state.last_serial + 1, state.last_serial + 1 + len(ids[part]))
        its_codes = [] if codes is None else _as_blobs(codes[part])
        entries = map(Entry, serials, ids[part], metadata[part])
        pairs = itertools.zip_longest(entries, its_codes)
        connection.executemany(
            "INSERT INTO rows VALUES (?, ?, ?, ?)",
            [(entry.serial, entry.id, entry.checksum(), code) for entry, code in pairs],
        )
        described = [row for row in zip(serials, metadata[part], strict=True) if row[1]]
        connection.executemany("INSERT INTO metadata VALUES (?, ?)", described)
        filters.add(connection, described)
        if state.originals or not state.is_coded:
            _write_originals(connection, state, serials, vectors[part])
        state = state._replace(
            rows=state.rows + len(serials),
            last_serial=serials[-1],
            codes_checksum=state.codes_checksum + tables.codes_checksum(serials, its_codes),
        )
    return state


def install(connection: Connection, state: State, fit: Fit) -> State:
    """Replaces the codec and every code. Only rows that came during the fit are encoded here."""
    serials = tables.serials(connection, state)
    new = state._replace(
        generation=tables.new_generation(),
        fitted_rows=fit.rows,
        fitted_error=fit.error,
        later_rows=0,
        later_error=0.0,
    )
    connection.execute("REPLACE INTO codec (rowid, data) VALUES (1, ?)", (fit.codec.to_bytes(),))
    codes = [fit.codes[np.isin(fit.serials, serials)]]
    for _, vectors in tables.originals_after(connection, state, fit.last_serial):
        codes.append(fit.codec.encode(vectors, progress=False))
    all_codes, total = np.concatenate(codes), 0
    if len(all_codes) != len(serials):
        raise Damage("a vector is missing")
    for part in blocks.split(len(serials), tables.ROWS_PER_PAGE):
        blobs = _as_blobs(all_codes[part])
        updates = zip(blobs, serials[part], strict=True)
        connection.executemany("UPDATE rows SET code = ? WHERE serial = ?", updates)
        total += tables.codes_checksum(serials[part], blobs)
    if not state.is_coded:
        # Shrinking each vector in its place would leave the pages half empty.
        whole = list(tables.originals_after(connection, state, 0)) if state.originals else []
        connection.execute("DELETE FROM originals")
        for page, vectors in whole:
            _write_originals(connection, new, page, vectors)
    return new._replace(codes_checksum=total)


def _write_originals(
    connection: Connection, state: State, serials: Sequence[int], vectors: np.ndarray
) -> None:
    blobs = _as_blobs(exact.pack(vectors, halved=state.is_coded))
    rows = zip(serials, map(tables.checksum, serials, blobs), blobs, strict=True)
    connection.executemany("INSERT INTO originals VALUES (?, ?, ?)", rows)


def _as_blobs(matrix: np.ndarray) -> list[bytes]:
    return np.ascontiguousarray(matrix).view(f"V{matrix.shape[1]}").ravel().tolist()
