"""Restore a compressed array, image or folder of images."""

import argparse

from keras_lattice_cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target = "an .npy or .npz file, a folder for images, or a .png for a single one"
    options.add_transfer(parser, "a .klt file", target, options.output_path)
    parser.add_argument("--start", type=int, default=0, help="the first example to restore")
    parser.add_argument("--stop", type=int, help="the example after the last to restore")


def run(args: argparse.Namespace) -> None:
    from keras_lattice.data import _archives as archives
    from keras_lattice.experiments import jobs

    settings = (args.start, args.stop, args.overwrite, not args.quiet)
    archives.decompress(jobs.load_model(args.model), args.input, args.output, *settings)
