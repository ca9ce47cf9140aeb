"""Add a file of vectors to a .klv index or to a store."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from keras_lattice_cli import messages
from keras_lattice_cli.vectors import common, reading, storing

if TYPE_CHECKING:
    from keras_lattice_runtime.vectors import VectorStore

_IDS_TO_CHECK = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, help=common.INDEX_HELP)
    parser.add_argument("input", type=Path, help=reading.HELP)
    common.add_quiet(parser)
    storing.add_arguments(parser)
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors._store import is_store

    files.refuse_input_as_output(args.index, [args.input])
    report = _add_to_store(args) if is_store(args.index) else _add_to_index(args)
    print(messages.printable(report))


def _add_to_index(args: argparse.Namespace) -> str:
    from keras_lattice_runtime.vectors import VectorIndex

    index = VectorIndex.open(args.index)
    common.refuse_flags(args, storing.FLAGS, "a store")
    vectors = reading.read(args, args.input)[0].vectors
    common.refuse_other_width(vectors.shape, args.input, index.codec.dim, args.index)
    rows = index.add(vectors, progress=not args.quiet)
    return f"Added {len(rows):,} vectors to {args.index}, as rows {rows[0]} to {rows[-1]}."


def _add_to_store(args: argparse.Namespace) -> str:
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors._store import open_existing

    ids, vectors, metadata = storing.read(args, args.input)
    with open_existing(args.index) as store:
        common.refuse_other_width(vectors.shape, args.input, store.dim, args.index)
        if ids is not None:
            _warn_of_twins(store, ids)
            before = len(store)
            store.upsert(ids, vectors, metadata)
            added = len(store) - before
            return f"Added {added:,} vectors to {args.index}, and replaced {len(ids) - added:,}."
        # Two commands at once must not hand out the same numbers.
        with files.lock(args.index.resolve()):
            first = max((id for id in store.ids() if isinstance(id, int)), default=-1) + 1
            rows = range(first, first + len(vectors))
            store.upsert(rows, vectors, metadata)
    return f"Added {len(rows):,} vectors to {args.index}, with the ids {rows[0]} to {rows[-1]}."


def _warn_of_twins(store: "VectorStore", ids: list[str | int]) -> None:
    """An id is a number in JSON but text in a CSV, and a store tells the two apart."""
    others = [
        str(id) if isinstance(id, int) else int(id)
        for id in ids[:_IDS_TO_CHECK]
        if isinstance(id, int) or re.fullmatch("0|[1-9][0-9]{0,17}", id)
    ]
    if twin := next(filter(None, store.get(others)), None):
        messages.say(
            "warning",
            f"The store has the id {twin.id!r}, which this file has in another type, so both are "
            "kept. Text and numbers are different ids, and --numbers turns text into numbers.",
        )
