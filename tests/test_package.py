"""What earlier releases offered is still there, and we lean on little that is private."""

import functools
import importlib
import inspect
import operator
import pickle
import re
from pathlib import Path

import keras
import pytest
import tensorflow as tf

import keras_lattice as kl
from keras_lattice import _backend
from keras_lattice._base.layer import BaseLayer
from keras_lattice._base.setting import Setting
from keras_lattice.models._checkpoints import Checkpoint
from keras_lattice_cli import create_parser, main
from tests.common import ROOT, run_python
from tests.golden import interface

RELEASED = interface.releases()


def released(kind):
    entries = [
        (*key.split(" ", 1), value) for release in RELEASED for key, value in release.items()
    ]
    return [(name, value) for found, name, value in entries if found == kind]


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


def test_what_the_reference_lists_is_pinned():
    pinned = {name for name, _ in released("name")}
    assert set(interface.names()) <= pinned, "Run python -m tests.golden.interface FILE"


def test_every_released_flag_and_registered_name_is_there():
    flags = interface.flags(create_parser())
    for flag, choices in released("flag"):
        assert set(choices) <= set(flags[flag]), flag
    assert {name for name, _ in released("keras")} <= set(interface.registered())


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        ("networks.base", "BaseLayer", BaseLayer),
        ("networks.composite", "Composite", BaseLayer),
        ("networks.setting", "Setting", Setting),
        ("_checkpoints", "Checkpoint", Checkpoint),
        ("checks", "in_xla", _backend.in_xla),
        ("cli", "main", main),
    ],
)
def test_an_old_path_serves_pickles_and_attributes(module, name, value):
    assert pickle.loads(f"ckeras_lattice.{module}\n{name}\n.".encode()) is value
    assert operator.attrgetter(f"{module}.{name}")(kl) is value


def test_a_saved_model_may_name_an_old_module():
    config = keras.saving.serialize_keras_object(kl.layers.GatedDense(3))
    config |= {"module": "keras_lattice.layers.gated_dense"}
    assert keras.saving.deserialize_keras_object(config).units == 3


@functools.cache
def private_names():
    """Those on the classes of Keras and TensorFlow, and those that Keras sets on other objects."""
    names = dir(keras.Model) + dir(tf.distribute.StrategyExtended)
    on_classes = {name for name in names if re.match("_[a-z]", name)}

    def found(pattern, paths):
        return {name for path in paths for name in re.findall(pattern, path.read_text("utf-8"))}

    theirs = found(r'[."](_[a-z]\w+)', Path(keras.__file__).parent.rglob("*.py"))
    paths = list(ROOT.glob("keras_lattice*/**/*.py"))
    ours = found(r"(?:self\.|def )(_[a-z]\w+)", [p for p in paths if "_backend" not in p.parts])
    ours |= {name for path in paths for name in (path.stem, path.parent.name)}
    ours |= {"_asdict", "_fields", "_replace"}  # A named tuple's, which are public.
    return on_classes | {"_initial_epoch", "_keras_mask"}, theirs - ours


def private_uses(text):
    on_classes, elsewhere = private_names()
    return {
        *re.findall(r"keras\.src|tensorflow\.python|__internal__", text),
        *on_classes.intersection(re.findall(r"\b_\w+", text)),
        *elsewhere.intersection(re.findall(r'(?<=[\w)\]]\.)_\w+|(?<=, ")_\w+', text)),
    }


@pytest.mark.parametrize(
    "line",
    [
        "self.model._initial_epoch = 3",
        'getattr(y, "_keras_mask", None)',
        "x._keras_history",
        "layer._inbound_nodes",
        "def _maybe_symbolic_build(self):",
        "from keras.src import backend",
    ],
)
def test_the_guard_sees_a_private_name(line):
    assert private_uses(line)


def test_private_names_of_keras_and_tensorflow_stay_in_the_back_end():
    package = ROOT / "keras_lattice"
    uses = {
        path.relative_to(package).as_posix(): private_uses(path.read_text("utf-8"))
        for path in package.rglob("*.py")
        if package / "_backend" not in path.parents
    }
    assert not {(path, name) for path, names in uses.items() for name in names}


def test_importing_leaves_the_export_of_other_models_alone():
    script = """
import keras
export = keras.Model.export
import keras_lattice as kl
assert keras.Model.export is export
kl.LatticeQuantizer("Z")
assert keras.Model.export.__wrapped__ is export
"""
    run_python("-c", script)


def test_tensorflow_still_tells_whether_xla_is_tracing():
    answers = [
        tf.function(lambda: tf.constant(_backend.in_xla()), jit_compile=xla)()
        for xla in (False, True)
    ]
    assert answers == [False, True], "tf.__internal__.get_enclosing_xla_context has changed"


def test_keras_still_builds_through_the_hook_that_we_replace():
    hook = "_maybe_symbolic_build"
    assert hook in inspect.getsource(keras.Model.fit), f"Keras has renamed {hook}"
