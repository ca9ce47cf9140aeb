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
    from keras_lattice_runtime.vectors import VectorIndex
    from keras_lattice_runtime.vectors import _blocks as blocks

    files.refuse_input_as_output(args.output, [args.input])
    if args.output.suffix.lower() not in ("", ".npy"):
        raise checks.invalid("output", "an .npy file", str(args.output))
    files.refuse_overwrite(args.output, args.overwrite)
    index = VectorIndex.open(args.input)
    codes, dim = index.codes, index.codec.dim
    with (
        files.atomic(args.output) as scratch,
        scratch.open("wb") as file,
        blocks.progress("Decoding", len(codes), not args.quiet) as advance,
    ):
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(codes), dim)}
        np.lib.format.write_array_header_1_0(file, header)
        for rows in blocks.split(len(codes), _ROWS_PER_WRITE):
            file.write(index.codec.decode(codes[rows]).data)
            advance(rows.stop - rows.start)
    print(messages.printable(f"Wrote {args.output}: {len(codes):,} vectors of {dim:,} axes."))
