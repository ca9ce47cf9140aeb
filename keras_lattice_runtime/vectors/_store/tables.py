"""The store's tables, and the checked reading of them. `docs/formats/store.md` specifies them.

Each row that is written gets the next *serial*, which is never used again. Replacing a row removes
it and writes another, so a serial always stands for the same id, vector and metadata.
"""

import functools
import json
import secrets
import zlib
from collections.abc import Iterator, Sequence
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.vectors._codec import VectorCodec
from keras_lattice_runtime.vectors._store import exact
from keras_lattice_runtime.vectors._store.arguments import Id
from keras_lattice_runtime.vectors._store.database import Damage, Database, patiently

APPLICATION_ID, VERSION = int.from_bytes(b"KLVS"), 1
# Pages of SQLite's usual 4,096 bytes would be half empty with originals of 1,024 axes.
_PAGE_BYTES = 8192
ROWS_PER_PAGE = 4096
_VALUES_PER_STATEMENT = 500
# A column with no type converts nothing, so the ids 1 and "1" differ.
_SCHEMA = (
    "CREATE TABLE state (json TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE TABLE codec (data BLOB NOT NULL)",
    "CREATE TABLE rows (serial INTEGER PRIMARY KEY, id NOT NULL UNIQUE, "
    "checksum INTEGER NOT NULL, code BLOB)",
    "CREATE TABLE metadata (serial INTEGER PRIMARY KEY, json TEXT NOT NULL)",
    "CREATE TABLE originals (serial INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, "
    "vector BLOB NOT NULL)",
    "CREATE TABLE postings (key TEXT, value, block INTEGER, serials TEXT NOT NULL, "
    "PRIMARY KEY (key, value, block)) WITHOUT ROWID",
    "CREATE TABLE removals (number INTEGER PRIMARY KEY, serial INTEGER NOT NULL)",
)


class State(NamedTuple):
    """The settings, and the counters that every change updates."""

    bytes_per_vector: int = 96
    metric: str = "cosine"
    originals: bool = True
    dim: int = 0  # 0 until the first row is written.
    rows: int = 0
    last_serial: int = 0
    last_removal: int = 0
    generation: str = ""  # Drawn anew with each codec.
    codes_checksum: int = 0
    # The rows at the last fit and those written since, and the mean error of each group's codes.
    fitted_rows: int = 0
    fitted_error: float = 0.0
    later_rows: int = 0
    later_error: float = 0.0

    @property
    def is_coded(self) -> bool:
        """Whether a codec has been fitted. Until then the vectors are whole."""
        return self.fitted_rows > 0

    @property
    def code_bytes(self) -> int:
        """The size of a code, which is never more than a byte for each axis."""
        return min(self.bytes_per_vector, self.dim)


class Entry(NamedTuple):
    """A row, without its vector."""

    serial: int
    id: Id
    json: str | None

    @property
    def metadata(self) -> dict[str, Any]:
        return json.loads(self.json) if self.json else {}

    def checksum(self) -> int:
        kind = "s" if isinstance(self.id, str) else "i"
        return checksum(self.serial, f"{kind}{self.id}{self.json or ''}".encode())


def checksum(serial: int, data: bytes) -> int:
    """Returns a CRC-32 that starts from the serial, shifted so that SQLite holds it in 4 bytes."""
    return zlib.crc32(data, serial & 0xFFFFFFFF) - (1 << 31)


def new_generation() -> str:
    """Returns a name that no other codec or file has had."""
    return secrets.token_hex(8)


def open_or_create(database: Database, settings: State | None) -> State:
    """Returns the state. An empty file first becomes a store, if there are `settings` for one."""
    with database.reading() as connection:
        is_new = settings is not None and _is_blank(connection)
        # SQLite takes a file of one byte for an empty one.
        if database.path.stat().st_size == 1 or not (is_new or has_signature(connection)):
            raise FormatError(f"{database.name} is no vector store, and was left as it is.")
    if settings is not None and is_new:
        _create(database, settings)
    with database.reading() as connection:
        if (version := _pragma(connection, "user_version")) != VERSION:
            raise FormatError(
                f"{database.name} is a vector store of format version {version}, and this release "
                f"reads version {VERSION}. Upgrade keras-lattice."
            )
        return read_state(connection)


def has_signature(connection: Connection) -> bool:
    """Tells whether a database is marked as a store."""
    return _pragma(connection, "application_id") == APPLICATION_ID


def _is_blank(connection: Connection) -> bool:
    is_marked = _pragma(connection, "application_id") or _pragma(connection, "user_version")
    return not is_marked and not connection.execute("SELECT 1 FROM sqlite_master").fetchall()


def _pragma(connection: Connection, name: str) -> Any:
    return connection.execute(f"PRAGMA {name}").fetchall()[0][0]


def _create(database: Database, settings: State) -> None:
    with database.connected() as connection:
        patiently(connection, f"PRAGMA page_size = {_PAGE_BYTES}")
        patiently(connection, "PRAGMA auto_vacuum = FULL")  # The file shrinks as rows go.
    with database.writing() as connection:
        if _is_blank(connection):  # Another process may have been quicker.
            for statement in _SCHEMA:
                connection.execute(statement)
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {VERSION}")
            commit(connection, settings._replace(generation=new_generation()))


def read_state(connection: Connection) -> State:
    """Returns the state that the transaction sees."""
    found = connection.execute("SELECT CAST(json AS BLOB), checksum FROM state").fetchall()
    if len(found) != 1:
        raise Damage("its settings are missing")
    return _parse_state(*found[0])


@functools.lru_cache(maxsize=16)
def _parse_state(text: bytes | None, stored_checksum: int) -> State:
    if not text or checksum(0, text) != stored_checksum:
        raise Damage("the checksum of its settings is wrong")
    return State(**json.loads(text))


def commit(connection: Connection, state: State) -> None:
    """Writes the state, and ends the transaction."""
    text = json.dumps(state._asdict())
    connection.execute(
        "REPLACE INTO state (rowid, json, checksum) VALUES (1, ?, ?)",
        (text, checksum(0, text.encode())),
    )
    patiently(connection, "COMMIT")


def read_codec(connection: Connection) -> VectorCodec:
    """Returns the codec of a store that has one."""
    found = connection.execute("SELECT CAST(data AS BLOB) FROM codec").fetchall()
    if len(found) != 1 or not found[0][0]:
        raise Damage("its codec is missing")
    try:
        return VectorCodec.from_bytes(found[0][0])
    except FormatError as error:
        raise Damage(f"its codec is unreadable ({str(error).rstrip('.')})") from error


def select_among(
    connection: Connection, statement: str, values: Sequence[Any], *leading: Any
) -> list[Any]:
    """Runs a statement whose `{}` stands for any number of values, and returns all its rows."""
    found = []
    for start in range(0, len(values), _VALUES_PER_STATEMENT):
        some = values[start : start + _VALUES_PER_STATEMENT]
        marks = "?," * (len(some) - 1) + "?"
        found += connection.execute(statement.format(marks), (*leading, *some)).fetchall()
    return found


def entries(connection: Connection, column: str, values: Sequence[Any]) -> list[Entry]:
    """Returns the rows whose `"id"` or `"serial"` is among the values, in no order."""
    statement = (
        "SELECT serial, id, json, checksum FROM rows LEFT JOIN metadata USING (serial) "
        f"WHERE {column} IN ({{}})"
    )
    found = []
    for serial, id, text, stored_checksum in select_among(connection, statement, values):
        found.append(Entry(serial, id, text))
        if not isinstance(serial, int) or found[-1].checksum() != stored_checksum:
            raise Damage("the checksum of a row's id and metadata is wrong")
    return found


def entries_at(connection: Connection, serials: list[int]) -> list[Entry]:
    """Returns the rows with these serials, which must all be there, in the same order."""
    found = {entry.serial: entry for entry in entries(connection, "serial", serials)}
    try:
        return [found[serial] for serial in serials]
    except KeyError:
        raise Damage("a row is missing") from None


def entry_pages(connection: Connection, serials: list[int]) -> Iterator[list[Entry]]:
    """Yields the rows that have these rising serials, in order and some thousands at a time."""
    for start in range(0, len(serials), ROWS_PER_PAGE):
        yield sorted(entries(connection, "serial", serials[start : start + ROWS_PER_PAGE]))


def serials(connection: Connection, state: State) -> list[int]:
    """Returns every row's serial, rising."""
    found = connection.execute("SELECT serial FROM rows ORDER BY serial").fetchall()
    if len(found) != state.rows:
        raise Damage(f"it holds {len(found):,} rows, and should hold {state.rows:,}")
    return [serial for (serial,) in found]


def codes_at(connection: Connection, state: State, serials: list[int]) -> list[bytes]:
    """Returns the codes of the rows with these serials, in the same order."""
    statement = "SELECT serial, code FROM rows WHERE serial IN ({})"
    found = dict(select_among(connection, statement, serials))
    return _checked_codes([found.get(serial) for serial in serials], state)


def codes_after(
    connection: Connection, state: State, serial: int
) -> Iterator[tuple[Sequence[int], list[bytes]]]:
    """Yields the serials and the codes of the rows after `serial`, some thousands at a time."""
    for found in _pages(connection, "serial, code FROM rows", serial):
        page, codes = zip(*found, strict=True)
        yield page, _checked_codes(list(codes), state)


def _checked_codes(codes: list[Any], state: State) -> list[bytes]:
    if codes and (set(map(type, codes)) != {bytes} or set(map(len, codes)) != {state.code_bytes}):
        raise Damage("a code is missing or has the wrong size")
    return codes


def codes_checksum(serials: Sequence[int], codes: Sequence[bytes]) -> int:
    """Returns what some codes add to the state's checksum."""
    return sum(map(checksum, serials, codes))


def originals_at(connection: Connection, state: State, serials: list[int]) -> np.ndarray:
    """Returns the kept vectors of the rows with these serials, as float32 in the same order."""
    statement = "SELECT serial, checksum, vector FROM originals WHERE serial IN ({})"
    found = {row[0]: row for row in select_among(connection, statement, serials)}
    try:
        return _checked_vectors([found[serial] for serial in serials], state)
    except KeyError:
        raise Damage("a vector is missing") from None


def originals_after(
    connection: Connection, state: State, serial: int
) -> Iterator[tuple[list[int], np.ndarray]]:
    """Yields the serials and the kept vectors of the rows after `serial`, a part at a time."""
    for found in _pages(connection, "serial, checksum, vector FROM originals", serial):
        yield [row[0] for row in found], _checked_vectors(found, state)


def _checked_vectors(found: list[Any], state: State) -> np.ndarray:
    for serial, stored_checksum, data in found:
        if type(data) is not bytes or checksum(serial, data) != stored_checksum:
            raise Damage("the checksum of a vector is wrong")
    return exact.unpack(b"".join([row[2] for row in found]), state.dim, halved=state.is_coded)


def _pages(connection: Connection, selection: str, serial: int) -> Iterator[list[Any]]:
    # No cursor is left open between pages, since it would keep its view of the file after an error.
    statement = f"SELECT {selection} WHERE serial > ? ORDER BY serial LIMIT {ROWS_PER_PAGE}"
    while found := connection.execute(statement, (serial,)).fetchall():
        if found[-1][0] <= serial:
            raise Damage("its rows are out of order")
        serial = found[-1][0]
        yield found
