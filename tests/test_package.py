"""What earlier releases offered is still there, and we lean on little that is private."""

import importlib
import inspect
import re

import keras
import tensorflow as tf

from keras_lattice import internals
from keras_lattice_cli import create_parser
from tests.common import ROOT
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


def test_private_names_of_keras_and_tensorflow_stay_in_two_files():
    private = re.compile(
        r"keras\.src|tensorflow\.python|__internal__|_keras_history|_inbound_nodes"
    )
    theirs = {
        name
        for name in dir(keras.Model) + dir(tf.distribute.StrategyExtended)
        if re.match("_[a-z]", name)
    }
    for path in (ROOT / "keras_lattice").rglob("*.py"):
        text = path.read_text("utf-8")
        uses = [*private.findall(text), *theirs.intersection(re.findall(r"\b_\w+", text))]
        assert bool(uses) == (path.name in ("internals.py", "tensorflow.py")), (path, uses)


def test_tensorflow_still_tells_whether_xla_is_tracing():
    answers = [
        tf.function(lambda: tf.constant(internals.in_xla()), jit_compile=xla)()
        for xla in (False, True)
    ]
    assert answers == [False, True], "tf.__internal__.get_enclosing_xla_context has changed"


def test_keras_still_builds_through_the_hook_that_we_replace():
    hook = "_maybe_symbolic_build"
    assert hook in inspect.getsource(keras.Model.fit), f"Keras has renamed {hook}"
