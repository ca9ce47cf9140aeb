"""Where a table keeps its vectors: in one column of lists, or in a run of columns of numbers."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime.vectors._inputs import MIN_DIM
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading import _choosing as choosing
from keras_lattice_runtime.vectors._reading._contents import Contents, Options, listed

Column = Sequence[Any]

_LABEL_NAME = re.compile(r"(.*[_ .])?(id|idx|index|label|class|target)|unnamed: \d+", re.IGNORECASE)
# Chance hardly puts so many values in rising order.
_ROWS_TO_PROVE_AN_ORDER = 10


class Layout(NamedTuple):
    """The columns that hold a vector. With a converter, that is one column of whole vectors."""

    span: slice
    convert: choosing.Converter | None
    others: dict[int, str]

    def vector(self, row: Sequence[Any], place: str) -> np.ndarray:
        if self.convert:
            return self.convert(row[self.span.start], place)
        return cells.as_numbers(row[self.span], place)

    def fields(self, row: Sequence[Any]) -> dict[str, Any]:
        return {name: row[index] for index, name in self.others.items()}


def find_layout(
    names: Sequence[str], head: Sequence[Sequence[Any]], options: Options, contents: Contents
) -> Layout:
    """Finds the vectors among columns, which may have no names, and says which were taken."""
    contents.used |= {"columns", "key"} if any(names) else {"columns"}
    key = options.key if any(names) else None
    columns = list(zip(*head, strict=True))
    titles = _distinct(names)
    if options.columns is not None:
        span = options.columns
        if span.stop > len(names):
            raise ValueError(f"it has {len(names)} columns, but --columns asks for {span.stop}")
        if key is not None and list(names[span]) != [key]:
            raise ValueError("--key and --columns both say where the vectors are. Pass only one")
    else:
        span = _find_span(names, titles, columns, key, contents)
    others = {
        index: title
        for index, title in enumerate(titles)
        if not span.start <= index < span.stop and (names[index] or not _is_blank(columns[index]))
    }
    convert, taken = None, f"columns {span.start + 1} to {span.stop}"
    if span.stop - span.start == 1:
        convert = choosing.converter(titles[span.start], columns[span.start], options, contents)
        taken = repr(titles[span.start])
    beside = f" The other columns are {listed(map(repr, others.values()))}." if others else ""
    contents.notes.append(f"The vectors are in {taken}.{beside}")
    return Layout(span, convert, others)


def numeric_runs(columns: Sequence[Column]) -> list[range]:
    """Returns the runs of columns that hold numbers. Gaps do not end one, and so are reported."""

    def is_numeric(index: int) -> bool:
        present = [cell for cell in columns[index] if not cells.is_missing(cell)]
        return 2 * sum(map(cells.is_number, present)) >= len(present)

    groups = (list(run) for ok, run in itertools.groupby(range(len(columns)), is_numeric) if ok)
    return [range(run[0], run[-1] + 1) for run in groups]


def stem(name: str) -> str:
    """Returns what names such as x0, x1 and x2 share."""
    return re.sub(r"\d+", "#", name.strip())


def _find_span(
    names: Sequence[str],
    titles: list[str],
    columns: Sequence[Column],
    key: str | None,
    contents: Contents,
) -> slice:
    runs = [run for run in numeric_runs(columns) if len(run) >= MIN_DIM]
    in_runs = set(itertools.chain(*runs))
    samples = {
        title: columns[index]
        for index, title in enumerate(titles)
        if key or index not in in_runs or _promises_lists(names[index], columns[index])
    }
    if (title := choosing.choose_field(samples, key)) is not None:
        index = titles.index(title)
        spreads = [run for run in runs if not all(_is_whole(columns[i]) for i in run)]
        if spreads and key is None and not choosing.suggests_vectors(title):
            raise ValueError(
                f"the vectors could be in {title!r} or in columns {_flag(spreads[0])}. "
                "Choose with --key or --columns"
            )
        return slice(index, index + 1)
    if key is not None:
        run = _named_run(key, names)
    elif len(runs) == 1:
        run = _trimmed(runs[0], names, columns)
        beside = [titles[i] for i in runs[0] if i not in run and not _is_blank(columns[i])]
        if beside:
            contents.warnings.append(
                f"Columns {run.start + 1} to {run.stop} are taken as the vector, without "
                f"{listed(map(repr, beside))}. Pass --columns to choose others."
            )
    elif runs:
        spans = " or ".join(map(_flag, runs))
        raise ValueError(f"the vectors could be in columns {spans}. Choose with --columns")
    else:
        run = range(0)
    if len(run) < MIN_DIM:
        raise ValueError(
            f"it has no column of vectors, and no {MIN_DIM} columns of numbers in a row. "
            f"Its columns are {listed(map(repr, titles), 10)}"
        )
    return slice(run.start, run.stop)


def _named_run(key: str, names: Sequence[str]) -> range:
    """Returns the columns such as `emb_0` and `emb_1` that the key `emb` stands for."""
    numbered = re.compile(rf"{re.escape(key)}[\W_]*\d+\W?")
    found = [index for index, name in enumerate(names) if numbered.fullmatch(name)]
    if not found or found[-1] - found[0] + 1 != len(found):
        raise choosing.unknown_key(key, names)
    return range(found[0], found[-1] + 1)


def _trimmed(run: range, names: Sequence[str], columns: Sequence[Column]) -> range:
    """Drops the columns at the ends of a run that are empty, or hold ids or labels."""
    stems = Counter(stem(names[index]) for index in run)
    families = [name for name, count in stems.items() if "#" in name and count >= MIN_DIM]
    if families:
        members = [index for index in run if stem(names[index]) == families[0]]
        run = range(members[0], members[-1] + 1)
        if len(families) > 1 or len(members) < len(run):
            raise ValueError(
                f"columns such as {names[run.start]!r} stand among numeric columns of another "
                "kind. Say which hold the vector with --columns"
            )
        _check_order(names[run.start : run.stop])
    is_mostly_whole = 2 * sum(_is_whole(columns[index]) for index in run) >= len(run)
    for end in (0, -1):
        while len(run) > 1:
            index, rest = run[end], run[1:] if end == 0 else run[:-1]
            name, column = names[index], columns[index]
            is_beside: bool | None
            if families and names.count(name) == 1:
                is_beside = _counts_rows(column) and not _counts_rows(columns[rest[end]])
            else:
                is_beside = _is_beside(name, column, columns[rest[end]], is_mostly_whole)
            if is_beside is None:
                raise ValueError(
                    f"column {index + 1} could hold ids or labels, or be part of the vector. "
                    f"Pass --columns {_flag(rest)} or --columns {_flag(run)}"
                )
            if not is_beside:
                break
            run = rest
    return run


def _is_beside(name: str, column: Column, inner: Column, is_mostly_whole: bool) -> bool | None:
    """Tells whether the column at the end of a run is no part of the vector. None is a doubt."""
    if _is_blank(column) or _LABEL_NAME.fullmatch(name):
        return True
    values = _values(column)
    if len(column) > 1 and len(set(values)) < 2:
        return False
    if _counts_rows(column) and not (is_mostly_whole and _counts_rows(inner)):
        return True
    is_label = not is_mostly_whole and _is_whole(column)
    if is_label and all(cells.is_integer(cell) or cells.is_missing(cell) for cell in column):
        return True
    # `savetxt` writes a label as it writes any other number.
    if not name and len(values) > 3 and is_label:
        return None
    return None if not name and _rises(values) and not _rises(_values(inner)) else False


def _check_order(names: Sequence[str]) -> None:
    """Some programs sort columns as text, which puts x10 before x2."""
    numbers = [[int(digits) for digits in re.findall(r"\d+", name)] for name in names]
    if list(names) == sorted(set(names)) and numbers != sorted(numbers):
        raise ValueError(
            f"its columns are sorted as text ({listed(names, 4)}), which shuffles the axes. "
            "To take them in that order, pass --columns"
        )


def _promises_lists(name: str, column: Column) -> bool:
    is_empty = all(map(cells.is_missing, column))
    return is_empty and choosing.suggests_vectors(name) and "#" not in stem(name)


def _values(column: Column) -> list[float]:
    return [cells.value_of(c) for c in column if cells.is_number(c) and not cells.is_missing(c)]


def _is_blank(column: Column) -> bool:
    return all(cell is None or not str(cell).strip() for cell in column)


def _is_whole(column: Column) -> bool:
    present = (c for c in column if cells.is_number(c) and not cells.is_missing(c))
    return all(cells.value_of(cell).is_integer() for cell in present)


def _counts_rows(column: Column) -> bool:
    values = _values(column)
    return len(values) > 2 and all(b - a == 1 for a, b in itertools.pairwise(values))


def _rises(values: list[float]) -> bool:
    is_long = len(values) >= _ROWS_TO_PROVE_AN_ORDER
    return is_long and all(a < b for a, b in itertools.pairwise(values))


def _distinct(names: Sequence[str]) -> list[str]:
    """Gives each column a name of its own."""
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'column'}_{index + 1}"
        for index, name in enumerate(names)
    ]


def _flag(run: range) -> str:
    return f"{run.start + 1}-{run.stop}"
