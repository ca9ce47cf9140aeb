"""What the photo subcommands share."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from keras_lattice_cli import messages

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
    from keras_lattice_runtime.photo import _transfers as transfers

    failures = 0
    with _progress(len(pairs), args.quiet) as step:
        for source, target in pairs:
            try:
                transfers.check_target(source, target, args.overwrite)
                line = convert(source, target)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, MemoryError) as error:
                failures += 1
                cause = messages.explain(error)
                with step():
                    messages.say("error", cause if str(source) in cause else f"{source}: {cause}")
            else:
                # The line must not get among the bytes of a file on standard output.
                stream = sys.stderr if transfers.is_stream(target) else sys.stdout
                with step():
                    print(messages.printable(line), file=stream, flush=True)
    if failures and len(pairs) > 1:
        messages.say("error", f"{failures} of {len(pairs)} files failed.")
    return int(failures > 0)


@contextlib.contextmanager
def _progress(total: int, quiet: bool) -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Yields a function that counts a file, and returns a context in which to print about it."""
    if quiet or total < 2:
        yield contextlib.nullcontext
        return
    from tqdm import tqdm

    with tqdm(total=total, unit="file") as bar:

        def step() -> AbstractContextManager[None]:
            bar.update()
            return tqdm.external_write_mode()

        yield step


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
