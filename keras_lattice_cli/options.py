"""Arguments that several subcommands share, and choices that must be known without TensorFlow."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

DATA_HELP = "a TFDS name, 'sample', an .npz, .npy or IDX file, or a folder of images or IDX files"


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, type=Path, help="a .keras file")


def add_key(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key", help="which array of an .npz")


def add_precision(parser: argparse.ArgumentParser) -> None:
    choices = ("float32", "mixed_bfloat16", "mixed_float16")
    parser.add_argument("--precision", choices=choices, help="of the networks (float32)")


def apply_precision(args: argparse.Namespace) -> None:
    import keras

    if args.precision:
        keras.config.set_dtype_policy(args.precision)


def add_sampling(parser: argparse.ArgumentParser, samples: int) -> None:
    add = parser.add_argument
    add("--samples", type=int, default=samples, help=f"importance samples ({samples})")
    add("--subset", type=int, help="random test examples to spend them on")


def add_transfer(parser: argparse.ArgumentParser, source: str, target: str) -> None:
    add_model(parser)
    parser.add_argument("input", type=Path, help=source)
    parser.add_argument("output", type=Path, help=target)
    parser.add_argument("--overwrite", action="store_true", help="replace files already there")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Returns those of the named arguments that the user gave."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
