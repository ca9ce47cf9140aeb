"""Train a codec on a folder of pictures. Run it again after an interruption, and it resumes."""

import argparse
import json
from pathlib import Path

from keras_lattice_cli import options

_RECIPE = ("steps", "batch_size", "crop", "learning_rate", "search_share", "pretrained", "seed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", required=True, type=Path, help="a folder of pictures, of any sizes")
    options.add_run_folder(parser)
    add("--pretrained", action="store_true", help="start from the shipped weights")
    add("--steps", type=int, help="batches to train on (15000)")
    add("--batch-size", type=int, help="crops in a batch (8)")
    add("--crop", type=int, help="the side of a crop, in pixels (128)")
    add("--learning-rate", type=float, help="at the start (0.003, or 0.0003 if pretrained)")
    add("--search-share", type=float, help="share of the steps with the real quantiser (0.2)")
    add("--seed", type=int, help="(0)")
    add("--threads", type=int, help="limit TensorFlow's threads")
    add("--quiet", action="store_true", help="show no progress bar")
    options.add_precision(parser)


def run(args: argparse.Namespace) -> None:
    from keras_lattice.experiments.training import default_strategy, use_threads
    from keras_lattice.photo import training

    if args.threads is not None:
        use_threads(args.threads)
    options.apply_precision(args)
    defaults = {"learning_rate": 3e-4} if args.pretrained else {}
    recipe = training.Recipe(**{**defaults, **options.given(args, _RECIPE)})
    with default_strategy().scope():
        record = training.train(args.data, args.out, recipe, args.overwrite, not args.quiet)
    print(json.dumps(record, indent=2))
