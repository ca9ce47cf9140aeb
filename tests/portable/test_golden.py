"""Every back end gives the answers that were stored on TensorFlow, and writes the same files."""

import json
import zipfile

import h5py
import keras
import numpy as np
import pytest

import keras_lattice as kl
from tests.common import GOLDEN
from tests.golden import make_layers
from tests.portable.helpers import as_numpy, compiled

RELEASED = dict(np.load(GOLDEN / "v1/answers.npz"))
ANSWERS = dict(np.load(GOLDEN / "layers_v1/answers.npz"))
slow = pytest.mark.slow


def assert_outputs(outputs, answers, prefix):
    """Floats may differ in their last bits, as `exp` does. Integers must be equal."""
    for number, output in enumerate(as_numpy(outputs)):
        expected = answers[f"{prefix} {number}"]
        tolerance = 5e-6 * (expected.dtype.kind == "f")
        np.testing.assert_allclose(output, expected, tolerance, tolerance, strict=True)


@slow
@pytest.mark.parametrize("name", make_layers.LATTICES)
def test_codes_are_the_same_and_keep_their_meaning(name):
    layer, meaning = kl.DitheredLattice(name, 0.3), kl.DitheredLattice(name)
    digits = RELEASED.get(f"{name} digits", np.zeros((1, layer.lattice.dim), int))

    def both(x, digits):
        codes = layer.encode(x, make_layers.SEED, make_layers.FIRST_INDEX)
        return codes, meaning.decode(digits, seed=11)

    codes, latents = as_numpy(compiled(both)(ANSWERS[f"{name} x"], np.int32(digits)))
    np.testing.assert_array_equal(codes, ANSWERS[f"{name} codes"], strict=True)
    if f"{name} latents" in RELEASED:
        np.testing.assert_array_equal(latents, RELEASED[f"{name} latents"], strict=True)


@slow
@pytest.mark.parametrize("mode", ["inference", "training"])
def test_the_dither_the_training_noise_and_the_rates_are_the_same(mode):
    model = keras.saving.load_model(GOLDEN / "layers_v1/priors.keras")

    def run(x):
        state = [
            [v.value for v in variables]
            for variables in (model.trainable_variables, model.non_trainable_variables)
        ]
        return model.stateless_call(*state, x, training=mode == "training")[0]

    assert_outputs(compiled(run)(ANSWERS["x"]), ANSWERS, mode)


@slow
def test_the_released_model_of_layers_and_its_compressed_file():
    model = keras.saving.load_model(GOLDEN / "v1/layers.keras")
    assert_outputs(compiled(model)(np.float32(RELEASED["x"])), RELEASED, "layers")
    coder = kl.LatticeCoder(model.get_layer("quantizer"), model.get_layer("prior"))
    data, codes = (GOLDEN / "v1/codes.klt").read_bytes(), 7 * RELEASED["x"].astype(int) - 3
    np.testing.assert_array_equal(coder.decompress_codes(data), codes)
    assert coder.compress_codes(codes) == data


@slow
@pytest.mark.parametrize(
    ("name", "folder", "inputs", "outputs"),
    [
        ("v1/uneven.keras", "v1/uneven.npz", None, ("quantized", "tokens")),
        ("levels_v1/encoder.keras", "levels_v1/answers.npz", "x", ("tokens",)),
        ("levels_v1/decoder.keras", "levels_v1/answers.npz", "tokens", ("quantized",)),
    ],
)
def test_released_tokenizers(name, folder, inputs, outputs):
    model, answers = keras.saving.load_model(GOLDEN / name), np.load(GOLDEN / folder)
    x = answers[inputs] if inputs else np.float32(RELEASED["x"])
    expected = {f"output {number}": answers[key] for number, key in enumerate(outputs)}
    assert_outputs(keras.tree.flatten(compiled(model)(x)), expected, "output")


@slow
def test_released_fsq_spherical_tokens_gdn_and_embeddings():
    model = keras.saving.load_model(GOLDEN / "portable_v1/layers.keras")
    answers = np.load(GOLDEN / "portable_v1/answers.npz")
    assert_outputs(compiled(model)([answers["x"], answers["rows"]]), answers, "output")


def test_a_released_entropy_model_reads_its_bytes():
    answers = np.load(GOLDEN / "entropy_v1/answers.npz")
    layer = keras.saving.load_model(GOLDEN / "entropy_v1/adapted.keras").layers[-1]
    restored = layer.decompress(answers["adapted bytes"].tobytes())
    np.testing.assert_array_equal(as_numpy(restored), answers["adapted values"])


def stored(path):
    """The classes of a `.keras` file's layers, and its weights by their places."""
    weights = {}

    def collect(name, item):
        if isinstance(item, h5py.Dataset):
            weights[name] = item[()]

    with zipfile.ZipFile(path) as archive, h5py.File(archive.open("model.weights.h5")) as file:
        file.visititems(collect)
        layers = json.loads(archive.read("config.json"))["config"]["layers"]
    return [layer["registered_name"] for layer in layers], weights


@pytest.mark.parametrize(
    "name", ["layers_v1/priors.keras", "levels_v1/decoder.keras", "entropy_v1/adapted.keras"]
)
def test_a_file_saved_here_is_laid_out_as_on_tensorflow(name, tmp_path):
    keras.saving.load_model(GOLDEN / name).save(tmp_path / "again.keras")
    np.testing.assert_equal(stored(tmp_path / "again.keras"), stored(GOLDEN / name))
