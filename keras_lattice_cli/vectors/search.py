"""Print the nearest rows of a .klv index, as one line of JSON for each query."""

import argparse
import json
from pathlib import Path

from keras_lattice_cli.vectors import common, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("index", type=Path, help="a .klv file")
    add("queries", type=Path, help=reading.HELP)
    add("-k", type=int, default=10, help="rows for each query, or all if there are fewer (10)")
    add("--exhaustive", action="store_true", help="score every row in full, with no shortcut")
    reading.add_arguments(parser)
    common.add_quiet(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from keras_lattice_runtime.vectors import VectorIndex

    index = VectorIndex.open(args.index)
    queries = reading.read(args, args.queries)[0].vectors
    k = min(args.k, max(len(index), 1))
    results = index.search(queries, k, exhaustive=args.exhaustive, progress=not args.quiet)
    for scores, rows in zip(*results, strict=True):
        # JSON has no infinity. Going through text gives a float32 its shortest digits.
        numbers = [float(str(score)) for score in np.nan_to_num(scores[rows >= 0])]
        print(json.dumps({"rows": rows[rows >= 0].tolist(), "scores": numbers}))
