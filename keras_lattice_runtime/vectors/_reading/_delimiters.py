"""Finds what stands between a table's cells, by trying each mark on its first lines."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import IO, NamedTuple

from keras_lattice_runtime.vectors._inputs import MIN_DIM
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading import _splitting as splitting
from keras_lattice_runtime.vectors._reading._splitting import SPACE, QuotingError, Row

NAMES = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "pipe", SPACE: "space"}
# The longer look is for a file that starts with many lines of comments, or of missing vectors.
_ROWS_TO_TRY = (30, 1000)
_NUMBER_AT_END = re.compile(r"(?<![\w.])-?[0-9]*\.[0-9]+(?:[eE][-+]?[0-9]+)?\s*$")
_NUMBER_AT_START = re.compile(r"\s*-?[0-9]*\.[0-9]+(?:[eE][-+]?[0-9]+)?(?![\w.])")


class _Trial(NamedTuple):
    """What one delimiter makes of the first rows."""

    delimiter: str
    vectors: dict[int, Sequence[str]]
    share: float
    has_header: bool

    @property
    def dim(self) -> int:
        return len(next(iter(self.vectors.values())))


def find_delimiter(text: IO[str], quotes: bool, skip: int, is_named_csv: bool) -> str:
    """Returns the delimiter that gives the vectors whole, and with nothing added to them."""
    for count in _ROWS_TO_TRY:
        # A table with tabs often quotes nothing.
        ways = [(mark, quotes) for mark in NAMES] + [("\t", False)]
        heads = [(mark, _first_rows(text, mark, quoted, skip, count)) for mark, quoted in ways]
        if trials := [trial for mark, rows in heads if (trial := _try(mark, rows))]:
            return _best(trials, is_named_csv)
        # What is left is vectors in base64, and faulty ones, whose error should name the fault.
        signs = [sum(_signs_of_a_vector(row.cells) for row in rows) for _, rows in heads]
        if any(signs):
            return heads[signs.index(max(signs))][0]
    raise ValueError(f"none of its first lines holds a vector, which needs {MIN_DIM} numbers")


def refuse_cut_vectors(rows: Sequence[Sequence[str]], span: slice) -> None:
    """Raises if a cell beside the numbers seems to hold one more of them, as `word:0.12` does."""
    inside = [cell for row in rows[:5] for cell in row[span] if cells.is_number(cell)]
    for index, pattern in ((span.start - 1, _NUMBER_AT_END), (span.stop, _NUMBER_AT_START)):
        if not inside or not 0 <= index < len(rows[0]):
            continue
        texts = [row[index] for row in rows if not cells.is_number(row[index])]
        find = pattern.search if index < span.start else pattern.match
        joined = [found[0] for text in texts if (found := find(text))]
        is_in_list = bool(texts) and bool(find(texts[0])) and "[" in texts[0]
        if is_in_list or (2 * len(joined) > len(rows) and cells.are_alike(joined, inside)):
            raise ValueError(
                f"column {index + 1} has cells such as {texts[0][:40]!r}, whose number could be "
                "part of the vector. Pass --delimiter, or --columns "
                f"{span.start + 1}-{span.stop} to leave it out"
            )


def _first_rows(text: IO[str], delimiter: str, quotes: bool, skip: int, count: int) -> list[Row]:
    rows: list[Row] = []
    with contextlib.suppress(QuotingError):
        for row in itertools.islice(splitting.split(text, delimiter, quotes, skip), count):
            rows.append(row)
    return rows


def _signs_of_a_vector(row: list[str]) -> int:
    return min(len(row), 2) + sum(map(cells.is_number, row)) if splitting.holds_vector(row) else 0


def _try(delimiter: str, rows: list[Row]) -> _Trial | None:
    found = {row.line: vector for row in rows if len(vector := _longest(row.cells)) >= MIN_DIM}
    if not found:
        return None
    dim = Counter(map(len, found.values())).most_common(1)[0][0]
    vectors = {line: vector for line, vector in found.items() if len(vector) == dim}
    width = next(len(row.cells) for row in reversed(rows) if row.line in vectors)
    above = itertools.takewhile(lambda row: row.line not in found, rows)
    has_header = width > 1 and any(len(row.cells) == width for row in above)
    return _Trial(delimiter, vectors, len(vectors) / len(rows), has_header)


def _longest(row: list[str]) -> Sequence[str]:
    """Returns a row's longest run of numbers, be they cells or the entries of a list in a cell."""
    runs: list[Sequence[str]] = [
        list(run) for ok, run in itertools.groupby(row, cells.is_number) if ok
    ]
    # A whole line would pass for a list under any delimiter that it lacks.
    if len(row) > 1 or row[0].rstrip().endswith(("]", ")", "}")):
        lists = (cells.entries(cell) for cell in row if len(cell) >= 2 * MIN_DIM - 1)
        runs += [found for found in lists if found and all(map(cells.is_number, found))]
    return max(runs, key=len, default=[])


def _best(trials: list[_Trial], is_named_csv: bool) -> str:
    most = max(trial.share for trial in trials)
    trials = [trial for trial in trials if 3 * trial.share >= 2 * most]
    # Prose has commas and spaces, but no tabs.
    if any(trial.delimiter == "\t" for trial in trials):
        return "\t"
    trials = [t for t in trials if t.has_header and t.delimiter != SPACE] or trials
    best, *shorter = sorted(trials, key=lambda trial: -trial.dim)
    for other in shorter:
        if other.delimiter == SPACE or other.dim == best.dim:
            continue
        extra, shared = _difference(best, other)
        is_alike = bool(extra) and cells.are_alike(extra, shared)
        # A number at the end of prose, as in `Chapter 3,0.1,0.2`, is told by its look, if at all.
        are_integers = all(map(cells.is_integer, extra + shared))
        if best.delimiter == SPACE and extra and (is_named_csv if are_integers else not is_alike):
            best = other
        elif not is_alike or (best.delimiter == SPACE and are_integers):
            raise ValueError(
                f"its vectors have {best.dim} numbers if the delimiter is a "
                f"{NAMES[best.delimiter]}, and {other.dim} if it is a {NAMES[other.delimiter]}. "
                "Choose with --delimiter"
            )
    return best.delimiter


def _difference(longer: _Trial, shorter: _Trial) -> tuple[list[str], list[str]]:
    """Returns the numbers that only the longer reading finds, and those that both find."""
    extra: list[str] = []
    shared: list[str] = []
    for line in longer.vectors.keys() & shorter.vectors.keys():
        whole, part = ([cell.strip() for cell in t.vectors[line]] for t in (longer, shorter))
        for start in range(len(whole) - len(part) + 1):
            if whole[start : start + len(part)] == part:
                extra += whole[:start] + whole[start + len(part) :]
                shared += part
                break
    return extra, shared
