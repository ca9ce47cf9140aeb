"""Write the paper's tables and a plot of NLL against NSM, from a sweep's results."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", nargs="+", type=Path, help="results files, such as one a shard")
    add("--out", required=True, type=Path, help="the Markdown file; its plot goes beside it")


def run(args: argparse.Namespace) -> None:
    from keras_lattice.experiments import report

    report.write(args.results, args.out)
