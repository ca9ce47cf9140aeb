"""Which lines at the top of a table are proven to be no rows: titles, comments and the header."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from keras_lattice_runtime.vectors._inputs import MIN_DIM
from keras_lattice_runtime.vectors._reading import _binary as binary
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading import _choosing as choosing
from keras_lattice_runtime.vectors._reading import _columns as columns
from keras_lattice_runtime.vectors._reading import _splitting as splitting
from keras_lattice_runtime.vectors._reading._contents import Options, RecordError
from keras_lattice_runtime.vectors._reading._splitting import SPACE, Row

# What scripts and spreadsheets write in the place of a vector that they could not make.
_FAILURE = re.compile(
    r"err|fail|exception|invalid|missing|empty|time.?out|timed|limit|skip|pending|todo|unknown|"
    r"undefined|unavailable|could|cannot|unable|^false$|^oov$|^no[t ]|^#[a-z/0]+[!?]",
    re.IGNORECASE,
)
_NAME = re.compile(r"[^\W\d][\w .()/:-]{0,60}")
# The end of PostgreSQL's COPY, psql's rule and count, Markdown's rule and fence, and Excel's hint.
_MARKUP = re.compile(
    r"\\\.|[-+|:= ]*-[+|][-+|:= ]*|\(\d+ rows?\)|\|[-|: ]*---[-|: ]*|```\w*|sep=.?"
)


class Top(NamedTuple):
    """The top of a table.

    Attributes:
        names: Of each column, or empty texts.
        header: The row that gave the names.
        left_out: What each row above the first record is.
        promised: How many records the file says that it has.
    """

    names: list[str]
    header: Row | None
    left_out: list[str]
    promised: int | None


class Shape:
    """What the first rows that hold vectors have in common."""

    def __init__(self, head: Sequence[Row], delimiter: str) -> None:
        self.delimiter = delimiter
        holding = [row for row in head if splitting.holds_vector(row.cells)]
        if not holding:
            raise ValueError(f"none of its first lines holds a vector of {MIN_DIM} numbers or more")
        self.first_line = holding[0].line
        rows = [row.cells for row in holding[_counts(holding[0].cells) :] or holding]
        self.is_labelled = 2 * sum(_is_label(row[0]) for row in rows) > len(rows)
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
        if len(row) <= self.width and _MARKUP.fullmatch(self.delimiter.join(row).strip()):
            return True
        if not row[0].lstrip().startswith("#") or splitting.holds_vector(row):
            return False
        if _FAILURE.match(row[0]) or cells.is_missing(row[0]):
            return False
        if not self.is_labelled:
            return True
        is_word = len(row) == 1 and SPACE not in row[0] and bool(row[0].strip("#"))
        labels_do_too = any(label.startswith("# ") for label in self.columns[0])
        return len(row) != self.width and not is_word and not labels_do_too


def read_top(head: Sequence[Row], shape: Shape, options: Options) -> Top:
    """Accounts for each row above the first record."""
    at = _find_header(head, shape, options)
    header = None if at is None else head[at]
    left_out, count = [], None
    for index, row in enumerate(head):
        if row is header:
            left_out.append("the header")
        elif shape.is_comment(row.cells):
            left_out.append("a comment")
        elif not index and _is_word2vec_top(row.cells, shape):
            left_out.append("the counts of rows and axes")
            count = int(row.cells[0])
        elif index < at if at is not None else _is_title(row, shape, options):
            left_out.append("a title")
        else:
            break
    names = (header and _aligned(header.cells, shape)) or [""] * shape.width
    return Top(names, header, left_out, count)


def _find_header(head: Sequence[Row], shape: Shape, options: Options) -> int | None:
    if options.header is False:
        return None
    above = [row for row in head if row.line < shape.first_line]
    named = {
        index: names
        for index, row in enumerate(above)
        if (names := _aligned(row.cells, shape)) and not _MARKUP.fullmatch(row.cells[0].strip())
    }
    proven = [index for index, names in named.items() if _is_header(names, shape, options)]
    first = head[len(above)]
    is_below_names = not all(_looks_like_prose(named[index], shape) for index in proven)
    if options.header is None and _is_numbered_header(first, shape, is_below_names):
        return len(above)
    # What follows a header is a row. So the first wins, unless it reads more like a title.
    if proven:
        return min(proven, key=lambda index: _looks_like_prose(named[index], shape))
    if options.header:
        return min(named, default=len(above))
    return next((index for index, names in named.items() if _may_be_header(names, shape)), None)


def _looks_like_prose(names: list[str], shape: Shape) -> bool:
    own = [names[index] for index in shape.lists or shape.run]
    return len(set(own)) < len(own) or all(SPACE in name for name in own)


def _aligned(row: list[str], shape: Shape) -> list[str] | None:
    """Returns a name for each column, if the row has that many."""
    names = [cell.strip() for cell in row]
    if names[0].startswith("#") and (shape.delimiter == SPACE or not shape.is_labelled):
        names = names[1:] if names[0] == "#" and len(names) > shape.width else names
        names[0] = names[0].lstrip("# ")
    if shape.delimiter == SPACE:
        names = [name.strip('"') for name in names]
    if len(names) == shape.width - 1 > 1 and all(names):
        # Either the rows end with a delimiter, or R left out the name of its column of row names.
        names = ["", *names] if any(map(str.strip, shape.columns[-1])) else [*names, ""]
    return (
        names[: shape.width] if names[shape.width - 1 :] and not any(names[shape.width :]) else None
    )


def _is_header(names: list[str], shape: Shape, options: Options) -> bool:
    """Tells whether the names prove themselves to be a header."""
    if options.key in names:
        return True
    if shape.lists:
        found = [names[index] for index in shape.lists]
        is_named = any(choosing.suggests_vectors(n) and not _FAILURE.search(n) for n in found)
        return (
            is_named and not any(map(cells.is_number, names)) and not _is_like_a_row(names, shape)
        )
    over_numbers = [names[index] for index in shape.run]
    distinct = {name for name in over_numbers if _is_label(name)}
    return 2 * len(distinct) > len(over_numbers) > 0 or _are_names(over_numbers)


def _may_be_header(names: list[str], shape: Shape) -> bool:
    """Tells whether each cell looks like a name, and not like the cells below it."""
    if not shape.lists:
        return False
    numbers = [name for name in names if cells.is_number(name)]
    # pandas numbers the columns that have no names.
    if numbers == list(map(str, range(len(numbers)))) and names[shape.lists[0]] in numbers:
        return not _is_like_a_row(names, shape)
    is_each_a_name = all(_NAME.fullmatch(name) or not name for name in names)
    over_lists = [names[index] for index in shape.lists]
    return is_each_a_name and _are_names(over_lists) and not _is_like_a_row(names, shape)


def _is_numbered_header(row: Row, shape: Shape, is_below_names: bool) -> bool:
    """Tells whether a row of numbers names the columns, as the 0, 1, 2 of pandas do."""
    names = _aligned(row.cells, shape)
    if names is None:
        return False
    below = [other for other in shape.rows if other != row.cells]
    is_unlike_the_rest = _counts(names) and bool(below) and not _counts(below[0])
    if not is_below_names and is_unlike_the_rest:
        return True
    if is_below_names and not is_unlike_the_rest:
        return False
    numbers = [names[index] for index in shape.run if cells.is_number(names[index])]
    are_distinct_integers = all(map(cells.is_integer, numbers)) and len(set(numbers)) == len(
        numbers
    )
    has_fractions_below = bool(below) and not any(
        all(map(cells.is_integer, other[shape.run.start : shape.run.stop])) for other in below
    )
    if _counts(names) or (
        len(numbers) >= MIN_DIM and are_distinct_integers and has_fractions_below
    ):
        flags = (
            f"--skip {row.line - 1} or --header" if is_below_names else "--header or --no-header"
        )
        raise RecordError(row.place, f"could be a header or a vector. Pass {flags}")
    return False


def _counts(row: list[str]) -> bool:
    """Tells whether a row's numbers go up by one, but for a few fresh starts."""
    values = [cells.value_of(cell) for cell in row if cells.is_number(cell)]
    steps = sum(math.isclose(b - a, 1) for a, b in itertools.pairwise(values))
    return len(values) >= MIN_DIM and 4 * steps >= 3 * len(values)


def _is_word2vec_top(row: list[str], shape: Shape) -> bool:
    words = SPACE.join(row).split()
    are_counts = len(words) == 2 and all(word.isdecimal() for word in words)
    if not are_counts or shape.lists:
        return False
    return len(row) == 2 and int(words[1]) in (shape.width - 1, len(shape.run))


def _is_title(row: Row, shape: Shape, options: Options) -> bool:
    """With no header below it, a title must differ from a row that has lost its vector."""
    if row.line >= shape.first_line or options.header is False:
        return False
    filled = [cell.strip() for cell in row.cells if cell.strip()]
    if (
        not filled
        or not _is_label(row.cells[0])
        or 2 * sum(map(cells.is_number, filled)) > len(filled)
    ):
        return False
    if any(cells.is_missing(cell) or _FAILURE.search(cell) for cell in filled):
        return False
    if not shape.is_labelled:
        return not filled[0].startswith(("[", "{"))
    is_short = len(filled) == len(row.cells) < shape.width
    has_words = len(filled) > 1 or SPACE in filled[0]
    return is_short and has_words and not _is_like_a_row(filled[:1], shape)


def _is_like_a_row(row: list[str], shape: Shape) -> bool:
    """Tells whether a cell is like those below it, as `doc0` is like `doc1`."""
    return any(
        "#" in (stem := columns.stem(cell)) and stem in map(columns.stem, column)
        for cell, column in zip(row, shape.columns, strict=False)
        if not (cells.is_number(cell) and cell.strip() in map(str.strip, column))
    )


def _are_names(row: list[str]) -> bool:
    return bool(row) and all(_is_label(name) and not _FAILURE.search(name) for name in row)


def _is_label(cell: str) -> bool:
    return not (cells.is_number(cell) or cells.is_missing(cell) or cells.is_vector(cell))


def _trailing_numbers(row: list[str]) -> int:
    return sum(1 for _ in itertools.takewhile(cells.is_number, reversed(row)))
