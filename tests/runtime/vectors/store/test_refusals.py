import datetime
import errno
import functools
import os
import sqlite3

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors._store import describe, is_store, open_existing
from tests.runtime.disks import full_after
from tests.runtime.vectors.store.helpers import X, dump, fill, sql

CYCLE = {}
CYCLE["self"] = CYCLE
DEEP = functools.reduce(lambda where, _: {"$and": [where]}, range(5000), {"a": 1})
BAD_WRITES = [
    (([1, 2], X[:2, :9]), r"`vectors` must have the shape \(rows, 16\)"),
    (([1, 2], [X[0], X[1] * np.nan]), "`vectors`.* row 1 holds NaN"),
    (([1, 2], [X[0], X[1] * 0]), "`vectors`.* row 1 is all zeros"),
    (([1], np.float64(X[0]) * 1e200), "`vectors`.* range of float32"),
    (([1], np.float64(X[0]) * 1e-200), "`vectors`.* range of float32"),
    (([1], ["text"]), "`vectors`"),
    (([1, 2], X[:3]), "a vector for each id. Received: 3 for 2"),
    (("ab", X[:2]), "a vector for each id. Received: 2 for 1"),
    (([1, "x", np.int8(1)], X[:3]), "must not repeat.* 1 at places 0 and 2"),
    (({1, 2}, X[:2]), "a set"),
    *[(([1, id], X[:2]), r"`ids\[1\]`") for id in (None, 2.0, True, b"a", (1,), "a" * 1025)],
    (([1, 2**63], X[:2]), r"`ids\[1\]`.* 64 bits"),
    (([1, 10**5000], X[:2]), r"`ids\[1\]`.* 64 bits"),
    (([1, "\ud800"], X[:2]), "valid Unicode"),
    (([1, 2], X[:2], {"a": 1}), "a dict for each id. Received: 1 for 2"),
    (([1, 2], X[:2], "ab"), "`metadata` must be a dict for each row"),
    (([1, 2], X[:2], [{}, []]), r"`metadata\[1\]` must be a dict"),
    *[
        (([1, 2], X[:2], [{}, {"a": [0, value]}]), r"`metadata\[1\]\['a'\]\[1\]")
        for value in (np.nan, np.inf, b"a", {1}, datetime.date.min, 1j, 2**64, "\udc80", {1: 2})
    ],
    (([1], X[0], CYCLE), "nested at most 16 deep"),
    (([1], X[0], {"a": "é" * 600_000}), "at most 1,048,576 bytes"),
]
BAD_SEARCHES = [
    ({"query": X[0, :9]}, r"`query` must have the shape \(rows, 16\)"),
    ({"query": X[0] * np.inf}, "`query`.* NaN or infinity"),
    ({"query": X[0] * 0}, "`query`.* all zeros"),
    ({"k": 0}, "`k`"),
    ({"probes": 0}, "`probes`"),
    ({"min_score": np.nan}, "`min_score`"),
    ({"min_score": "0.5"}, "`min_score`"),
    ({"where": "n = 1"}, "`where` must be a dict"),
    ({"where": {1: 1}}, "keys are strings"),
    ({"where": {"$not": {}}}, r"Received: '\$not'"),
    ({"where": {"n": {"$like": 1}}}, r"operators \$eq, .*\$like"),
    ({"where": {"n": {"inner": 1}}}, "outer.inner"),
    ({"where": {"n": {}}}, "operators"),
    ({"where": {"n": [1, 2]}}, r"use '\$in'"),
    ({"where": {"n": np.nan}}, "finite"),
    ({"where": {"n": {"$in": "ab"}}}, "a list of values"),
    *[({"where": {"n": {"$gt": x}}}, "a number, or a string") for x in (None, True, [], "a" * 65)],
    ({"where": {"n": {"$gt": 1, "$lt": "a"}}}, "not both"),
    ({"where": {"$or": {"n": 1}}}, "a list of filters"),
    ({"where": DEEP}, "nested at most 16 deep"),
    ({"where": {"$or": [{"n": 1}] * 1001}}, "at most 1,000 conditions"),
    ({"where": {"n": {"$in": range(10**12)}}}, "100,000 values"),
]


@pytest.mark.parametrize("count", [20, 99, 150], ids=["whole", "about to fit", "coded"])
def test_bad_arguments_get_a_clear_error_and_change_nothing(opened, path, count):
    store = fill(opened(), count)
    before = dump(path)
    for arguments, message in BAD_WRITES:
        with pytest.raises(ValueError, match=message):
            store.upsert(*arguments)
    for arguments, message in BAD_SEARCHES:
        with pytest.raises(ValueError, match=message):
            store.search(**{"query": X[0], **arguments})
    for ids in ([1, None], [1, 2, 1], None):
        with pytest.raises(ValueError, match="`ids"):
            store.delete(ids)
    assert dump(path) == before


def test_a_giant_that_stops_the_fit_is_named_and_can_be_deleted(opened):
    store = opened(metric="l2")
    store.upsert("giant", X[0] * 1e30)
    with pytest.raises(ValueError, match="largest is that of the id 'giant'"):
        fill(store, 200)
    store.delete("giant")
    with pytest.raises(ValueError, match="largest is row 7 of `vectors`"):
        store.upsert(range(200), np.insert(X[:199], 7, 1e30, axis=0))
    assert len(fill(store, 200)) == 200


def test_a_refused_first_write_does_not_fix_the_width(opened):
    store = opened()
    with pytest.raises(ValueError, match="1 to 4,096 axes"):
        store.upsert(1, np.ones(4097))
    with pytest.raises(ValueError, match="metadata"):
        store.upsert(1, np.ones(3), {"a": np.nan})
    assert store.dim is None


@pytest.mark.parametrize(
    ("name", "other", "bad"),
    [("bytes_per_vector", 48, 7), ("metric", "dot", "L2"), ("originals", False, "no")],
)
def test_a_setting_must_be_valid_and_the_files_own(opened, path, name, other, bad):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        opened(**{name: bad})
    assert not path.exists()
    opened().close()
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"`{name}` must be .* was created with"):
        opened(**{name: other})
    assert path.read_bytes() == before


def test_a_path_must_name_a_file(tmp_path):
    for path in ("", ":memory:", tmp_path, f"{tmp_path}/new/", os.devnull, None):
        with pytest.raises(ValueError, match="`path` must be the name of a file"):
            rt.VectorStore(path)
    with pytest.raises(FileNotFoundError):
        open_existing(tmp_path / "absent.db")
    assert not is_store(tmp_path / "absent.db")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "content",
    [b"\n", b"id,vector\n" * 500, "CREATE TABLE rows (id)", "PRAGMA application_id = 7"],
    ids=["one byte", "text", "tables", "marked"],
)
def test_a_foreign_file_is_refused_and_left_alone(path, content):
    path.write_bytes(content) if isinstance(content, bytes) else sql(path, content)
    before = path.read_bytes()
    assert not is_store(path)
    with pytest.raises(rt.FormatError, match=r"notes\.db is no vector store"):
        rt.VectorStore(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_an_empty_file_becomes_a_store_but_not_by_a_look_at_it(opened, path):
    path.touch()
    with pytest.raises(rt.FormatError, match="no vector store"):
        describe(path)
    assert (is_store(path), path.read_bytes()) == (False, b"")
    assert len(fill(opened(), 3)) == 3
    assert is_store(path)


def test_a_later_version_asks_for_an_upgrade(opened, path):
    opened().close()
    sql(path, "PRAGMA user_version = 2")
    with pytest.raises(rt.FormatError, match=r"version 2.* Upgrade"):
        opened()


def test_a_file_that_is_deleted_or_replaced_takes_no_more_writes(opened, path):
    store = fill(opened(), 5)
    path.rename(path.with_name("moved.db"))
    with pytest.raises(FileNotFoundError):
        store.upsert(9, X[9])
    path.touch()
    with pytest.raises(rt.FormatError, match="was replaced"):
        store.upsert(9, X[9])


def use(path):
    with rt.VectorStore(path) as store:
        return store.search(X[4], k=200), store.search(X[4], where={"tenth": 4})


@pytest.mark.parametrize(
    "statement",
    [
        "DROP TABLE originals",
        "DELETE FROM state",
        "UPDATE state SET json = replace(json, 'cosine', 'dot')",
        "DELETE FROM codec",
        "UPDATE codec SET data = substr(data, 1, 100)",
        "DELETE FROM rows WHERE id = 4",
        "UPDATE rows SET id = 'wrong' WHERE id = 4",
        "UPDATE rows SET id = '4' WHERE id = 4",
        "UPDATE rows SET code = zeroblob(16) WHERE id = 4",
        "UPDATE rows SET code = NULL WHERE id = 4",
        "UPDATE metadata SET json = '{}' WHERE serial = 5",
        "UPDATE metadata SET json = CAST(x'ff' AS TEXT) WHERE serial = 5",
        "DELETE FROM originals WHERE serial = 5",
        "UPDATE originals SET vector = zeroblob(34) WHERE serial = 5",
        "UPDATE postings SET serials = 'nonsense'",
        "UPDATE postings SET serials = '00000000000fffff '",
    ],
)
def test_damage_to_any_table_is_reported(opened, path, statement):
    fill(opened(), 120).close()
    sql(path, statement)
    for action in (use, describe):
        with pytest.raises(rt.FormatError, match=r"notes\.db is damaged"):
            action(path)


@pytest.mark.parametrize("count", [60, 120], ids=["whole", "coded"])
def test_a_cut_or_scratched_file_is_reported_or_answers_as_before(opened, path, count):
    fill(opened(), count).close()
    data, expected, rng = path.read_bytes(), use(path), np.random.default_rng(0)
    versions = [data[:size] for size in (50, 100, 8192, len(data) // 2, len(data) - 8192)]
    versions += [data[:at] + bytes(8192) + data[at + 8192 :] for at in range(0, len(data), 8192)]
    for at in rng.choice(np.flatnonzero(np.frombuffer(data, np.uint8)), 100):
        versions.append(data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :])
    reported = 0
    for version in versions:
        path.write_bytes(version)
        try:
            # Only the whole check can see that the metadata's index has lost a row.
            found, _ = use(path), describe(path)
        except rt.FormatError:
            reported += 1
        else:
            assert found == expected
    assert reported > len(versions) / 2


@pytest.mark.parametrize("count", [20, 150], ids=["whole", "coded"])
def test_a_full_disk_loses_nothing_and_the_store_works_once_there_is_room(opened, path, count):
    store = fill(opened(), count)
    hits, before = store.search(X[0]), dump(path)
    with full_after(os.path.getsize(f"{path}-wal") + 10_000):
        for change in (lambda: fill(store, 600), lambda: store.delete(range(10))):
            with pytest.raises(OSError, match=r"disk needs room.*notes\.db"):
                change()
        assert store.search(X[0]) == hits
    assert dump(path) == before
    assert len(fill(store, 600)) == describe(path)["rows"] == 600


def test_sqlites_own_word_for_a_full_disk_becomes_the_systems(opened):
    store = fill(opened(), 20)
    with store._database.connected() as connection:
        connection.execute("PRAGMA max_page_count = 1")
    with pytest.raises(OSError, match="disk is full") as caught:
        fill(store, 600)
    assert (caught.value.errno, len(store)) == (errno.ENOSPC, 20)


def test_an_interrupted_write_is_rolled_back_with_its_fit(opened, path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    store = fill(opened(), 50)
    before = dump(path)
    with monkeypatch.context() as patch:
        patch.setattr("keras_lattice_runtime.vectors._store.filters.add", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fill(store, 200)
    assert dump(path) == before
    assert len(fill(store, 200)) == 200


def test_a_writer_that_never_lets_go_causes_a_timeout_but_stops_no_search(
    opened, path, monkeypatch
):
    monkeypatch.setattr("keras_lattice_runtime.vectors._store.database.SECONDS_TO_WAIT", 0.2)
    store, other = fill(opened(), 5), sqlite3.connect(path)
    other.execute("BEGIN IMMEDIATE")
    with pytest.raises(TimeoutError, match="locked by another writer"):
        store.delete(1)
    assert len(opened().search(X[0])) == 5
    other.close()
    assert store.delete(1) == 1
