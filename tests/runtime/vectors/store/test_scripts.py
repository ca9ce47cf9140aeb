import importlib.util
import re
import runpy
import sys
import types

import pytest

import keras_lattice_runtime as rt
from tests.common import ROOT, run_python
from tests.runtime.vectors.test_examples import BagOfWords

pytestmark = pytest.mark.slow


class Model(BagOfWords):
    def encode(self, texts):
        return super().encode(texts, normalize_embeddings=True)


def test_the_example_adds_filters_edits_and_deletes(path, monkeypatch, capsys):
    stand_in = types.SimpleNamespace(SentenceTransformer=Model)
    monkeypatch.setitem(sys.modules, "sentence_transformers", stand_in)
    monkeypatch.setattr(sys, "argv", ["", "Division by zero raises", "--out", str(path)])
    runpy.run_path(str(ROOT / "examples/vector_store.py"), run_name="__main__")
    parts = capsys.readouterr().out.split("\n\n")
    first, filtered, edited, last = (re.findall(r"  (\d\.\d\d)  (\S+):", part) for part in parts)
    assert [id.split("/")[0] in ("try", "with") for _, id in filtered] == [True] * 3
    assert edited[0][1] == first[0][1]
    assert edited[0][0] > first[0][0]
    assert last[:2] == first[1:]
    with rt.VectorStore(path) as store:
        assert f"{len(store) + 1:,} notes" in parts[0]


@pytest.mark.skipif(sys.platform != "linux", reason="memory is measured through /proc")
def test_the_benchmark_runs_and_says_which_peers_it_left_out(tmp_path):
    printed = run_python(ROOT / "benchmarks/store.py", tmp_path, "--tiny").stdout
    assert re.search(r"\| `VectorStore` \| 1\.000 in .* ms \| 1\.000 in", printed)
    assert "| recall | 1.0000 |" in printed
    assert "| 5,000 |" in printed
    has_lance = importlib.util.find_spec("lancedb")
    assert ("| LanceDB" if has_lance else "lancedb is not installed") in printed
