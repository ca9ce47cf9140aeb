"""The `keras-lattice` command."""

import argparse
import dataclasses
import itertools
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras

from keras_lattice import __version__, files
from keras_lattice.experiments import (
    archives,
    data,
    jobs,
    protocol,
    report,
    results,
    sweep,
    training,
)
from keras_lattice.layers.lattice_prior import KINDS
from keras_lattice.models import lattice_vae, likelihoods, networks

_DATA_HELP = "a TFDS name, 'sample', an .npz, .npy or IDX file, or a folder of images or IDX files"


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    args = _parser().parse_args(argv)
    try:
        if getattr(args, "threads", None) is not None:
            training.use_threads(args.threads)
        if getattr(args, "precision", None):
            keras.config.set_dtype_policy(args.precision)
        return int(args.run(args) or 0)
    except (ValueError, OSError) as error:
        print(f"keras-lattice: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("keras-lattice", description="Discrete latents on lattices.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (add_arguments, run) in _COMMANDS.items():
        command = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        add_arguments(command)
        command.set_defaults(run=run)
    return parser


def _add_precision(parser: argparse.ArgumentParser) -> None:
    choices = ("float32", "mixed_bfloat16", "mixed_float16")
    parser.add_argument("--precision", choices=choices, help="of the networks (float32)")


def _add_sampling(parser: argparse.ArgumentParser, samples: int) -> None:
    parser.add_argument(
        "--samples", type=int, default=samples, help=f"importance samples ({samples})"
    )
    parser.add_argument("--subset", type=int, help="random test examples to spend them on")


def _train_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", required=True, help=_DATA_HELP)
    add("--out", required=True, type=Path, help="folder for model.keras and metrics.json")
    add("--overwrite", action="store_true", help="replace a model already there")
    add("--model", choices=jobs.MODELS, default="lattice")
    add("--lattice", help="such as E8 (the default) or Leech")
    add("--latent-dim", type=int)
    add("--architecture", choices=networks.ARCHITECTURES)
    add("--width", type=int, help="units of a gated layer, or convolutional channels")
    add("--depth", type=int, help="gated layers, or residual blocks")
    add("--method", choices=lattice_vae.METHODS)
    add("--prior", choices=(*KINDS, "normal"))
    add("--likelihood", choices=("bernoulli", "gaussian", "logistic"), default="bernoulli")
    add("--beta", type=float, help="the weight of the rate (1)")
    add("--protocol", choices=protocol.PROTOCOLS, default="quick", help="the kind of schedule")
    defaults = training.Schedule()
    for name in _SCHEDULE_OPTIONS:
        default = getattr(defaults, name)
        add(f"--{name.replace('_', '-')}", type=type(default), help=f"({default})")
    add("--seed", type=int, default=0)
    add("--threads", type=int, help="limit TensorFlow's threads")
    add("--results", type=Path, help="also add the run to this results file")
    _add_precision(parser)


_MODEL_OPTIONS = (
    "lattice",
    "latent_dim",
    "architecture",
    "width",
    "depth",
    "method",
    "prior",
    "likelihood",
    "beta",
)
_SCHEDULE_OPTIONS = ("epochs", "learning_rate", "weight_decay", "batch_size", "rate_warmup")


def _given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _train(args: argparse.Namespace) -> int:
    """Train one model. Run it again after an interruption, and it resumes."""
    base = protocol.PAPER_SCHEDULE if args.protocol == "paper" else training.Schedule()
    schedule = dataclasses.replace(base, **_given(args, _SCHEDULE_OPTIONS))
    options = _given(args, _MODEL_OPTIONS)
    record = jobs.train(
        args.data, args.out, args.model, options, schedule, args.seed, args.overwrite
    )
    if args.results:
        results.append(args.results, record)
    print(json.dumps(record, indent=2))
    return int(record["status"] != "ok")


def _evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, type=Path, help="a .keras file")
    parser.add_argument("--data", required=True, help=_DATA_HELP)
    parser.add_argument(
        "--split",
        choices=("train", "validation", "test"),
        help="(test; of a file with no splits, all)",
    )
    _add_sampling(parser, 1)


def _evaluate(args: argparse.Namespace) -> None:
    """Print a model's rate, reconstruction cost and NLL, in nats an example."""
    model = jobs.load_model(args.model)
    x = data.load_split(args.data, args.split, likelihoods.name_of(model.likelihood))
    print(json.dumps(results.score(model, x, args.samples, args.subset), indent=2))


def _export_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, type=Path, help="a .keras file")
    parser.add_argument("--out", required=True, type=Path, help="the SavedModel's folder")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a SavedModel already there"
    )


def _export(args: argparse.Namespace) -> None:
    """Write a SavedModel for TensorFlow Serving."""
    files.refuse_overwrite(args.out / "saved_model.pb", args.overwrite)
    jobs.load_model(args.model).export(args.out, verbose=True)


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdigit() and count.isdigit()):
        raise argparse.ArgumentTypeError(f"expected K/N, such as 1/4; received {text!r}")
    return int(index), int(count)


def _sweep_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", required=True, nargs="+", help=f"each {_DATA_HELP}")
    add("--results", required=True, type=Path, help="the results file, to create or continue")
    add("--protocol", choices=protocol.PROTOCOLS, default="quick")
    add("--methods", nargs="+", choices=protocol.METHODS, default=list(protocol.METHODS))
    add(
        "--architectures", nargs="+", choices=protocol.ARCHITECTURES, default=protocol.ARCHITECTURES
    )
    add("--latent-dims", nargs="+", type=int, default=protocol.LATENT_DIMS)
    add("--epochs", type=int, help="replace the quick budget, or cap the paper's runs")
    add(
        "--patience",
        type=int,
        nargs=2,
        default=(50, 200),
        metavar=("HALVE", "STOP"),
        help="(50 200)",
    )
    add("--jobs", type=int, default=1, help="runs at a time, of one thread each (1)")
    add(
        "--shard",
        type=_shard,
        default=(1, 1),
        metavar="K/N",
        help="run every Nth cell, from the Kth",
    )
    add("--report", type=Path, help="when done, write the report to this Markdown file")
    _add_sampling(parser, 10_000)
    _add_precision(parser)


def _sweep(args: argparse.Namespace) -> None:
    """Run the paper's comparison. Run it again after an interruption, and it resumes."""
    plan = protocol.Protocol(
        args.protocol, args.epochs, tuple(args.patience), args.samples, args.subset
    )
    grid = list(itertools.product(args.architectures, args.latent_dims, args.methods))
    sweep.run_sweep(args.data, grid, plan, args.results, args.jobs, args.shard)
    if args.report:
        report.write([args.results], args.report)


def _report_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", type=Path, help="results files, such as one a shard")
    parser.add_argument(
        "--out", required=True, type=Path, help="the Markdown file; its plot goes beside it"
    )


def _report(args: argparse.Namespace) -> None:
    """Write the paper's tables and a plot of NLL against NSM, from a sweep's results."""
    report.write(args.results, args.out)


def _add_transfer(parser: argparse.ArgumentParser, source: str, target: str) -> None:
    parser.add_argument("--model", required=True, type=Path, help="a .keras file")
    parser.add_argument("input", type=Path, help=source)
    parser.add_argument("output", type=Path, help=target)
    parser.add_argument("--overwrite", action="store_true", help="replace files already there")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def _compress_arguments(parser: argparse.ArgumentParser) -> None:
    _add_transfer(parser, "an .npy, .npz or IDX file, or a folder of images", "the file to write")
    parser.add_argument("--key", help="which array of an .npz")
    parser.add_argument("--lossy", action="store_true", help="store the latent codes alone")
    parser.add_argument("--effort", type=int, default=1, help="dithers to try for each example (1)")
    parser.add_argument("--seed", type=int, default=0, help="of the dither (0)")


def _compress(args: argparse.Namespace) -> None:
    """Compress an array or a folder of images."""
    files.refuse_overwrite(args.output, args.overwrite)
    model = jobs.load_model(args.model)
    options = (args.key, not args.lossy, args.effort, args.seed, not args.quiet)
    archives.compress(model, args.input, args.output, *options)
    info = archives.describe(args.output)
    rate = f", {info['bits_per_pixel']} bits a pixel" if info["shape"][0] else ""
    print(f"{info['shape'][0]} examples in {info['bytes']} bytes{rate}")


def _decompress_arguments(parser: argparse.ArgumentParser) -> None:
    _add_transfer(parser, "a compressed file", "an .npy or .npz file, or a folder for images")
    parser.add_argument("--start", type=int, default=0, help="the first example to restore")
    parser.add_argument("--stop", type=int, help="the example after the last to restore")


def _decompress(args: argparse.Namespace) -> None:
    """Restore a compressed array or folder of images."""
    options = (args.start, args.stop, args.overwrite, not args.quiet)
    archives.decompress(jobs.load_model(args.model), args.input, args.output, *options)


def _info_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path)


def _info(args: argparse.Namespace) -> None:
    """Describe a compressed file."""
    print(json.dumps(archives.describe(args.file), indent=2))


_COMMANDS = {
    "train": (_train_arguments, _train),
    "evaluate": (_evaluate_arguments, _evaluate),
    "export": (_export_arguments, _export),
    "sweep": (_sweep_arguments, _sweep),
    "report": (_report_arguments, _report),
    "compress": (_compress_arguments, _compress),
    "decompress": (_decompress_arguments, _decompress),
    "info": (_info_arguments, _info),
}

if __name__ == "__main__":
    sys.exit(main())
