"""Vectors from the files that people keep them in. Nothing is ever unpickled."""

import array
import codecs
import contextlib
import gzip
import io
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _readers as readers
from keras_lattice_runtime.vectors import _delimited as delimited
from keras_lattice_runtime.vectors._inputs import MIN_DIM

FORMATS = ".npy, .npz, .fvecs, CSV, TSV, JSON lines or Parquet"
# The files of the TEXMEX benchmarks: each row is its length, as an int32, and then its values.
_VECS_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
_FLAT_LIST = re.compile(r'[\[{][^\[{"]*[\]}]')
_BYTES_TO_SNIFF = 4096
_ROWS_PER_BATCH = 4096


def read_vectors(path: Path, key: str | None = None, columns: slice | None = None) -> np.ndarray:
    """Returns a file's vectors as rows. An `.npy` or an `.fvecs` is mapped, not loaded.

    Args:
        path: The file. Text may be gzipped.
        key: The array, field or column that holds the vectors, where there are several.
        columns: The columns that hold a vector's numbers, where each has a column of its own.
    """
    if path.exists() and not path.is_file():
        raise checks.invalid("input", f"a file: {FORMATS}", str(path))
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")):
        vectors = _read_numpy(path, key)[:, columns or slice(None)]
    else:
        with readers.reporting_damage(path):
            if path.suffix.lower() in _VECS_TYPES:
                vectors = _read_vecs(path)[:, columns or slice(None)]
            elif magic.startswith(b"PAR1"):
                vectors = _stack(_parquet_rows(path, key, columns))
            else:
                with _open_text(path, is_gzipped=magic.startswith(b"\x1f\x8b")) as text:
                    vectors = _stack(_text_rows(text, key, columns))
    if not vectors.size:
        raise ValueError(f"{path} holds no vectors.")
    return vectors


def _read_numpy(path: Path, key: str | None) -> np.ndarray:
    with readers.reporting_damage(path):
        names = readers.list_entries(path)
    if key is None and len(names) > 1:
        # Ids or labels are often saved beside the vectors.
        shapes = {name: readers.array_shape(path, name) for name in names}
        wide = [name for name, shape in shapes.items() if shape[1:] and shape[-1] >= MIN_DIM]
        key = delimited.choose_name(wide or names, None)
    vectors = readers.read_array(path, key if names else None)
    # A model that is called on one text at a time leaves an axis of length 1.
    if not vectors.ndim or any(length != 1 for length in vectors.shape[1:-1]):
        raise ValueError(f"{path} must hold a vector in each row. Received: shape {vectors.shape}")
    return vectors.reshape(len(vectors) if vectors.ndim > 1 else 1, vectors.shape[-1])


def _read_vecs(path: Path) -> np.ndarray:
    dtype, size = np.dtype(_VECS_TYPES[path.suffix.lower()]), path.stat().st_size
    with path.open("rb") as file:
        dim = int.from_bytes(file.read(4), "little", signed=True)
    if dim < 1 or size % (4 + dim * dtype.itemsize):
        raise ValueError(f"its {size} bytes are no whole number of rows of {dim} values")
    rows = np.memmap(path, [("dim", "<i4"), ("values", dtype, (dim,))], mode="r")
    if (rows["dim"] != dim).any():
        raise ValueError(f"row {(rows['dim'] != dim).argmax()} is not as long as the first")
    return np.asarray(rows["values"])


def _stack(rows: Iterator[tuple[str, Any]]) -> np.ndarray:
    """Joins vectors, each of which comes with its place in the file."""
    values, dim = array.array("f"), 0
    for place, row in rows:
        with np.errstate(over="ignore"):
            vector = np.asarray(row, np.float32)
        if dim not in (0, len(vector)):
            raise ValueError(f"{place} has {len(vector)} numbers, but the first vector has {dim}")
        if not np.isfinite(vector).all():
            raise ValueError(f"{place} has a missing value, NaN or a number too large for float32")
        values.frombytes(vector.tobytes())
        dim = len(vector)
    return np.frombuffer(values, np.float32).reshape(-1, dim or 1)


@contextlib.contextmanager
def _open_text(path: Path, is_gzipped: bool) -> Iterator[IO[str]]:
    with gzip.open(path) if is_gzipped else path.open("rb") as file:
        start = file.read(_BYTES_TO_SNIFF)
        file.seek(0)
        if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif b"\0" not in start:
            encoding = "utf-8-sig"
        elif start[1::2].count(0) > 0.4 * len(start) and 0 not in start[::2]:
            encoding = "utf-16-le"  # Some Windows programs write no byte-order mark.
        else:
            raise ValueError(f"it is not {FORMATS}")
        # Only numbers are kept, so a label in some other encoding does no harm.
        yield io.TextIOWrapper(file, encoding, errors="replace")


def _text_rows(text: IO[str], key: str | None, columns: slice | None) -> Iterator[tuple[str, Any]]:
    first = next((line.strip() for line in text if line.strip()), "")
    text.seek(0)
    if not first.startswith(("[", "{")):
        return delimited.rows(text, key, columns)
    try:
        is_whole = json.loads(first) is not None
    except (ValueError, RecursionError):
        is_whole = False
    if is_whole:
        lines = ((f"line {number}", line) for number, line in enumerate(text, 1) if line.strip())
        return _json_rows(lines, key)
    if _FLAT_LIST.match(first):
        # A list as NumPy or PostgreSQL prints it, or one with other columns after it.
        return delimited.rows(text, key, columns)
    return _json_rows(iter([("the file", text.read())]), key)


def _json_rows(documents: Iterator[tuple[str, str]], key: str | None) -> Iterator[tuple[str, Any]]:
    name = None
    for place, document in documents:
        try:
            records = json.loads(document)
            if not (isinstance(records, list) and records and isinstance(records[0], dict | list)):
                records = [records]
            found = [list(_lists_of_numbers(record, "")) for record in records]
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{place} is not JSON: {error}") from error
        for index, lists in enumerate(found):
            where = place if len(found) == 1 else f"item {index + 1} of {place}"
            if name is None and lists:
                name = delimited.choose_name(list(dict(lists)), key)
            vectors = [vector for field, vector in lists if field == name]
            if not vectors:
                field = f" named {name!r}" if name else ""
                raise ValueError(f"{where} has no list{field} of {MIN_DIM} numbers or more")
            yield from ((where, delimited.as_numbers(vector, where)) for vector in vectors)


def _lists_of_numbers(value: Any, name: str) -> Iterator[tuple[str, list[Any]]]:
    """Yields what may be vectors, at any depth, each with the name of the field that holds it."""
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _lists_of_numbers(item, field)
    elif isinstance(value, str):
        if value.startswith("[") and delimited.is_vector(cells := delimited.split_list(value)):
            yield name, cells
    elif delimited.is_vector(value):
        yield name, value
    elif isinstance(value, list) and value and delimited.is_vector(value[0]):
        # A faulty row is passed on, to be refused. To skip it would renumber the rest.
        yield from ((name, row if isinstance(row, list) else []) for row in value)
    elif isinstance(value, list):
        for item in value:
            yield from _lists_of_numbers(item, name)


def _parquet_rows(path: Path, key: str | None, columns: slice | None) -> Iterator[tuple[str, Any]]:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError as error:
        raise OSError(
            f"Reading {path} needs PyArrow. In the checkout, run: pip install '.[parquet]'"
        ) from error

    def rows(names: list[str] | None) -> Iterator[tuple[Any, ...]]:
        for batch in file.iter_batches(_ROWS_PER_BATCH, columns=names):
            cells = (column.to_numpy(zero_copy_only=False) for column in batch.columns)
            yield from zip(*cells, strict=True)

    try:
        with parquet.ParquetFile(path) as file:
            names = file.schema_arrow.names
            head = list(itertools.islice(rows(None), delimited.ROWS_TO_SNIFF))
            if not head:
                return
            chosen = delimited.choose_columns(names, head, key, columns)
            wanted = [names[chosen]] if isinstance(chosen, int) else names[chosen]
            for number, row in enumerate(rows(wanted)):
                cells = delimited.split_list(row[0]) if isinstance(chosen, int) else row
                yield f"row {number}", delimited.as_numbers(cells, f"row {number}")
    except (pa.ArrowException, OSError) as error:
        raise ValueError(str(error)) from error
