import random

import numpy as np
import pytest

from keras_lattice_runtime.vectors._store import describe
from tests.runtime.vectors.samples import nearest
from tests.runtime.vectors.store.helpers import COMPARISONS, X, fill, ids_of, matches, sql

LONG = "x" * 64
NUMBERS = [0, -0.0, 1, 1.0, 1.5, -3, 2**53, 2**53 + 1, float(2**53), 2**63 - 1, 1e300]
STRINGS = ["", "1", "true", "null", "a", "A", "a\0b", "é", "\uffff", "😀", "' OR 1=1 --", LONG]
VALUES = [*NUMBERS, *STRINGS, None, True, False, LONG + "a", LONG + "b"]
KEYS = ["a", "b", "a.b", "", 'x"); DROP TABLE rows; --', LONG + "1", LONG + "2"]
NOTES = {
    "old": {"user": "ann", "year": 2019, "tags": ["work", "tax"], "done": True},
    "new": {"user": "ann", "year": 2025.0, "place": {"city": "Oslo"}, "done": 1},
    "bob": {"user": "bob", "year": "2024", "tags": [], "done": None},
    "bare": None,
}


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({}, "old new bob bare"),
        ({"user": "ann", "year": {"$gte": 2024}}, "new"),
        ({"year": 2025}, "new"),
        ({"year": {"$gt": 2019}}, "new"),
        ({"year": {"$lte": 2019}}, "old"),
        ({"year": {"$lt": "3"}}, "bob"),
        ({"year": {"$gt": 2000, "$lt": 2025}}, "old"),
        ({"user": {"$ne": "ann"}}, "bob bare"),
        ({"user": {"$in": ["bob", "cy"]}}, "bob"),
        ({"user": {"$in": np.array(["bob"])}}, "bob"),
        ({"user": {"$in": []}}, ""),
        ({"user": {"$nin": {"bob"}}}, "old new bare"),
        ({"done": True}, "old"),
        ({"done": 1}, "new"),
        ({"done": None}, "bob"),
        ({"tags": "tax"}, "old"),
        ({"place.city": "Oslo"}, "new"),
        ({"absent": 1}, ""),
        ({"$or": [{"user": "bob"}, {"$and": [{"user": "ann"}, {"tags": "work"}]}]}, "old bob"),
    ],
)
def test_each_operator_means_what_the_manual_says(opened, where, expected):
    store = opened()
    store.upsert(NOTES, X[:4], NOTES.values())
    assert store.ids(where) == expected.split()
    assert set(ids_of(store.search(X[0], where=where))) == set(expected.split())


def random_value(rng, depth=0):
    if depth < 2 and rng.random() < 0.15:
        return [random_value(rng, depth + 1) for _ in range(rng.randrange(4))]
    if depth < 2 and rng.random() < 0.1:
        return {"b": random_value(rng, depth + 1)}
    return rng.choice(VALUES)


def random_filter(rng, depth=0):
    if depth < 3 and rng.random() < 0.3:
        parts = [random_filter(rng, depth + 1) for _ in range(rng.randrange(4))]
        return {rng.choice(["$and", "$or"]): parts}
    bounds = rng.choice([NUMBERS, STRINGS])
    operands = {name: rng.choice(bounds) for name in COMPARISONS}
    operands |= {name: rng.choice(VALUES) for name in ("$eq", "$ne")}
    operands |= {name: rng.sample(VALUES, 4) for name in ("$in", "$nin")}
    operators = dict(rng.sample(list(operands.items()), rng.choice([1, 1, 2])))
    return {rng.choice(KEYS): operators if rng.random() < 0.85 else rng.choice(VALUES)}


def test_random_filters_agree_with_plain_python_while_rows_are_replaced(opened, path):
    rng, store, truth = random.Random(0), opened(), {}
    for _ in range(4):
        ids = rng.sample(range(150), 70)
        rows = [{key: random_value(rng) for key in rng.sample(KEYS, 4)} for _ in ids]
        store.upsert(ids, X[ids], rows)
        truth.update(zip(ids, rows, strict=True))
        assert repr([record.metadata for record in store.get(ids)]) == repr(rows)
        for where in (random_filter(rng) for _ in range(120)):
            expected = sorted(id for id, row in truth.items() if matches(row, where))
            assert sorted(store.ids(where)) == expected, where
    assert describe(path)["compressed"]


@pytest.mark.parametrize("probes", [None, 1])
@pytest.mark.parametrize("count", [0, 1, 3, 12])
def test_a_filter_finds_its_best_rows_even_if_they_are_the_farthest(opened, count, probes):
    farthest = nearest(X[:1], X, "cosine", 600)[0, 600 - count :].tolist()
    hits = fill(opened(), 600).search(X[0], 12, {"n": {"$in": farthest}}, probes)
    assert ids_of(hits) == farthest


def test_a_filter_may_list_more_values_than_one_statement_takes(opened):
    where = {"n": {"$in": range(50, 40_000)}}
    assert fill(opened(), 60).ids(where) == list(range(50, 60))


def test_a_long_text_is_not_stored_twice(opened, path):
    store, text = opened(), "word " * 10_000
    store.upsert(["a", "b"], X[:2], [{"text": text}, {"text": text + "!"}])
    assert store.ids({"text": text}) == ["a"]
    assert sql(path, "SELECT max(length(value)) FROM postings") == [(96,)]
