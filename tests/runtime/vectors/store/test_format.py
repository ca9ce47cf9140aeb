"""The golden stores open, and hold what docs/formats/store.md says."""

import json
import shutil
import zlib

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors._store import describe
from tests.common import GOLDEN
from tests.runtime.vectors.samples import nearest
from tests.runtime.vectors.store.helpers import ids_of, sql

SETTINGS = {
    "whole": (96, "dot", True),
    "originals": (12, "cosine", True),
    "codes": (16, "l2", False),
}
ROWS = {n: {"n": n} for n in range(68)} | {
    "0": {"tags": ["é", True, None, 0.5], "place": {"city": "x" * 65}},
    "": {},
}
# Half precision holds these exactly, and no generator of random numbers can change them.
VECTORS = np.float32(
    [[zlib.crc32(bytes([n, a]) * n + b"!") % 1009 for a in range(16)] for n in range(1, 71)]
)
VECTORS = (VECTORS - 504) / 64


@pytest.fixture(
    params=[(name, age) for name in SETTINGS for age in ("golden", "new")], ids="-".join
)
def name(request, path, monkeypatch):
    """Puts a golden store at `path`, or one with the same rows that this release wrote."""
    name, age = request.param
    if age == "golden":
        shutil.copy(GOLDEN / "store_v1" / f"{name}.db", path)
    else:
        write(path, name, monkeypatch)
    return name


def write(path, name, monkeypatch):
    # An early fit keeps the files small, and changes nothing in their form.
    rows_to_fit = 1000 if name == "whole" else 50
    monkeypatch.setattr("keras_lattice_runtime.vectors._store.fitting.ROWS_TO_FIT", rows_to_fit)
    with rt.VectorStore(path, *SETTINGS[name]) as store:
        store.upsert(["gone", 0], -VECTORS[:2], [{"n": -1}, {"n": -2}])
        store.upsert(ROWS, VECTORS, ROWS.values())
        store.delete("gone")


def test_it_opens_whole_and_takes_changes(name, path):
    ids = list(ROWS)
    with rt.VectorStore(path, *SETTINGS[name]) as store:
        assert store.ids() == ids
        records = store.get(ids)
        assert [record.metadata for record in records] == list(ROWS.values())
        errors = np.array([record.vector for record in records]) - VECTORS
        assert np.square(errors).sum() <= (name == "codes") * 0.01 * np.square(VECTORS).sum()
        best = [ids[row] for (row,) in nearest(VECTORS, VECTORS, store.metric, 1)]
        assert [hits[0].id for hits in store.search(VECTORS)] == best
        assert store.ids({"n": {"$lt": 2}}) == [0, 1]
        assert store.ids({"tags": None, "place.city": "x" * 65}) == ["0"]
        store.upsert("0", -VECTORS[0])
        assert ids_of(store.search(-VECTORS[0], k=1)) == ["0"]
    assert describe(path).items() >= {"rows": 70, "compressed": name != "whole"}.items()


def test_its_tables_are_as_specified(name, path):
    def checksum(serial, data):
        return zlib.crc32(data, serial % 2**32) - 2**31

    assert sql(path, "PRAGMA application_id") + sql(path, "PRAGMA user_version") == [
        (0x4B4C5653,),
        (1,),
    ]
    ((text, stored),) = sql(path, "SELECT json, checksum FROM state")
    state = json.loads(text)
    assert stored == checksum(0, text.encode())
    fields = (
        "bytes_per_vector",
        "metric",
        "originals",
        "dim",
        "rows",
        "last_serial",
        "last_removal",
    )
    assert tuple(state[field] for field in fields) == (*SETTINGS[name], 16, 70, 72, 2)
    assert sql(path, "SELECT number, serial FROM removals") == [(1, 2), (2, 1)]

    metadata = dict(sql(path, "SELECT serial, json FROM metadata"))
    rows = sql(path, "SELECT serial, id, checksum, code FROM rows ORDER BY serial")
    for serial, id, stored, _ in rows:
        assert json.loads(metadata.get(serial, "{}")) == ROWS[id]
        data = f"{'i' if isinstance(id, int) else 's'}{id}{metadata.get(serial, '')}"
        assert stored == checksum(serial, data.encode())
    codes = {serial: code for serial, _, _, code in rows if code is not None}
    assert state["codes_checksum"] == sum(checksum(*pair) for pair in codes.items())
    codecs = [rt.VectorCodec.from_bytes(data) for (data,) in sql(path, "SELECT data FROM codec")]
    assert [codec.encode(VECTORS).tobytes() for codec in codecs] == (
        [] if name == "whole" else [b"".join(codes.values())]
    )

    originals = sql(path, "SELECT serial, checksum, vector FROM originals ORDER BY serial")
    assert len(originals) == (0 if name == "codes" else 70)
    for serial, stored, data in originals:
        assert stored == checksum(serial, data)
        if name == "whole":
            vector = np.frombuffer(data, "<f4")
        else:
            vector = np.frombuffer(data, "<f2")[:-1] * 2.0 ** np.frombuffer(data, "<i2")[-1:]
        np.testing.assert_array_equal(vector, VECTORS[serial - 3])

    postings = sql(path, "SELECT key, value, block, serials FROM postings")
    terms = [("tags", value) for value in ("é", b"true", b"null", 0.5)]
    terms.append(("place.city", "x" * 64 + "9537c5fdf120482f7d58d25e9ed583f5"))
    expected = [(*term, 1, "0000000000000047 ") for term in terms]
    expected += [("n", n, (n + 3) // 64, f"{n + 3:016x} ") for n in range(68)]
    assert set(postings) == set(expected)
