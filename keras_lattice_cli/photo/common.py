"""What the photo subcommands share."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from keras_lattice_cli import messages


def add_codec(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, help="a .keras file, in place of the shipped weights")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.add_argument("--overwrite", action="store_true", help="replace files already there")


def load_codec(path: Path | None, quantizer: str | None = None) -> Any:
    from keras_lattice.experiments import jobs
    from keras_lattice.photo import PhotoCodec

    if path is None:
        return PhotoCodec.pretrained(quantizer=quantizer or "trellis")
    return jobs.load_model(path, PhotoCodec)


def for_each(
    args: argparse.Namespace, pairs: list[tuple[Path, Path]], convert: Callable[[Path, Path], str]
) -> int:
    """Converts each file and prints its line. Returns 1 if any failed, after trying them all."""
    from tqdm import tqdm

    from keras_lattice_runtime.photo import _transfers as transfers

    failures = 0
    for source, target in tqdm(pairs, unit="file", disable=args.quiet or len(pairs) < 2):
        try:
            transfers.check_target(source, target, args.overwrite)
            tqdm.write(messages.printable(convert(source, target)))
        except (ValueError, OSError, MemoryError) as error:
            failures += 1
            with tqdm.external_write_mode(sys.stderr):
                messages.say("error", error if str(source) in str(error) else f"{source}: {error}")
    if failures and len(pairs) > 1:
        messages.say("error", f"{failures} of {len(pairs)} files failed.")
    return int(failures > 0)


def number(expected: str, holds: Callable[[float], bool]) -> Callable[[str], float]:
    """Returns an argument type for the numbers of which `holds` is true."""

    def parse(text: str) -> float:
        try:
            if holds(float(text)):
                return float(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {expected}. Received: {text!r}")

    return parse


BPP = number("a finite, positive number", lambda value: 0 < value < float("inf"))
