"""Write the vectors of a .klv index or a store to an .npy file, or a store's rows as JSON lines."""

import argparse
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_lattice_cli import messages
from keras_lattice_cli.vectors import common

if TYPE_CHECKING:
    import numpy as np

    from keras_lattice_runtime.vectors import VectorStore

_ROWS_PER_WRITE = 8192


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help=common.INDEX_HELP)
    parser.add_argument("output", type=Path, help="an .npy file, or for a store a .jsonl file")
    common.add_overwrite(parser)
    common.add_quiet(parser)


def run(args: argparse.Namespace) -> None:
    from keras_lattice_runtime import _checks as checks
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors._store import is_store

    files.refuse_input_as_output(args.output, [args.input])
    has_ids = is_store(args.input)
    if args.output.suffix.lower() not in ("", ".npy", ".jsonl" * has_ids):
        raise checks.invalid("output", "an .npy file, or for a store .jsonl", str(args.output))
    files.refuse_overwrite(args.output, args.overwrite)
    files.refuse_replacing_ours(args.output)
    count, dim = _from_store(args) if has_ids else _from_index(args)
    print(messages.printable(f"Wrote {args.output}: {count:,} vectors of {dim:,} axes."))


def _from_index(args: argparse.Namespace) -> tuple[int, int]:
    from keras_lattice_runtime.vectors import _blocks as blocks
    from keras_lattice_runtime.vectors._index_file import Commit, IndexFile

    index = IndexFile(args.input)
    latest = index.latest()
    parts = (
        index.codec.decode(codes[rows])
        for codes in index.read(Commit(), latest)
        for rows in blocks.split(len(codes), _ROWS_PER_WRITE)
    )
    _write_npy(args, parts, shape := (latest.rows, index.codec.dim))
    return shape


def _from_store(args: argparse.Namespace) -> tuple[int, int]:
    import numpy as np

    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors._store import open_existing

    with open_existing(args.input) as store:
        ids = store.ids()
        shape, pages = (len(ids), store.dim or 0), _pages(store, ids)
        if args.output.suffix.lower() != ".jsonl":
            _write_npy(args, (np.stack([row.vector for row in page]) for page in pages), shape)
            return shape
        with files.atomic(args.output) as scratch, scratch.open("w", encoding="utf-8") as file:
            for page in pages:
                file.writelines(
                    json.dumps(_record(*row), ensure_ascii=False) + "\n" for row in page
                )
    return shape


def _pages(store: "VectorStore", ids: list[str | int]) -> Iterator[list[Any]]:
    for start in range(0, len(ids), _ROWS_PER_WRITE):
        if not all(page := store.get(ids[start : start + _ROWS_PER_WRITE])):
            raise ValueError("Rows were deleted from the store while it was being read. Try again.")
        yield page


def _record(id: str | int, vector: "np.ndarray", metadata: dict[str, Any]) -> dict[str, Any]:
    """Lays a row out as `compress` reads it, unless its own fields have the same names."""
    fields = {"metadata": metadata} if {"id", "vector"} & metadata.keys() else metadata
    return {"id": id, **fields, "vector": [float(str(value)) for value in vector]}


def _write_npy(
    args: argparse.Namespace, parts: Iterable["np.ndarray"], shape: tuple[int, int]
) -> None:
    import numpy as np

    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors import _blocks as blocks

    with (
        files.atomic(args.output) as scratch,
        scratch.open("wb") as file,
        blocks.progress("Decoding", shape[0], not args.quiet) as advance,
    ):
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for part in parts:
            file.write(np.ascontiguousarray(part, "<f4").data)
            advance(len(part))
