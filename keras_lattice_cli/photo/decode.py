"""Restore .klp files to pictures."""

import argparse
import functools
from pathlib import Path

from keras_lattice_cli.photo import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", nargs="+", type=Path, help=".klp files, or folders of them")
    parser.add_argument(
        "output", help="a picture such as out.png, a folder for PNGs, or - to pipe one"
    )
    common.add_codec(parser)


def run(args: argparse.Namespace) -> int:
    from keras_lattice_runtime.photo import _transfers as transfers

    pairs = transfers.pair_up(args.input, args.output, encoding=False)
    decode = functools.partial(transfers.decode, common.load_codec(args.model))
    return common.for_each(args, pairs, decode)
