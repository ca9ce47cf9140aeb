"""Writes reference/api.md from the docstrings."""

import inspect
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import keras_lattice as kl
import keras_lattice_runtime as rt
from keras_lattice_runtime import _files as files
from keras_lattice_runtime import langchain

PAGE = Path(__file__).parent / "reference" / "api.md"
_ALIASES = {
    "keras_lattice_runtime": "rt",
    "keras_lattice.models.likelihoods": "kl.likelihoods",
    "keras_lattice": "kl",
}
_INTRODUCTION = """# API reference

`rt` is `keras_lattice_runtime`, which needs no framework.
`kl` is `keras_lattice`, which needs Keras.
`python docs/make_api.py` writes this page from the docstrings."""
_HIDDEN = {
    "add_filled",
    "add_weight",
    "build",
    "call",
    "compute_output_shape",
    "compute_output_spec",
    "get_config",
    "dtype_policy",
    "from_config",
    "variables",
}


def signature(function: Any) -> str:
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    return str(inspect.Signature(parameters))


def markdown(docstring: str) -> str:
    """Turns Google-style sections into lists, and examples into code."""
    parts = []
    for block in re.split(r"\n\n(?=\S)", inspect.cleandoc(docstring)):
        title, _, body = block.partition(":\n")
        if title == "Example":
            parts.append(f"```pycon\n{inspect.cleandoc(chr(10) + body)}\n```")
        elif title in ("Args", "Call arguments", "Attributes", "Raises"):
            items = re.sub(
                r"^    ([\w*]+): ", r"- `\1`: ", re.sub(r"\n {8}", " ", body), flags=re.M
            )
            parts.append(f"{title}:\n\n{items}")
        elif title == "Returns":
            parts.append(f"Returns {' '.join(body.split())}")
        else:
            parts.append(block)
    return "\n\n".join(parts)


def members(cls: type, public: Collection[Any]) -> dict[str, str]:
    """Documents what `cls` defines, or inherits from a class of ours that has no entry."""
    entries: dict[str, str] = {}
    for owner in cls.__mro__:
        if owner is not cls and (
            owner in public or not owner.__module__.startswith("keras_lattice")
        ):
            break
        for name, member in vars(owner).items():
            function = getattr(
                member, "fget", getattr(member, "func", getattr(member, "__func__", member))
            )
            if (
                inspect.isfunction(function)
                and function.__doc__
                and name[0] != "_"
                and name not in _HIDDEN
            ):
                call = (
                    signature(function)
                    if inspect.isfunction(member) or isinstance(member, classmethod)
                    else ""
                )
                entries.setdefault(name, f"#### `{name}{call}`\n\n{markdown(function.__doc__)}")
    return entries


def public_names() -> dict[Any, str]:
    """Maps each public class and function to the shortest path that imports it."""
    runtime = (rt, rt.entropy, rt.photo, rt.vectors, langchain)
    packages = (kl.distributions, kl.layers, kl.models, kl.lattices, kl.compression, kl.entropy)
    names: dict[Any, str] = {}
    for module in (*runtime, kl, *packages, kl.photo, kl.likelihoods):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                names.setdefault(value, f"{module.__name__}.{name}")
    return names


def shorten(path: str) -> str:
    for long, short in _ALIASES.items():
        path = path.replace(long, short)
    return path


def render() -> str:
    names = {value: shorten(path) for value, path in public_names().items()}
    parts = [_INTRODUCTION]
    for value, name in names.items():
        parts.append(f"## {name}")
        creator = value.__init__ if inspect.isclass(value) else value
        if getattr(creator, "__module__", "").startswith("keras_lattice"):
            parts.append(f"`{value.__name__}{signature(creator)}`")
        parts.append(markdown(value.__doc__))
        parts += members(value, names).values() if inspect.isclass(value) else []
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    files.write_text(PAGE, render())
