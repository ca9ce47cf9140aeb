"""What users stored with an earlier release still opens. Never regenerate these files."""

import keras
import numpy as np
import pytest

import keras_lattice as kl
from tests import reference_decoder
from tests.common import GOLDEN
from tests.golden import make_entropy, make_levels
from tests.golden.make import LATTICES, UNEVEN
from tests.helpers import stripes

FOLDER = GOLDEN / "v1"
ANSWERS = dict(np.load(FOLDER / "answers.npz"))
X = ANSWERS["x"]


def load(name):
    return keras.saving.load_model(FOLDER / f"{name}.keras")


def assert_stored(actual, name):
    np.testing.assert_array_equal(actual, ANSWERS[name])


def assert_stored_output(actual, name):
    """A network's floats, whose last few bits depend on the processor. Integers must be equal."""
    is_float = ANSWERS[name].dtype.kind == "f"
    np.testing.assert_allclose(actual, ANSWERS[name], rtol=2e-6 * is_float, atol=2e-6 * is_float)


@pytest.mark.parametrize("name", ["e8", "leech", "laplace", "theta", "gaussian", "concrete", "vq"])
def test_models_and_their_codes(name):
    model = load(name)
    assert_stored_output(model.encode(X, seed=11), f"{name} codes")
    assert_stored_output(model.decode(ANSWERS[f"{name} codes"], seed=11), f"{name} means")
    assert_stored_output(model.negative_log_likelihood(X, seed=11), f"{name} nll")


@pytest.mark.parametrize("name", ["e8", "leech", "laplace"])
def test_compressed_files_to_the_byte(name):
    model, data = load(name), (FOLDER / f"{name}.klt").read_bytes()
    np.testing.assert_array_equal(model.decompress(data), X, strict=True)
    assert model.compress(X, effort=3, seed=11) == data


def test_the_lossy_file_and_the_second_decoder():
    model = load("e8")
    assert_stored_output(model.decompress((FOLDER / "e8 lossy.klt").read_bytes()), "e8 means")
    np.testing.assert_array_equal(
        reference_decoder.decode(model, (FOLDER / "e8.klt").read_bytes()), X
    )


def test_layers_and_their_file():
    model, data = load("layers"), (FOLDER / "codes.klt").read_bytes()
    for number, output in enumerate(model(X)):
        assert_stored_output(output, f"layers {number}")
    np.testing.assert_array_equal(model(X)[1], ANSWERS["layers 1"])
    coder, codes = (
        kl.LatticeCoder(model.get_layer("quantizer"), model.get_layer("prior")),
        7 * X.astype(int) - 3,
    )
    np.testing.assert_array_equal(coder.decompress_codes(data), codes)
    assert coder.compress_codes(codes) == data


@pytest.mark.parametrize("name", LATTICES)
def test_codes_and_tokens_keep_their_meaning(name):
    digits = ANSWERS[f"{name} digits"]
    assert_stored(kl.DitheredLattice(name).decode(digits, seed=11), f"{name} latents")
    assert_stored(kl.LatticeTokenizer(name, digits=True).detokenize(digits), f"{name} codewords")


def test_tokens_of_uneven_moduli_keep_their_meaning():
    answers, model = np.load(FOLDER / "uneven.npz"), load("uneven")
    np.testing.assert_array_equal(model(X)[1], answers["tokens"])
    quantized = model.layers[-1].detokenize(answers["tokens"])
    np.testing.assert_allclose(quantized, answers["quantized"], atol=2e-6)
    for name, moduli in UNEVEN.items():
        codewords = kl.LatticeTokenizer(name, moduli).detokenize(answers[f"{name} tokens"])
        np.testing.assert_array_equal(codewords, answers[f"{name} codewords"])


@pytest.mark.skipif(
    "input_axes" not in keras.initializers.GlorotUniform().get_config(),
    reason="this Keras cannot read its own Conv2D as a later Keras saved it",
)
def test_a_model_stored_with_a_last_sigmoid_still_reads_its_file():
    restored = load("sigmoid").decompress((FOLDER / "sigmoid.klt").read_bytes())
    np.testing.assert_array_equal(restored, stripes(6))


@pytest.mark.parametrize("setting", make_entropy.SETTINGS, ids=str)
def test_the_entropy_models_bytes(setting):
    answers, layer = np.load(GOLDEN / "entropy_v1/answers.npz"), kl.LatticeEntropyModel(*setting)
    data, given = (
        answers[f"{setting} bytes"].tobytes(),
        [answers[n] for n in ("loc", "scale", "mask")],
    )
    np.testing.assert_array_equal(layer.decompress(data, *given, 0.9), answers[f"{setting} values"])
    if setting[1:] == (32, "normal"):
        assert layer.compress(answers["y"], *given, 0.9) == data


def test_an_adapted_entropy_model_with_a_learned_prior():
    answers = np.load(GOLDEN / "entropy_v1/answers.npz")
    layer = keras.saving.load_model(GOLDEN / "entropy_v1/adapted.keras").layers[-1]
    restored = layer.decompress(answers["adapted bytes"].tobytes())
    np.testing.assert_array_equal(restored, answers["adapted values"])


def test_tokens_of_levels_keep_their_meaning():
    answers = np.load(GOLDEN / "levels_v1/answers.npz")
    for levels in make_levels.LEVELS:
        layer = kl.LatticeTokenizer(levels=levels, stages=2)
        words = layer.detokenize(answers[f"{levels} tokens"])
        np.testing.assert_array_equal(words, answers[f"{levels} words"])
    encoder, decoder = (
        keras.saving.load_model(GOLDEN / f"levels_v1/{n}.keras") for n in ("encoder", "decoder")
    )
    np.testing.assert_array_equal(encoder(answers["x"]), answers["tokens"])
    np.testing.assert_allclose(decoder(answers["tokens"]), answers["quantized"], atol=2e-6)
