"""Telling a store from other files, and checking the whole of one."""

import contextlib
import os
from sqlite3 import Connection
from typing import Any

from keras_lattice_runtime import _files as files
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.vectors._store import filters, fitting, tables
from keras_lattice_runtime.vectors._store.database import Damage, Database
from keras_lattice_runtime.vectors._store.mirror import Mirror
from keras_lattice_runtime.vectors._store.tables import State


def is_store(path: files.PathLike) -> bool:
    """Tells whether a file is marked as a store. A database too damaged to say raises."""
    if not os.path.isfile(path):
        return False
    with _opened(path) as database:
        try:
            with database.reading() as connection:
                return tables.has_signature(connection)
        except FormatError as error:
            if getattr(error.__cause__, "sqlite_errorname", None) == "SQLITE_NOTADB":
                return False
            raise


def describe(path: files.PathLike) -> dict[str, Any]:
    """Returns what a store holds, once all of it has passed its checks."""
    with _opened(path) as database:
        tables.open_or_create(database, None)
        with database.reading() as connection:
            state = Mirror().snapshot(connection).state
            _check(connection, state)
    return {
        "rows": state.rows,
        "dim": state.dim or None,
        "metric": state.metric,
        "bytes_per_vector": state.code_bytes if state.is_coded else state.bytes_per_vector,
        "originals": state.originals,
        "compressed": state.is_coded,
        "needs_refit": fitting.reason_to_refit(state) is not None,
        "bytes": os.path.getsize(path),
    }


def _opened(path: files.PathLike) -> contextlib.closing[Database]:
    return contextlib.closing(Database(os.fspath(path), create=False))


def _check(connection: Connection, state: State) -> None:
    (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchall()[0]
    if verdict != "ok":
        raise Damage(" ".join(verdict.split()))
    # Sums of hashes compare the index with the metadata, without holding either in memory.
    balance = 0
    for page in tables.entry_pages(connection, tables.serials(connection, state)):
        if state.originals:
            tables.originals_at(connection, state, [entry.serial for entry in page])
        postings = filters.postings_of((entry.serial, entry.json) for entry in page)
        balance += sum(hash((*at, entry)) for at, entries in postings.items() for entry in entries)
    for *at, text in connection.execute("SELECT key, value, block, serials FROM postings"):
        balance -= sum(hash((*at, f"{entry} ")) for entry in str(text).split(" ")[:-1])
    if balance:
        raise Damage("the index of its metadata disagrees with the metadata")
