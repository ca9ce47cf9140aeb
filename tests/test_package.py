import ast

from tests.helpers import ROOT, run_python

# Imports point toward the end of this list.
ORDER = ["cli", "experiments", "models", "compression", "layers", "distributions", "lattices"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down_and_geometry_knows_no_keras():
    paths = list((ROOT / "keras_lattice").glob("*/*.py"))
    assert len(paths) > 30
    for path in paths:
        level = ORDER.index(path.parent.name)
        for package, *rest in imports(path):
            assert package != "keras_lattice" or rest[0] not in ORDER[:level], path
            assert package != "keras" or path.parent.name != "lattices", path


def test_importing_loads_neither_tfds_nor_plotting():
    # Keras itself loads Matplotlib where it is installed, so the test hides it.
    script = """
import sys
sys.modules["matplotlib"] = None
import keras_lattice, keras_lattice.cli
print("tensorflow_datasets" in sys.modules)
"""
    assert run_python("-c", script).stdout.strip() == "False"


def test_another_back_end_gets_advice():
    result = run_python("-c", "import keras_lattice", check=False, KERAS_BACKEND="jax")
    assert "KERAS_BACKEND=tensorflow" in result.stderr.splitlines()[-1]
