"""Imports point down: from the command to Keras's parts, and from those to the runtime."""

import ast
import graphlib

import pytest

from tests.common import ROOT

TENSORFLOW = {"tensorflow", "tensorflow_datasets", "tensorflow_probability"}
FRAMEWORKS = {"keras", "jax", "torch", *TENSORFLOW}
PACKAGES = ("keras_lattice_cli", "keras_lattice", "keras_lattice_runtime")
# The parts of `keras_lattice`. Each imports only those that come after it.
ORDER = [
    *("_legacy", "photo", "experiments", "data", "models", "entropy", "compression", "layers"),
    *("networks", "_base", "metrics", "streams", "_tokens", "distributions", "lattices", "checks"),
    "_backend",
]
# The floor that needs TensorFlow's back end.
ON_TENSORFLOW = (
    *("distributions.laplace_minus_uniform", "distributions.lattice_pmf"),
    *("distributions.parameters", "experiments.device_check", "models.serving", "photo"),
)


def imported_names(source):
    """Yields every dotted name that is imported, be it in a function or only for types."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def import_graph(sources):
    """Maps each module to the modules of ours, and the other packages, that it imports."""

    def module_of(name):
        while name not in sources and "." in name:
            name = name.rpartition(".")[0]
        return name

    return {name: set(map(module_of, imported_names(text))) for name, text in sources.items()}


def circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


PATHS = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
GRAPH = import_graph({module_name(path): path.read_text("utf-8") for path in PATHS})


def is_in(name, package):
    return f"{name}.".startswith(f"{package}.")


def importers(*packages):
    return {
        module
        for module, imports in GRAPH.items()
        if any(is_in(name, package) for name in imports for package in packages)
    }


def outside(modules, *packages):
    return {name for name in modules if not any(is_in(name, package) for package in packages)}


def test_the_runtime_imports_no_framework_and_nothing_above_it():
    above = importers("keras_lattice", "keras_lattice_cli", *FRAMEWORKS)
    assert not outside(above, "keras_lattice", "keras_lattice_cli")


def test_every_part_has_a_floor_and_few_files_lie_loose():
    loose = {path.stem for path in (ROOT / "keras_lattice").glob("*.py")}
    folders = {path.parent.name for path in (ROOT / "keras_lattice").glob("*/__init__.py")}
    assert (loose | folders) - {"__init__"} == set(ORDER)
    assert len(loose) <= 4


@pytest.mark.parametrize("part", ORDER[1:])
def test_a_part_is_imported_only_from_above(part):
    allowed = [f"keras_lattice.{name}" for name in ORDER[: ORDER.index(part) + 1]]
    found = outside(importers(f"keras_lattice.{part}"), "keras_lattice_cli", *allowed)
    assert found <= {"keras_lattice"}


def test_no_part_imports_the_package_that_gathers_them():
    assert not outside({name for name in GRAPH if "keras_lattice" in GRAPH[name]}, PACKAGES[0])


def test_only_the_line_that_installs_the_old_paths_imports_them():
    assert outside(importers("keras_lattice._legacy"), "keras_lattice._legacy") == {"keras_lattice"}
    assert outside(importers(PACKAGES[0]), PACKAGES[0]) == {"keras_lattice._legacy.cli"}


def test_frameworks_are_imported_only_where_they_are_needed():
    assert not outside(importers("jax", "torch"), "keras_lattice._backend")
    # These two read TFDS and tf.data, beside any back end.
    readers = {"keras_lattice.data.downloads", "keras_lattice.models.feeding"}
    assert outside(importers(*TENSORFLOW), "keras_lattice._backend") == readers
    floor = [f"keras_lattice.{name}" for name in ON_TENSORFLOW]
    assert not outside(importers("keras_lattice._backend.tensorflow_only"), *floor)


def test_no_imports_run_in_a_circle():
    assert circle(GRAPH) is None


def test_a_circle_is_seen_even_through_a_function_or_a_package():
    sources = {"p": "from p.a import A", "p.a": "from p import b", "p.b": "import math"}
    assert circle(import_graph(sources)) is None
    for closing in ("def f():\n    from p.a import A", "from p import A", "import p.a"):
        assert circle(import_graph({**sources, "p.b": closing}))
