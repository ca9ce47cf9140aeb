"""Transactions on one SQLite file, for any number of threads, and across a fork."""

import contextlib
import errno
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from keras_lattice_runtime._errors import FormatError

SECONDS_TO_WAIT = 60
# Ctrl-C cannot reach SQLite while it waits for a lock, so it is asked again and again.
_SECONDS_PER_TRY = 0.1
_IDLE_CONNECTIONS = 8
# Past this size the write-ahead log is emptied, even if that means waiting for readers.
LOG_BYTES = 32 << 20
_SYSTEM_ERRORS = {
    sqlite3.SQLITE_FULL: errno.ENOSPC,
    sqlite3.SQLITE_READONLY: errno.EACCES,
    sqlite3.SQLITE_PERM: errno.EACCES,
    sqlite3.SQLITE_CANTOPEN: errno.EIO,
    sqlite3.SQLITE_IOERR: errno.EIO,
    sqlite3.SQLITE_PROTOCOL: errno.EIO,
}


class Damage(Exception):
    """The tables hold something that no store writes. Users see it as a `FormatError`."""


class Database:
    """Lends each operation a connection of its own, and turns SQLite's errors into Python's.

    Nothing else may open the file: closing any handle of it drops all of this process's locks.
    """

    def __init__(self, path: str, *, create: bool) -> None:
        self.name, self.path = path, Path(os.path.realpath(path))
        self._idle: list[Connection] = []
        self._is_closed, self._blocked_log_size = False, 0
        # Threads queue here, which is fairer and quicker than polling for SQLite's lock.
        self._writer = threading.Lock()
        weakref.finalize(self, _close_all, self._idle)
        with _forks.postponed():
            _forks.watch(self)
            if create and not self.path.exists():
                try:
                    sqlite3.connect(self.path).close()
                except sqlite3.Error as error:
                    raise self._explain(error) from error
        self._file = os.stat(path)

    @contextlib.contextmanager
    def connected(self) -> Iterator[Connection]:
        """Yields a connection. What the block has not committed is rolled back."""
        with _forks.postponed():
            self._check_file()
            try:
                connection = self._borrow()
                try:
                    yield connection
                finally:
                    self._take_back(connection)
            except (sqlite3.Error, Damage) as error:
                raise self._explain(error) from error

    @contextlib.contextmanager
    def reading(self) -> Iterator[Connection]:
        """Yields a connection that sees the file as it is now, whatever is committed meanwhile."""
        with self.connected() as connection:
            begin_reading(connection)
            yield connection

    @contextlib.contextmanager
    def writing(self) -> Iterator[Connection]:
        """Yields a connection in the file's only write transaction. The block must `commit`."""
        with self.connected() as connection:
            deadline = time.monotonic() + SECONDS_TO_WAIT
            if not self._writer.acquire(timeout=SECONDS_TO_WAIT):
                raise self._timeout()
            try:
                patiently(connection, "BEGIN IMMEDIATE", deadline)
                yield connection
                self._shorten_log(connection)
            finally:
                self._writer.release()

    def close(self) -> None:
        """Refuses new operations. Those under way finish."""
        self._is_closed = True
        with _forks.postponed():
            self.disconnect()

    def disconnect(self) -> None:
        """Closes the connections that nobody is using."""
        _close_all(self._idle)

    def _check_file(self) -> None:
        if self._is_closed:
            raise ValueError(f"The store {self.name} is closed.")
        # SQLite would go on writing to a file that no longer has a name.
        if not os.path.samestat(os.stat(self.path), self._file):
            raise FormatError(f"{self.name} was replaced after it was opened. Open it again.")

    def _borrow(self) -> Connection:
        with contextlib.suppress(IndexError):
            return self._idle.pop()
        connection = sqlite3.connect(
            f"{self.path.as_uri()}?mode=rw",
            _SECONDS_PER_TRY,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        )
        try:
            patiently(connection, "PRAGMA synchronous = FULL")
            patiently(connection, f"PRAGMA journal_size_limit = {LOG_BYTES}")
        except BaseException:
            connection.close()
            raise
        return connection

    def _take_back(self, connection: Connection) -> None:
        try:
            connection.rollback()
        except BaseException:
            connection.close()
            raise
        self._idle.append(connection)
        if self._is_closed or len(self._idle) > _IDLE_CONNECTIONS:
            _close_all(self._idle, keep=0 if self._is_closed else _IDLE_CONNECTIONS)

    def _shorten_log(self, connection: Connection) -> None:
        # SQLite starts its log afresh only when nobody reads it, which in a busy service is never.
        # The change is committed by now, so a failure here must not be reported as its failure.
        with contextlib.suppress(OSError, sqlite3.Error):
            size = os.path.getsize(f"{self.path}-wal")
            # A long read, such as a refit's, blocks this. Not every write should wait for it.
            if size > LOG_BYTES and abs(size - self._blocked_log_size) > LOG_BYTES / 4:
                is_blocked = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()[0][0]
                self._blocked_log_size = size if is_blocked else 0

    def _timeout(self) -> TimeoutError:
        return TimeoutError(
            f"{self.name} has been locked by another writer for {SECONDS_TO_WAIT} seconds. "
            "Nothing was changed."
        )

    def _explain(self, error: Exception) -> Exception:
        code = _primary_code(error)
        if code == sqlite3.SQLITE_BUSY:
            return self._timeout()
        if code == sqlite3.SQLITE_NOTADB:
            return FormatError(f"{self.name} is no vector store: it is not a SQLite database.")
        if code in _SYSTEM_ERRORS:
            number = _SYSTEM_ERRORS[code]
            advice = "The disk needs room, and the file and its folder must be writable"
            if code == sqlite3.SQLITE_CANTOPEN and not os.access(self.path.parent, os.W_OK):
                number = errno.EACCES
            return OSError(number, f"SQLite says: {error}. {advice}", self.name)
        return FormatError(f"{self.name} is damaged: {error}.")


def begin_reading(connection: Connection) -> None:
    """Ends any read transaction, and starts one that sees all that has been committed."""
    connection.rollback()
    connection.execute("BEGIN")
    patiently(connection, "PRAGMA data_version")  # The first read fixes what is seen.


def patiently(connection: Connection, statement: str, deadline: float | None = None) -> list[Any]:
    """Runs a statement that needs a lock which another process may hold."""
    deadline = deadline or time.monotonic() + SECONDS_TO_WAIT
    while True:
        try:
            return connection.execute(statement).fetchall()
        except sqlite3.OperationalError as error:
            if _primary_code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(_SECONDS_PER_TRY / 100)  # For some locks SQLite does not wait at all.


def _primary_code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _close_all(connections: list[Connection], keep: int = 0) -> None:
    with contextlib.suppress(IndexError):  # Another thread may take the last one.
        while len(connections) > keep:
            connections.pop().close()


class _Forks:
    """Makes a fork wait for the operations under way, and closes every connection before it.

    A child does not inherit file locks, but SQLite's record of them. Even with new connections it
    would trust locks that it does not hold, and the parent could delete the log under it.
    """

    def __init__(self) -> None:
        self._databases: weakref.WeakSet[Database] = weakref.WeakSet()
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._pause, after_in_parent=self._resume, after_in_child=self._reset
            )

    def watch(self, database: Database) -> None:
        """Has the database's connections closed before each fork."""
        self._databases.add(database)

    @contextlib.contextmanager
    def postponed(self) -> Iterator[None]:
        """No other thread forks during the block."""
        thread, operation = threading.get_ident(), object()
        try:
            with self._lock:
                # A signal's handler may close a store while its own thread is in an operation.
                while self._waiting_forks and thread not in self._threads.values():
                    self._changed.wait()
                self._threads[operation] = thread
            yield
        finally:
            with self._lock:
                self._threads.pop(operation, None)
                if self._waiting_forks:
                    self._changed.notify_all()

    def _pause(self) -> None:
        self._lock.acquire()
        self._waiting_forks += 1
        self._changed.wait_for(lambda: set(self._threads.values()) <= {threading.get_ident()})
        for database in list(self._databases):
            database.disconnect()

    def _resume(self) -> None:
        self._waiting_forks -= 1
        self._changed.notify_all()
        self._lock.release()

    def _reset(self) -> None:
        self._lock = threading.RLock()
        self._changed, self._waiting_forks = threading.Condition(self._lock), 0
        self._threads: dict[object, int] = {}  # The thread of each operation under way.


_forks = _Forks()
