"""The `keras-lattice` command.

It is a package of its own because importing `keras_lattice` starts Keras, which takes seconds.
Each subcommand imports only what it needs, and only when it runs. So help and errors in the
arguments come at once, and the codecs work where no framework is installed.
"""

import argparse
import contextlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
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
    signals,
    sweep,
    train,
    vectors,
)

_COMMANDS = (
    *(train, evaluate, export, sweep, report),
    *(compress, decompress, info, photo, vectors, check),
)
# The other subcommands need TensorFlow, or no framework at all.
_ON_ANY_BACKEND = (train, evaluate, sweep, report, compress, decompress)
# Shells give this status to a program that Ctrl-C stops.
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    verbose = False
    try:
        args = create_parser().parse_args(argv)
        verbose = args.verbose
        with (
            signals.unwinding(),
            _choosing_backend(args.on_any_backend),
            noise.muted(not verbose),
            warnings.catch_warnings(),
        ):
            warnings.showwarning = lambda message, *_, **__: messages.say("warning", message)
            status = int(args.run(args) or 0)
            # A full disk behind standard output must change the status too.
            print(end="", flush=True)
            _drop_unwritable_output()
            return status
    except KeyboardInterrupt:
        return _INTERRUPTED
    except Exception as error:
        if verbose:
            raise
        # A reader such as `head` closes the pipe when it has had enough.
        if not isinstance(error, BrokenPipeError):
            messages.say("error", messages.explain(error))
        _drop_unwritable_output()
        return 1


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
            "--verbose", action="store_true", help="show the framework's log, and tracebacks"
        )
        command.set_defaults(run=module.run, on_any_backend=module in _ON_ANY_BACKEND)


@contextlib.contextmanager
def _choosing_backend(may_be_any: bool) -> Iterator[None]:
    """Makes Keras choose TensorFlow, unless another back end will do and the user has asked for it.

    Where TensorFlow is not installed, Keras's own settings decide.
    """
    chosen, is_installed = os.environ.get("KERAS_BACKEND"), importlib.util.find_spec
    is_asked = chosen in ("jax", "torch") and is_installed(chosen)
    if may_be_any and (is_asked or not is_installed("tensorflow")):
        yield
        return
    os.environ["KERAS_BACKEND"] = "tensorflow"
    try:
        yield
    finally:
        del os.environ["KERAS_BACKEND"]
        if chosen is not None:
            os.environ["KERAS_BACKEND"] = chosen


def _drop_unwritable_output() -> None:
    """Python would otherwise try again as it exits, and print a traceback."""
    for stream in (sys.stdout, sys.stderr):
        # A stream may also be missing, closed or no file.
        with contextlib.suppress(AttributeError, OSError, ValueError):
            try:
                stream.flush()
            except OSError:
                with open(os.devnull, "w") as nowhere:
                    os.dup2(nowhere.fileno(), stream.fileno())


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from keras_lattice_runtime import __version__

        print(__version__)
        parser.exit()
