"""Which lines at the top of a table are proven to be no rows: titles, comments and the header."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from keras_lattice_runtime.vectors._inputs import MIN_DIM
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading import _choosing as choosing
from keras_lattice_runtime.vectors._reading import _columns as columns
from keras_lattice_runtime.vectors._reading._contents import Options, RecordError
from keras_lattice_runtime.vectors._reading._shapes import (
    FAILURE,
    MARKUP,
    Shape,
    is_counting,
    is_label,
)
from keras_lattice_runtime.vectors._reading._splitting import SPACE, Row

_NAME = re.compile(r"[^\W\d][\w .()/:-]{0,60}")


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
        if (names := _aligned(row.cells, shape)) and not MARKUP.fullmatch(row.cells[0].strip())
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
    if len(names) < shape.width or any(names[shape.width :]):
        return None
    return names[: shape.width]


def _is_header(names: list[str], shape: Shape, options: Options) -> bool:
    """Tells whether the names prove themselves to be a header."""
    if options.key in names:
        return True
    if shape.lists:
        found = [names[index] for index in shape.lists]
        is_named = any(choosing.suggests_vectors(n) and not FAILURE.search(n) for n in found)
        has_numbers = any(map(cells.is_number, names))
        return is_named and not has_numbers and not _is_like_a_row(names, shape)
    over_numbers = [names[index] for index in shape.run]
    distinct = {name for name in over_numbers if is_label(name)}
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
    stands_out = is_counting(names) and bool(below) and not is_counting(below[0])
    if stands_out and is_below_names:
        flags = f"If it is, pass --skip {row.line - 1}, and if it is a vector, --header"
        raise RecordError(row.place, f"could be a second header. {flags}")
    if stands_out or is_below_names:
        return stands_out
    run = slice(shape.run.start, shape.run.stop)
    are_distinct = len(set(names[run])) == len(shape.run) >= MIN_DIM
    are_whole = [all(map(cells.is_integer, other[run])) for other in (names, *below)]
    if is_counting(names) or (are_distinct and below and are_whole[0] and not any(are_whole[1:])):
        raise RecordError(row.place, "could be a header or a vector. Pass --header or --no-header")
    return False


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
    if not is_label(row.cells[0]) or 2 * sum(map(cells.is_number, filled)) > len(filled):
        return False
    if any(cells.is_missing(cell) or FAILURE.search(cell) for cell in filled):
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
    return bool(row) and all(is_label(name) and not FAILURE.search(name) for name in row)
