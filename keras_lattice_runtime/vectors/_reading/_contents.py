"""What a reader is told about a file, and what it finds there."""

import array
import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from keras_lattice_runtime.vectors._inputs import MIN_DIM

# How many records are looked at to find where a file keeps its vectors.
HEAD = 100


@dataclasses.dataclass(frozen=True)
class Options:
    """Each of these settles a doubt about a file, and is the command's flag of the same name."""

    key: str | None = None
    columns: slice | None = None
    delimiter: str | None = None
    header: bool | None = None
    quotes: bool | None = None
    skip: int | None = None
    footer: int | None = None
    skip_empty: bool | None = None
    orient: str | None = None
    dtype: str | None = None
    encoding: str | None = None


class Contents:
    """A file's vectors, and what the user should be told about how they were found.

    Attributes:
        vectors: A row for each record. It may be `lazy_rows`, which are read as they are indexed.
        fields: If they are kept, the place of each record in the file, and its other fields.
        notes: What was taken, and what was left out.
        warnings: The same, where the user may have meant something else.
        used: The names of the options that had a say.
    """

    def __init__(self, keeps_fields: bool = False) -> None:
        self.keeps_fields = keeps_fields
        self.vectors: np.ndarray = np.empty((0, 0), np.float32)
        self.fields: list[tuple[str, dict[str, Any]]] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.used: set[str] = set()

    def collect(self, records: Iterable[tuple[str, np.ndarray, dict[str, Any]]]) -> None:
        """Takes the place, the vector and the other fields of every record."""
        values, dim = array.array("f"), 0
        for place, numbers, fields in records:
            with np.errstate(over="ignore", invalid="ignore"):
                vector = np.asarray(numbers, np.float32)
            if len(vector) < MIN_DIM:
                raise RecordError(place, f"has {len(vector)} numbers, and a vector needs {MIN_DIM}")
            if dim not in (0, len(vector)):
                raise RecordError(place, f"has {len(vector)} numbers, but the first has {dim}")
            if not np.isfinite(vector).all():
                raise RecordError(place, "has a missing value, NaN or a number beyond float32")
            values.frombytes(vector.tobytes())
            dim = len(vector)
            if self.keeps_fields:
                self.fields.append((place, fields))
        self.vectors = np.frombuffer(values, np.float32).reshape(-1, dim or 1)


class RecordError(ValueError):
    """One record gives no vector."""

    def __init__(self, place: str, fault: str) -> None:
        super().__init__(f"{place} {fault}")
        self.place, self.fault = place, fault


def listed(items: Iterable[str], most: int = 6) -> str:
    """Joins the first few items for a message."""
    names = list(items)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")
