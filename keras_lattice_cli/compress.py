"""Compress an array, an image or a folder of images."""

import argparse

from keras_lattice_cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = "an .npy, .npz or IDX file, an image, or a folder of images"
    options.add_transfer(parser, source, "the .klt file to write", options.output_file)
    options.add_key(parser)
    parser.add_argument("--lossy", action="store_true", help="store the latent codes alone")
    parser.add_argument("--effort", type=int, default=1, help="dithers to try for each example (1)")
    parser.add_argument("--refine", type=int, default=0, help="gradient steps on each code (0)")
    parser.add_argument("--seed", type=int, default=0, help="seeds the dither (0)")


def run(args: argparse.Namespace) -> None:
    from keras_lattice_runtime import _files as files
    from keras_lattice_runtime._klt import description

    files.refuse_input_as_output(args.output, [args.input, args.model])
    files.refuse_overwrite(args.output, args.overwrite)

    from keras_lattice.data import _archives as archives
    from keras_lattice.experiments import jobs

    settings = (args.key, not args.lossy, args.effort, args.seed, not args.quiet, args.refine)
    archives.compress(jobs.load_model(args.model), args.input, args.output, *settings)
    # What went into a pipe cannot be read back.
    if not files.is_stream(args.output):
        info = description.describe(args.output)
        rate = f", {info['bits_per_pixel']} bits a pixel" if info["shape"][0] else ""
        print(f"{info['shape'][0]} examples in {info['bytes']} bytes{rate}")
