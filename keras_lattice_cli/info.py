"""Describe a compressed file."""

import argparse
import json
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a .klp, .klt or .klv file, or a store of vectors")


def run(args: argparse.Namespace) -> None:
    from keras_lattice_runtime._klt import description
    from keras_lattice_runtime.photo import _transfers as transfers
    from keras_lattice_runtime.vectors import _index as index
    from keras_lattice_runtime.vectors import _store as store

    if transfers.is_compressed(args.file):
        describe = transfers.describe
    elif index.is_index(args.file):
        describe = index.describe
    elif store.is_store(args.file):
        describe = store.describe
    else:
        describe = description.describe
    print(json.dumps(describe(args.file), indent=2))
