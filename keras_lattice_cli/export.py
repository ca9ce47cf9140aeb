"""Write a SavedModel for TensorFlow Serving."""

import argparse
from pathlib import Path

from keras_lattice_cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    add = parser.add_argument
    add("--out", required=True, type=Path, help="the SavedModel's folder")
    add("--overwrite", action="store_true", help="replace a SavedModel already there")


def run(args: argparse.Namespace) -> None:
    from keras_lattice.experiments import jobs
    from keras_lattice_runtime import _files as files

    files.refuse_overwrite(args.out / "saved_model.pb", args.overwrite)
    jobs.load_model(args.model).export(args.out, verbose=True)
