"""Arguments that several subcommands share."""

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

DATA_HELP = "a TFDS name, 'sample', an .npz, .npy or IDX file, or a folder of images or IDX files"


# These argument types raise an OSError, which argparse passes on to `main` for its one line.


def output_path(text: str) -> str:
    """The type of an output that is a file or a folder. A `Path` would drop a slash at its end."""
    if text in ("", "-"):
        raise OSError(f"The output needs a name, and {text!r} is none. Give a file or a folder.")
    return text


def output_file(text: str) -> Path:
    """The type of an argument that names a file to write."""
    if not os.path.basename(output_path(text)) or os.path.isdir(text):
        raise IsADirectoryError(f"The output must be a file, but {text} names a folder.")
    return Path(text)


def output_folder(text: str) -> Path:
    """The type of an argument that names a folder to write into."""
    if os.path.exists(output_path(text)) and not os.path.isdir(text):
        raise NotADirectoryError(f"The output must be a folder, but {text} is a file.")
    return Path(text)


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, type=Path, help="a .keras file")


def add_key(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key", help="which array of an .npz")


def add_run_folder(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, type=output_folder, help="folder for model.keras and metrics.json")
    add("--overwrite", action="store_true", help="replace a model, or another run's checkpoint")


def add_precision(parser: argparse.ArgumentParser) -> None:
    choices = ("float32", "mixed_bfloat16", "mixed_float16")
    parser.add_argument("--precision", choices=choices, help="the networks' precision (float32)")


def apply_precision(args: argparse.Namespace) -> None:
    import keras

    if args.precision:
        keras.config.set_dtype_policy(args.precision)


def add_sampling(parser: argparse.ArgumentParser, samples: int) -> None:
    add = parser.add_argument
    add(
        "--samples",
        type=int,
        default=samples,
        help=f"samples for a tighter, importance-weighted NLL ({samples})",
    )
    add("--subset", type=int, help="how many random test examples get those samples")


def add_transfer(
    parser: argparse.ArgumentParser, source: str, target: str, target_type: Callable[[str], Any]
) -> None:
    add_model(parser)
    parser.add_argument("input", type=Path, help=source)
    parser.add_argument("output", type=target_type, help=target)
    parser.add_argument("--overwrite", action="store_true", help="replace files already there")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Returns those of the named arguments that the user gave."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
