"""Vectors in JSON lines, or in one JSON document."""

import itertools
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from keras_lattice_runtime.vectors._inputs import MIN_DIM
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading import _choosing as choosing
from keras_lattice_runtime.vectors._reading import _columns as columns
from keras_lattice_runtime.vectors._reading import _frames as frames
from keras_lattice_runtime.vectors._reading import _routes as routes
from keras_lattice_runtime.vectors._reading import _splitting as splitting
from keras_lattice_runtime.vectors._reading._contents import (
    HEAD,
    Contents,
    Options,
    RecordError,
    listed,
)

Documents = Iterator[tuple[str, Any]]

_COMMENT = ("#", "//", "```")
_NESTED = re.compile(r'\{\s*"|\[\s*[\[{"]')
_BLANK = re.compile(r"\s*")


def is_json(text: IO[str], options: Options) -> bool:
    """Tells JSON from a table whose first cell has a bracket, such as `[CLS]` or `{0.1,0.2}`."""
    lines = (line.strip() for _, line in splitting.lines(text, options.skip or 0))
    first = next((line for line in lines if line and not line.startswith(_COMMENT)), "")
    if options.delimiter or not (first.startswith(("[", "{")) or first == "null"):
        return False
    if _NESTED.match(first) and "\t" not in first:
        return True
    try:
        json.loads(first)
    except json.JSONDecodeError as error:
        return error.pos == len(first)
    except RecursionError:
        pass
    return True


def read_json(text: IO[str], options: Options, keeps_fields: bool) -> Contents:
    contents = Contents(keeps_fields)
    contents.used.add("skip")
    documents = _documents(text, options.skip or 0, contents)
    try:
        head = list(itertools.islice(documents, HEAD))
        if len(head) == 1:
            place, document = head[0]
            rows = frames.as_rows(document, options, contents)
            head = [(place if cells.is_vector(document) else "", rows)]
        contents.collect(_records(head, documents, options, contents))
    except RecursionError as error:
        raise ValueError("it is not JSON that can be read: it is nested too deeply") from error
    return contents


def _documents(text: IO[str], skip: int, contents: Contents) -> Documents:
    """Yields each line's value, or each value that is spread over lines, and its place."""
    lines, comments = splitting.lines(text, skip), []
    decoder, is_first = json.JSONDecoder(object_pairs_hook=_without_repeats), True
    for number, line in lines:
        if line.lstrip().startswith(_COMMENT):
            comments.append(str(number))
        elif line.strip():
            try:
                yield f"line {number}", decoder.decode(line)
            except ValueError as error:
                if not is_first:
                    raise _not_json(number, error) from error
                yield from _spread_documents(decoder, line + "".join(x for _, x in lines), number)
            is_first = False
    if comments:
        contents.notes.append(f"Left out the comment on line {listed(comments)}.")


def _spread_documents(decoder: json.JSONDecoder, text: str, line: int) -> Documents:
    end = 0
    number, counted = line, 0
    while (start := _BLANK.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        number, counted = number + text.count("\n", counted, start), start
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise _not_json(
                line + text.count("\n", 0, min(error.pos, len(text) - 1)), error
            ) from error
        yield f"line {number}", value


def _not_json(line: int, error: ValueError) -> RecordError:
    return RecordError(f"line {line}", f"is not JSON: {getattr(error, 'msg', error)}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Python would keep only the last value of a key, and so could lose a row."""
    found = dict(pairs)
    if len(found) < len(pairs):
        raise ValueError(
            f"the key {Counter(k for k, _ in pairs).most_common(1)[0][0]!r} is repeated"
        )
    return found


def _records(
    head: list[tuple[str, Any]], rest: Documents, options: Options, contents: Contents
) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    values: dict[routes.Route, list[Any]] = defaultdict(list)
    for _, document in head:
        for route, value in routes.leaves(document):
            if len(values[route]) < HEAD:
                values[route].append(value)
    by_name = routes.by_name(values)
    samples = {name: values[route] for name, route in by_name.items()}
    key = options.key if any(name.strip("[]") for name in samples) else None
    name = choosing.choose_field(samples, key)
    documents = itertools.chain(head, rest)
    if name is None:
        yield from _spread_records(documents, list(values), options, contents)
        return
    route, convert = by_name[name], choosing.converter(name, samples[name], options, contents)
    span = slice(None)
    if name.strip("[]"):
        contents.used.add("key")
        contents.notes.append(f"The vectors are in the field {name!r}.")
    elif options.columns:
        contents.used.add("columns")
        span = options.columns
    walk = routes.Walk(route, contents.keeps_fields, allows_several=bool(key and "[]" in key))
    for place, value, fields in walk.through(documents):
        vector = convert(value, place)
        if span.stop and span.stop > len(vector):
            raise RecordError(place, f"has {len(vector)} numbers, but --columns asks for more")
        yield place, vector[span], fields
    if walk.first_batch:
        contents.warnings.append(f"Each vector is a row, and {walk.first_batch} holds several.")


def _spread_records(
    documents: Documents, found: list[routes.Route], options: Options, contents: Contents
) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Reads records that have a field for each axis, as pandas writes a wide table."""
    parents = Counter(route[:-1] for route in found if route and isinstance(route[-1], str))
    route, width = parents.most_common(1)[0] if parents else ((), 0)
    if width < MIN_DIM:
        names = [routes.name_of(route) for route in found]
        if options.key is not None:
            raise choosing.unknown_key(options.key, names)
        raise ValueError(f"its first records have no list of {MIN_DIM} numbers or more")
    rows = routes.Walk(route, contents.keeps_fields, allows_several=True).through(documents)
    head = list(itertools.islice(rows, HEAD))
    objects = [value for _, value, _ in head if isinstance(value, dict)]
    names = list(dict.fromkeys(itertools.chain(*objects)))
    sample = [[value.get(name) for name in names] for value in objects]
    layout = columns.find_layout(names, sample, options, contents)
    axes = dict.fromkeys(names[layout.span])
    stem = columns.stem(names[layout.span.start])
    for place, value, fields in itertools.chain(head, rows):
        if not isinstance(value, dict):
            raise RecordError(place, "has no vector")
        others = {name: item for name, item in value.items() if name not in axes}
        kin = (name for name in others if name not in names and columns.stem(name) == stem)
        if extra := next(kin, None):
            raise RecordError(place, f"has an axis {extra!r} that the first records lack")
        yield place, layout.vector([value.get(name) for name in axes], place), fields | others
