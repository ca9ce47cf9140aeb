"""What one cell or field holds: a number, nothing, or a vector as some program writes it."""

import numbers
import re
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_lattice_runtime.vectors._inputs import MAX_DIM, MIN_DIM
from keras_lattice_runtime.vectors._reading._contents import RecordError

# Word processors write a minus sign of their own, and much of the world writes a decimal comma.
MINUS = "\N{MINUS SIGN}"
NUMBER = rf"[-+{MINUS}]?(?:[0-9]+(?:[.,][0-9]+|\.)?|\.[0-9]+)(?:[eE][-+{MINUS}]?[0-9]+)?"
_NUMBER = re.compile(rf"\s*(?:{NUMBER}|[-+]?(?i:nan|inf|infinity))\s*")
_INTEGER = re.compile(rf"\s*[-+{MINUS}]?[0-9]+\s*")
_DECIMALS = re.compile(r"[.,]([0-9]*)")
_MISSING = {"", "-", "?", ".", "\\n", "na", "<na>", "n/a", "#n/a", "nan", "nil", "none", "null"}
# How a list starts and ends in JSON, PostgreSQL, R (`c(`), NumPy (`array([`) and PyTorch.
OPENING = r"(?:\s*(?:[A-Za-z_.]{0,20}\(|[\[{])){1,4}"
_OPENING = re.compile(OPENING)
_CLOSING = re.compile(r"[\])}][\])}\s]*(?:,\s*\w+=.*\)[\])}\s]*)?", re.DOTALL)
_BRACKET = re.compile(r"[\])}]")
_SCALAR = re.compile(r"(?:np\.\w+|tensor)\(([^()\[\]]*)\)")
_SPARK_FIELDS = {"type", "size", "indices", "values"}


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return _NUMBER.fullmatch(cell) is not None
    return isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex)


def is_integer(cell: Any) -> bool:
    """Tells whether a cell is written as an integer. `3.0` is not."""
    if isinstance(cell, str):
        return _INTEGER.fullmatch(cell) is not None
    return isinstance(cell, numbers.Integral)


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING
    return cell is None or (isinstance(cell, float) and cell != cell)


def value_of(cell: Any) -> float:
    """Returns the value of a cell that `is_number`."""
    return float(str(cell).replace(MINUS, "-").replace(",", "."))


def are_alike(some: Sequence[str], others: Sequence[str]) -> bool:
    """Tells whether two sets of written numbers have about the same decimals and sizes."""
    decimals = [
        statistics.median(len(found[1]) if (found := _DECIMALS.search(c)) else 0 for c in cells)
        for cells in (some, others)
    ]
    peaks = [max(abs(value_of(cell)) for cell in cells) for cells in (some, others)]
    is_as_fine = abs(decimals[0] - decimals[1]) <= 2 and all(decimals) == any(decimals)
    return is_as_fine and peaks[0] <= 10 * peaks[1]


def is_spark_vector(cell: Any) -> bool:
    return isinstance(cell, dict) and {"type", "values"} <= cell.keys() <= _SPARK_FIELDS


def entries(cell: Any) -> Sequence[Any] | None:
    """Returns the entries of a cell that is one whole list, which may be written out as text."""
    if isinstance(cell, str):
        return _split_list(cell)
    if is_spark_vector(cell):
        return entries(cell["values"]) if cell["type"] else _from_sparse(cell)
    if not isinstance(cell, list | np.ndarray):
        return None
    # A model that is called on one text at a time leaves an axis of length 1.
    is_wrapped = len(cell) == 1 and isinstance(cell[0], list | np.ndarray)
    return entries(cell[0]) if is_wrapped else cell  # type: ignore[return-value]


def is_vector(cell: Any) -> bool:
    """Tells whether a cell starts as a vector does. It may yet turn out to be a faulty one."""
    found = entries(cell)
    if found is None or (len(found) < MIN_DIM and not _is_abridged(found)):
        return False
    return sum(map(is_number, found[:MIN_DIM])) > MIN_DIM // 2


def list_as_numbers(cell: Any, place: str) -> np.ndarray:
    """Converts a cell that holds a list."""
    found = None if is_missing(cell) else entries(cell)
    if found is None and not is_missing(cell):
        raise RecordError(place, f"has {_shown(cell)} where one whole list of numbers should be")
    return as_numbers([] if found is None else found, place)


def as_numbers(cells: Sequence[Any], place: str) -> np.ndarray:
    """Converts a vector's cells, or names the first that is no number."""
    if not len(cells):
        raise RecordError(place, "has no vector")
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return cells
    try:
        vector = np.array(cells, np.float64)
        if vector.ndim == 1:
            return vector
    except (ValueError, TypeError, OverflowError):
        pass
    if all(map(is_missing, cells)):
        raise RecordError(place, "has no vector")
    if _is_abridged(cells):
        raise RecordError(place, "has a list that was printed with '...' for most of its numbers")
    bare = [cell.strip(" '\"") if isinstance(cell, str) else cell for cell in cells]
    for cell in bare:
        if not is_number(cell) or "," in str(cell):
            raise RecordError(place, f"has {_shown(cell)} where a number should be")
    return np.array([value_of(cell) for cell in bare])


def _split_list(text: str) -> list[str] | None:
    if "np." in text or "tensor(" in text:
        text = _SCALAR.sub(r"\1", text)
    if opening := _OPENING.match(text):
        end = _BRACKET.search(text)
        if not end or not _CLOSING.fullmatch(text, end.start()):
            return None
        text = text[opening.end() : end.start()]
    if "'" in text or '"' in text:
        text = text.replace("'", "").replace('"', "")
    return text.split(next((mark for mark in ";,|" if mark in text), None))


def _from_sparse(cell: dict[str, Any]) -> list[Any] | None:
    size, places, values = cell.get("size"), entries(cell.get("indices")), entries(cell["values"])
    # Arrow gives an integer as a float where other rows have none.
    if not is_number(size) or places is None or values is None or len(places) != len(values):
        return None
    length = value_of(size)
    if not 0 < length <= MAX_DIM or not all(is_integer(p) and 0 <= int(p) < length for p in places):
        return None
    given = dict(zip(map(int, places), values, strict=True))
    return [given.get(axis, 0.0) for axis in range(int(length))]


def _is_abridged(cells: Sequence[Any]) -> bool:
    """NumPy and PyTorch print only the ends of more than 1,000 numbers."""
    return len(cells) == 7 and isinstance(cells[3], str) and cells[3].strip() == "..."


def _shown(cell: Any) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else f"{text[:20]}…{text[-19:]}")
