import json
import re
from pathlib import Path

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_cli import main
from tests.common import run_python
from tests.runtime.vectors.samples import METRICS, embeddings, nearest, overlap

X, QUERIES = embeddings(400), embeddings(20, seed=1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.savetxt("queries.csv", QUERIES, delimiter=",")

    def run(line, status=0):
        assert main(["vectors", *line.split()]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


@pytest.mark.parametrize("metric", METRICS)
def test_the_commands_agree_with_the_library(run, metric):
    report = run(f"compress x.npy x.klv --bytes 12 --metric {metric}")
    assert sorted(path.name for path in Path().iterdir()) == ["queries.csv", "x.klv", "x.npy"]
    codec = rt.VectorCodec.fit(X, 12, metric)
    codes = codec.encode(X)
    assert f"{Path('x.klv').stat().st_size / 1e3:.1f} kB, against 102.4 kB" in report
    found, true = codec.search(X, codes, 400)[1], nearest(X, X, metric, 400)
    others = [
        rows[rows != np.arange(400)[:, None]].reshape(400, -1)[:, :10] for rows in (found, true)
    ]
    assert f"Recall: {overlap(*others):.3f}," in report

    lines = [json.loads(line) for line in run("search x.klv queries.csv -k 3").splitlines()]
    scores, rows = codec.search(QUERIES, codes, 3)
    assert [line["rows"] for line in lines] == rows.tolist()
    np.testing.assert_array_equal(np.float32([line["scores"] for line in lines]), scores)

    run("decompress x.klv back.npy")
    np.testing.assert_array_equal(np.load("back.npy"), codec.decode(codes))


def test_added_rows_are_numbered_after_the_others(run):
    run("compress x.npy x.klv --bytes 32")
    assert "as rows 400 to 419" in run("add x.klv queries.csv")
    index = rt.VectorIndex.open("x.klv")
    np.testing.assert_array_equal(index.codes, index.codec.encode(np.vstack([X, QUERIES])))


def test_probes_scan_only_the_nearest_clusters(run):
    run("compress x.npy x.klv --bytes 32 --clusters 16")
    few, every, plain = (
        [json.loads(line)["rows"] for line in run(f"search x.klv queries.csv {flag}").splitlines()]
        for flag in ("--probes 1", "--probes 16", "")
    )
    assert few == rt.VectorIndex.open("x.klv").search(QUERIES, probes=1)[1].tolist()
    assert few != every == plain


def test_the_command_says_how_it_read_a_file(run, capsys):
    np.savetxt("ids.csv", np.c_[np.arange(400), X], delimiter=";", header="Made in May")
    assert main(["vectors", "compress", "ids.csv", "x.klv", "--quiet", "--delimiter", ";"]) == 0
    said = capsys.readouterr().err
    assert "note: ids.csv: The delimiter is a semicolon. The vectors are in columns 2 to 65" in said
    assert "Left out line 1 as a comment" in said
    assert "warning: ids.csv: Columns 2 to 65 are taken as the vector, without 'column_1'" in said


def test_one_vector_can_be_compressed_and_found(run):
    np.save("one.npy", X[0])
    assert "64 bytes a vector" in run("compress one.npy one.klv")
    assert json.loads(run("search one.klv one.npy -k 1000000000000"))["rows"] == [0]
    assert "no neighbours" in run("compare one.npy", 1)


def test_duplicates_do_not_lower_the_reported_recall(run):
    np.save("twins.npy", X[:20].repeat(15, axis=0))
    assert "Recall: 1.000" in run("compress twins.npy twins.klv --bytes 16")


@pytest.mark.slow
def test_compare_gives_a_table_and_a_plot(run):
    table = run("compare x.npy --queries queries.csv --out results")
    sizes, searches = table.split("| probes |")
    recalls = dict(re.findall(r"^\| (\d+) .* ([\d.]+) \|$", sizes, re.M))
    assert list(recalls) == ["8", "16", "24", "32", "48", "64"]
    codec = rt.VectorCodec.fit(X, 16)
    timed = re.findall(r"^\| 16 \| (\w+) \| ([\d.]+) \| ([\d.]+) \|$", searches, re.M)
    assert [probes for probes, _, _ in timed] == ["4", "16", "64", "all"]
    for probes, (_, recall, milliseconds) in zip((4, 16, 64, None), timed, strict=True):
        found = codec.search(QUERIES, codec.encode(X), probes=probes)[1]
        assert recall == f"{overlap(found, nearest(QUERIES, X, 'cosine')):.3f}"
        assert float(milliseconds) > 0
    assert recalls["16"] == recall
    assert Path("results/table.md").read_text() in table
    assert Path("results/recall.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in run("compare x.npy --out results", 1)


def test_no_file_is_lost_or_left_half_written(run):
    run("compress x.npy x.klv --bytes 8")
    np.save("bad.npy", np.vstack([X, np.zeros(64)]))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line, message in [
        ("compress x.npy x.klv", "--overwrite"),
        ("compress x.npy x.npy --overwrite", "another file"),
        ("compress x.npy bad.npy --overwrite", "is no .klv file"),
        ("compress bad.npy x.klv --overwrite", "row 400 is all zeros"),
        ("compress x.npy y.klv --bytes 65", "from 8 to 64"),
        ("compress missing.npy y.klv", "missing.npy"),
        ("compress x.klv y.klv", "it is not .npy"),
        ("compress x.npy y.klv --key e", "nothing named 'e'"),
        ("add x.klv bad.npy", "row 400 is all zeros"),
        ("add x.klv queries.csv --columns 1-9", "(rows, 64)"),
        ("add x.npy x.klv", "not a vector index"),
        ("decompress x.klv x.npy", "--overwrite"),
        ("decompress x.klv y.csv", "an .npy file"),
        ("decompress x.npy y.npy", "not a vector index"),
        ("search x.klv queries.csv --columns 1-9", "(rows, 64)"),
        ("search x.klv queries.csv -k 0", "`k`"),
    ]:
        assert message in run(line, 1)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
def test_the_commands_load_no_framework(run):
    program = """if True:
        import sys, keras_lattice_cli
        for line in ("compress x.npy x.klv", "search x.klv x.npy", "decompress x.klv y.npy"):
            assert keras_lattice_cli.main(["vectors", *line.split()]) == 0
        assert not {"keras", "tensorflow", "jax", "torch"} & set(sys.modules)
    """
    run_python("-c", program)
