"""The vector store beside sqlite-vec and LanceDB, and beside the bare index, on one core.

    python benchmarks/store.py SCIFACT

`--tiny` only shows that the script works, on a few random vectors. A peer that is not installed is
left out. Two large stores take minutes to fill, and are kept in the cache for later runs.
"""

import argparse
import concurrent.futures
import functools
import itertools
import logging
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import large_vector_sets
import measure
import numpy as np
import vector_sets
from store_contenders import CONTENDERS, GROUPS
from threadpoolctl import threadpool_limits
from vector_sets import NEIGHBOURS, VectorSet

import keras_lattice_runtime as rt
from keras_lattice_runtime._markdown import markdown

BATCH, FILTERED_QUERIES, CHANGES, REPLACEMENTS = 1000, 100, 100, 3
# Enough for a store to fit its codec.
ROWS_TO_WARM_UP = 5000
LARGE_STORES, TINY_STORES = (100_000, 1_000_000), (100, 5000)


def seconds(call: Callable[..., object], *arguments: Any, **named: Any) -> float:
    start = time.perf_counter()
    call(*arguments, **named)
    return time.perf_counter() - start


def batches(count: int) -> Iterator[range]:
    return (range(start, min(start + BATCH, count)) for start in range(0, count, BATCH))


def add_all(add: Callable[[range, np.ndarray], object], rows: np.ndarray) -> None:
    for ids in batches(len(rows)):
        add(ids, rows[ids.start : ids.stop])


def other_process() -> concurrent.futures.Executor:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["keras_lattice_runtime.vectors"])
    return concurrent.futures.ProcessPoolExecutor(1, context)


def serve(name: str, folder: Path, small: Path, queries: np.ndarray) -> dict[str, Any]:
    """Searches in a new process. Its memory is counted from after a search of a small store."""
    CONTENDERS[name].open(small).search(queries[0], 0)
    before, times, found = measure.resident_bytes(), [], []
    contender = CONTENDERS[name].open(folder)
    groups = [None] * len(queries) + [
        n % GROUPS for n in range(min(len(queries), FILTERED_QUERIES))
    ]
    for query, group in zip(itertools.cycle(queries), groups):
        times.append(seconds(lambda q, g: found.append(contender.search(q, g)), query, group))
    return {
        "found": np.array([(ids + [-1] * NEIGHBOURS)[:NEIGHBOURS] for ids in found]),
        "plain": statistics.median(times[: len(queries)]),
        "filtered": statistics.median(times[len(queries) :]),
        "memory": measure.resident_bytes() - before,
    }


def filtered_recall(data: VectorSet, found: np.ndarray) -> float:
    shares = []
    for number, (ids, query) in enumerate(zip(found, itertools.cycle(data.queries))):
        group = np.arange(number % GROUPS, len(data.rows), GROUPS)
        nearest = group[np.argsort(-(data.rows[number % GROUPS :: GROUPS] @ query))[:NEIGHBOURS]]
        shares.append(np.isin(nearest, ids).mean())
    return float(np.mean(shares))


def fill(name: str, folder: Path, rows: np.ndarray) -> None:
    folder.mkdir()
    contender = CONTENDERS[name].open(folder)
    add_all(contender.add, rows)
    contender.finish()


def beside_peers(data: VectorSet, scratch: Path) -> None:
    print(markdown(["", "recall", "with a filter", "adding", "memory", "on disk"], []))
    for number, name in enumerate(CONTENDERS):
        if missing := CONTENDERS[name].missing():
            print(f"Left out {name}: {missing[0]} is not installed.")
            continue
        folder, small = scratch / f"large {number}", scratch / f"small {number}"
        fill(name, small, data.rows[:ROWS_TO_WARM_UP])
        adding = seconds(fill, name, folder, data.rows)
        size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
        queries = data.queries[: CONTENDERS[name].queries]
        with other_process() as process:
            served = process.submit(serve, name, folder, small, queries).result()
        plain, filtered = np.split(served["found"], [len(queries)])
        recall = np.mean([np.isin(*pair) for pair in zip(data.nearest, plain, strict=False)])
        cells = [
            name,
            f"{recall:.3f} in {served['plain'] * 1e3:.2f} ms",
            f"{filtered_recall(data, filtered):.3f} in {served['filtered'] * 1e3:.2f} ms",
            f"{adding:.1f} s",
            f"{served['memory'] / 1e6:.0f} MB",
            f"{size / 1e6:.0f} MB",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)  # Some rows take minutes.
    print()


@functools.cache
def _writer(path: Path) -> rt.VectorStore:
    return rt.VectorStore(path)


def change_one_row(path: Path, id: int, vector: np.ndarray) -> float:
    return seconds(_writer(path).upsert, id, vector, {"group": id % GROUPS})


def time_changes(path: Path, data: VectorSet, probes: int | None = None) -> list[float]:
    """Returns the times of another process's change to a row, the next query, and a later one."""
    times = []
    with rt.VectorStore(path) as store, other_process() as process:
        ids = np.random.default_rng(0).integers(len(store), size=CHANGES).tolist()
        for id, query in zip(ids, itertools.cycle(data.queries)):
            writing = process.submit(change_one_row, path, id, data.rows[id % len(data.rows)])
            search = functools.partial(store.search, query, probes=probes)
            times.append([writing.result(), seconds(search), seconds(search)])
    return np.median(times, axis=0).tolist()


def beside_the_index(data: VectorSet, scratch: Path) -> None:
    """The index has a codec that was fitted to all the rows, and the store one of its own."""
    size = min(96, data.rows.shape[1])
    codec = rt.VectorCodec.fit(data.rows, size)
    codes: list[np.ndarray] = []
    encoding = seconds(lambda: codes.append(codec.encode(data.rows, progress=False)))
    index = rt.VectorIndex.create(scratch / "index.klv", codec)
    index.add_codes(codes[0])

    with rt.VectorStore(scratch / "bare.db", originals=False) as bare:
        add_all(bare.upsert, data.rows)
    path = scratch / "store.db"
    with rt.VectorStore(path) as store:

        def add(ids: range, rows: np.ndarray) -> None:
            store.upsert(ids, rows, [{"group": id % GROUPS} for id in ids])

        adding = seconds(add_all, add, data.rows)
        found = np.array([[hit.id for hit in hits] for hits in store.search(data.queries)])
        times: list[tuple[float, ...]] = []
        # Each takes its turn for a run of queries, so that it finds its own rows in the cache.
        for part in np.array_split(np.arange(len(data.queries)), 5):
            queries = data.queries[part]
            # A value that no row has makes each filter new, so that no answer is remembered.
            filters = [{"group": {"$in": [n % GROUPS, -1 - n]}} for n in part]
            columns = [
                [seconds(index.search, query) for query in queries],
                [seconds(store.search, query) for query in queries],
                [seconds(store.search, q, where=f) for q, f in zip(queries, filters, strict=True)],
            ]
            times += zip(*columns, strict=True)
    bare_query, query, filtered = np.median(times, axis=0)
    after_a_change = time_changes(path, data)[1]
    table = [
        ["recall", f"{data.recall(found):.4f}", ""],
        *(
            [name, f"{time * 1e3:.2f} ms", f"{time / bare_query:.1f}"]
            for name, time in {
                "`VectorIndex.search`": bare_query,
                "one query": query,
                "with a new filter that a tenth of the rows match": filtered,
                "the first query after another process has changed a row": after_a_change,
            }.items()
        ),
        ["`encode`", f"{encoding:.1f} s", "1.0"],
        ["adding everything", f"{adding:.1f} s", f"{adding / encoding:.1f}"],
        [
            "the file without originals or metadata",
            f"{(scratch / 'bare.db').stat().st_size / len(data.rows):.0f} bytes a row",
            "",
        ],
    ]
    print(markdown(["", "measured", "ratio"], table), "\n")


def replace_everything(path: Path, rows: np.ndarray) -> list[list[str]]:
    """Replaces the rows in random order with a search after each batch, in a new process."""
    logging.disable()
    with tempfile.TemporaryDirectory() as folder, rt.VectorStore(Path(folder, "warm.db")) as warm:
        add_all(warm.upsert, rows[:ROWS_TO_WARM_UP])
        for batch in batches(min(len(rows), 2 * BATCH)):
            for ids in (batch[:10], batch):
                warm.search(rows[0])
                warm.upsert(ids, rows[ids])
    before, table = measure.resident_bytes(), []
    with rt.VectorStore(path) as store:
        for turn in range(REPLACEMENTS + 1):
            order = np.random.default_rng(turn).permutation(len(rows) if turn else 0)
            for batch in batches(len(order)):
                store.upsert(order[batch], rows[order[batch]])
                store.search(rows[0])
            store.search(rows[0])
            memory, size = measure.resident_bytes() - before, path.stat().st_size
            table.append([str(turn), f"{memory / 1e6:.0f} MB", f"{size / 1e6:.0f} MB"])
    return table


def with_use(data: VectorSet, scratch: Path) -> None:
    path = scratch / "used.db"
    with rt.VectorStore(path) as store:
        add_all(store.upsert, data.rows)
    with other_process() as process:
        table = process.submit(replace_everything, path, data.rows).result()
    print(markdown(["times that every row was replaced", "memory", "on disk"], table), "\n")


def with_size(data: VectorSet, folder: Path, sizes: Iterable[int]) -> None:
    """The rows repeat. With one probe the scan is short, and hides little of the catching up."""
    table = []
    for size in sizes:
        path = folder / f"store_{size}.db"
        with rt.VectorStore(path) as store:
            for start in range(len(store), size, 100 * BATCH):
                ids = np.arange(start, min(start + 100 * BATCH, size))
                metadata = [{"group": id % GROUPS} for id in ids]
                store.upsert(ids, data.rows[ids % len(data.rows)], metadata)
        with rt.VectorStore(path) as store:
            opening = seconds(store.search, data.queries[0])
        writing, first, second = time_changes(path, data, probes=1)
        figures = (f"{time * 1e3:.2f} ms" for time in (writing, first - second))
        table.append([f"{size:,}", f"{opening:.2f} s", *figures])
    print(markdown(["rows", "the first query", "changing a row", "catching up with it"], table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    vector_sets.add_arguments(parser)
    parts = ("index", "peers", "use", "size")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--tiny", action="store_true", help="use random vectors, and not SCIFACT")
    args = parser.parse_args()
    logging.disable()  # The stores grow on purpose, and would say that a refit is due.
    os.environ["OMP_NUM_THREADS"] = "1"
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    if args.tiny:
        rows, queries = np.split(np.random.default_rng(0).normal(size=(620, 16)), [600])
        data = VectorSet(rows, rows, queries, "cosine")
    else:
        data = large_vector_sets.load("wordnet", args.scifact, args.cache)
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        scratch = Path(name)
        if "index" in args.parts:
            beside_the_index(data, scratch)
        if "peers" in args.parts:
            beside_peers(data, scratch)
        if "use" in args.parts:
            with_use(data, scratch)
        if "size" in args.parts:
            with_size(data, *((scratch, TINY_STORES) if args.tiny else (args.cache, LARGE_STORES)))


if __name__ == "__main__":
    main()
