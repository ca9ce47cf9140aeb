"""Lets a small faiss index propose candidates, and reranks them by their codes.

    pip install faiss-cpu
    python examples/vector_rerank.py vectors.npy

The faiss index visits a few clusters and keeps 16 bytes a vector, so it is fast but rough. The
codes can stay on disk, since `score` reads only the rows that it is asked about.
"""

import argparse
import tempfile
from pathlib import Path

import faiss
import numpy as np

import keras_lattice_runtime as rt

QUERIES, NEIGHBOURS, CANDIDATES = 100, 10, 200


def recall(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.mean([np.isin(true, rows) for true, rows in zip(exact, found, strict=True)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("vectors", type=Path, help="an .npy file. Its first rows are the queries.")
    parser.add_argument("--bytes", type=int, default=96, help="for each code (96)")
    args = parser.parse_args()
    vectors = np.load(args.vectors).astype(np.float32, order="C")
    faiss.normalize_L2(vectors)
    queries, vectors = vectors[:QUERIES], vectors[QUERIES:]

    clusters = max(1, int(len(vectors) ** 0.5) // 2)
    rough = faiss.index_factory(vectors.shape[1], f"PCAR32,IVF{clusters},SQ4")
    rough.train(vectors)
    rough.add(vectors)
    faiss.extract_index_ivf(rough).nprobe = max(1, clusters // 4)
    candidates = rough.search(queries, CANDIDATES)[1]

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        codec = rt.VectorCodec.fit(vectors, bytes_per_vector=args.bytes)
        index = rt.VectorIndex.create(Path(folder, "vectors.klv"), codec)
        index.add(vectors)
        # Where faiss finds too few rows it pads with -1, and those get the worst score.
        scores = codec.score(queries, index.codes, candidates)
    reranked = np.take_along_axis(candidates, np.argsort(-scores)[:, :NEIGHBOURS], axis=1)

    exact = faiss.knn(queries, vectors, NEIGHBOURS, faiss.METRIC_INNER_PRODUCT)[1]
    print(f"Share of the true {NEIGHBOURS} nearest found")
    print(f"  by faiss alone: {recall(candidates[:, :NEIGHBOURS], exact):.3f}")
    print(f"  after reranking: {recall(reranked, exact):.3f}")
    print(f"  among all {CANDIDATES} candidates: {recall(candidates, exact):.3f}")


if __name__ == "__main__":
    main()
