"""Notices the sums or means that a spreadsheet has below its rows."""

import re
from collections.abc import Sequence

import numpy as np

from keras_lattice_runtime.vectors._reading._contents import RecordError
from keras_lattice_runtime.vectors._reading._splitting import SPACE, Row

MOST = 4
_LABEL = re.compile(r"\s*((Grand |Sub)?[Tt]otals?|TOTALS?|Sum|SUM|Mean|MEAN|Average|AVERAGE):?\s*")
# Totals are often rounded. Chance hardly brings a vector of 8 axes or more this near to them.
_TOLERANCE = 0.05
_ROWS_TO_MEASURE = 1000


def refuse_totals(vectors: np.ndarray, last_rows: Sequence[Row], delimiter: str) -> None:
    """Raises if one of the last rows is called a total, or is the sum or mean of those above it."""
    start = len(vectors) - len(last_rows)
    total = vectors[:start].sum(axis=0, dtype=np.float64)
    for count, row in enumerate(last_rows, start):
        vector = vectors[count].astype(np.float64)
        # In a list of words, `total` is one more word.
        label = "" if delimiter == SPACE or row.cells[0].islower() else row.cells[0]
        if count > 1 and (_LABEL.fullmatch(label) or _sums_up(vector, total, vectors[:count])):
            raise RecordError(
                row.place,
                f"looks like a row of totals. Pass --footer {len(vectors) - count} to end the "
                "table above it, or --footer 0 if it is a vector",
            )
        total += vector


def _sums_up(vector: np.ndarray, total: np.ndarray, above: np.ndarray) -> bool:
    """Judges by most axes, since one large axis could decide a distance alone."""
    mean = total / len(above)
    spread = np.median(above[:_ROWS_TO_MEASURE].std(axis=0, dtype=np.float64))
    scales = np.median(np.abs(total)), min(spread, np.median(np.abs(mean)))
    misses = np.quantile(np.abs(vector - [total, mean]), 0.75, axis=1)
    return bool((misses < _TOLERANCE * np.array(scales)).any())
