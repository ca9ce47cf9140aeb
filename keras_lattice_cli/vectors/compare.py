"""Measure recall and time at several sizes on your own vectors, as tables and a plot."""

import argparse
from pathlib import Path

from keras_lattice_cli import messages
from keras_lattice_cli.vectors import common, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help=reading.HELP)
    add("--queries", type=Path, help="a file of queries (some of the vectors themselves)")
    add("--bytes", type=int, nargs="+", help="the sizes to try (up to seven that suit the vectors)")
    folder = Path("vector_comparison")
    add("--out", type=Path, default=folder, help=f"folder for the results ({folder})")
    common.add_fitting(parser)
    reading.add_arguments(parser)
    common.add_overwrite(parser)
    common.add_quiet(parser)


def run(args: argparse.Namespace) -> None:
    from importlib.util import find_spec

    from keras_lattice_runtime import _checks as checks
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime import _installing as installing
    from keras_lattice_runtime.vectors import _comparison as comparison

    table_path, plot_path = args.out / "table.md", args.out / "recall.png"
    for path in (table_path, plot_path):
        files.refuse_overwrite(path, args.overwrite)
    found = reading.read(args, args.input, *filter(None, [args.queries]))
    vectors, queries = found[0].vectors, found[1].vectors if args.queries else None
    trial = comparison.Trial(vectors, queries, args.metric, checks.seed_setting("seed", args.seed))
    if not trial.k:
        raise ValueError(f"{args.input} holds one vector, which has no neighbours to find.")
    sizes = sorted(set(args.bytes or comparison.usual_sizes(vectors.shape[1])))
    results = comparison.compare(vectors, trial, sizes, args.metric, args.seed, not args.quiet)
    table = comparison.table(results, trial, *vectors.shape)
    print(table)
    files.write_text(table_path, table)
    if find_spec("matplotlib") is None:
        messages.say("warning", f"The plot needs Matplotlib. {installing.advice('plots')}")
        return
    comparison.draw(results, trial, plot_path)
    print(messages.printable(f"Wrote {table_path} and {plot_path}"))
