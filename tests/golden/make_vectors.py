"""Wrote vectors_v1, and later vectors_v2. Those files are never made again."""

import sys
from pathlib import Path

import numpy as np

import keras_lattice_runtime as rt
from tests.runtime.vectors import elsewhere
from tests.runtime.vectors.samples import embeddings

# Between them, these have every kind of header, and axes of 1 to 8 bits.
SIZES = {"cosine": 9, "dot": 32, "l2": 40}


def main(folder: Path) -> None:
    folder.mkdir()
    sample, x = embeddings(60, 40), embeddings(12, 40, seed=1)
    expected = {"x": x}
    for metric, size in SIZES.items():
        index = rt.VectorIndex.create(
            folder / f"{metric}.klv", rt.VectorCodec.fit(sample, size, metric)
        )
        index.add(x[:5])
        index.add(x[5:])
        expected[f"{metric}_decoded"] = index.codec.decode(index.codes)
        expected[f"{metric}_rows"] = index.search(x[:4], 3)[1]
    codec = rt.VectorCodec.fit(sample, 20, "dot")
    codec.save(folder / "codec.kvc")
    expected |= elsewhere.results(codec)
    np.savez(folder / "expected.npz", codes=codec.encode(x), **expected)
    for lock in folder.glob(".*.lock"):
        lock.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
