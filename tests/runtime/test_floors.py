"""Imports point down: from the command to TensorFlow, to Keras alone, to the runtime."""

import ast

import pytest

from tests.common import ROOT

TENSORFLOW = {"tensorflow", "tensorflow_datasets", "tensorflow_probability"}
FRAMEWORKS = {"keras", "jax", "torch", *TENSORFLOW}
# The parts of `keras_lattice`. Each imports only those that come after it.
NEEDS_TENSORFLOW = ["cli", "photo"]
NEEDS_KERAS = [
    *("experiments", "archives", "data", "models", "_checkpoints"),
    *("entropy", "compression", "layers", "networks", "metrics", "streams", "_tokens"),
    *("distributions", "lattices", "checks", "exporting", "internals", "_backend", "backend"),
    "moved",
]
ORDER = NEEDS_TENSORFLOW + NEEDS_KERAS


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def sources(name):
    found = [*(ROOT / name).rglob("*.py"), *ROOT.glob(f"{name}.py")]
    assert found, name
    return found


def test_the_runtime_imports_no_framework_and_nothing_above_it():
    above = {"keras_lattice", "keras_lattice_cli", *FRAMEWORKS}
    for path in sources("keras_lattice_runtime"):
        assert not above.intersection(package for package, *_ in imports(path)), path


def test_every_part_has_a_floor():
    parts = {path.stem for path in (ROOT / "keras_lattice").glob("*.py")}
    parts |= {path.parent.name for path in (ROOT / "keras_lattice").glob("*/__init__.py")}
    assert parts - {"__init__"} == set(ORDER)


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_what_is_below_it(part):
    for path in sources(f"keras_lattice/{part}"):
        for package, *rest in imports(path):
            assert package != "keras_lattice" or rest[0] in ORDER[ORDER.index(part) :], path
            assert package != "keras_lattice_cli" or part == "cli", path
            assert package not in ("jax", "torch") or part == "_backend", path
