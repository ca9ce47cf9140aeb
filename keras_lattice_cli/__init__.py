"""The `keras-lattice` command.

It stands outside `keras_lattice`, whose import starts TensorFlow, so that help and argument
errors come at once. A subcommand imports the library only when it runs.
"""

import argparse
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
    messages,
    noise,
    photo,
    report,
    sweep,
    train,
)

_COMMANDS = (train, evaluate, export, sweep, report, compress, decompress, info, photo, check)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    args = create_parser().parse_args(argv)
    try:
        with noise.muted(not args.verbose), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: messages.say("warning", message)
            return int(args.run(args) or 0)
    except (ValueError, OSError, MemoryError) as error:
        if args.verbose:
            raise
        messages.say("error", error)
        return 1
    except KeyboardInterrupt:
        return 130


def create_parser() -> argparse.ArgumentParser:
    """Returns the parser of all subcommands."""
    parser = argparse.ArgumentParser("keras-lattice", description="Discrete latents on lattices.")
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    _add_commands(parser, _COMMANDS)
    return parser


def _add_commands(parser: argparse.ArgumentParser, modules: Sequence[Any]) -> None:
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in modules:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        if hasattr(module, "COMMANDS"):
            _add_commands(command, module.COMMANDS)
            continue
        module.add_arguments(command)
        command.add_argument(
            "--verbose", action="store_true", help="show TensorFlow's log, and tracebacks"
        )
        command.set_defaults(run=module.run)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(metadata.version("keras-lattice"))
        parser.exit()
