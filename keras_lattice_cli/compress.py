"""Compress an array, an image or a folder of images."""

import argparse

from keras_lattice_cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = "an .npy, .npz or IDX file, an image, or a folder of images"
    options.add_transfer(parser, source, "the file to write")
    options.add_key(parser)
    parser.add_argument("--lossy", action="store_true", help="store the latent codes alone")
    parser.add_argument("--effort", type=int, default=1, help="dithers to try for each example (1)")
    parser.add_argument("--refine", type=int, default=0, help="gradient steps on each code (0)")
    parser.add_argument("--seed", type=int, default=0, help="of the dither (0)")


def run(args: argparse.Namespace) -> None:
    from keras_lattice import archives
    from keras_lattice.experiments import jobs
    from keras_lattice_runtime import _files as files

    files.refuse_overwrite(args.output, args.overwrite)
    settings = (args.key, not args.lossy, args.effort, args.seed, not args.quiet, args.refine)
    archives.compress(jobs.load_model(args.model), args.input, args.output, *settings)
    info = archives.describe(args.output)
    rate = f", {info['bits_per_pixel']} bits a pixel" if info["shape"][0] else ""
    print(f"{info['shape'][0]} examples in {info['bytes']} bytes{rate}")
