"""The indexes that the search is timed beside. Each is built once, and kept as a file."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import vector_peers
from vector_sets import NEIGHBOURS

import keras_lattice_runtime as rt

SIZE, ID_BYTES = 96, 8
OURS, YARDSTICK = "VectorIndex", "PQ192x4fs"
METRICS = {"dot": faiss.METRIC_INNER_PRODUCT, "L2": faiss.METRIC_L2}
# faiss asks for at least 39 rows a cluster.
ROWS_PER_CLUSTER, MIN_TRAINING_ROWS = 40, 20_000


@dataclasses.dataclass
class Index:
    """An index of some library. `search` takes queries and probes, and returns row numbers."""

    family: str
    name: str
    path: Path
    row_bytes: float  # All that one more row adds to the file, with its id if it needs one.
    clusters: int  # 0 if it always scans every row.
    search: Callable[[np.ndarray, int | None], np.ndarray]


def ours(rows: np.ndarray, folder: Path) -> Index:
    path = folder / "ours.klv"
    if not path.exists() or len(rt.VectorIndex.open(path)) < len(rows):
        rt.VectorIndex.create(path, rt.VectorCodec.fit(rows, SIZE), overwrite=True).add(rows)
    index = rt.VectorIndex.open(path)

    def search(queries: np.ndarray, probes: int | None) -> np.ndarray:
        return index.search(queries, NEIGHBOURS, probes=probes, progress=False)[1]

    return Index(OURS, f"{index.codec.clusters} clusters", path, SIZE, index.codec.clusters, search)


def from_faiss(rows: np.ndarray, folder: Path, cluster_counts: list[int]) -> Iterator[Index]:
    """L2 ranks directions as the dot product does, and either may find more. A PCA needs L2."""
    build = functools.partial(_faiss_index, rows, folder)
    yield from (build("faiss PQ", YARDSTICK, metric, 0) for metric in METRICS)
    yield build("faiss PQ", "PCAR288,PQ288x4fs", "L2", 0)
    for count in cluster_counts:
        for metric in METRICS:
            yield build("faiss IVF, PQ", f"IVF{count},PQ192x4fsr", metric, count)
        yield build("faiss IVF, PQ", f"PCAR272,IVF{count},PQ272x4fsr", "L2", count)
        yield build("faiss IVF, RaBitQ", f"RR,IVF{count},RaBitQfs2", "L2", count)


def from_turbovec(rows: np.ndarray, folder: Path) -> Iterator[Index]:
    from turbovec import TurboQuantIndex

    path = folder / "turbovec.tv"
    if not path.exists():
        built = TurboQuantIndex(rows.shape[1], 2)  # With 3 bits, a row takes 200 bytes.
        built.calibrate(rows[:MIN_TRAINING_ROWS])
        built.add(rows)
        built.write(str(path))
    search = functools.partial(_search_turbovec, TurboQuantIndex.load(str(path)))
    yield Index("turbovec", "2 bits", path, path.stat().st_size / len(rows), 0, search)


def from_rabitqlib(rows: np.ndarray, folder: Path, cluster_counts: list[int]) -> Iterator[Index]:
    from rabitqlib import IvfIndex

    for count in cluster_counts:
        path = folder / f"rabitqlib{count}"
        if not path.exists():
            built = IvfIndex(rows.shape[1], count, nbits=2, metric="l2", seed=0)
            built.train(_training_rows(rows, count))
            built.add(rows)
            built.save(path)
        search = functools.partial(_search_rabitqlib, IvfIndex.load(path))
        row_bytes = (path.stat().st_size - count * rows[0].nbytes) / len(rows)
        yield Index("rabitqlib", f"2 bits, {count} clusters", path, row_bytes, count, search)


def _search_turbovec(index: Any, queries: np.ndarray, probes: int | None) -> np.ndarray:
    return index.search(queries, NEIGHBOURS)[1]


def _search_rabitqlib(index: Any, queries: np.ndarray, probes: int | None) -> np.ndarray:
    return index.search(queries, NEIGHBOURS, probes)[0]


def _faiss_index(
    rows: np.ndarray, folder: Path, family: str, factory: str, metric: str, clusters: int
) -> Index:
    path = folder / f"{factory},{metric}.faiss"
    if not path.exists():
        built = faiss.index_factory(rows.shape[1], factory, METRICS[metric])
        vector_peers.train(built, _training_rows(rows, clusters))
        built.add(rows)
        faiss.write_index(built, str(path))
    index = faiss.read_index(str(path))
    lists = faiss.extract_index_ivf(index) if clusters else None

    def search(queries: np.ndarray, probes: int | None) -> np.ndarray:
        if lists is not None:
            lists.nprobe = probes
        return index.search(queries, NEIGHBOURS)[1]

    row_bytes = index.sa_code_size() if lists is None else lists.code_size + ID_BYTES
    return Index(family, f"`{factory}`, {metric}", path, row_bytes, clusters, search)


def _training_rows(rows: np.ndarray, clusters: int) -> np.ndarray:
    return rows[: max(ROWS_PER_CLUSTER * clusters, MIN_TRAINING_ROWS)]
