"""Write a SavedModel for TensorFlow Serving."""

import argparse

from keras_lattice_cli import options

_SAVED_MODEL = ("saved_model.pb", "fingerprint.pb", "variables/variables.index")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    add = parser.add_argument
    add("--out", required=True, type=options.output_folder, help="the SavedModel's folder")
    add("--overwrite", action="store_true", help="replace a SavedModel already there")


def run(args: argparse.Namespace) -> None:
    from keras_lattice.experiments import jobs
    from keras_lattice_runtime import _files as files

    for name in _SAVED_MODEL:
        files.refuse_overwrite(args.out / name, args.overwrite)
    jobs.load_model(args.model).export(args.out, verbose=True)
