"""Each cell of the table in docs/guides/backends.md is true."""

import importlib
import inspect
import re
import sys

import keras
import numpy as np
import pytest

import keras_lattice as kl
import keras_lattice_runtime as rt
from keras_lattice import _backend
from keras_lattice._backend import interface
from tests.common import GOLDEN, run_python
from tests.pages import DOCS
from tests.portable.helpers import BACKEND, as_numpy, compiled, only_on

X = np.float32(np.random.default_rng(0).normal(size=(4, 8)))
PIXELS = np.full((16, 16, 3), 100, np.uint8)
HEADER = "| part | TensorFlow | JAX | PyTorch |"


def column():
    """Maps the first cell of each row to this back end's cell."""
    table = (DOCS / "guides/backends.md").read_text("utf-8").split(HEADER)[1].split("\n\n")[0]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]
    return {row[0]: row[1 + ("tensorflow", "jax", "torch").index(BACKEND)] for row in rows}


def run(layer, x=X):
    layer(keras.KerasTensor(x.shape))
    return as_numpy(compiled(layer)(x))


def assert_near(actual, expected, distance):
    assert np.abs(as_numpy(actual) - expected).max() <= distance


def lattices():
    lattice, grid = kl.get_lattice("Z8"), kl.ProductLattice("Z8", [0.5])
    points, halves = compiled(lambda x: (lattice.quantize(x), grid.quantize(x)))(X)
    assert_near(points, np.round(X), 0)
    assert_near(halves, np.round(2 * X) / 2, 0)
    assert not (kl.Code(np.int32(X)) - kl.Code(np.int32(X))).coordinates.any()


def quantizers():
    assert_near(run(kl.LatticeQuantizer("Z")), np.round(X), 0)
    assert_near(run(kl.DitheredLattice("Z")), X, 0.5)
    assert (run(kl.LatticePrior("Z", "laplace")) > 0).all()


def tokenizers():
    for layer in (
        kl.LatticeTokenizer(levels=(8, 5)),
        kl.LatticeTokenizer("D4", 4),
        kl.FSQ((8, 5)),
        kl.SphericalTokenizer("binary", 8),
    ):
        words, tokens = run(layer)
        assert_near(compiled(layer.detokenize)(tokens), words, 1e-6)


def entropy_model():
    layer = kl.LatticeEntropyModel("Z")
    data = layer.compress(X, 0.0, 1.0)
    assert_near(layer.decompress(data, 0.0, 1.0), X, 1)


def gdn():
    assert (np.sign(run(kl.GDN())) == np.sign(X)).all()


def lattice_coder():
    quantizer, prior = kl.DitheredLattice("Z"), kl.LatticePrior("Z", "laplace")
    quantizer.build(X.shape), prior.build(X.shape)
    coder = kl.LatticeCoder(quantizer, prior)
    assert_near(coder.decompress(coder.compress(X)), X, 0.5)


def reproducible():
    network = keras.Sequential([keras.Input((8,)), keras.layers.Dense(3)])
    assert_near(kl.compression.reproducible(network)(X), run(network), 1e-3)


def compressed_embedding():
    table = keras.layers.Embedding(40, 8, "normal")
    table.build()
    layer = kl.CompressedEmbedding.from_embedding(table, 8)
    assert_near(compiled(layer)(np.arange(40, dtype="int32")), table.get_weights()[0], 0.03)


def runtime():
    coder, codec = kl.EntropyCoder("Z"), kl.VectorCodec.fit(np.tile(X, (10, 1)), 8, "l2")
    assert_near(coder.decompress(coder.compress(X, 0.0, 1.0), 0.0, 1.0), X, 1)
    index = kl.VectorIndex.create("index.klv", codec)
    index.add(X)
    assert index.search(X, k=1)[1].ravel().tolist() == [0, 1, 2, 3]


def runtime_photos():
    codec = rt.PhotoCodec.pretrained()
    assert_near(codec.decompress(codec.compress(PIXELS)), np.int32(PIXELS), 10)


def keras_photos():
    assert kl.PhotoCodec.pretrained().trainable_weights


def vaes():
    for kind in (kl.LatticeVAE, kl.GaussianVAE, kl.ConcreteVAE, kl.VQVAE):
        model = kind(latent_dim=8, architecture="linear")
        model.build(X.shape)
        assert_near(compiled(model)(X > 0), 0.5, 0.5)


def saved_vaes():
    assert isinstance(keras.saving.load_model(GOLDEN / "v1/laplace.keras"), kl.LatticeVAE)


def distributions():
    pmf = kl.LatticePrior("Z", "laplace").distribution(np.zeros(1, np.float32))
    assert_near(pmf.prob([0.0]), 1 - np.exp(-0.5), 1e-6)


def export():
    keras.Sequential([keras.Input((8,)), kl.LatticeQuantizer("Z")]).export("saved", verbose=False)
    served = importlib.import_module("tensorflow").saved_model.load("saved")
    assert_near(served.serve(X), np.round(X), 0)


# Each row's check, by the words that the row starts with.
CHECKS = {
    "`get_lattice`": lattices,
    "`LatticeQuantizer`": quantizers,
    "`LatticeTokenizer`": tokenizers,
    "`LatticeEntropyModel`": entropy_model,
    "`GDN`": gdn,
    "`LatticeCoder`": lattice_coder,
    "`compression.reproducible`": reproducible,
    "`CompressedEmbedding`": compressed_embedding,
    "`EntropyCoder`": runtime,
    "`keras_lattice_runtime.PhotoCodec`": runtime_photos,
    "`PhotoCodec`": keras_photos,
    "`LatticeVAE`": vaes,
    "Loading": saved_vaes,
    "TensorFlow Probability": distributions,
    "`Model.export`": export,
}


@pytest.mark.slow
@pytest.mark.parametrize("row", column(), ids=lambda row: row.split()[0].strip("`,"))
def test_a_part_runs_or_says_how_to_switch(row, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (check,) = (check for start, check in CHECKS.items() if row.startswith(start))
    if column()[row] == "no":
        with pytest.raises((ImportError, TypeError), match=r"needs .*KERAS_BACKEND=tensorflow"):
            check()
        return
    assert column()[row] == "yes"
    for package in ("tensorflow", "tensorflow_probability") * (BACKEND != "tensorflow"):
        monkeypatch.setitem(sys.modules, package, None)
    check()


def test_the_back_end_defines_all_that_the_interface_leaves_open():
    left_open = {
        name
        for name, x in vars(interface).items()
        if getattr(x, "__module__", None) == interface.__name__ and callable(x)
        if "raise NotImplementedError" in inspect.getsource(x)
    }
    assert {"Cell", "constant", "while_loop"} <= left_open
    assert not {name for name in left_open if getattr(_backend, name) is vars(interface)[name]}


def test_the_table_has_every_public_class():
    listed = set(re.findall(r"`(\w+)`", " ".join(column())))
    classes = {name for name in kl.__all__ if isinstance(getattr(kl, name), type)}
    assert classes - listed == {"FormatError"}
    assert len(column()) == len(CHECKS)


@only_on("jax", "torch")
@pytest.mark.parametrize(
    "statement",
    [
        "from keras_lattice import PhotoCodec",
        "import keras_lattice.experiments.device_check",
        "import keras_lattice.photo.training",
        "from keras_lattice.distributions import LaplaceMinusUniform",
    ],
)
def test_every_way_to_import_a_part_that_needs_tensorflow_says_how_to_switch(statement):
    with pytest.raises(ImportError, match=f"set to '{BACKEND}'.*KERAS_BACKEND=tensorflow"):
        exec(statement)


@pytest.mark.slow
@only_on("torch")  # tests/installs.py runs JAX where TensorFlow is not installed.
def test_importing_the_library_does_not_even_look_for_tensorflow():
    script = """
import sys, keras
class Refuser:
    def find_spec(self, name, *_):
        assert not name.startswith("tensorflow"), name
for name in [name for name in sys.modules if name.startswith("tensorflow")]:
    del sys.modules[name]
sys.meta_path.insert(0, Refuser())
from keras_lattice import *
print(keras.backend.backend())
"""
    assert run_python("-c", script, KERAS_BACKEND=BACKEND).stdout.strip() == BACKEND
