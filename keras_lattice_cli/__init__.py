"""The `keras-lattice` command.

It stands outside `keras_lattice`, whose import starts TensorFlow, so that help and argument
errors come at once. A subcommand imports the library only when it runs.
"""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from keras_lattice_cli import (
    check,
    compress,
    decompress,
    evaluate,
    export,
    info,
    noise,
    report,
    sweep,
    train,
)

_COMMANDS = (train, evaluate, export, sweep, report, compress, decompress, info, check)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    args = create_parser().parse_args(argv)
    try:
        with noise.muted(not args.verbose), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return int(args.run(args) or 0)
    except (ValueError, OSError, MemoryError) as error:
        if args.verbose:
            raise
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        return 130


def create_parser() -> argparse.ArgumentParser:
    """Returns the parser of all subcommands."""
    parser = argparse.ArgumentParser("keras-lattice", description="Discrete latents on lattices.")
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument(
            "--verbose", action="store_true", help="show TensorFlow's log, and tracebacks"
        )
        command.set_defaults(run=module.run)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(metadata.version("keras-lattice"))
        parser.exit()


def _say(kind: str, message: object) -> None:
    print(f"keras-lattice: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
