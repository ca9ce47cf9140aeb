"""ONNX and LiteRT give Keras's answers, or the export is refused."""

import keras
import numpy as np
import onnxruntime
import pytest
from ai_edge_litert.interpreter import Interpreter

import keras_lattice as kl

X = np.float32(np.random.default_rng(0).normal(size=(300, 2, 24)))
SUFFIXES = {"onnx": "onnx", "litert": "tflite"}
FORMATS = pytest.mark.parametrize("runtime", SUFFIXES)


def around(function, x=X):
    inputs = keras.Input(x.shape[1:], dtype=x.dtype.name)
    model = keras.Model(inputs, function(inputs))
    model(x)
    return model


def assert_exports(model, x, runtime, folder):
    path = str(folder / f"model.{SUFFIXES[runtime]}")
    model.export(path, format=runtime, verbose=False)
    if runtime == "onnx":
        session = onnxruntime.InferenceSession(path)
        outputs = session.run(None, {session.get_inputs()[0].name: x})
    else:
        run = Interpreter(path).get_signature_runner()
        named = run(**dict.fromkeys(run.get_input_details(), x))
        outputs = [named[name] for name in sorted(named)]
    for ours, theirs in zip(outputs, keras.tree.flatten(model(x)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5, strict=True)


@pytest.mark.slow
@FORMATS
def test_tokenizers_and_their_decoders(runtime, tmp_path):
    layers = [
        kl.LatticeTokenizer(levels=(8, 8, 4, 4, 4, 4, 2, 2)),
        kl.LatticeTokenizer(
            levels=(8, 5, 5), stages=2, scale=2.0, data_format="channels_first", blocks=1
        ),
        kl.LatticeTokenizer(levels=(1001, 1003, 999)),
        kl.LatticeTokenizer("D4", (8, 4, 4, 2), digits=True),
        kl.FSQ((8, 5, 5, 5), track_usage=True),
        kl.FSQ((8, 5, 2), preserve_symmetry=True),
        kl.SphericalTokenizer("binary", 12),
        kl.SphericalTokenizer("Leech"),
    ]

    def both_ways(x):
        pairs = [layer(x) for layer in layers]
        words = [layer.detokenize(tokens) for layer, (_, tokens) in zip(layers, pairs, strict=True)]
        floats = [keras.layers.Flatten()(part) for part in (*(p[0] for p in pairs), *words)]
        return keras.ops.concatenate(floats, 1), keras.ops.concatenate(
            [keras.layers.Flatten(dtype="int32")(p[1]) for p in pairs], 1
        )

    assert_exports(around(both_ways), X, runtime, tmp_path)


@pytest.mark.slow
@FORMATS
def test_a_modulus_on_e8_and_its_decoder(runtime, tmp_path):
    layer = kl.LatticeTokenizer("E8", 4)

    def both_ways(x):
        words, tokens = layer(x)
        return keras.ops.concatenate([words, layer.detokenize(tokens)], 1), tokens

    assert_exports(around(both_ways), X, runtime, tmp_path)


@pytest.mark.slow
@FORMATS
def test_a_compressed_embedding(runtime, tmp_path):
    table = keras.layers.Embedding(300, 24, weights=X[:, 0])
    rows = np.arange(300, dtype="int32").reshape(-1, 2)
    layer = kl.CompressedEmbedding.from_embedding(table, 16)
    # Any bytes are a code. High ones test the arithmetic most, and an ordinary scale shows a slip.
    codes = np.random.default_rng(0).integers(250, 256, (300, 16), np.uint8)
    codes[:, 1] = 120
    layer.codes.assign(codes)
    assert_exports(around(layer, rows), rows, runtime, tmp_path)


@pytest.mark.slow
@FORMATS
def test_quantizers_and_masks(runtime, tmp_path):
    def quantize(x):
        x = keras.layers.Masking()(x)
        names = ("Z", "A2", "D4", "D3*", "A3*", "E8")
        return keras.ops.concatenate([kl.LatticeQuantizer(name, 0.4)(x) for name in names], 1)

    assert_exports(around(quantize), X * np.float32([[0], [1]]), runtime, tmp_path)


@pytest.mark.slow
@FORMATS
@pytest.mark.parametrize(
    "create",
    [
        lambda: kl.DitheredLattice("E8"),
        lambda: kl.LatticeQuantizer("Leech"),
        lambda: kl.LatticeTokenizer(levels=(100,) * 6),
        lambda: kl.LatticeEntropyModel("round"),
        lambda: kl.LatticeVAE("D4", 4, "linear", likelihood="gaussian"),
    ],
    ids=["dither", "Leech", "int64", "entropy model", "VAE"],
)
def test_what_would_go_wrong_is_refused_and_leaves_no_file(create, runtime, tmp_path):
    layer = create()
    layer(X[:2])
    # Keras 3.14 gives LiteRT no input shapes for any subclassed model, unless it is in another.
    needs_outer = runtime == "litert" and keras.version().startswith("3.14.")
    model = layer if isinstance(layer, keras.Model) and not needs_outer else around(layer, X[:2])
    with pytest.raises(ValueError, match=f"cannot be exported correctly.*'{runtime}'"):
        model.export(str(tmp_path / f"model.{SUFFIXES[runtime]}"), format=runtime)
    assert not list(tmp_path.iterdir())
