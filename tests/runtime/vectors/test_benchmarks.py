"""The benchmarks of recall and speed run, on a few random vectors."""

import gzip
import json
import platform
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests import benchmarking
from tests.benchmarking import figures
from tests.runtime.vectors.samples import embeddings

pytestmark = pytest.mark.slow
DIM = 384


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments, **constants):
        module = benchmarking.load(name, monkeypatch)
        arguments = ".", "--cache", ".", *arguments
        return benchmarking.run(module, monkeypatch, capsys, *arguments, **constants)

    monkeypatch.chdir(tmp_path)
    return run


def test_recall(run, monkeypatch):
    x = embeddings(320, DIM).astype(np.float32)
    for name, rows in {"sentences": x[20:], "abstracts": x[:100], "claims": x[:20]}.items():
        np.save(name, rows)
    with gzip.open("claims.jsonl.gz", "wt") as file:
        file.writelines(json.dumps({"cited": [row]}) + "\n" for row in range(20))
    peers = benchmarking.load("vector_peers", monkeypatch)
    chosen = ["RR,RaBitQ1", "RR,EDEN1", "PQ48np", "PCAR96,SQ4"]
    assert set(chosen) < set(peers.candidates(300, DIM, has_structure=True))
    monkeypatch.setattr(peers, "candidates", lambda *_, **__: chosen)
    printed = run("vector_recall", "--sets", "scifact", "--plot", "recall.png")
    rows = figures(printed)
    assert rows["nDCG at 10"] == [1, 1, 1, 1]  # Each claim is the abstract that it cites.
    size, ours, theirs, _ = rows["scifact"]
    assert size == 192
    assert 0.1 < theirs < ours <= 1
    assert all(f"`{factory}`" in printed for factory in chosen)
    assert Image.open("recall.png").format == "PNG"


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"),
    reason="memory is measured through /proc, and rabitqlib needs AVX2",
)
def test_speed(run, monkeypatch):
    x = embeddings(1010, DIM)
    np.save("wordnet.npy", x[10:])
    np.save("wordnet_queries.npy", x[:10])
    arguments = "vector_speed", "--sets", "wordnet"
    rows = figures(run(*arguments, "--plot", "speed.png", PEERS_CLUSTERS={"wordnet": [8]}))
    families = {name.split(",")[0] for name in rows}
    assert {"VectorIndex", "faiss PQ", "faiss IVF", "turbovec", "rabitqlib"} < families
    assert rows["VectorIndex, 256 clusters"][0] == rows["faiss PQ, `PQ192x4fs`, L2"][0] == 96
    assert rows["faiss IVF, PQ, `IVF8,PQ192x4fsr`, dot"][0] == 96 + 8
    assert (len(rows["10 queries at once"]), len(rows["one query, ms"])) == (3, 6)
    assert Image.open("speed.png").format == "PNG"
    assert Path("wordnet/ours.klv").is_file()

    rows = figures(run(*arguments, "--scaling", SCALED_ROWS=(1500, 2500)))
    assert [len(rows[count]) for count in ("1,500", "2,500")] == [4, 4]
