"""Lists what programs can be written against.

`python -m tests.golden.interface FILE` stores what no earlier release has stored.
"""

import argparse
import ast
import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import keras

import keras_lattice
from keras_lattice_cli import create_parser


def parameters(function):
    """Each parameter's name, with its default where that is a plain value."""
    plain = (int, float, str, bool, type(None))
    return [
        f"{p.name}={p.default!r}" if isinstance(p.default, plain) else p.name
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def _defined(body):
    for node in body:
        targets = getattr(node, "targets", [getattr(node, "target", node)])
        for target in targets:
            name = getattr(target, "name", getattr(target, "id", "_"))
            if name == "__init__" or not name.startswith("_"):
                yield name, node


def names():
    """Maps `module:name` to its parameters, or to `None` if it is no function."""
    found = {}
    modules = [m.name for m in pkgutil.walk_packages(keras_lattice.__path__, "keras_lattice.")]
    for module in map(importlib.import_module, ["keras_lattice", *modules]):
        found |= {f"{module.__name__}:{name}": None for name in getattr(module, "__all__", [])}
        for name, node in _defined(ast.parse(Path(module.__file__).read_text("utf-8")).body):
            entries = {name: getattr(module, name)}
            if isinstance(node, ast.ClassDef):
                members = [m for m, _ in _defined(node.body) if hasattr(entries[name], m)]
                entries |= {f"{name}.{m}": getattr(entries[name], m) for m in members}
            for key, value in entries.items():
                is_function = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{module.__name__}:{key}"] = parameters(value) if is_function else None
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
