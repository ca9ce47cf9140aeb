"""Checks of the ids, vectors and metadata that users pass to a store, and their limits."""

import json
import math
import reprlib
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _inputs as inputs

Id = str | int
Scalar = str | int | float | bool | None

MAX_ID_CHARACTERS = 1024
MAX_METADATA_BYTES = 1 << 20
MAX_DEPTH = 16
_INT64 = range(-(1 << 63), 1 << 63)
_LEAST_FLOAT, _MOST_FLOAT = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)
# One sum clears a lone query, if it lies well within that range.
_PLAIN_ENERGIES = 1e-60, 1e60
_to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def refusal(name: str, expected: str, received: object) -> ValueError:
    """Returns the error for a bad value, which may be too long or too deep to print whole."""
    is_vast = isinstance(received, int) and received.bit_length() > 256
    shown = "a vast integer" if is_vast else reprlib.repr(received)
    return ValueError(f"`{name}` must be {expected}. Received: {shown}")


def is_one_id(ids: Any) -> bool:
    """Tells one id from a collection of them."""
    is_collection = isinstance(ids, Iterable) and getattr(ids, "ndim", None) != 0
    return isinstance(ids, str | bytes | bytearray) or not is_collection


def as_ids(ids: Any, *, may_repeat: bool = False) -> list[Id]:
    """Returns the ids as plain strings and integers. One id alone counts as a list of it."""
    if hasattr(ids, "tolist"):
        ids = ids.tolist()
    checked = [_as_id(place, id) for place, id in enumerate([ids] if is_one_id(ids) else ids)]
    if not may_repeat and len(set(checked)) < len(checked):
        places: dict[Id, int] = {}
        for place, id in enumerate(checked):
            if places.setdefault(id, place) != place:
                raise ValueError(
                    f"`ids` must not repeat within a call. Received: {reprlib.repr(id)} at "
                    f"places {places[id]} and {place}"
                )
    return checked


def as_ordered_ids(ids: Any) -> list[Id]:
    """`as_ids` for ids that are paired with vectors."""
    if isinstance(ids, Set) and not hasattr(ids, "mapping"):  # A dict's keys have an order.
        raise refusal("ids", "in the order of `vectors`, which a set cannot be", ids)
    return as_ids(ids)


def _as_id(place: int, id: Any) -> Id:
    if type(id) is int and id in _INT64:
        return id
    is_id = isinstance(id, str | int | np.integer) and not isinstance(id, bool)
    if not is_id or (isinstance(id, str) and len(id) > MAX_ID_CHARACTERS):
        expected = f"an integer, or a string of at most {MAX_ID_CHARACTERS:,} characters"
        raise refusal(f"ids[{place}]", expected, id)
    return as_scalar(f"ids[{place}]", id)


def as_scalar(name: str, value: Any, expected: str = "a string, number, boolean or None") -> Any:
    """Returns a value that both JSON and SQLite hold exactly, as one of Python's own types."""
    if isinstance(value, str):
        if not value.isascii():
            try:
                value.encode()
            except UnicodeEncodeError:
                raise refusal(name, "valid Unicode, with no lone surrogate", value) from None
        return str.__str__(value)  # An enum's own `__str__` would give its name.
    if value is None:
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        if int(value) not in _INT64:
            raise refusal(name, "an integer that fits in 64 bits with a sign, or a string", value)
        return int(value)
    if isinstance(value, float | np.floating):
        if not math.isfinite(value):
            raise refusal(name, "a finite number, since JSON has no other", value)
        return float(value)
    raise refusal(name, expected, value)


def as_metadata(metadata: Any, count: int) -> list[str | None]:
    """Returns each row's metadata as JSON, or None if it has none."""
    if metadata is None:
        return [None] * count
    if isinstance(metadata, str | bytes | Set) or not isinstance(metadata, Iterable):
        raise refusal("metadata", "a dict for each row", metadata)
    rows = [metadata] if isinstance(metadata, Mapping) else list(metadata)
    texts = [_as_json(f"metadata[{place}]", row) for place, row in enumerate(rows)]
    if len(texts) != count:
        raise ValueError(
            f"`metadata` must hold a dict for each id. Received: {len(texts)} for {count} ids"
        )
    return texts


def _as_json(name: str, row: Any) -> str | None:
    if row is not None and not isinstance(row, Mapping):
        raise refusal(name, "a dict or None", row)
    if not row:
        return None
    text = _to_json(_as_plain(name, row, 1))
    if (size := len(text.encode())) > MAX_METADATA_BYTES:
        raise ValueError(
            f"`{name}` must take at most {MAX_METADATA_BYTES:,} bytes as JSON. Received: {size:,}"
        )
    return text


def _as_plain(name: str, value: Any, depth: int) -> Any:
    """Refuses what `json` would change in silence, such as a key that is a number."""
    if isinstance(value, np.ndarray) and value.dtype.kind not in "mM":
        value = value.tolist()
    if not isinstance(value, list | tuple | Mapping):
        return as_scalar(name, value, "JSON: a string, number, boolean, None, list or dict")
    if depth > MAX_DEPTH:
        raise refusal(name, f"nested at most {MAX_DEPTH} deep", value)
    if isinstance(value, Mapping):
        return {
            as_key(name, key): _as_plain(f"{name}[{key[:40]!r}]", item, depth + 1)
            for key, item in value.items()
        }
    return [_as_plain(f"{name}[{place}]", item, depth + 1) for place, item in enumerate(value)]


def as_key(name: str, key: Any) -> str:
    """Returns a key of the dict `name`, if it is a string."""
    if not isinstance(key, str):
        raise refusal(name, "a dict whose keys are strings", key)
    return as_scalar(name, key)


def is_one_vector(values: Any, vectors: np.ndarray) -> bool:
    """Tells whether the `values` that gave `vectors` were a vector, and not a collection of one."""
    return vectors.shape == (1, len(values)) and (len(values) > 1 or np.ndim(values) == 1)


def as_vectors(name: str, values: Any, dim: int | None, metric: str) -> np.ndarray:
    """Returns a matrix whose every row float32 can hold and the metric can compare."""
    vectors = inputs.as_vectors(name, values, dim)
    if vectors.shape == (1, 0) and np.ndim(values) == 1:  # An empty list, of no known width.
        return np.empty((0, 1))
    if not 1 <= vectors.shape[1] <= inputs.MAX_DIM:
        raise ValueError(
            f"`{name}` must have 1 to {inputs.MAX_DIM:,} axes. Received: shape {vectors.shape}"
        )
    for rows in blocks.of_vectors(*vectors.shape):
        block = np.asarray(vectors[rows], np.float64)
        if len(block) == 1 and _PLAIN_ENERGIES[0] < np.vdot(block, block) < _PLAIN_ENERGIES[1]:
            continue
        peaks = np.abs(block).max(axis=1)
        least = _LEAST_FLOAT if metric == "cosine" else 0
        if not least <= peaks.min() <= peaks.max() <= _MOST_FLOAT:
            inputs.read_rows(name, vectors, rows, metric)  # This names the commoner faults.
            is_bad = (peaks < least) | (peaks > _MOST_FLOAT)
            inputs.refuse_rows(name, is_bad, rows, "numbers in the range of float32", "is past it")
    return vectors
