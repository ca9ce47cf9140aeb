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
    order: np.ndarray | None
    others: dict[int, str]

    def vector(self, own: Any, place: str) -> np.ndarray:
        """Converts the cells that a row has in the span."""
        if self.convert:
            return self.convert(own[0], place)
        numbers = cells.as_numbers(own, place)
        return numbers if self.order is None else numbers[self.order]

    def fields(self, row: Sequence[Any]) -> dict[str, Any]:
        return {name: row[index] for index, name in self.others.items()}


def find_layout(
    names: Sequence[str], head: Sequence[Sequence[Any]], options: Options, contents: Contents
) -> Layout:
    """Finds the vectors among columns, which may have no names, and says which were taken."""
    contents.used |= {"columns", "key"} if any(names) else {"columns"}
    key = options.key if any(names) else None
    columns = list(zip(*head, strict=True))
    titles = distinct(names)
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
    order = None if options.columns else _order(names[span])
    if order is not None:
        taken += ", taken in the order of the numbers in their names"
    beside = f" The other columns are {listed(map(repr, others.values()))}." if others else ""
    contents.notes.append(f"The vectors are in {taken}.{beside}")
    return Layout(span, convert, order, others)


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
    runs = [run for run in runs if any(_values(columns[index]) for index in run)]
    in_runs = set(itertools.chain(*runs))
    runs = [run for run in runs if _families(names, run)] or runs
    samples = {
        title: columns[index]
        for index, title in enumerate(titles)
        if key is not None or index not in in_runs or _promises_lists(names[index], columns[index])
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


def _families(names: Sequence[str], run: range) -> list[str]:
    """Returns the stems that enough of a run's names share to make a vector."""
    stems = Counter(stem(names[index]) for index in run)
    return [name for name, count in stems.items() if "#" in name and count >= MIN_DIM]


def _trimmed(run: range, names: Sequence[str], columns: Sequence[Column]) -> range:
    """Drops the columns at the ends of a run that are empty, or hold ids or labels."""
    if families := _families(names, run):
        members = [index for index in run if stem(names[index]) == families[0]]
        run = range(members[0], members[-1] + 1)
        if len(families) > 1 or len(members) < len(run):
            raise ValueError(
                f"columns such as {names[run.start]!r} stand among numeric columns of another "
                "kind. Say which hold the vector with --columns"
            )
    is_mostly_whole = 2 * sum(_is_whole(columns[index]) for index in run) >= len(run)
    for end in (0, -1):
        while len(run) > 1:
            index, rest = run[end], run[1:] if end == 0 else run[:-1]
            name, column = names[index], columns[index]
            if families and names.count(name) == 1:
                is_beside = _holds_ids(column, columns[rest[end]], is_mostly_whole)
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


def _holds_ids(column: Column, inner: Column, is_mostly_whole: bool) -> bool | None:
    """Judges a column that is named as an axis, as ids are in `DataFrame(np.c_[ids, x])`."""
    if _counts_rows(column):
        return not _counts_rows(inner)
    values = np.abs(_values(column))
    if is_mostly_whole or len(set(values)) <= 3 or not _is_whole(column):
        return False
    return None if values.max() > 10 * np.abs(_values(inner)).max(initial=0) else False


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


def _order(names: Sequence[str]) -> np.ndarray | None:
    """Returns the order of the names' numbers, if it is not theirs: some put x10 before x2."""
    numbers = [re.findall(r"\d+", name) for name in names]
    if len(set(map(stem, names))) > 1 or any(len(found) != 1 for found in numbers):
        return None
    axes = [int(found[0]) for found in numbers]
    is_shuffled = axes != sorted(axes) and len(set(axes)) == len(axes)
    return np.argsort(axes) if is_shuffled else None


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


def distinct(names: Sequence[str]) -> list[str]:
    """Gives each column a name of its own."""
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'column'}_{index + 1}"
        for index, name in enumerate(names)
    ]


def _flag(run: range) -> str:
    return f"{run.start + 1}-{run.stop}"
