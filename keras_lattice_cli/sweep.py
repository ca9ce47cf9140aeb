"""Run the paper's comparison. Run it again after an interruption, and it resumes."""

import argparse
import itertools

from keras_lattice_cli import options

METHODS = ("Z2", "Z+laplace", "A2", "E8", "vq", "concrete", "gaussian")
ARCHITECTURES = ("linear", "gated")
LATENT_DIMS = (16, 24, 32, 200)
PROTOCOLS = ("quick", "paper", "converged")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", required=True, nargs="+", help=f"each {options.DATA_HELP}")
    add(
        "--results",
        required=True,
        type=options.output_file,
        help="the results file, to create or continue",
    )
    add("--protocol", choices=PROTOCOLS, default="quick")
    add("--methods", nargs="+", choices=METHODS, default=METHODS)
    add("--architectures", nargs="+", choices=ARCHITECTURES, default=ARCHITECTURES)
    add("--latent-dims", nargs="+", type=int, default=LATENT_DIMS)
    add("--epochs", type=int, help="replace a fixed budget, or cap the paper's runs")
    add(
        "--patience",
        type=int,
        nargs=2,
        default=(50, 200),
        metavar=("HALVE", "STOP"),
        help="epochs without improvement, for the paper's protocol (50 200)",
    )
    add("--runs", type=int, help="stop each cell after this many of its runs (all)")
    add("--jobs", type=int, default=1, help="runs at a time, of one thread each (1)")
    add("--shard", type=_shard, default=(1, 1), metavar="K/N", help="every Nth cell, from the Kth")
    add(
        "--report",
        type=options.output_file,
        help="when done, write the report to this Markdown file",
    )
    options.add_sampling(parser, 10_000)
    options.add_precision(parser)


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal()):
        raise argparse.ArgumentTypeError(f"expected K/N, such as 1/4; received {text!r}")
    return int(index), int(count)


def run(args: argparse.Namespace) -> None:
    from keras_lattice.experiments import protocol, report, sweep

    if args.report:
        report.check_output(args.report, [args.results])
    options.apply_precision(args)
    plan = protocol.Protocol(
        args.protocol, args.epochs, tuple(args.patience), args.samples, args.subset
    )
    grid = list(itertools.product(args.architectures, args.latent_dims, args.methods))
    sweep.run_sweep(args.data, grid, plan, args.results, args.jobs, args.shard, runs=args.runs)
    if args.report:
        report.write([args.results], args.report)
