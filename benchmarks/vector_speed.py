"""The vector codec's speed beside faiss's, on the same vectors and threads, and how it scales.

    OMP_NUM_THREADS=1 python benchmarks/vector_speed.py SCIFACT

SciFact has only 20,000 sentences, so the larger collections are made from them: see `grow`.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import faiss
import measure
import numpy as np
import vector_peers
import vector_sets
from vector_sets import NEIGHBOURS, VectorSet

import keras_lattice_runtime as rt
from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime._markdown import markdown

SIZE, ROWS, QUERIES, LONE_QUERIES = 96, 200_000, 1000, 30
# A blend of two sentences is about as far from the first as that is from its nearest neighbours.
BLEND = 0.9


def grow(sentences: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """Makes distinct vectors with the sentences' mean and covariance, by blending random pairs."""
    first, second = np.random.default_rng(seed).integers(len(sentences), size=(2, count))
    mean = sentences.mean(axis=0)
    blends = (sentences - mean)[first] + BLEND * (sentences - mean)[second]
    blends = blends / (1 + BLEND**2) ** 0.5 + mean
    return blends / np.linalg.norm(blends, axis=1, keepdims=True)


def blended(scifact: VectorSet) -> VectorSet:
    return VectorSet(scifact.rows, grow(scifact.rows, ROWS), scifact.queries[:QUERIES], "cosine")


def seconds(*jobs: Callable[[], object], repeats: int = 3) -> list[float]:
    """Runs the jobs in turn, and returns the best time of each."""
    times = np.empty((repeats, len(jobs)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[index]()
        times[repeat, index] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def against_faiss(codec: rt.VectorCodec, scifact: VectorSet) -> None:
    rabitq = faiss.index_factory(codec.dim, "RR,RaBitQ2", faiss.METRIC_INNER_PRODUCT)
    rabitq.train(scifact.rows)
    large = blended(scifact)
    codes, queries = codec.encode(large.rows), large.queries
    flat = faiss.IndexFlatIP(codec.dim)
    flat.add(large.rows)
    lone = queries[:LONE_QUERIES, None]
    opq = faiss.index_factory(codec.dim, vector_peers.FULL_OPQ)
    times = {
        "encoding 20,000, beside `RR,RaBitQ2`": seconds(
            lambda: codec.encode(scifact.rows), lambda: rabitq.sa_encode(scifact.rows)
        ),
        "one query among 200,000, beside `IndexFlatIP`": np.divide(
            seconds(
                lambda: [codec.search(query, codes) for query in lone],
                lambda: [flat.search(query, NEIGHBOURS) for query in lone],
            ),
            LONE_QUERIES,
        ),
        "1,000 queries at once, beside `IndexFlatIP`": seconds(
            lambda: codec.search(queries, codes), lambda: flat.search(queries, NEIGHBOURS)
        ),
        "fitting to 20,000, beside `OPQ96,PQ96np`": seconds(
            lambda: rt.VectorCodec.fit(scifact.rows, SIZE),
            lambda: vector_peers.train(opq, scifact.rows),
            repeats=1,
        ),
    }
    rows = [
        [name, f"{1e3 * ours:,.1f}", f"{1e3 * theirs:,.1f}", f"{ours / theirs:.2f}"]
        for name, (ours, theirs) in times.items()
    ]
    print(markdown([f"threads: {threads.count()}", "ours, ms", "faiss, ms", "ratio"], rows))


def recalls(codec: rt.VectorCodec, vectors: VectorSet) -> list[str]:
    """Returns the recall with no shortcut, for all the queries at once, and for one at a time."""
    codes, queries = codec.encode(vectors.rows), vectors.queries
    found = (
        codec.search(queries, codes, exhaustive=True)[1],
        codec.search(queries, codes)[1],
        np.concatenate([codec.search(query, codes)[1] for query in queries]),
    )
    return [f"{vectors.recall(rows):.4f}" for rows in found]


def shortcuts(codec: rt.VectorCodec, scifact: VectorSet, cache: Path) -> None:
    """Prints what the search's shortcut loses, on a steep spectrum and on a flatter one."""
    rows = [["200,000 blends of sentences", *recalls(codec, blended(scifact))]]
    for metric in ("cosine", "dot", "l2"):
        tokens = vector_sets.gpt2_tokens(cache, metric)
        fitted = rt.VectorCodec.fit(tokens.sample, SIZE, metric)
        rows.append([f"GPT-2's tokens, {metric}", *recalls(fitted, tokens)])
    print(markdown(["recall", "no shortcut", "all queries at once", "one at a time"], rows))


def scaling(codec: rt.VectorCodec, scifact: VectorSet, count: int) -> list[str]:
    """Adds a memory-mapped array to an index, and searches it."""
    with tempfile.TemporaryDirectory() as folder:
        source, path = Path(folder, "vectors"), Path(folder, "index.klv")
        with source.open("wb") as file:
            for seed in range(count // ROWS):
                file.write(grow(scifact.rows, ROWS, seed).data)
        vectors = np.memmap(source, np.float32, "r", shape=(count, codec.dim))
        with measure.extra_memory() as adding:
            (add,) = seconds(lambda: rt.VectorIndex.create(path, codec).add(vectors), repeats=1)
        (opening,) = seconds(lambda: rt.VectorIndex.open(path))
        with measure.extra_memory() as searching:
            index, queries = rt.VectorIndex.open(path), scifact.queries[:QUERIES]
            (one,) = seconds(lambda: [index.search(query) for query in queries[:10]], repeats=2)
            (many,) = seconds(lambda: index.search(queries), repeats=1)
        # Pages of the mapped input count as resident, though the system can drop them at will.
        figures = (add, 1e3 * opening, 1e3 * one / 10, many)
        megabytes = (path.stat().st_size / 2**20, adding[0] - vectors.nbytes / 2**20, searching[0])
    return [f"{count:,}", *(f"{x:.1f}" for x in figures), *(f"{x:.0f}" for x in megabytes)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    vector_sets.add_arguments(parser)
    parser.add_argument("--scaling", action="store_true", help="run 200,000 and 2 million rows")
    parser.add_argument("--shortcuts", action="store_true", help="measure the recall they lose")
    args = parser.parse_args()
    scifact = vector_sets.load("scifact", args.scifact, args.cache)
    codec = rt.VectorCodec.fit(scifact.sample, SIZE)
    codes = np.tile(codec.encode(scifact.rows[:1000]), (50, 1))
    for count in (1, 100):  # Compiles the loops, or loads them.
        codec.search(scifact.queries[:count], codes)
    if args.scaling:
        header = ["rows", "add, s", "open, ms", "one query, ms", "1,000 queries, s"]
        header += ["file, MiB", "memory to add, MiB", "memory to search, MiB"]
        print(markdown(header, [scaling(codec, scifact, count) for count in (ROWS, 10 * ROWS)]))
    elif args.shortcuts:
        shortcuts(codec, scifact, args.cache)
    else:
        against_faiss(codec, scifact)


if __name__ == "__main__":
    main()
