"""Describe a compressed file."""

import argparse
import json
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a .klp or .klt file")


def run(args: argparse.Namespace) -> None:
    from keras_lattice_runtime._klt import description
    from keras_lattice_runtime.photo import _transfers as transfers

    describe = transfers.describe if transfers.is_compressed(args.file) else description.describe
    print(json.dumps(describe(args.file), indent=2))
