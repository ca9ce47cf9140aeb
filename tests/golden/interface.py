"""Lists what programs can be written against.

`python -m tests.golden.interface FILE` stores the names in docs/api.md, the command's flags and the
registered Keras names, leaving out those that an earlier release has stored.
"""

import argparse
import inspect
import json
import runpy
import sys
from pathlib import Path

import keras

from keras_lattice_cli import create_parser
from tests.common import ROOT


def parameters(function):
    """Each parameter's name, with its default where that is a plain value."""
    plain = (int, float, str, bool, type(None))
    return [
        f"{p.name}={p.default!r}" if isinstance(p.default, plain) else p.name
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def names():
    """Maps `module:name` to its parameters, or to `None`, for what docs/api.md lists."""
    reference = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    public, found = reference["public_names"](), {}
    for value, path in public.items():
        key = ":".join(path.rsplit(".", 1))
        entries = {key: value}
        if inspect.isclass(value):
            members = list(reference["members"](value, public))
            if getattr(value.__init__, "__module__", "").startswith("keras_lattice"):
                members.append("__init__")
            entries |= {f"{key}.{member}": getattr(value, member) for member in members}
        for name, entry in entries.items():
            is_function = inspect.isfunction(entry) or inspect.ismethod(entry)
            found[name] = parameters(entry) if is_function else None
    return found


def flags(parser, prefix=""):
    """Maps each subcommand's arguments to their choices."""
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                found |= flags(command, f"{prefix}{name} ")
        elif prefix:
            names = action.option_strings or [action.dest]
            found |= {prefix + name: list(action.choices or []) for name in names}
    return found


def registered():
    return sorted(n for n in keras.saving.get_custom_objects() if n.startswith("keras_lattice>"))


def releases():
    paths = Path(__file__).parent.glob("*/interface.json")
    return [json.loads(path.read_text("utf-8")) for path in paths]


if __name__ == "__main__":
    entries = {
        **{f"name {key}": value for key, value in names().items()},
        **{f"flag {key}": value for key, value in flags(create_parser()).items()},
        **{f"keras {key}": None for key in registered()},
    }
    for release in releases():
        entries = {key: value for key, value in entries.items() if release.get(key, ...) != value}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    Path(sys.argv[1]).write_text(f"{{\n{lines}\n}}\n", "utf-8")
