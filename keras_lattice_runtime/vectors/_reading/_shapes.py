"""What the rows of a table of text look like, which tells them from its other lines."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence

from keras_lattice_runtime.vectors._inputs import MIN_DIM
from keras_lattice_runtime.vectors._reading import _binary as binary
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading import _columns as columns
from keras_lattice_runtime.vectors._reading import _splitting as splitting
from keras_lattice_runtime.vectors._reading._splitting import SPACE, Row

# What scripts and spreadsheets write in the place of a vector that they could not make.
FAILURE = re.compile(
    r"err|fail|exception|invalid|missing|empty|time.?out|timed|limit|skip|pending|todo|unknown|"
    r"undefined|unavailable|could|cannot|unable|^false$|^oov$|^no[t ]|^#[a-z/0]+[!?]",
    re.IGNORECASE,
)
# The end of PostgreSQL's COPY, psql's rule and count, Markdown's rule and fence, and Excel's hint.
MARKUP = re.compile(r"\\\.|[-+|:= ]*-[+|][-+|:= ]*|\(\d+ rows?\)|\|[-|: ]*---[-|: ]*|```\w*|sep=.?")


class Shape:
    """What the first rows that hold vectors have in common."""

    def __init__(self, head: Sequence[Row], delimiter: str) -> None:
        self.delimiter = delimiter
        holding = [row for row in head if splitting.holds_vector(row.cells)]
        if not holding:
            raise ValueError(f"none of its first lines holds a vector of {MIN_DIM} numbers or more")
        self.first_line = holding[0].line
        rows = [row.cells for row in holding[is_counting(holding[0].cells) :] or holding]
        self.is_labelled = 2 * sum(is_label(row[0]) for row in rows) > len(rows)
        self.width = Counter(map(len, rows)).most_common(1)[0][0]
        if delimiter == SPACE and self.is_labelled:
            # Labels may have spaces, so the width is that of a row with the shortest label.
            tails = [_trailing_numbers(row) for row in rows]
            tail = Counter(tails).most_common(1)[0][0]
            if tail >= MIN_DIM:
                widths = (len(row) for row, n in zip(rows, tails, strict=True) if n == tail)
                self.width = max(min(widths), tail + 1)
        self.rows = [row for row in map(self.mended, rows) if len(row) == self.width] or rows[:1]
        self.columns = list(zip(*self.rows, strict=True))
        self.lists = [
            index
            for index, column in enumerate(self.columns)
            if any(cells.is_vector(cell) or binary.is_encoded(cell) for cell in column[:3])
        ]
        self.run = max(columns.numeric_runs(self.columns), key=len, default=range(0))

    def mended(self, row: list[str]) -> list[str]:
        """Joins a label that was split at its spaces, and drops empty cells past the end."""
        extra = len(row) - self.width
        if extra <= 0:
            return row
        if self.delimiter != SPACE:
            return row if any(map(str.strip, row[self.width :])) else row[: self.width]
        if self.is_labelled and not cells.is_number(row[extra]) and splitting.holds_vector(row):
            return [SPACE.join(row[: extra + 1]), *row[extra + 1 :]]
        return row

    def is_comment(self, row: list[str]) -> bool:
        """A row's own text may start with `#`, so a comment must not have the shape of a row."""
        if len(row) <= self.width and MARKUP.fullmatch(self.delimiter.join(row).strip()):
            return True
        if not row[0].lstrip().startswith("#") or splitting.holds_vector(row):
            return False
        if FAILURE.match(row[0]) or cells.is_missing(row[0]):
            return False
        if not self.is_labelled:
            return True
        is_word = len(row) == 1 and SPACE not in row[0] and bool(row[0].strip("#"))
        labels_do_too = any(label.startswith("# ") for label in self.columns[0])
        return len(row) != self.width and not is_word and not labels_do_too


def is_counting(row: list[str]) -> bool:
    """Tells whether a row's numbers go up by one, but for a few fresh starts."""
    values = [cells.value_of(cell) for cell in row if cells.is_number(cell)]
    steps = sum(math.isclose(b - a, 1) for a, b in itertools.pairwise(values))
    return len(values) >= MIN_DIM and 4 * steps >= 3 * len(values)


def is_label(cell: str) -> bool:
    return not (cells.is_number(cell) or cells.is_missing(cell) or cells.is_vector(cell))


def _trailing_numbers(row: list[str]) -> int:
    return sum(1 for _ in itertools.takewhile(cells.is_number, reversed(row)))
