"""What a process holds in memory of a store, and how it catches up with the file."""

import threading
from sqlite3 import Connection
from typing import Any, cast

import numpy as np

from keras_lattice_runtime.vectors._codec import VectorCodec
from keras_lattice_runtime.vectors._prepared import PreparedRows
from keras_lattice_runtime.vectors._store import exact, filters, tables
from keras_lattice_runtime.vectors._store.database import Damage, begin_reading
from keras_lattice_runtime.vectors._store.tables import State

# Removed rows are only masked, until they are more than this part of the others.
_DEAD_SHARE = 8
# Each takes one bit a row.
_REMEMBERED_LOOKUPS = 32


class Snapshot:
    """The rows as they were in one state of the file. They are numbered in the order of serials."""

    def __init__(
        self, state: State, rows: PreparedRows | exact.WholeRows, serials: np.ndarray
    ) -> None:
        self.state, self.rows, self.serials = state, rows, serials
        self._lookups: dict[filters.Lookup, np.ndarray] = {}

    def numbers(self, serials: np.ndarray) -> np.ndarray:
        """Returns the numbers of the rows with these serials, which must be among them."""
        count = len(self.serials)
        if count and self.serials[-1] - self.serials[0] == count - 1:  # They have no gaps.
            numbers = serials - self.serials[0]
        else:
            numbers = np.searchsorted(self.serials, serials)
        if len(serials) and not (
            count and (self.serials.take(numbers, mode="clip") == serials).all()
        ):
            raise Damage("it names a row that it does not hold")
        return numbers

    def matches(self, connection: Connection, where: filters.Filter) -> np.ndarray:
        """Returns a boolean for each row. That of a removed row means nothing."""
        count = len(self.serials)

        def look_up(lookup: filters.Lookup) -> np.ndarray:
            if (known := self._lookups.get(lookup)) is not None:
                return np.unpackbits(known, count=count).view(bool)
            mask = np.zeros(count, bool)
            mask[self.numbers(filters.serials_of(connection, lookup))] = True
            if len(self._lookups) >= _REMEMBERED_LOOKUPS:
                self._lookups.clear()
            self._lookups[lookup] = np.packbits(mask)
            return mask

        return filters.matches(where, look_up, count)


class Mirror:
    """Keeps the newest snapshot that any thread has needed, and the codec."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._snapshot: Snapshot | None = None
        self._codec: tuple[str, VectorCodec] | None = None
        # Snapshots share the start of the first buffer. Only `_advance` uses the second.
        self._serials, self._is_live = np.empty(0, np.int64), np.empty(0, bool)

    def codec(self, connection: Connection, state: State) -> VectorCodec:
        """Returns the codec that a transaction in this state sees."""
        known = self._codec
        if known is None or known[0] != state.generation:
            known = self._codec = state.generation, tables.read_codec(connection)
        return known[1]

    def snapshot(self, connection: Connection) -> Snapshot:
        """Returns just the rows that a read transaction sees, perhaps after starting it anew."""
        known = self._snapshot
        if known is not None and known.state == tables.read_state(connection):
            return known
        with self._lock:
            # Another thread may have moved the snapshot on, past what this transaction sees.
            begin_reading(connection)
            state, known = tables.read_state(connection), self._snapshot
            if known is None or known.state != state:
                self._snapshot = None  # After an error, the next search starts from nothing.
                known = known and self._advance(connection, state, known)
                known = self._snapshot = known or self._load(connection, state)
            return known

    def _load(self, connection: Connection, state: State) -> Snapshot:
        serials, values, total = _read_rows(connection, state, 0)
        if len(serials) != state.rows or total != state.codes_checksum:
            raise Damage("its codes fail their checksum, or some are missing")
        return self._build(connection, state, serials, values)

    def _build(
        self, connection: Connection, state: State, serials: np.ndarray, values: np.ndarray
    ) -> Snapshot:
        self._serials, self._is_live = serials, np.ones(len(serials), bool)
        if state.is_coded:
            # A store's codec is never version 1.
            rows = cast(PreparedRows, self.codec(connection, state)._prepare(values))
            return Snapshot(state, rows, serials)
        return Snapshot(state, exact.WholeRows(state.metric, values, self._is_live.copy()), serials)

    def _advance(self, connection: Connection, state: State, old: Snapshot) -> Snapshot | None:
        """Applies the changes since `old`. Returns None if the file no longer tells them all."""
        if (state.generation, state.dim) != (old.state.generation, old.state.dim):
            return None
        statement = "SELECT serial FROM removals WHERE number > ?"
        listed = connection.execute(statement, (old.state.last_removal,)).fetchall()
        is_whole_list = len(listed) == state.last_removal - old.state.last_removal
        # Serials fall only when a backup has been restored into the file.
        if not is_whole_list or state.last_serial < old.state.last_serial:
            return None
        if not all(isinstance(serial, int) for (serial,) in listed):
            raise Damage("its list of removed rows is unreadable")
        removed = np.array(listed, np.int64).ravel()
        removed = old.numbers(removed[removed <= old.state.last_serial])
        serials, values, _ = _read_rows(connection, state, old.state.last_serial)
        if old.state.rows - len(removed) + len(serials) != state.rows:
            return None
        count = len(old.serials)
        self._is_live[removed] = False
        if count + len(serials) - state.rows > state.rows // _DEAD_SHARE:
            live = np.flatnonzero(self._is_live[:count])
            serials = np.concatenate([old.serials[live], serials])
            values = np.concatenate([old.rows.codes(live), values])
            return self._build(connection, state, serials, values)
        rows = old.rows.without(removed) if len(removed) else old.rows
        if len(serials):
            rows = rows.extended(values)
            self._serials = exact.appended(self._serials, count, serials)
            self._is_live = exact.appended(self._is_live, count, np.ones(len(serials), bool))
        return Snapshot(state, rows, self._serials[: count + len(serials)])


def _read_rows(
    connection: Connection, state: State, after: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Returns the serials after one, their codes or else whole vectors, and the codes' checksum."""
    most = min(state.rows, state.last_serial - after)
    serials, count, total = np.empty(most, np.int64), 0, 0
    pages: Any = tables.originals_after(connection, state, after)
    values: np.ndarray = np.empty((0 if state.is_coded else most, state.dim), np.float32)
    if state.is_coded:
        pages = tables.codes_after(connection, state, after)
        values = np.empty((most, state.code_bytes), np.uint8)
    for page, found in pages:
        if state.is_coded:
            total += tables.codes_checksum(page, found)
            found = np.frombuffer(b"".join(found), np.uint8).reshape(len(page), -1)
        if count + len(page) > most:
            raise Damage("it holds more rows than it should")
        serials[count : count + len(page)], values[count : count + len(page)] = page, found
        count += len(page)
    return serials[:count], values[:count], total
