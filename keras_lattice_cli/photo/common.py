"""What the photo subcommands share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from keras_lattice_cli import messages
from keras_lattice_runtime import _stderr as stderr

if TYPE_CHECKING:
    from keras_lattice_runtime import PhotoCodec


def add_codec(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, help="a .keras file, in place of the shipped weights")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.add_argument("--overwrite", action="store_true", help="replace files already there")


def load_codec(path: Path | None, quantizer: str | None = None) -> "PhotoCodec":
    """Returns the codec in a .keras file, or else the shipped one. Neither loads a framework."""
    from keras_lattice_runtime import PhotoCodec

    if path is None:
        return PhotoCodec.pretrained(quantizer=quantizer or "trellis")
    return PhotoCodec.load(path)


def for_each(
    args: argparse.Namespace, pairs: list[tuple[Path, Path]], convert: Callable[[Path, Path], str]
) -> int:
    """Converts each file and prints its line. Returns 1 if any failed, after trying them all."""
    from keras_lattice_runtime._progress import Bar
    from keras_lattice_runtime.photo import _transfers as transfers

    failures = 0
    with Bar(len(pairs), len(pairs) > 1 and not args.quiet, unit="file") as bar:
        for source, target in pairs:
            try:
                transfers.check_target(source, target, args.overwrite)
                line = convert(source, target)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, MemoryError) as error:
                failures += 1
                cause = messages.explain(error)
                with bar.aside():
                    messages.say("error", cause if str(source) in cause else f"{source}: {cause}")
            else:
                # The line must not get among the bytes of a file on standard output.
                with bar.aside():
                    if transfers.is_stream(target):
                        stderr.write(messages.printable(line) + "\n")
                    else:
                        print(messages.printable(line), flush=True)
            bar.advance()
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
