"""The store and its peers behind one small interface, each through its public calls.

Every row has an integer id, and a `group` from 0 to 9 that filters pick. LanceDB's settings are
the quickest that were found to reach a recall of 0.99 on WordNet's tuning queries. For sqlite-vec's
bits to reach that, the shortlist must be so long that its float32 table is quicker.
"""

import importlib.util
import warnings
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from vector_sets import NEIGHBOURS

import keras_lattice_runtime as rt

GROUPS = 10


class Store:
    """`rt.VectorStore`."""

    def __init__(self, folder: Path, originals: bool = True) -> None:
        self._store = rt.VectorStore(folder / "store.db", originals=originals)

    def add(self, ids: range, vectors: np.ndarray) -> None:
        self._store.upsert(ids, vectors, [{"group": id % GROUPS} for id in ids])

    def finish(self) -> None:
        self._store.close()

    def search(self, query: np.ndarray, group: int | None) -> list[int]:
        where = None if group is None else {"group": group}
        return [hit.id for hit in self._store.search(query, NEIGHBOURS, where)]


class SqliteVec:
    """A `vec0` table of float32, or one of sign bits whose shortlist the float32 vectors rerank."""

    def __init__(self, folder: Path, shortlist: int | None = None) -> None:
        import apsw  # Many builds of Python's own `sqlite3` load no extensions.
        import sqlite_vec

        self._shortlist, self._connection = shortlist, apsw.Connection(str(folder / "vec.db"))
        self._connection.enable_load_extension(True)
        self._connection.load_extension(sqlite_vec.loadable_path())
        self._connection.execute("PRAGMA journal_mode = WAL").fetchall()

    def add(self, ids: range, vectors: np.ndarray) -> None:
        run, dim = self._connection, vectors.shape[1]
        column = f"bit[{dim}]" if self._shortlist else f"float[{dim}] distance_metric=cosine"
        value = "vec_quantize_binary(?)" if self._shortlist else "?"
        rows = list(zip(ids, map(np.ndarray.tobytes, vectors), strict=True))
        with run:
            run.execute(
                f"CREATE VIRTUAL TABLE IF NOT EXISTS near USING vec0(v {column}, g integer)"
            )
            insert = f"INSERT INTO near (rowid, v, g) VALUES (?, {value}, ?)"
            run.executemany(insert, [(*row, row[0] % GROUPS) for row in rows])
            if self._shortlist:
                run.execute("CREATE TABLE IF NOT EXISTS whole (id INTEGER PRIMARY KEY, v BLOB)")
                run.executemany("INSERT INTO whole VALUES (?, ?)", rows)

    def finish(self) -> None:
        self._connection.close()

    def search(self, query: np.ndarray, group: int | None) -> list[int]:
        where = "" if group is None else "AND g = :group"
        statement = f"SELECT rowid, distance, g FROM near WHERE v MATCH :query AND k = :k {where}"
        if self._shortlist:
            statement = f"""
                WITH short AS MATERIALIZED (SELECT rowid, g FROM near
                    WHERE v MATCH vec_quantize_binary(:query) AND k = {self._shortlist} {where})
                SELECT id, vec_distance_cosine(v, :query) AS distance, g
                FROM short JOIN whole ON id = short.rowid ORDER BY distance LIMIT :k"""
        values = {"query": query.tobytes(), "k": NEIGHBOURS, "group": group}
        return [row[0] for row in self._connection.execute(statement, values)]


class Lance:
    """A LanceDB table, compacted, with an index on the vectors and a bitmap on the groups."""

    def __init__(self, folder: Path, index: str, built: dict[str, int], **searched: int) -> None:
        import lancedb.index

        self._config = getattr(lancedb.index, index)(distance_type="cosine", **built)
        self._searched, self._database = searched, lancedb.connect(folder)
        self._table = self._database.open_table("near") if any(folder.iterdir()) else None

    def add(self, ids: range, vectors: np.ndarray) -> None:
        import pyarrow as pa

        column = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
        rows = pa.table({"id": np.array(ids), "g": np.array(ids) % GROUPS, "vector": column})
        if self._table is None:
            self._table = self._database.create_table("near", rows)
        else:
            self._table.add(rows)

    def finish(self) -> None:
        from lancedb.index import Bitmap

        table: Any = self._table
        with warnings.catch_warnings(action="ignore"):  # Nobody reads the old versions.
            table.optimize(cleanup_older_than=timedelta(0), delete_unverified=True)
        table.create_index("vector", config=self._config)
        table.create_index("g", config=Bitmap())

    def search(self, query: np.ndarray, group: int | None) -> list[int]:
        table: Any = self._table
        request = table.search(query).limit(NEIGHBOURS).select(["id", "g", "_distance"])
        for setting, value in self._searched.items():
            request = getattr(request, setting)(value)
        if group is not None:
            request = request.where(f"g = {group}", prefilter=True)
        return request.to_arrow()["id"].to_pylist()


class Contender(NamedTuple):
    open: Callable[[Path], Any]
    packages: tuple[str, ...] = ()
    queries: int | None = None  # A slow, exact search needs only a few.

    def missing(self) -> list[str]:
        """Returns the packages that it needs and that are not installed."""
        return [package for package in self.packages if not importlib.util.find_spec(package)]


VEC, LANCE = ("sqlite_vec", "apsw"), ("lancedb",)
CONTENDERS = {
    "`VectorStore`": Contender(Store),
    "with `originals=False`": Contender(partial(Store, originals=False)),
    "sqlite-vec, float32": Contender(SqliteVec, VEC, queries=50),
    "sqlite-vec, bits and reranking": Contender(partial(SqliteVec, shortlist=100), VEC),
    "LanceDB, `IvfRq`": Contender(
        partial(Lance, index="IvfRq", built={}, nprobes=20, refine_factor=5), LANCE
    ),
    "LanceDB, `HnswSq`": Contender(
        partial(Lance, index="HnswSq", built={"ef_construction": 100}, ef=200, refine_factor=2),
        LANCE,
    ),
}
