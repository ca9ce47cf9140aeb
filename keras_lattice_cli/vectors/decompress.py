"""Write the vectors of a .klv index to an .npy file, as float32."""

import argparse
from pathlib import Path

from keras_lattice_cli import messages
from keras_lattice_cli.vectors import common

_ROWS_PER_WRITE = 8192


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="a .klv file")
    parser.add_argument("output", type=Path, help="an .npy file")
    common.add_overwrite(parser)
    common.add_quiet(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from keras_lattice_runtime import _checks as checks
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.vectors import _blocks as blocks
    from keras_lattice_runtime.vectors._index_file import Commit, IndexFile

    files.refuse_input_as_output(args.output, [args.input])
    if args.output.suffix.lower() not in ("", ".npy"):
        raise checks.invalid("output", "an .npy file", str(args.output))
    files.refuse_overwrite(args.output, args.overwrite)
    files.refuse_replacing_ours(args.output)
    index = IndexFile(args.input)
    latest, dim = index.latest(), index.codec.dim
    with (
        files.atomic(args.output) as scratch,
        scratch.open("wb") as file,
        blocks.progress("Decoding", latest.rows, not args.quiet) as advance,
    ):
        header = {"descr": "<f4", "fortran_order": False, "shape": (latest.rows, dim)}
        np.lib.format.write_array_header_1_0(file, header)
        for codes in index.read(Commit(), latest):
            for rows in blocks.split(len(codes), _ROWS_PER_WRITE):
                file.write(index.codec.decode(codes[rows]).data)
                advance(rows.stop - rows.start)
    print(messages.printable(f"Wrote {args.output}: {latest.rows:,} vectors of {dim:,} axes."))
