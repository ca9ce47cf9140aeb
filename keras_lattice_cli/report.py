"""Write the paper's tables and its plot from a sweep's results."""

import argparse
from pathlib import Path

from keras_lattice_cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", nargs="+", type=Path, help="results files, such as one from each shard")
    add(
        "--out",
        required=True,
        type=options.output_file,
        help="a Markdown file; the plot goes beside it",
    )


def run(args: argparse.Namespace) -> None:
    from keras_lattice.experiments import report

    report.write(args.results, args.out)
