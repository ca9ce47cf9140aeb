"""Vectors in tables: which lines are rows, and which columns are the vector.

A table holds a vector either as a run of numeric columns, or as a list in one cell. Titles, a
header, comments and columns of ids or text may surround it. A row that cannot be read is an error,
since to skip it would renumber the rest.
"""

import contextlib
import csv
import itertools
import math
import numbers
import re
import statistics
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime.vectors._inputs import MIN_DIM

ROWS_TO_SNIFF = 100
# The earlier wins a tie. A space stands for any run of white space.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# Under a wrong delimiter, ids and text may seem to add this many numbers to a vector.
_NUMBERS_IN_TEXT = 3
_USUAL_NAMES = re.compile(r"(embedding|vector|emb|vec|value)s?", re.IGNORECASE)
_MISSING = ("", "na", "n/a", "#n/a", "null", "none")
_LIST = re.compile(r"(?:array|tensor)?[\[({]*(.*?)[\])}]*(?:, dtype=[\w.]+\))?", re.DOTALL)
_NUMPY_SCALAR = re.compile(r"np\.float\d+\(([^)]*)\)?")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")


def rows(text: IO[str], key: str | None, columns: slice | None) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each vector of a table, with the name of its line."""
    delimiter = _find_delimiter(text)
    records = _records(text, delimiter)
    header: list[str] = []
    for line, cells in records:
        if not _is_header(cells):
            break
        # word2vec's text format starts with two counts. Other numbers are a row that is too short.
        if len(cells) > 2 and all(map(_is_number, cells)) and not _is_numbered(cells):
            raise ValueError(f"line {line} has {len(cells)} numbers, and a vector needs {MIN_DIM}")
        header = cells if len(cells) >= len(header) or not _is_comment(cells) else header
    else:
        raise ValueError(f"no line of it holds a vector, which needs {MIN_DIM} numbers or more")
    # Files that were joined repeat their header.
    body = ((line, row) for line, row in records if row != header and not _is_comment(row))
    head = [(line, cells), *itertools.islice(body, ROWS_TO_SNIFF)]
    width = len(cells)
    # R leaves out the name of its column of row names.
    names = [""] * (width - len(header)) + header if 0 <= width - len(header) <= 1 else [""] * width
    chosen = choose_columns(names, [row for _, row in head if len(row) == width], key, columns)
    has_decimal_commas = isinstance(chosen, slice) and _are_decimal_commas(
        [cell for _, row in head for cell in row[chosen]]
    )
    for line, cells in itertools.chain(head, body):
        if len(cells) < width or any(cells[width:]):
            raise ValueError(f"line {line} has {len(cells)} cells, but the first row has {width}")
        vector = split_list(cells[chosen]) if isinstance(chosen, int) else cells[chosen]
        if has_decimal_commas:
            vector = [cell.replace(",", ".") for cell in vector]
        yield f"line {line}", as_numbers(vector, f"line {line}")


def choose_name(names: list[str], key: str | None) -> str:
    """Returns which of several arrays, fields or columns holds the vectors."""
    if key is not None and names != [""]:
        return checks.one_of("key", key, names)
    likely = names if len(names) == 1 else [name for name in names if _USUAL_NAMES.fullmatch(name)]
    if len(likely) != 1:
        listed = ", ".join(map(repr, names[:10]))
        raise ValueError(f"the vectors could be any of {listed}. Choose one with --key")
    return likely[0]


def choose_columns(
    names: list[str], head: Sequence[Sequence[Any]], key: str | None, columns: slice | None
) -> int | slice:
    """Returns the column that holds lists, or else the run of columns that hold the numbers."""
    if columns is not None:
        if columns.stop > len(names):
            raise ValueError(f"it has {len(names)} columns, but --columns asks for {columns.stop}")
        return columns
    cells = list(zip(*head, strict=True))
    lists = {
        names[index] or f"column {index + 1}": index
        for index, column in enumerate(cells)
        if any(is_vector(split_list(cell)) for cell in column[:3])
    }
    if lists:
        return lists[choose_name(list(lists), key)]

    # A column with gaps stays in the run, so that the gaps are reported.
    is_numeric = [
        _are_mostly_numbers([c for c in column if not _is_missing(c)]) for column in cells
    ]
    runs = [
        list(run) for ok, run in itertools.groupby(range(len(cells)), is_numeric.__getitem__) if ok
    ]
    run = max(runs, key=len, default=[])
    while run and _is_beside_the_vector(run[0], run, names, cells):
        run = run[1:]
    while run and _is_beside_the_vector(run[-1], run, names, cells):
        run = run[:-1]
    if not run:
        raise ValueError("no column of it holds numbers")
    left_out = [
        repr(names[index]) if names[index] else f"column {index + 1}"
        for index, column in enumerate(cells)
        if is_numeric[index] and not run[0] <= index <= run[-1] and any(map(_is_number, column))
    ]
    if left_out:
        warnings.warn(
            f"Columns {run[0] + 1} to {run[-1] + 1} are taken as the vector, without "
            f"{', '.join(left_out[:5])}. Pass --columns to choose others.",
            stacklevel=2,
        )
    return slice(run[0], run[-1] + 1)


def split_list(cell: Any) -> Any:
    """Returns the entries of a list, which may be written out as Python or NumPy prints it."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, list | np.ndarray) else []
    inner = _NUMPY_SCALAR.sub(r"\1", _LIST.fullmatch(cell.strip())[1])  # type: ignore[index]
    return inner.split(next((mark for mark in ";," if mark in inner), None))


def is_vector(value: Any) -> bool:
    """Tells whether `value` is a list that starts as a vector does."""
    is_list = isinstance(value, list | np.ndarray) and len(value) >= MIN_DIM
    return is_list and sum(map(_is_number, value[:MIN_DIM])) > MIN_DIM // 2


def as_numbers(cells: Sequence[Any], place: str) -> np.ndarray:
    """Converts a vector's cells, or names the first that is no number."""
    try:
        vector = np.array(cells, np.float64)
        if vector.ndim == 1 and len(vector):
            return vector
    except (ValueError, TypeError, OverflowError):
        pass
    for cell in cells:
        if not _is_number(cell) or "," in str(cell):
            raise ValueError(f"{place} has {str(cell)[:40]!r} where a number should be")
    raise ValueError(f"{place} has no vector")


def _records(text: IO[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yields each line that is not empty: its number, and its cells."""
    text.seek(0)
    # Word processors write their own minus sign, and DOS ends a file with a control character.
    lines = (line.replace("\N{MINUS SIGN}", "-").strip("\x1a\ufeff") for line in text)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    if delimiter == " ":
        yield from ((number, line.split()) for number, line in enumerate(lines, 1) if line.strip())
        return
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield reader.line_num, stripped
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be split into cells: {error}") from error


def _find_delimiter(text: IO[str]) -> str:
    """Returns the delimiter under which the first lines hold the most numbers of vectors."""
    found = {delimiter: _sniff(text, delimiter) for delimiter in _DELIMITERS}
    # Tabs count as white space too, but so do the spaces in a text beside the vector.
    if found["\t"][1] >= max(found[" "][1] - _NUMBERS_IN_TEXT, MIN_DIM):
        del found[" "]
    return max(found, key=lambda delimiter: math.prod(found[delimiter]))


def _sniff(text: IO[str], delimiter: str) -> tuple[int, float]:
    """Returns how many of the first lines hold numbers, and how many a typical one holds."""
    lines: list[list[str]] = []
    with contextlib.suppress(ValueError):
        for _, cells in itertools.islice(_records(text, delimiter), ROWS_TO_SNIFF // 4):
            lines.append(cells)
    lengths = []
    for cells in lines:
        runs = [list(run) for ok, run in itertools.groupby(cells, _is_number) if ok]
        # A whole line passes for a list under any delimiter that it lacks.
        if len(cells) > 1 or cells[0].endswith(("]", ")", "}")):
            runs += filter(is_vector, map(split_list, cells))
        lengths.append(max((_sure_length(run, delimiter) for run in runs), default=0))
    lengths = [length for length in lengths if length > 1]
    names_each_column = any(
        MIN_DIM <= len(names) == len(row) and _is_header(names) and _is_data(row)
        for names, row in itertools.pairwise(lines)
    )
    return len(lengths), statistics.median(lengths or [0]) + _NUMBERS_IN_TEXT * names_each_column


def _sure_length(cells: list[str], delimiter: str) -> int:
    """Counts the numbers, less any signs that a wrong delimiter has joined text to them."""
    count = sum(map(_is_number, cells))
    # Split at spaces, the row `Chapter 3,0.1,0.2` seems to have a number more than it does.
    may_be_text = delimiter == " " and (cells[0].isdecimal() or cells[-1].isdecimal())
    return count - may_be_text - (len(cells) - count)


def _is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, numbers.Real) and not isinstance(cell, bool)
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.lower() in _MISSING)


def _are_mostly_numbers(cells: Sequence[Any]) -> bool:
    return 2 * sum(map(_is_number, cells)) >= len(cells)


def _is_comment(cells: list[str]) -> bool:
    """A table of word vectors has rows for words such as `#`, which are no comments."""
    return cells[0].startswith("#") and not _is_data(cells)


def _is_data(cells: list[str]) -> bool:
    return sum(map(_is_number, cells)) >= MIN_DIM - 1 or _holds_a_list(cells)


def _is_header(cells: list[str]) -> bool:
    return not _is_data(cells) or _is_numbered(cells)


def _holds_a_list(cells: list[str]) -> bool:
    return any(is_vector(split_list(cell)) for cell in cells)


def _is_numbered(cells: list[str]) -> bool:
    """Tells whether a line is a header of the numbers 0, 1, 2 and so on, as pandas writes one."""
    digits = [cell for cell in cells if _is_number(cell)]
    counts = (list(map(str, range(start, start + len(digits)))) for start in (0, 1))
    return digits in counts and not _holds_a_list(cells)


def _are_decimal_commas(cells: list[str]) -> bool:
    """Tells whether commas stand for points. In `1,234` alone, one might mark thousands."""
    has_commas = any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)
    return has_commas and not any("." in cell for cell in cells)


def _is_beside_the_vector(
    index: int, run: list[int], names: list[str], cells: list[tuple[Any, ...]]
) -> bool:
    """Tells whether a column at the end of a run is empty, or holds ids or labels."""
    if all(map(_is_missing, cells[index])) and not names[index]:
        return True
    # Names such as x0, x1 and x2 share a stem, which a column of ids does not.
    stem, count = Counter(_stem(names[column]) for column in run).most_common(1)[0]
    if stem and 2 * count > len(run):
        return _stem(names[index]) != stem

    def is_whole(column: int) -> bool:
        return all(str(cell).lstrip("-").isdecimal() for cell in cells[column])

    is_constant = len(cells[index]) > 1 and len(set(cells[index])) == 1
    if is_constant or not is_whole(index):
        return False
    if 2 * sum(map(is_whole, run)) < len(run):
        return True
    # Among other whole numbers, only a column that counts the rows is known for ids.
    return len(cells[index]) > 3 and set(np.diff([int(cell) for cell in cells[index]])) == {1}


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", name.lstrip("# "))
