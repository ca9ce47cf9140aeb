"""Splits a table of text into rows, and each row into cells."""

import contextlib
import csv
import functools
import itertools
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from keras_lattice_runtime.vectors._inputs import MIN_DIM
from keras_lattice_runtime.vectors._reading import _binary as binary
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading._contents import RecordError

# It stands for any run of spaces and tabs.
SPACE = " "
_MAX_CELL = 1 << 28
_LIST_START = re.compile(rf"{cells.OPENING}\s*(?:{cells.NUMBER}[,;]?)?\s*")
_LIST_END = re.compile(rf"\s*(?:{cells.NUMBER})?\s*[\])}}]+\s*")


class Row(NamedTuple):
    """A record of a table, and its first and last lines. Quoted cells may span several."""

    line: int
    last_line: int
    cells: list[str]

    @property
    def place(self) -> str:
        return f"line {self.line}"


class QuotingError(RecordError):
    """Quotation marks do not pair up as they would if they enclosed cells."""


def lines(text: IO[str], skip: int = 0) -> Iterator[tuple[int, str]]:
    """Yields the lines from the start, each with its number."""
    text.seek(0)
    for number, line in itertools.islice(enumerate(text, 1), skip, None):
        # Files that were joined repeat their byte-order mark, and DOS marks a file's end.
        yield number, line.strip("\x1a\ufeff")


def split(text: IO[str], delimiter: str, quotes: bool, skip: int) -> Iterator[Row]:
    """Yields a row for everything but blank lines."""
    source = lines(text, skip)
    for number, line in source:
        if not line.strip(" \r\n"):
            continue
        if quotes and delimiter != SPACE and '"' in line:
            row = _split_quoted(number, line, source, delimiter)
        else:
            row = Row(number, number, _split_plain(line, delimiter))
        if row.cells:
            yield row._replace(cells=_join_list(row.cells, delimiter)) if _opens(line) else row


def holds_vector(row: list[str]) -> bool:
    """Tells whether some cells hold a vector, be it a faulty one."""
    if sum(map(cells.is_number, row)) >= MIN_DIM - 1:
        return True
    return any(cells.is_vector(cell) or binary.is_encoded(cell) for cell in row)


@contextlib.contextmanager
def long_cells() -> Iterator[None]:
    """Lifts the limit of Python's `csv`, which is less than a long document."""
    before = csv.field_size_limit(_MAX_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _split_plain(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\r\n")
    if delimiter != SPACE:
        return line.split(delimiter)
    # Other white space, such as a no-break space, can be a word that has a vector.
    return list(filter(None, line.replace("\t", SPACE).split(SPACE)))


def _split_quoted(number: int, line: str, rest: Iterator[tuple[int, str]], delimiter: str) -> Row:
    last = number, line

    def feed() -> Iterator[str]:
        nonlocal last
        yield line
        for last in rest:
            yield last[1]

    reader = functools.partial(csv.reader, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        found = next(reader(feed()))
    except csv.Error as error:
        # Spark and MySQL put a backslash before a quotation mark in a cell, and do not double it.
        if last[0] == number and '\\"' in line:
            with contextlib.suppress(csv.Error):
                return Row(number, number, next(reader([line], escapechar="\\")))
        raise QuotingError(f"line {number}", f"has a stray quotation mark ({error})") from error
    if last[0] > number:
        first, final = (_split_plain(end, delimiter) for end in (line, last[1]))
        # Commas are usual in quoted prose, so they alone do not make a line a row.
        if len(first) == len(final) == len(found) > 1 and (
            delimiter == "\t" or holds_vector(first)
        ):
            fault = f"opens a quotation that takes in the rows down to line {last[0]}"
            raise QuotingError(f"line {number}", fault)
    return Row(number, last[0], found)


def _opens(line: str) -> bool:
    return "[" in line or "{" in line or "(" in line


def _join_list(row: list[str], delimiter: str) -> list[str]:
    """Puts a bracketed list together again, if it was not quoted and so fell into cells."""
    if len(row) >= MIN_DIM:
        starts = (i for i, cell in enumerate(row) if _opens(cell) and _LIST_START.fullmatch(cell))
        for start in starts:
            ends = (i for i in range(start + 1, len(row)) if row[i].rstrip()[-1:] in tuple("])}"))
            end = next(ends, start)
            if end - start >= MIN_DIM - 1 and _LIST_END.fullmatch(row[end]):
                joined = delimiter.join(row[start : end + 1])
                return [*row[:start], joined, *_join_list(row[end + 1 :], delimiter)]
    return row
