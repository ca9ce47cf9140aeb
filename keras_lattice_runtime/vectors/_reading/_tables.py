"""Vectors in a table of text: CSV, TSV, or words and numbers between spaces."""

import collections
import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from keras_lattice_runtime.vectors._reading import _columns as columns
from keras_lattice_runtime.vectors._reading import _delimiters as delimiters
from keras_lattice_runtime.vectors._reading import _headers as headers
from keras_lattice_runtime.vectors._reading import _splitting as splitting
from keras_lattice_runtime.vectors._reading._contents import (
    HEAD,
    Contents,
    Options,
    RecordError,
    listed,
)
from keras_lattice_runtime.vectors._reading._shapes import Shape
from keras_lattice_runtime.vectors._reading._splitting import SPACE, QuotingError, Row
from keras_lattice_runtime.vectors._reading._totals import Totals

_THOUSANDS = re.compile(r"\s*-?[1-9]\d{0,2},\d{3}\s*")
_HALF_OF_A_FRACTION = re.compile(r"-?0\d+")
_MAX_LINES_ABOVE = 1000


def read_table(text: IO[str], options: Options, keeps_fields: bool, is_named_csv: bool) -> Contents:
    """Reads a table, in which quotation marks enclose cells unless they prove to be mere text."""

    def read(quotes: bool) -> Contents:
        skip = options.skip or 0
        delimiter = options.delimiter or delimiters.find_delimiter(text, quotes, skip, is_named_csv)
        rows = splitting.split(text, delimiter, quotes, skip)
        return _Table(rows, delimiter, options, Contents(keeps_fields)).read()

    with splitting.long_cells():
        try:
            return read(options.quotes is not False)
        except QuotingError as doubt:
            if options.quotes:
                raise
            try:
                contents = read(quotes=False)
            except ValueError as error:
                raise ValueError(f"{doubt}. With quotation marks as text, {error}") from error
            contents.notes.append(f"Quotation marks are taken as text, since {doubt}.")
            return contents


class _Table:
    """One pass through a table's rows."""

    def __init__(self, rows: Iterator[Row], delimiter: str, options: Options, contents: Contents):
        self._options, self._contents = options, contents
        self._left_out: dict[str, list[int]] = collections.defaultdict(list)
        contents.used |= {"delimiter", "header", "quotes", "skip", "footer", "skip_empty"}
        rows = self._without_footer(rows)
        head = _head(rows)
        self._shape = Shape(head, delimiter)
        self._top = headers.read_top(head, self._shape, options)
        for row, kind in zip(head, self._top.left_out, strict=False):
            self._left_out[kind].append(row.line)
        head = head[len(self._top.left_out) :]
        self._rows = itertools.chain(head, rows)
        header = self._top.header
        sample = [row for row in self._shape.rows if not header or row != header.cells]
        if not sample:
            raise ValueError("it has a header, but no rows")
        self._layout = columns.find_layout(self._top.names, sample, options, contents)
        self._has_decimal_commas = not self._layout.convert and self._check_numbers(sample)
        # Some programs put a blank line after every row.
        gaps = [below.line - row.last_line for row, below in itertools.pairwise(head)]
        self._usual_gap = min(gaps) if len(gaps) > 1 else 1
        self._totals = Totals(has_words=delimiter == SPACE)

    def read(self) -> Contents:
        contents, count = self._contents, self._top.promised
        contents.collect(self._records())
        if count not in (None, len(contents.vectors)):
            raise ValueError(
                f"its first line counts {count:,} rows, but it has {len(contents.vectors):,}. "
                "If rows were added or removed on purpose, pass --skip 1"
            )
        if self._options.footer is None:
            self._totals.refuse(contents.vectors)
        name = delimiters.NAMES.get(self._shape.delimiter, repr(self._shape.delimiter))
        contents.notes.insert(0, f"The delimiter is a {name}.")
        for kind, lines in self._left_out.items():
            which = f"line{'s' * (len(lines) > 1)} {listed(map(str, lines))}"
            contents.notes.append(f"Left out {which} as {kind}.")
        return contents

    def _records(self) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
        header, shape = self._top.header, self._shape
        previous, empty = header, list[Row]()
        for row in self._rows:
            self._account_for_gap(previous, row)
            previous = row
            if header and row.cells == header.cells:
                self._left_out["a repeat of the header"].append(row.line)
            elif shape.is_comment(row.cells):
                self._left_out["a comment"].append(row.line)
            elif not any(map(str.strip, row.cells)):
                empty.append(row)
            else:
                self._account_for_empty(empty, is_at_end=False)
                yield self._record(row)
        self._account_for_empty(empty, is_at_end=True)

    def _record(self, row: Row) -> tuple[str, np.ndarray, dict[str, Any]]:
        found, width = self._shape.mended(row.cells), self._shape.width
        try:
            if len(found) != width:
                raise RecordError(row.place, f"has {len(found)} cells, but most rows have {width}")
            fields = self._layout.fields(found) if self._contents.keeps_fields else {}
            own = found[self._layout.span]
            if self._has_decimal_commas:
                own = [cell.replace(",", ".") for cell in own]
            vector = self._layout.vector(own, row.place)
            if self._options.header is not False and self._is_late_header(own):
                raise RecordError(row.place, "looks like a header. If it is not, pass --no-header")
        except RecordError as error:
            raise RecordError(row.place, error.fault + self._hint(row)) from None
        self._totals.see(row)
        return row.place, vector, fields

    def _is_late_header(self, own: list[str]) -> bool:
        """A file that was appended to may have the 0, 1, 2 of pandas below its first rows."""
        if self._top.header or own[:3] != ["0", "1", "2"]:
            return False
        return own == list(map(str, range(len(own))))

    def _hint(self, row: Row) -> str:
        """Names the flag for a faulty line at either end of the table, which may be no row."""
        if splitting.holds_vector(row.cells):
            return ""
        if not len(self._totals):
            flags = "--skip" if self._top.header else "--header or --skip"
            return f". If it is no row, pass {flags} {row.last_line}"
        with contextlib.suppress(QuotingError):
            below = list(itertools.islice(self._rows, HEAD))
            if len(below) < HEAD and not any(splitting.holds_vector(r.cells) for r in below):
                return f". If the table ends above it, pass --footer {len(below) + 1}"
        return ""

    def _account_for_empty(self, empty: list[Row], is_at_end: bool) -> None:
        """pandas writes a row of empty cells for a missing vector, and Excel for nothing."""
        # At the end, where other rows have an id or a text, it stands for nothing.
        if empty and not self._options.skip_empty and not (is_at_end and self._layout.others):
            raise _empty(empty[0].line)
        for row in empty:
            self._left_out["empty"].append(row.line)
        empty.clear()

    def _account_for_gap(self, previous: Row | None, row: Row) -> None:
        """In a table of one column, a blank line is how PostgreSQL writes a missing vector."""
        is_doubtful = self._shape.width == 1 and not self._options.skip_empty
        if previous and row.line - previous.last_line > self._usual_gap:
            if is_doubtful:
                raise _empty(previous.last_line + 1)
            self._left_out["blank"] += range(previous.last_line + 1, row.line)

    def _without_footer(self, rows: Iterator[Row]) -> Iterator[Row]:
        held: collections.deque[Row] = collections.deque()
        for row in rows:
            held.append(row)
            if len(held) > (self._options.footer or 0):
                yield held.popleft()
        for row in held:
            self._left_out["the footer"].append(row.line)

    def _check_numbers(self, sample: list[list[str]]) -> bool:
        """Refuses numbers that were split wrongly, and tells whether they have decimal commas."""
        options, span = self._options, self._layout.span
        numbers = [cell for row in sample for cell in row[span]]
        has_points = any("." in cell for cell in numbers)
        if options.columns is None and options.delimiter is None:
            if not any(self._top.names):
                delimiters.refuse_cut_vectors(sample, span)
            halves = filter(_HALF_OF_A_FRACTION.fullmatch, numbers)
            if self._shape.delimiter == "," and not has_points and "-0" in numbers and any(halves):
                raise ValueError(
                    "its commas seem to stand both between numbers and within them. "
                    "If the numbers are all whole, pass --delimiter comma"
                )
        # In `1,234` alone, the comma might mark thousands.
        return not has_points and any("," in c and not _THOUSANDS.fullmatch(c) for c in numbers)


def _head(rows: Iterable[Row]) -> list[Row]:
    """Takes the rows above the first vector, and enough below it to show the table's shape."""
    head = []
    for row in itertools.islice(rows, _MAX_LINES_ABOVE):
        head.append(row)
        if splitting.holds_vector(row.cells):
            break
    return head + list(itertools.islice(rows, HEAD))


def _empty(line: int) -> RecordError:
    fault = "is empty, and may stand for a missing vector. To leave it out, pass --skip-empty"
    return RecordError(f"line {line}", fault)
