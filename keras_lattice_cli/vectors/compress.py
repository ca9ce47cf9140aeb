"""Write a file of vectors as a .klv index, or with its ids and other fields as a store."""

import argparse
import os
from pathlib import Path

from keras_lattice_cli import messages
from keras_lattice_cli.vectors import common, reading, storing

_USUAL_BYTES = 96


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help=reading.HELP)
    add("output", type=Path, help=f"a .klv file, or a store: {', '.join(storing.SUFFIXES)}")
    add("--bytes", type=int, help="for each vector, from 8 to one an axis (96, or one an axis)")
    add("--clusters", type=int, help="of an index, for --probes (more for more vectors)")
    originals = "whether a store also keeps the vectors at half precision (it does)"
    add("--originals", action=argparse.BooleanOptionalAction, help=originals)
    common.add_fitting(parser)
    common.add_overwrite(parser)
    common.add_quiet(parser)
    storing.add_arguments(parser)
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from keras_lattice_runtime import _files as files

    files.refuse_input_as_output(args.output, [args.input])
    if args.output.suffix.lower() in storing.SUFFIXES:
        _write_store(args)
    else:
        _write_index(args)


def _write_index(args: argparse.Namespace) -> None:
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors import VectorCodec, VectorIndex
    from keras_lattice_runtime.vectors._comparison import Trial, amount
    from keras_lattice_runtime.vectors._format import INDEX_MAGIC

    common.refuse_flags(args, (*storing.FLAGS, "originals"), "a store, whose name ends in .db")
    files.refuse_foreign_file(args.output, ".klv", INDEX_MAGIC)
    files.refuse_overwrite(args.output, args.overwrite)
    vectors = reading.read(args, args.input)[0].vectors
    count, dim = vectors.shape
    size = min(_USUAL_BYTES, dim) if args.bytes is None else args.bytes
    codec = VectorCodec.fit(vectors, size, args.metric, args.seed, clusters=args.clusters)
    trial = Trial(vectors, None, args.metric, args.seed)
    codes = codec.encode(vectors, progress=not args.quiet)
    with files.atomic(args.output) as scratch:
        VectorIndex.create(scratch, codec).add_codes(codes)
        written = scratch.stat().st_size
    print(messages.printable(f"Wrote {args.output}: {count:,} vectors of {dim:,} axes."))
    print(
        f"Size: {amount(written)}, against {amount(4 * vectors.size)} in float32. That is "
        f"{size} bytes a vector, and {amount(written - count * size)} for the codec."
    )
    if trial.k:
        print(f"Recall: {trial.recall(codec, codes[trial.rows]):.3f}, {trial.describe()}.")


def _write_store(args: argparse.Namespace) -> None:
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors import VectorStore
    from keras_lattice_runtime.vectors._comparison import amount

    if args.clusters is not None or args.seed:
        raise ValueError("--clusters and --seed apply only to a .klv file. A store fits itself.")
    _refuse_to_replace(args.output, args.overwrite)
    ids, vectors, metadata = storing.read(args, args.input)
    count, dim = vectors.shape
    with files.atomic(args.output) as scratch:
        with VectorStore(scratch, args.bytes, args.metric, args.originals) as store:
            store.upsert(ids or range(count), vectors, metadata)
        written = scratch.stat().st_size
        _refuse_to_replace(args.output, args.overwrite)
    print(messages.printable(f"Wrote {args.output}: {count:,} vectors of {dim:,} axes."))
    print(f"Size: {amount(written)}, with their ids and other fields.")


def _refuse_to_replace(path: Path, overwrite: bool) -> None:
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors._store import is_store

    if path.is_file() and path.stat().st_size and not is_store(path):
        raise FileExistsError(f"{path} exists and is no store, so it is not replaced.")
    files.refuse_overwrite(path, overwrite)
    # SQLite would apply the old file's log of changes to the new one.
    if os.path.exists(log := f"{os.path.realpath(path)}-wal"):
        raise FileExistsError(f"{path} is not replaced, since {log} shows that it is in use.")
