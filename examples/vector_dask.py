"""Encodes and searches shards of a collection on a Dask cluster.

    pip install 'dask[distributed]'
    python examples/vector_dask.py vectors.npy shards

One codec serves every shard, so their scores can be compared. On a cluster of several machines,
give its address as --scheduler, and put both paths on a file system that the machines share.
"""

import argparse
from pathlib import Path

import numpy as np
from distributed import Client

import keras_lattice_runtime as rt

QUERIES, NEIGHBOURS = 5, 10


def encode_shard(codec: rt.VectorCodec, source: Path, rows: slice, shard: Path) -> Path:
    # Dask runs a task again if its worker dies, so the task starts its file afresh.
    index = rt.VectorIndex.create(shard, codec, overwrite=True)
    index.add(np.load(source, mmap_mode="r")[rows], progress=False)
    return shard


def search_shard(shard: Path, first_row: int, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scores, rows = rt.VectorIndex.open(shard).search(queries, NEIGHBOURS, progress=False)
    return scores, np.where(rows < 0, -1, first_row + rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("vectors", type=Path, help="an .npy file. Its first rows are the queries.")
    parser.add_argument("out", type=Path, help="a new folder for the shards")
    parser.add_argument("--bytes", type=int, default=96, help="for each vector (96)")
    parser.add_argument("--shards", type=int, default=4)
    parser.add_argument("--scheduler", help="a cluster's address (two local worker processes)")
    args = parser.parse_args()
    if args.out.exists():
        parser.error(f"{args.out} exists. Name a new folder.")
    source, out = args.vectors.resolve(), args.out.resolve()
    vectors = np.load(source, mmap_mode="r")
    codec = rt.VectorCodec.fit(vectors, bytes_per_vector=args.bytes)
    queries = np.array(vectors[:QUERIES])

    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(args.scheduler) if args.scheduler else Client(**local) as client:
        shared = client.scatter(codec, broadcast=True)
        size = -(-len(vectors) // args.shards)
        searches = []
        for number, first in enumerate(range(0, len(vectors), size)):
            rows, path = slice(first, first + size), out / f"{number}.klv"
            shard = client.submit(encode_shard, shared, source, rows, path)
            searches.append(client.submit(search_shard, shard, first, queries))
        scores, found = map(np.hstack, zip(*client.gather(searches), strict=True))

    # The best rows of all are among the best of each shard.
    best = np.argsort(-scores, axis=1, kind="stable")[:, :NEIGHBOURS]
    for query, nearest in enumerate(np.take_along_axis(found, best, axis=1)):
        print(f"Nearest to row {query}: {nearest.tolist()}")


if __name__ == "__main__":
    main()
