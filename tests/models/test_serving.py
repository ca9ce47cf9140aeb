import re
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2

import keras_lattice as kl
from tests.common import run_python
from tests.helpers import MODELS, built, op_types, reloaded, stripes

X = stripes(5).astype(np.float32)
SERVED = {**MODELS, "leech": lambda: kl.LatticeVAE("Leech", width=8, architecture="convolutional")}
CLIENT = """
import sys
from pathlib import Path
import numpy as np
import tensorflow as tf

root = Path(sys.argv[1])
x, seed = np.load(root / "x.npy"), tf.constant(7, tf.int64)
for folder in root.glob("*/"):
    loaded = tf.saved_model.load(str(folder))
    call = loaded.signatures
    codes = call["encode"](x=x, seed=seed)["codes"]
    np.savez(
        folder / "answers.npz",
        codes=codes,
        decoded=call["decode"](codes=codes, seed=seed)["means"],
        first=call["reconstruct"](x=x[:1], seed=seed)["means"],
        none=call["encode"](x=x[:0], seed=seed)["codes"],
        own=call["encode"](x=x[::-1], seed=tf.range(5, dtype=tf.int64)[::-1])["codes"][::-1],
        total=call["code_length"](x=x, seed=seed)["total"],
    )
assert "keras_lattice" not in sys.modules
"""


@pytest.mark.slow
def test_a_process_without_the_library_gets_the_models_answers(tmp_path):
    root, models = tmp_path, {}
    np.save(root / "x.npy", X)
    for name in (
        "leech",
        "proxy",
        "laplace",
        "gaussian",
        "gaussian autoregressive",
        "concrete",
        "vq",
    ):
        models[name] = built(SERVED[name](), X)
        reloaded(models[name], root).export(root / name)
        assert_holds_no_python_and_needs_no_xla(root / name)
    run_python("-c", CLIENT, root)
    for name, model in models.items():
        answers, codes = np.load(root / name / "answers.npz"), model.encode(X, 7)
        np.testing.assert_allclose(answers["codes"], codes, atol=1e-5)
        np.testing.assert_allclose(answers["decoded"], model.decode(codes, 7), atol=1e-5)
        np.testing.assert_allclose(answers["first"], answers["decoded"][:1], atol=1e-5)
        np.testing.assert_allclose(
            answers["total"], model.negative_log_likelihood(X, seed=7), rtol=1e-5
        )
        np.testing.assert_allclose(answers["own"], model.encode(X, np.arange(5)), atol=1e-5)
        assert answers["none"].shape == (0, *model.code_shape)


def assert_holds_no_python_and_needs_no_xla(folder):
    saved = saved_model_pb2.SavedModel.FromString((folder / "saved_model.pb").read_bytes())
    functions = saved.meta_graphs[0].graph_def.library.function
    nodes = [node for function in functions for node in function.node_def]
    assert len(nodes) > 50
    assert not [n.op for n in nodes if re.search("PyFunc|Xla", n.op) or n.attr["_XlaMustCompile"].b]


@pytest.mark.slow
def test_exporting_again_keeps_other_files_and_the_server_refuses_bad_input(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for name in ("gaussian", "laplace"):
        built(MODELS[name](), X).export(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    served = tf.saved_model.load(tmp_path)
    with pytest.raises(tf.errors.InvalidArgumentError, match="between 0 and 1"):
        served.encode(255 * X, 0)
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"below 2\^31"):
        served.decode(np.full((1, 8), kl.lattices.INVALID_CODE, np.int32), 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SERVED if name != "direct"])
def test_no_step_waits_for_a_check_and_every_op_has_an_xla_lowering(name):
    model = built(SERVED[name](), X)
    model.compile("sgd")
    model.optimizer.build(model.trainable_variables)

    @tf.function(autograph=False)
    def steps(x):
        return model.train_step(x), model.test_step(x), model.predict_step(x)

    traced = steps.get_concrete_function(tf.constant(X))
    assert not op_types(traced) & {"Assert", "Where"}
    compiled = tf.function(lambda x: traced(x), jit_compile=True, autograph=False)
    assert "ENTRY" in compiled.experimental_get_compiler_ir(tf.constant(X))("hlo")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    model, path = built(MODELS["laplace"](), X), tmp_path / "model.keras"
    model.save(path)
    before = path.read_bytes()

    def fail(self, filepath, **kwargs):
        Path(filepath).write_bytes(b"half")
        raise OSError("The disk is full.")

    monkeypatch.setattr(keras.Model, "save", fail)
    with pytest.raises(OSError, match="full"):
        model.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
