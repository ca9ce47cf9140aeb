import ast
import importlib
import inspect
import re

import keras
import tensorflow as tf

from keras_lattice import internals
from keras_lattice_cli import create_parser
from tests.common import ROOT, run_python
from tests.golden import interface

# Imports point toward the end of this list.
ORDER = [
    *("cli", "experiments", "photo", "archives", "data", "models", "entropy", "compression"),
    *("layers", "networks", "metrics", "streams", "distributions", "lattices"),
    *("files", "checks", "exporting", "internals", "backend", "moved"),
]
SOURCES = [
    path
    for path in (ROOT / "keras_lattice").rglob("*.py")
    if path.parent != ROOT / "keras_lattice" or path.stem != "__init__"
]
RELEASED = interface.releases()


def released(kind):
    entries = [
        (*key.split(" ", 1), value) for release in RELEASED for key, value in release.items()
    ]
    return [(name, value) for found, name, value in entries if found == kind]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down_and_geometry_knows_no_keras():
    assert len(SOURCES) > 60
    for path in SOURCES:
        part = path.relative_to(ROOT / "keras_lattice").parts[0].removesuffix(".py")
        for package, *rest in imports(path):
            assert package != "keras_lattice" or rest[0] in ORDER[ORDER.index(part) :], path
            assert package != "keras_lattice_cli" or part == "cli", path
            assert package != "keras" or part != "lattices", path


def test_every_released_name_is_there_and_takes_its_arguments():
    assert len(released("name")) > 600
    for name, parameters in released("name"):
        module, _, path = name.partition(":")
        value = importlib.import_module(module)
        for part in path.split("."):
            value = getattr(value, part)
        if parameters is not None:
            current = interface.parameters(value)
            assert current[: len(parameters)] == parameters, name
            known = {parameter.partition("=")[0] for parameter in parameters}
            for new in inspect.signature(value).parameters.values():
                optional = new.default is not new.empty or new.kind in (
                    new.VAR_POSITIONAL,
                    new.VAR_KEYWORD,
                )
                assert new.name in known or optional, name


def test_every_released_flag_and_registered_name_is_there():
    flags = interface.flags(create_parser())
    for flag, choices in released("flag"):
        assert set(choices) <= set(flags[flag]), flag
    assert {name for name, _ in released("keras")} <= set(interface.registered())


def test_private_names_of_keras_and_tensorflow_stay_in_one_file():
    private = re.compile(
        r"keras\.src|tensorflow\.python|__internal__|_keras_history|_inbound_nodes"
    )
    theirs = {
        name
        for name in dir(keras.Model) + dir(tf.distribute.StrategyExtended)
        if re.match("_[a-z]", name)
    }
    for path in SOURCES:
        text = path.read_text("utf-8")
        uses = [*private.findall(text), *theirs.intersection(re.findall(r"\b_\w+", text))]
        assert bool(uses) == (path.name == "internals.py"), (path, uses)


def test_tensorflow_still_tells_whether_xla_is_tracing():
    answers = [
        tf.function(lambda: tf.constant(internals.in_xla()), jit_compile=xla)()
        for xla in (False, True)
    ]
    assert answers == [False, True], "tf.__internal__.get_enclosing_xla_context has changed"


def test_keras_still_builds_through_the_hook_that_we_replace():
    hook = "_maybe_symbolic_build"
    assert hook in inspect.getsource(keras.Model.fit), f"Keras has renamed {hook}"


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
