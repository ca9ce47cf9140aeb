"""Turns a JSON object that is a whole table, as pandas writes one, into a list of records."""

import contextlib
import itertools
import re
from collections.abc import Iterable
from typing import Any

from keras_lattice_runtime.vectors._inputs import MAX_DIM, MIN_DIM
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading import _choosing as choosing
from keras_lattice_runtime.vectors._reading import _columns as columns
from keras_lattice_runtime.vectors._reading._contents import HEAD, Contents, Options

# An object with more keys than this, and values of one kind, is no single record.
_MOST_FIELDS = 16
_AXIS_NAME = re.compile(r"(x|f|pc|dim|col|emb|embedding|feature)_?\d+", re.IGNORECASE)
_MEANINGS = {"index": "row", "columns": "column"}


def as_rows(document: Any, options: Options, contents: Contents) -> Any:
    """Returns the records of a table. Any other document comes back as it is."""
    if not isinstance(document, dict) or not document:
        return document
    if _is_split(document) and options.key != "data":
        return _from_split(document)
    orient = options.orient or _find_orient(document, options.key)
    if orient is None:
        return _with_inner_rows(document, options.key)
    contents.used.add("orient")
    contents.notes.append(f"Each key of the outer object is a {_MEANINGS[orient]}.")
    return _from_index(document) if orient == "index" else _from_columns(document)


def _with_inner_rows(document: dict[str, Any], key: str | None) -> dict[str, Any]:
    """An answer of Pinecone's, for one, has its records by id in one of its fields."""

    def converted(value: Any) -> Any:
        if not isinstance(value, dict) or len(value) < 2:
            return value
        with contextlib.suppress(ValueError):
            if _find_orient(value, key) == "index":
                return _from_index(value)
        return _with_inner_rows(value, key)

    return {name: converted(value) for name, value in document.items()}


def _is_split(document: dict[str, Any]) -> bool:
    has_keys = document.keys() - {"index"} in ({"columns", "data"}, {"name", "data"})
    return has_keys and all(isinstance(v, list) for k, v in document.items() if k != "name")


def _from_split(document: dict[str, Any]) -> list[Any]:
    rows = document["data"]
    if "name" in document:
        names, rows = [str(document["name"] or "vector")], [[row] for row in rows]
    else:
        names = [str(name) for name in document["columns"]]
    labels = document.get("index", range(len(rows)))
    if len(set(names)) < len(names) or len(labels) != len(rows):
        raise ValueError(
            "its columns do not have distinct names, or its index does not fit its data"
        )
    return [
        {"index": label} | dict(zip(names, row, strict=True))
        if isinstance(row, list) and len(row) == len(names)
        else None
        for label, row in zip(labels, rows, strict=True)
    ]


def _from_index(document: dict[str, Any]) -> list[Any]:
    return [
        {"index": label} | (row if isinstance(row, dict) else {"vector": row})
        for label, row in document.items()
    ]


def _from_columns(document: dict[str, Any]) -> list[Any]:
    table = {name: dict(enumerate(c)) if isinstance(c, list) else c for name, c in document.items()}
    if not all(isinstance(column, dict) for column in table.values()):
        raise ValueError("not every value of its outer object is a column")
    labels = dict.fromkeys(itertools.chain(*table.values()))
    return [
        {"index": label} | {name: column.get(label) for name, column in table.items()}
        for label in labels
    ]


def _find_orient(document: dict[str, Any], key: str | None) -> str | None:
    """Tells whether the outer keys are rows ("index"), or columns, or the fields of a record."""
    head = [value for value in itertools.islice(document.values(), HEAD) if value is not None]
    if head and all(isinstance(value, dict) and value for value in head):
        return _orient_of_objects(document, head, key)
    if key in document or 2 * sum(map(cells.is_vector, head)) <= len(head):
        return None
    if len(document) >= MIN_DIM and all(map(_AXIS_NAME.fullmatch, document)):
        raise ValueError(
            "its keys could name rows or axes. Pass --orient index or --orient columns"
        )
    if _are_labels(document):
        return "index"
    is_named = any(map(choosing.suggests_vectors, document))
    if len(head) > 2 and all(map(cells.is_vector, head)) and not is_named:
        raise ValueError(
            "each of its keys could be a row, or a field of one record. "
            "Pass --orient index, or choose a field with --key"
        )
    return None


def _orient_of_objects(
    document: dict[str, Any], head: list[dict[str, Any]], key: str | None
) -> str | None:
    outer = {name: row for name, row in document.items() if isinstance(row, dict)}
    inner = list(itertools.islice(head[0], HEAD))
    if any(not row.keys() & set(inner) for row in head):
        return None
    # The values of a column are of one kind.
    kinds_across = max(len(_kinds(row.get(name) for name in inner)) for row in head)
    kinds_down = max(len(_kinds(row.get(name) for row in head)) for name in inner)
    if kinds_across != kinds_down and min(len(head), len(inner)) > 1:
        return "columns" if kinds_across < kinds_down else "index"
    if _kinds(head[0].values()) == {"number"}:
        sizes = {"columns": len(outer), "index": len(head[0])}
        fits = [orient for orient, dim in sizes.items() if MIN_DIM <= dim <= MAX_DIM]
        if len(fits) == 2:
            raise ValueError(
                f"it could hold {sizes['index']:,} vectors of {sizes['columns']:,} axes, or the "
                "other way round. Pass --orient columns (the default of pandas) or --orient index"
            )
        return fits[0] if fits else None
    if key in outer or key in inner:
        return "columns" if key in outer else "index"
    if _are_labels(head[0]) != _are_labels(outer):
        return "columns" if _are_labels(head[0]) else "index"
    is_named_outside = any(map(choosing.suggests_vectors, outer))
    is_named_inside = any(map(choosing.suggests_vectors, inner))
    if len(outer) == 1 and is_named_outside and len(inner) > 2:
        return "columns"
    if len(outer) > 1 and is_named_inside and not is_named_outside:
        return "index"
    # pandas calls a column without a name "0".
    return "columns" if list(outer) == ["0"] else None


def _kinds(values: Iterable[Any]) -> set[str]:
    return {
        "number" if isinstance(value, int | float) else type(value).__name__
        for value in values
        if value is not None
    }


def _are_labels(keys: dict[str, Any]) -> bool:
    """Tells whether keys name rows, as 0, 1 and 2 do, or `doc1` and `doc2`, or many words."""
    stems = {columns.stem(key) for key in itertools.islice(keys, HEAD)}
    is_numbered = stems == {"#"} or (len(stems) == 1 and len(keys) > 1)
    return is_numbered or len(keys) > _MOST_FIELDS
