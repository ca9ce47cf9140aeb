import datetime
import decimal
import json
import shlex
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import keras_lattice_runtime as rt
from keras_lattice_cli import main
from tests.runtime.vectors.samples import embeddings, exact_scores

X = embeddings(30, 16)
NOTES = pd.DataFrame(
    {
        "id": [f"{i:03}" for i in range(30)],
        "text": [f'Café "{i}",\nor 1e{i}' for i in range(30)],
        "user": ["ann", "007", "7"] * 10,
        "year": np.arange(2000, 2030),
        "embedding": X.tolist(),
    }
)
FIELDS = NOTES[["text", "user", "year"]].to_dict("records")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("query.npy", X[7])
    NOTES.to_csv("notes.csv", index=False)
    write_lines("notes.jsonl", NOTES)

    def run(line, status=0):
        assert main(shlex.split(line if line.startswith("info") else f"vectors {line}")) == status
        return capsys.readouterr()

    return run


def write_lines(path, frame):
    frame.to_json(path, orient="records", lines=True, double_precision=15)


def rows(path="notes.db"):
    with rt.VectorStore(path) as store:
        return {row.id: row.metadata for row in store.get(store.ids())}


@pytest.mark.parametrize("source", ["notes.jsonl", "notes.parquet", "notes.csv --numbers year"])
def test_each_hit_comes_with_its_id_and_fields(run, source):
    NOTES.to_parquet("notes.parquet")
    assert "The ids are in 'id'" in run(f"compress {source} notes.db").err
    found = json.loads(run("search notes.db query.npy -k 3").out)
    scores = exact_scores(X[7:8], X, "cosine")[0]
    best = np.argsort(-scores)[:3]
    assert found["ids"] == [f"{i:03}" for i in best]
    assert found["metadata"] == [FIELDS[i] for i in best]
    np.testing.assert_allclose(found["scores"], scores[best], atol=1e-3)
    described = json.loads(run("info notes.db").out)
    assert (described["rows"], described["dim"], described["metric"]) == (30, 16, "cosine")


def test_a_filter_keeps_the_rows_that_meet_every_condition(run):
    run("compress notes.jsonl notes.db")
    for flags, expected in {
        "--where user=007": range(1, 30, 3),
        "--where user=7": range(2, 30, 3),
        "--where year=2004": [4],
        "--where user!=ann --where 'year < 2003'": [1, 2],
        "--where 'user>=b'": [],
        """--where '{"$or": [{"year": 2000}, {"year": {"$gt": 2028}}]}'""": [0, 29],
    }.items():
        printed = run(f"search notes.db query.npy -k 99 {flags}")
        assert sorted(map(int, json.loads(printed.out)["ids"])) == list(expected)
        assert not printed.err


def test_the_cells_of_a_csv_stay_text(run):
    run("compress notes.csv notes.db --fields user,year")
    assert rows()["007"] == {"user": "007", "year": "2007"}
    assert json.loads(run("search notes.db query.npy --where year=2004").out)["ids"] == ["004"]
    assert "--numbers year" in run("search notes.db query.npy --where 'year>2004'").err


def test_values_that_json_lacks_become_text_or_null(run):
    day, price = datetime.date(2024, 5, 1), decimal.Decimal("1.50")
    NOTES[["embedding"]].assign(day=day, price=price, raw=b"ab", score=np.nan).to_parquet("x")
    assert "rows are numbered" in run("compress x notes.db").err
    assert rows()[29] == {"day": "2024-05-01", "price": "1.50", "raw": "YWI=", "score": None}


def test_add_replaces_by_id_and_numbers_rows_that_have_none(run):
    run("compress notes.jsonl notes.db")
    write_lines("edits.jsonl", NOTES[:2].assign(id=["001", 40], user="bob"))
    assert "Added 1 vectors to notes.db, and replaced 1." in run("add notes.db edits.jsonl").out
    assert "the ids 41 to 41" in run("add notes.db query.npy").out
    found = rows()
    assert (len(found), found["001"], found[41]) == (32, FIELDS[0] | {"user": "bob"}, {})
    NOTES[:1].assign(id=40).to_csv("twin.csv", index=False)
    assert "has the id 40, which this file has in another type" in run("add notes.db twin.csv").err


def test_a_store_is_written_out_as_it_can_be_read_again(run):
    run("compress notes.jsonl notes.db --metric l2 --bytes 8")
    run("decompress notes.db all.npy")
    np.testing.assert_allclose(np.load("all.npy"), X, atol=1e-3)
    run("decompress notes.db all.jsonl")
    run("compress all.jsonl again.sqlite --no-originals")
    assert rows("again.sqlite") == dict(zip(NOTES["id"], FIELDS, strict=True))
    assert not json.loads(run("info again.sqlite").out)["originals"]


def test_text_in_another_encoding_is_never_stored_garbled(run):
    NOTES.to_csv("old.csv", index=False, encoding="cp1252")
    assert "line 2 has text that is not UTF-8" in run("compress old.csv notes.db", 1).err
    run("compress old.csv notes.db --encoding cp1252")
    assert rows()["000"]["text"] == FIELDS[0]["text"]


def test_a_refusal_changes_no_file(run):
    run("compress notes.jsonl notes.db")
    run("compress notes.jsonl notes.klv")
    np.save("narrow.npy", X[:, :9])
    write_lines("gap.jsonl", NOTES.assign(id=[*"abc", *[None] * 27]))
    write_lines("zero.jsonl", NOTES[:2].assign(id=["a", "b"], embedding=[X[0], 0 * X[0]]))
    other = sqlite3.connect("other.db")
    other.execute("CREATE TABLE mine (a)")
    other.close()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line, message in [
        ("compress notes.csv notes.db", "--overwrite"),
        ("compress notes.csv other.db --overwrite", "is no store"),
        ("compress gap.jsonl notes.db --overwrite", "line 4 has null in 'id'"),
        ("compress notes.jsonl new.db --id user", "line 4 repeats the id 'ann' of line 1"),
        ("compress notes.csv new.db --numbers user", "line 2 has 'ann' in 'user'"),
        ("compress notes.csv new.db --id name", "named 'name', as --id asks"),
        ("compress notes.csv new.db --clusters 4", "only to a .klv file"),
        ("compress notes.csv new.klv --id id", "only to a store"),
        ("add notes.db narrow.npy", "(rows, 16)"),
        ("add notes.db zero.jsonl", "row 1 is all zeros"),
        ("add other.db notes.csv", "other.db"),
        ("add absent.db notes.csv", "absent.db"),
        ("search notes.klv query.npy --where user=ann", "only to a store"),
        ("""search notes.db query.npy --where '{"year": {"$near": 1}}'""", "$near"),
        ("decompress notes.klv all.jsonl", "an .npy file"),
    ]:
        assert message in run(line, 1).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_store_that_is_open_elsewhere_is_not_replaced(run):
    run("compress notes.jsonl notes.db")
    with rt.VectorStore("notes.db") as store:
        store.delete("000")
        assert "in use" in run("compress query.npy notes.db --overwrite", 1).err
    run("compress query.npy notes.db --overwrite")
    assert rows() == {0: {}}
