"""Fit a codec to a file of vectors, write a .klv index, and report its size and recall."""

import argparse
from pathlib import Path

from keras_lattice_cli import messages
from keras_lattice_cli.vectors import common, reading

_USUAL_BYTES = 96


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help=reading.HELP)
    add("output", type=Path, help="a .klv file")
    add("--bytes", type=int, help="for each vector, from 8 to one an axis (96, or one an axis)")
    common.add_fitting(parser)
    reading.add_arguments(parser)
    common.add_overwrite(parser)
    common.add_quiet(parser)


def run(args: argparse.Namespace) -> None:
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors import VectorCodec, VectorIndex
    from keras_lattice_runtime.vectors._comparison import Trial, amount
    from keras_lattice_runtime.vectors._format import INDEX_MAGIC

    files.refuse_input_as_output(args.output, [args.input])
    files.refuse_foreign_file(args.output, ".klv", INDEX_MAGIC)
    files.refuse_overwrite(args.output, args.overwrite)
    vectors = reading.read(args, args.input)[0].vectors
    count, dim = vectors.shape
    size = min(_USUAL_BYTES, dim) if args.bytes is None else args.bytes
    codec = VectorCodec.fit(vectors, size, args.metric, args.seed)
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
