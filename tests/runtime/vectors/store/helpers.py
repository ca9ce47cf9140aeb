"""What the store's tests share, above all a slow and plain reading of `where`."""

import contextlib
import operator
import sqlite3

from tests.runtime.vectors.samples import embeddings

EARLY = 100
X = embeddings(600, 16)
COMPARISONS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def fill(store, count):
    store.upsert(range(count), X[:count], [{"n": n, "tenth": n % 10} for n in range(count)])
    return store


def ids_of(hits):
    return [hit.id for hit in hits]


def sql(path, statement, *values):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement, values).fetchall()


def dump(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        return list(connection.iterdump())


def leaves(value, key=None):
    if isinstance(value, dict):
        for inner, item in value.items():
            yield from leaves(item, inner if key is None else f"{key}.{inner}")
    elif isinstance(value, list):
        for item in value:
            yield from leaves(item, key)
    else:
        yield key, value


def kind(value):
    return float if type(value) is int else type(value)


def matches(metadata, where):
    return all(meets(metadata, key, condition) for key, condition in (where or {}).items())


def meets(metadata, key, condition):
    if key in ("$and", "$or"):
        return (all if key == "$and" else any)(matches(metadata, part) for part in condition)
    values = [value for its_key, value in leaves(metadata) if its_key == key]
    operators = condition if isinstance(condition, dict) else {"$eq": condition}
    bounds = [(COMPARISONS[name], x) for name, x in operators.items() if name in COMPARISONS]
    if bounds and not any(
        all(kind(value) is kind(x) and compare(value, x) for compare, x in bounds)
        for value in values
    ):
        return False
    for name in operators.keys() - COMPARISONS.keys():
        options = operators[name] if name in ("$in", "$nin") else [operators[name]]
        has_one = any(kind(value) is kind(x) and value == x for value in values for x in options)
        if has_one != (name in ("$eq", "$in")):
            return False
    return True
