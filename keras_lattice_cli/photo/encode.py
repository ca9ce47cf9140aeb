"""Compress pictures to .klp files."""

import argparse
import functools
from pathlib import Path

from keras_lattice_cli.photo import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", nargs="+", type=Path, help="pictures, or folders of them")
    parser.add_argument("output", help="a .klp file, a folder, or - for standard output")
    size = parser.add_mutually_exclusive_group()
    quality = common.number("a number from 0 to 100", lambda value: 0 <= value <= 100)
    size.add_argument("--quality", type=quality, help="from 0 to 100 (50)")
    size.add_argument("--bpp", type=common.BPP, help="the most bits a pixel")
    parser.add_argument(
        "--quantizer",
        choices=("trellis", "E8", "Z", "round"),
        help="for the shipped weights (trellis)",
    )
    common.add_codec(parser)


def run(args: argparse.Namespace) -> int:
    if args.model and args.quantizer:
        raise ValueError("--quantizer picks among the shipped weights. A --model has its own.")
    from keras_lattice_runtime.photo import _transfers as transfers

    pairs = transfers.pair_up(args.input, args.output, encoding=True)
    codec = common.load_codec(args.model, args.quantizer)
    encode = functools.partial(transfers.encode, codec, quality=args.quality, bpp=args.bpp)
    return common.for_each(args, pairs, encode)
