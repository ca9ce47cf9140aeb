"""The public face of the store: its arguments are checked here, and its transactions are run."""

import logging
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._store import (
    arguments,
    changes,
    filters,
    fitting,
    searching,
    tables,
)
from keras_lattice_runtime.vectors._store.arguments import Id
from keras_lattice_runtime.vectors._store.database import Database, patiently
from keras_lattice_runtime.vectors._store.mirror import Mirror
from keras_lattice_runtime.vectors._store.searching import Hit as Hit
from keras_lattice_runtime.vectors._store.tables import State

Where = Mapping[str, Any]

_logger = logging.getLogger("keras_lattice_runtime")


class Record(NamedTuple):
    """A row as the store holds it."""

    id: Id
    vector: np.ndarray
    metadata: dict[str, Any]


class VectorStore:
    """Vectors with ids and metadata in one SQLite file, which can be edited while it is searched.

    It opens the file, or creates it empty. The first 5,000 vectors are kept whole and searched
    exactly. The store then fits a `VectorCodec`, and holds only the codes in memory. Threads may
    share a store, and processes may share its file, also after a fork.

    A setting that is left out is the file's own. One that differs from the file's is an error.

    Args:
        path: The file, on a local disk.
        bytes_per_vector: The size of a code, at least 8, and 96 by default. A code never takes
            more bytes than a vector has axes.
        metric: `"cosine"`, which is the default, `"dot"` or `"l2"`, as for `VectorCodec`.
        originals: Whether the file also keeps the vectors at half precision, as it does by default.
            They give true scores and higher recall, and `refit` needs them.

    Example:
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> with rt.VectorStore(pathlib.Path(folder.name, "notes.db")) as store:
        ...     store.upsert(["a", "b"], [[1, 0], [0, 1]], [{"year": 2023}, {"year": 2025}])
        ...     store.search([0, 2], where={"year": {"$gte": 2024}})
        [Hit(id='b', score=1.0, metadata={'year': 2025})]
        >>> folder.cleanup()
    """

    def __init__(
        self,
        path: files.PathLike,
        bytes_per_vector: int | None = None,
        metric: str | None = None,
        originals: bool | None = None,
    ) -> None:
        asked: dict[str, Any] = {}
        if bytes_per_vector is not None:
            limits = inputs.MIN_BYTES, inputs.MAX_DIM
            asked["bytes_per_vector"] = checks.integer(
                "bytes_per_vector", bytes_per_vector, *limits
            )
        if metric is not None:
            asked["metric"] = checks.one_of("metric", metric, inputs.METRICS)
        if originals is not None:
            if not isinstance(originals, bool | np.bool_):
                raise checks.invalid("originals", "True or False", originals)
            asked["originals"] = bool(originals)
        self._open(path, asked, create=True)

    def _open(self, path: files.PathLike, asked: dict[str, Any], *, create: bool) -> None:
        name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
        if not name or name == ":memory:" or files.names_folder(name) or files.is_stream(name):
            raise checks.invalid("path", "the name of a file", path)
        if create:
            files.make_folder(Path(os.path.realpath(name)).parent)
        self._database, self._mirror = Database(name, create=create), Mirror()
        try:
            self._settings = tables.open_or_create(
                self._database, State(**asked) if create else None
            )
            for setting, value in asked.items():
                if value != (own := getattr(self._settings, setting)):
                    expected = f"{own!r}, which {name} was created with, or be left out"
                    raise checks.invalid(setting, expected, value)
            # A backup comes without the log that lets readers work beside a writer. One that
            # cannot be written to needs none.
            if all(os.access(path, os.W_OK) for path in (name, self._database.path.parent)):
                with self._database.connected() as connection:
                    patiently(connection, "PRAGMA journal_mode = WAL")
        except BaseException:
            self._database.close()
            raise

    @property
    def bytes_per_vector(self) -> int:
        """The size of a code that the store was created with."""
        return self._settings.bytes_per_vector

    @property
    def metric(self) -> str:
        """`"cosine"`, `"dot"` or `"l2"`."""
        return self._settings.metric

    @property
    def originals(self) -> bool:
        """Whether the file keeps the vectors beside their codes."""
        return self._settings.originals

    @property
    def dim(self) -> int | None:
        """The number of axes, which the first vector fixes. It is None until then."""
        if not self._settings.dim:
            self._settings = self._state()
        return self._settings.dim or None

    @property
    def needs_refit(self) -> bool:
        """Whether the rows have grown tenfold or drifted since the fit, so that `refit` is due."""
        return fitting.reason_to_refit(self._state()) is not None

    def upsert(
        self,
        ids: Id | Iterable[Id],
        vectors: ArrayLike,
        metadata: Mapping[str, Any] | Iterable[Mapping[str, Any] | None] | None = None,
    ) -> None:
        """Adds rows, and replaces those with the same ids. It stores all of them or none.

        Args:
            ids: Strings or integers, none of them twice. One id may be passed alone.
            vectors: `(rows, axes)`, with 1 to 4,096 axes. It may be memory-mapped.
            metadata: A dict of JSON values for each row. A replaced row loses its old metadata.
        """
        checked = arguments.as_ordered_ids(ids)
        matrix = arguments.as_vectors("vectors", vectors, self.dim, self.metric)
        if len(matrix) != len(checked):
            raise ValueError(
                f"`vectors` must hold a vector for each id. Received: {len(matrix)} for "
                f"{len(checked)} ids"
            )
        texts = arguments.as_metadata(metadata, len(checked))
        while checked and not self._try_upsert(checked, matrix, texts):
            pass

    def _try_upsert(self, ids: list[Id], vectors: np.ndarray, metadata: list[str | None]) -> bool:
        """Encodes before it takes the lock, so it fails if another writer changes the codec."""
        dim, fit, codec, codes = vectors.shape[1], None, None, None
        with self._database.reading() as connection:
            seen = tables.read_state(connection)
            inputs.as_vectors("vectors", vectors, seen.dim or None)
            if seen.is_coded:
                codec = self._mirror.codec(connection, seen)
            elif fitting.is_enough(seen.rows + len(ids), dim):
                replaced = len(tables.entries(connection, "id", ids)) if seen.rows else 0
                if fitting.is_enough(seen.rows + len(ids) - replaced, dim):
                    fit = fitting.fit(connection, seen._replace(dim=dim), vectors)
                    codec = fit.codec
        if codec is not None:
            codes = codec.encode(vectors, progress=False)
            error = fitting.estimate_error(codec, vectors, codes)
        with self._database.writing() as connection:
            before = tables.read_state(connection)
            if before.generation != seen.generation or before.dim not in (0, dim):
                return False
            state = changes.remove(connection, before._replace(dim=dim), ids)
            if fit is not None:
                state = changes.install(connection, state, fit)
            elif codec is not None:
                state = fitting.with_later_rows(state, len(ids), error)
            elif fitting.is_enough(state.rows + len(ids), dim):
                return False
            state = changes.insert(connection, state, ids, vectors, metadata, codes)
            tables.commit(connection, state)
        if (reason := fitting.reason_to_refit(state)) and not fitting.reason_to_refit(before):
            message = "The store %s %s since it fitted its codec. Call its `refit` method."
            _logger.warning(message, self._database.name, reason)
        return True

    def delete(self, ids: Id | Iterable[Id]) -> int:
        """Deletes all the rows with these ids, or none. Returns how many of them there were."""
        checked = arguments.as_ids(ids)
        with self._database.writing() as connection:
            before = tables.read_state(connection)
            state = changes.remove(connection, before, checked)
            if state != before:
                tables.commit(connection, state)
        return before.rows - state.rows

    def get(self, ids: Id | Iterable[Id]) -> Any:
        """Returns a record of `id`, `vector` and `metadata` for each id, or None if it is absent.

        One id alone gets one answer, and not a list. A vector is float32. In a store without
        originals, it is decoded from its code.
        """
        checked = arguments.as_ids(ids, may_repeat=True)
        with self._database.reading() as connection:
            state = tables.read_state(connection)
            if not (found := tables.entries(connection, "id", checked)):
                vectors: np.ndarray = np.empty((0, state.dim))
            elif state.originals or not state.is_coded:
                vectors = tables.originals_at(connection, state, [row.serial for row in found])
            else:
                codes = b"".join(tables.codes_at(connection, state, [row.serial for row in found]))
                matrix = np.frombuffer(codes, np.uint8).reshape(len(found), -1)
                vectors = self._mirror.codec(connection, state).decode(matrix)
        records = {
            entry.id: Record(entry.id, vector, entry.metadata)
            for entry, vector in zip(found, vectors, strict=True)
        }
        answers = [records.get(id) for id in checked]
        return answers[0] if arguments.is_one_id(ids) else answers

    def ids(self, where: Where | None = None) -> list[Id]:
        """Returns the ids of the rows that match `where`, or of all, in the order of writing."""
        condition = filters.parse(where)
        with self._database.reading() as connection:
            if condition is None:
                serials = tables.serials(connection, tables.read_state(connection))
            else:
                snapshot = self._mirror.snapshot(connection)
                serials = snapshot.serials[snapshot.matches(connection, condition)].tolist()
            return [entry.id for page in tables.entry_pages(connection, serials) for entry in page]

    def search(
        self,
        query: ArrayLike,
        k: int = 10,
        where: Where | None = None,
        probes: int | None = None,
        min_score: float | None = None,
    ) -> list[Any]:
        """Finds the `k` rows that suit a query best, among all that were committed before the call.

        Args:
            query: One vector, or `(queries, axes)`.
            k: The most hits to return for a query.
            where: A filter on the metadata, such as `{"user": "ann", "year": {"$gte": 2024}}`. It
                has `$eq`, `$ne`, `$gt`, `$gte`, `$lt`, `$lte`, `$in`, `$nin`, `$and` and `$or`.
            probes: Scans only so many of the nearest clusters, which is quicker and finds less.
            min_score: The worst score to return. Under `"l2"` that is the greatest distance.

        Returns:
            a list of hits, best first, each with an `id`, a `score` and `metadata`. Several queries
            get a list of such lists.
        """
        k, condition = checks.integer("k", k), filters.parse(where)
        probes = None if probes is None else checks.integer("probes", probes)
        if min_score is not None:
            is_number = isinstance(min_score, numbers.Real) and not isinstance(min_score, bool)
            if not is_number or math.isnan(min_score):
                raise checks.invalid("min_score", "a number", min_score)
        queries = arguments.as_vectors("query", query, self.dim, self.metric)
        with self._database.reading() as connection:
            snapshot = self._mirror.snapshot(connection)
            hits: list[list[Hit]] = [[] for _ in range(len(queries))]
            if snapshot.state.rows and hits:
                # The first row may have come since the query's width was checked.
                inputs.as_vectors("query", queries, snapshot.state.dim)
                options = k, condition, probes, min_score
                hits = list(searching.search(connection, snapshot, queries, *options))
        return hits[0] if arguments.is_one_vector(query, queries) else hits

    def refit(self) -> bool:
        """Fits a new codec to the originals, and replaces every code in one transaction.

        Searches go on meanwhile, and other writers wait only while the codes are written.
        Returns False, and changes nothing, if the store has under 5,000 rows or under 8 axes.
        """
        if not self.originals:
            raise ValueError(
                f"{self._database.name} was created with originals=False, so it has no vectors to "
                "fit another codec to. Add your vectors to a new store."
            )
        with self._database.reading() as connection:
            seen = tables.read_state(connection)
            if not seen.is_coded or not fitting.is_enough(seen.rows, seen.dim):
                return False
            fit = fitting.fit(connection, seen, np.empty((0, seen.dim)))
        with self._database.writing() as connection:
            state = changes.install(connection, tables.read_state(connection), fit)
            tables.commit(connection, state)
        return True

    def close(self) -> None:
        """Closes the file, and frees the memory. Every change has been saved already."""
        self._database.close()
        self._mirror = Mirror()

    def _state(self) -> State:
        with self._database.reading() as connection:
            return tables.read_state(connection)

    def __len__(self) -> int:
        return self._state().rows

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return open_existing, (self._database.path,)

    def __repr__(self) -> str:
        return (
            f"VectorStore({self._database.name!r}, bytes_per_vector={self.bytes_per_vector}, "
            f"metric={self.metric!r}, originals={self.originals})"
        )


def open_existing(path: files.PathLike) -> VectorStore:
    """Opens a store with the file's own settings, and never creates one."""
    store = VectorStore.__new__(VectorStore)
    store._open(path, {}, create=False)
    return store
