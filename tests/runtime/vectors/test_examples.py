import re
import runpy
import sys
import types
import zlib

import numpy as np
import pytest

import keras_lattice_runtime as rt
from tests.common import ROOT, run_python
from tests.runtime.vectors.samples import embeddings

pytestmark = pytest.mark.slow
X = embeddings(1500)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return capsys.readouterr().out

    return run


class BagOfWords:
    """Stands in for a pretrained model, which would need the network."""

    def __init__(self, name):
        self.words = np.random.default_rng(0).normal(size=(4096, 128)).astype(np.float32)

    def encode(self, texts, normalize_embeddings):
        rows = [[zlib.crc32(word.encode()) % 4096 for word in text.split()] for text in texts]
        vectors = np.array([self.words[row].sum(axis=0) for row in rows])
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def test_the_text_example_finds_a_sentence_by_its_words(run, monkeypatch):
    stand_in = types.SimpleNamespace(SentenceTransformer=BagOfWords)
    monkeypatch.setitem(sys.modules, "sentence_transformers", stand_in)
    output = run("vector_search.py", "Division by zero raises the exception.")
    assert "Division by zero raises" in output.splitlines()[3]
    assert int(re.findall(r"found (\d+)%", output)[0]) >= 80
    assert f"{len(rt.VectorIndex.open('sentences.klv')):,} sentences" in output


def test_reranking_recovers_most_of_what_the_candidates_hold(run):
    pytest.importorskip("faiss")
    output = run("vector_rerank.py", "x.npy", "--bytes", "48")
    alone, reranked, possible = map(float, re.findall(r"\d\.\d+", output))
    assert alone + 0.05 < reranked <= possible < reranked + 0.03


def test_shards_on_a_cluster_give_the_results_of_one_search(run):
    pytest.importorskip("distributed")
    codec = rt.VectorCodec.fit(X, 16)
    codes = codec.encode(X)
    expected = codec.search(X[:5], codes)[1]
    output = run_python(ROOT / "examples/vector_dask.py", "x.npy", "shards", "--bytes", 16).stdout
    assert re.findall(r"\[.*\]", output) == [str(rows) for rows in expected.tolist()]
    shards = [rt.VectorIndex.open(f"shards/{number}.klv").codes for number in range(4)]
    np.testing.assert_array_equal(np.vstack(shards), codes)
