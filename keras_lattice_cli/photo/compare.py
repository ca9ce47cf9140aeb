"""Compare the codec with JPEG, WebP and AVIF on your own pictures."""

import argparse
from pathlib import Path

from keras_lattice_cli import messages
from keras_lattice_cli.photo import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", nargs="+", type=Path, help="pictures, or folders of them")
    add("--out", type=Path, default=Path("comparison"), help="folder for the results (comparison)")
    add("--bpp", type=common.BPP, default=0.3, help="bits a pixel for the crops (0.3)")
    common.add_codec(parser)


def run(args: argparse.Namespace) -> None:
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime.photo import _report as report

    for name in report.OUTPUTS:
        files.refuse_overwrite(args.out / name, args.overwrite)
    codec = common.load_codec(args.model)
    print(report.compare(codec, args.input, args.out, args.bpp, not args.quiet))
    print(messages.printable(f"Wrote {', '.join(report.OUTPUTS)} to {args.out}"))
