"""The tokenizer with FSQ's argument."""

import math

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.spatial import KDTree

import keras_lattice as kl
from tests.helpers import reloaded

E8 = (8, 8, 4, 4, 4, 4, 2, 2)
VOCABULARIES = pytest.mark.parametrize(
    "levels",
    [(2,), (7,), (2, 2), (3, 13), (8, 6, 5), (8, 5, 5, 5), (5,) * 6, (2,) * 11, (3,) * 8, E8],
    ids=str,
)


def codebook(layer):
    return layer.detokenize(np.arange(layer.vocabulary_size)[:, None]).numpy()


def in_steps(x, levels):
    return np.asarray(x, np.float64) * levels / 12**0.5


@VOCABULARIES
def test_every_token_has_a_word_of_its_own_in_fsqs_cell(levels):
    layer = kl.LatticeTokenizer(levels=levels)
    words, numbers = codebook(layer), np.arange(math.prod(levels))
    np.testing.assert_array_equal(layer(words)[1][:, 0], numbers)
    np.testing.assert_array_equal(layer(words)[0], words)
    digits = np.round(in_steps(words, levels) + np.subtract(levels, 1) / 2).astype(int)
    np.testing.assert_array_equal(np.ravel_multi_index(digits.T, levels, order="F"), numbers)


@pytest.mark.slow
@VOCABULARIES
def test_the_search_equals_brute_force(levels, rng):
    layer = kl.LatticeTokenizer(levels=levels)
    x = rng.normal(size=(600, len(levels))) * np.geomspace(0.3, 30, 600)[:, None]
    x[:100] = rng.integers(-8, 9, x[:100].shape) / 4 * 12**0.5 / np.array(levels)  # Ties.
    least, _ = KDTree(in_steps(codebook(layer), levels)).query(in_steps(x, levels))
    for run in (layer, tf.function(layer, jit_compile=True)):
        quantized, tokens = run(np.float32(x))
        distances = np.linalg.norm(in_steps(quantized - x, levels), axis=1)
        np.testing.assert_allclose(distances, least, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(layer.detokenize(tokens), quantized, atol=1e-6)


def test_eight_axes_are_a_piece_of_e8():
    words = in_steps(codebook(kl.LatticeTokenizer(levels=(4,) * 8)), 4) * [-1, *[1] * 7]
    np.testing.assert_allclose(
        kl.get_lattice("E8").quantize(words - words[0]), words - words[0], atol=1e-5
    )


@pytest.mark.parametrize(
    ("levels", "most"),
    [((8, 6, 5), 0.96), ((8, 5, 5, 5), 0.96), ((2,) * 8, 1), (E8, 0.9), ((5,) * 20, 0.9)],
)
def test_the_error_is_below_the_grids(levels, most, rng):
    x = rng.normal(size=(20_000, len(levels)))
    half = np.subtract(levels, 1) / 2
    grid = np.clip(np.round(in_steps(x, levels) + half), 0, 2 * half) - half
    ours = in_steps(kl.LatticeTokenizer(levels=levels)(x)[0], levels)
    assert np.sum((ours - in_steps(x, levels)) ** 2) < most * np.sum(
        (grid - in_steps(x, levels)) ** 2
    )


def test_no_levels_do_worse_than_the_grid_on_inputs_that_fill_the_box(rng):
    for _ in range(40):
        levels = rng.integers(2, rng.choice([4, 6, 14]), rng.integers(1, 11))
        x = rng.uniform(-(3**0.5), 3**0.5, (10_000, len(levels)))
        errors = in_steps(kl.LatticeTokenizer(levels=levels)(x)[0] - x, levels)
        assert np.mean(np.square(errors)) < 1.02 / 12, levels


@pytest.mark.parametrize("levels", [(2,), (2,) * 8, (3, 3), (8, 5, 5, 5), E8], ids=str)
def test_each_stage_cuts_the_error_by_about_its_levels_squared(levels, rng):
    layer = kl.LatticeTokenizer(levels=levels, stages=5)
    x = rng.uniform(-1.7, 1.7, (2000, 2 * len(levels)))
    quantized, tokens = layer(x)
    sums = [layer.detokenize(tokens[:, : 2 * k]) for k in range(1, 6)]
    errors = np.array([np.mean(np.square(total - x)) for total in sums])
    assert np.all(errors[:-1] / errors[1:] > 0.75 * min(levels) ** 2)
    np.testing.assert_array_equal(sums[-1], quantized)


@pytest.mark.slow
@pytest.mark.parametrize("code", [{"levels": (4, 4)}, {"lattice": "A2"}])
def test_stage_dropout_gives_each_example_a_prefix_in_training_only(code, rng):
    layer = kl.LatticeTokenizer(**code, stages=3, stage_dropout=0.6)
    x = 0.5 * rng.normal(size=(1500, 12, 2))
    quantized, tokens = layer(x, training=True)
    np.testing.assert_array_equal(tokens, layer(x)[1])
    matches = [np.all(quantized == layer.detokenize(tokens[..., :k]), (1, 2)) for k in (1, 2, 3)]
    np.testing.assert_array_equal(np.sum(matches, 0), 1)
    np.testing.assert_allclose(np.mean(matches, 1), [0.2, 0.2, 0.6], atol=0.04)
    np.testing.assert_array_equal(layer(x)[0], layer.detokenize(tokens))


def test_the_gradient_passes_inside_and_never_pushes_outward():
    x = tf.Variable([[0.3, 9.0, 9.0, -9.0]])
    with tf.GradientTape() as tape:
        quantized, _ = kl.LatticeTokenizer(levels=(8, 5, 5, 5))(x)
    gradient = tape.gradient(quantized, x, tf.constant([[-1.0, -1, 1, 1]]))
    np.testing.assert_allclose(gradient, [[-1, 0, 1, 0]], atol=1e-6)


def test_huge_values_vocabularies_and_digits(rng):
    for options in ({"levels": (65536, 65536, 3)}, {"levels": (9,) * 24, "digits": True}):
        layer = kl.LatticeTokenizer(**options)
        x = rng.normal(size=(40, len(layer.levels))) * np.geomspace(0.1, 1e37, 40)[:, None]
        quantized, tokens = layer(x)
        np.testing.assert_array_equal(layer.detokenize(tokens), quantized)
        assert np.all(np.sign(quantized[5:, :2]) == np.sign(x[5:, :2]))


@pytest.mark.slow
@pytest.mark.parametrize("code", [{"levels": (8, 5, 5, 5)}, {"modulus": 4}])
def test_it_trains_in_a_sequential_model(code, rng):
    tokenizer, x = kl.LatticeTokenizer(**code, return_tokens=False), rng.normal(size=(256, 2))
    model = keras.Sequential([keras.layers.Dense(8), tokenizer, keras.layers.Dense(2)])
    model.compile(keras.optimizers.Adam(0.03), "mse")
    assert model.fit(x, x, epochs=8, verbose=0).history["loss"][-1] < 0.1


def test_a_decoder_is_a_model_of_its_own(rng, tmp_path):
    layer = kl.LatticeTokenizer(levels=(8, 5, 5), blocks=2, stages=2, data_format="channels_first")
    quantized, tokens = layer(rng.normal(size=(3, 7, 5)))
    inputs = keras.Input((None, 4), dtype="int32")
    decoder = keras.Model(inputs, [layer.detokenize(inputs), layer.detokenize(inputs[..., :2])])
    assert decoder.output_shape == [(None, 7, None)] * 2
    reloaded(decoder, tmp_path).export(tmp_path / "exported", verbose=False)
    served = tf.saved_model.load(tmp_path / "exported")
    whole, coarse = served.serve(tokens)
    np.testing.assert_allclose(whole, quantized, atol=1e-6)
    np.testing.assert_allclose(coarse, layer.detokenize(tokens[..., :2]), atol=1e-6)


@pytest.mark.parametrize("nested", [False, True])
def test_a_model_with_both_halves_loads(nested, tmp_path):
    layer, inputs = kl.LatticeTokenizer(levels=(8, 5), blocks=1), keras.Input((6,))
    tokens = layer(inputs)[1]
    encoder, decoder = keras.Model(inputs, tokens), keras.Model(tokens, layer.detokenize(tokens))
    outputs = decoder(encoder(inputs)) if nested else layer.detokenize(tokens)
    loaded = reloaded(keras.Model(inputs, outputs), tmp_path)
    assert len(decoder.trainable_weights) == 2
    np.testing.assert_array_equal(loaded(np.eye(6)), layer(np.eye(6))[0])


@pytest.mark.parametrize("size", [2, 3, 11, 256, 1000, 4096, 4375, 50_257, 2**20, 2**63])
def test_suggested_levels_come_as_close_as_small_levels_can(size):
    levels = kl.suggest_levels(size)
    expected = {11: 10, 50_257: 50_176}.get(size, size)
    assert kl.LatticeTokenizer(levels=levels).vocabulary_size == expected
    assert max(levels) <= 12


@pytest.mark.parametrize(
    ("action", "message"),
    [
        *(
            (lambda v=v: kl.LatticeTokenizer(levels=v), "`levels`")
            for v in (8, (), (8, 1), (2.5,), "85")
        ),
        (lambda: kl.LatticeTokenizer("D4", levels=(8, 5)), "`lattice` must be left out"),
        (lambda: kl.LatticeTokenizer(modulus=(4, 2), levels=(8, 5)), "`modulus` must be left out"),
        (lambda: kl.LatticeTokenizer(levels=(8,), relaxation="dither"), "`relaxation`"),
        (lambda: kl.LatticeTokenizer(levels=(8,), stage_dropout=2), "from 0 to 1"),
        (lambda: kl.LatticeTokenizer(levels=(8,), scale="wide"), "`scale`"),
        (lambda: kl.LatticeTokenizer(stage_ratio=(2, 2)), "`stage_ratio`"),
        (lambda: kl.LatticeTokenizer(levels=(8, 5))(np.ones((1, 3))), "multiple of 2.*3"),
        (lambda: kl.LatticeTokenizer(levels=(8, 5))(np.full((1, 2), np.inf)), "finite"),
        (lambda: kl.LatticeTokenizer(levels=(8, 5)).detokenize([[40]]), "from 0 to 39"),
        (
            lambda: kl.LatticeTokenizer(levels=(8,), stages=2).detokenize([[1] * 3]),
            "up to 2 stages",
        ),
        (lambda: kl.LatticeTokenizer(levels=(8, 5)).add([[1]], [[2]]), "can be added"),
        (lambda: kl.suggest_levels(1), "`vocabulary_size`"),
    ],
)
def test_bad_input_is_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action()
