"""The index of the metadata, and `where`, which is answered from it.

A *term* is a key and one of its values. A *posting* lists the rows that have a term, among 64
consecutive serials. A common term thus takes few of SQLite's steps to read, and a change to a row
rewrites little. Users' keys and values reach SQLite only as bound parameters.
"""

import hashlib
import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime.vectors._store import arguments, tables
from keras_lattice_runtime.vectors._store.arguments import MAX_DEPTH, Scalar, refusal
from keras_lattice_runtime.vectors._store.database import Damage

Value = str | int | float | bytes

MAX_CONDITIONS, MAX_VALUES = 1000, 100_000
# A longer string is indexed by its start and a hash, so that documents are not stored twice.
INDEXED_CHARACTERS = 64
_SERIALS_PER_POSTING = 64
_COMPARISONS = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
_OPERATORS = ("$eq", "$ne", *_COMPARISONS, "$in", "$nin")
_ONE_POSTING = "key = ? AND value = ? AND block = ?"


class OneOf(NamedTuple):
    """The rows in which `key` has one of some values."""

    key: str
    values: frozenset[Value]


class Between(NamedTuple):
    """The rows in which `key` has a value that meets every bound."""

    key: str
    bounds: tuple[tuple[str, Value], ...]


class Combination(NamedTuple):
    """The rows that match `"all"`, `"any"` or `"none"` of some filters."""

    kind: str
    parts: list["Filter"]


Lookup = OneOf | Between
Filter = Lookup | Combination


def parse(where: Any) -> Filter | None:
    """Checks a user's `where`. Returns None if it asks for nothing."""
    if where is None:
        return None
    found = _Parser().clauses("where", where, 1)
    return found if found.parts else None


class _Parser:
    def __init__(self) -> None:
        self._conditions = self._values = 0

    def clauses(self, name: str, where: Any, depth: int) -> Combination:
        if not isinstance(where, Mapping):
            raise refusal(name, "a dict, such as {'year': {'$gte': 2024}}", where)
        if depth > MAX_DEPTH:
            raise refusal("where", f"nested at most {MAX_DEPTH} deep", where)
        self._count(conditions=max(len(where), 1))
        parts: list[Filter] = []
        for key, condition in where.items():
            key = arguments.as_key(name, key)
            place = f"{name}[{key[:40]!r}]"
            if key in ("$and", "$or"):
                if not isinstance(condition, list | tuple):
                    raise refusal(place, "a list of filters", condition)
                inner: list[Filter] = [
                    self.clauses(f"{place}[{number}]", part, depth + 1)
                    for number, part in enumerate(condition)
                ]
                parts.append(Combination("all" if key == "$and" else "any", inner))
            elif key.startswith("$"):
                raise refusal(name, "a dict of metadata's keys, '$and' or '$or'", key)
            elif isinstance(condition, Mapping):
                parts += self._operators(place, _shortened(key), condition)
            else:
                parts.append(self._one_of(place, _shortened(key), [condition]))
        return Combination("all", parts)

    def _operators(self, name: str, key: str, condition: Mapping[Any, Any]) -> Iterator[Filter]:
        if not condition or any(operator not in _OPERATORS for operator in condition):
            expected = f"a value, or a dict of the operators {', '.join(_OPERATORS)}"
            raise refusal(name, f"{expected}. A nested key is written 'outer.inner'", condition)
        bounds: list[tuple[str, Value]] = []
        for operator, operand in condition.items():
            place = f"{name}[{operator!r}]"
            if operator in _COMPARISONS:
                bounds.append((_COMPARISONS[operator], _as_bound(place, operand)))
                continue
            values = _as_list(place, operand) if operator in ("$in", "$nin") else [operand]
            lookup = self._one_of(place, key, values)
            yield lookup if operator in ("$eq", "$in") else Combination("none", [lookup])
        if bounds:
            yield Between(key, _within_one_type(name, bounds))

    def _one_of(self, name: str, key: str, values: list[Any]) -> OneOf:
        self._count(values=len(values))
        expected = "a string, number, boolean or None. For one of several, use '$in'"
        scalars = (arguments.as_scalar(name, value, expected) for value in values)
        return OneOf(key, frozenset(map(_indexed, scalars)))

    def _count(self, conditions: int = 0, values: int = 0) -> None:
        self._conditions += conditions
        self._values += values
        if self._conditions > MAX_CONDITIONS or self._values > MAX_VALUES:
            raise ValueError(
                f"`where` must hold at most {MAX_CONDITIONS:,} conditions and {MAX_VALUES:,} "
                f"values. Received: at least {self._conditions:,} and {self._values:,}"
            )


def _as_list(name: str, operand: Any) -> list[Any]:
    if arguments.is_one_id(operand) or isinstance(operand, Mapping):
        raise refusal(name, "a list of values", operand)
    return list(itertools.islice(operand, MAX_VALUES + 1))


def _as_bound(name: str, operand: Any) -> Value:
    expected = f"a number, or a string of at most {INDEXED_CHARACTERS} characters"
    bound = arguments.as_scalar(name, operand, expected)
    if bound is None or _indexed(bound) != bound:
        raise refusal(name, expected, operand)
    return bound


def _within_one_type(name: str, bounds: list[tuple[str, Value]]) -> tuple[tuple[str, Value], ...]:
    """Closes an open end, because SQLite sorts numbers before strings, and those before bytes."""
    is_text = {isinstance(bound, str) for _, bound in bounds}
    if len(is_text) > 1:
        received = [bound for _, bound in bounds]
        raise refusal(name, "compared with numbers or with strings, and not both", received)
    ends: list[tuple[str, Value]] = [(">=", ""), ("<", b"")] if True in is_text else [("<", "")]
    sides = {sign[0] for sign, _ in bounds}
    return *bounds, *(end for end in ends if end[0][0] not in sides)


def matches(where: Filter, look_up: Callable[[Lookup], np.ndarray], count: int) -> np.ndarray:
    """Returns a boolean for each of `count` rows. `look_up` does so for the simplest filters."""
    if not isinstance(where, Combination):
        return look_up(where)
    combine = np.logical_and if where.kind == "all" else np.logical_or
    mask = np.full(count, where.kind == "all")
    for part in where.parts:
        combine(mask, matches(part, look_up, count), out=mask)
    return ~mask if where.kind == "none" else mask


def serials_of(connection: Connection, lookup: Lookup) -> np.ndarray:
    """Returns the serials of the rows that match, in no order, and perhaps more than once."""
    select = "SELECT group_concat(serials, '') FROM postings WHERE key = ? AND "
    if isinstance(lookup, OneOf):
        statement = select + "value IN ({})"
        found = tables.select_among(connection, statement, list(lookup.values), lookup.key)
    else:
        signs, bounds = zip(*lookup.bounds, strict=True)
        statement = select + " AND ".join(f"value {sign} ?" for sign in signs)
        found = connection.execute(statement, (lookup.key, *bounds)).fetchall()
    try:
        packed = b"".join(bytes.fromhex(text) for (text,) in found if text)
        return np.frombuffer(packed, ">i8").astype(np.int64)
    except ValueError as error:
        raise Damage("the index of its metadata is unreadable") from error


def add(connection: Connection, rows: Iterable[tuple[int, str | None]]) -> None:
    """Indexes rows, each given as its serial and its JSON."""
    connection.executemany(
        "INSERT INTO postings VALUES (?, ?, ?, ?) ON CONFLICT (key, value, block) "
        "DO UPDATE SET serials = serials || excluded.serials",
        [(*posting, "".join(entries)) for posting, entries in postings_of(rows).items()],
    )


def remove(connection: Connection, rows: Iterable[tuple[int, str | None]]) -> None:
    """Undoes `add`."""
    postings = postings_of(rows)
    connection.executemany(
        f"UPDATE postings SET serials = replace(serials, ?, '') WHERE {_ONE_POSTING}",
        [(entry, *posting) for posting, entries in postings.items() for entry in entries],
    )
    connection.executemany(f"DELETE FROM postings WHERE {_ONE_POSTING} AND serials = ''", postings)


def postings_of(rows: Iterable[tuple[int, str | None]]) -> dict[tuple[str, Value, int], list[str]]:
    """Returns the entries that the rows make under each key, value and block."""
    postings = defaultdict(list)
    for serial, text in rows:
        if text:
            block, entry = serial // _SERIALS_PER_POSTING, f"{serial:016x} "
            terms: set[tuple[str, Value]] = set()
            for key, value in json.loads(text).items():
                _collect_terms(key, value, terms)
            for term in terms:
                postings[*term, block].append(entry)
    return postings


def _collect_terms(key: str, value: Any, terms: set[tuple[str, Value]]) -> None:
    if isinstance(value, dict):
        for inner, item in value.items():
            _collect_terms(f"{key}.{inner}", item, terms)
    elif isinstance(value, list):
        for item in value:
            _collect_terms(key, item, terms)
    else:
        terms.add((_shortened(key), _indexed(value)))


def _indexed(value: Scalar) -> Value:
    if value is None or isinstance(value, bool):
        return json.dumps(value).encode()  # As bytes, True equals neither 1 nor "true".
    return _shortened(value) if isinstance(value, str) else value


def _shortened(text: str) -> str:
    if len(text) <= INDEXED_CHARACTERS:
        return text
    return text[:INDEXED_CHARACTERS] + hashlib.sha256(text.encode()).hexdigest()[:32]
