import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl

VOCABULARIES = pytest.mark.parametrize(
    ("name", "modulus"),
    [("Z", 2), ("Z2", 5), ("A2", 3), ("D4", 4), ("A3*", 2), ("E8", 2), ("E8", 4)],
)


def codebook(layer):
    return layer.detokenize(np.arange(layer.vocabulary_size)[:, None]).numpy()


@VOCABULARIES
def test_every_token_is_its_own_codewords_token(name, modulus):
    layer = kl.LatticeTokenizer(name, modulus)
    codewords = codebook(layer)
    quantized, tokens = layer(codewords)
    np.testing.assert_array_equal(tokens[:, 0], np.arange(modulus**layer.lattice.dim))
    np.testing.assert_array_equal(quantized, codewords)
    assert np.abs(codewords.mean(0)).max() < 0.08
    assert 0.7 < codewords.var() < 1.05


@VOCABULARIES
@pytest.mark.parametrize("spread", [1, 3, 1e4])
def test_any_input_goes_to_a_near_codeword(name, modulus, spread, rng):
    layer = kl.LatticeTokenizer(name, modulus)
    x = spread * rng.normal(size=(100, layer.lattice.dim))
    quantized, codewords = layer(x)[0].numpy(), codebook(layer).astype(float)
    squares = np.square(x).sum(1)[:, None] - 2 * x @ codewords.T + np.square(codewords).sum(1)
    excess = np.linalg.norm(x - quantized, axis=1) - np.sqrt(squares.min(1))
    radius = np.linalg.norm(codewords, axis=1).max()
    # A codeword drawn at random is about one radius further off; a wrapped one, about two.
    assert excess.max() < 0.8 * radius
    assert excess.mean() < 0.25 * radius


def test_inside_the_region_it_is_the_lattice_quantizer(rng):
    layer, x = kl.LatticeTokenizer("E8", 16, scale=1.0), rng.normal(size=(200, 8))
    expected = layer.lattice.quantize(x + layer.code.centre) - layer.code.centre
    np.testing.assert_allclose(layer(x)[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stages": 3, "modulus": 2},
        {"blocks": 2, "data_format": "channels_first"},
        {"modulus": 200},
        {"modulus": 1000, "digits": True},
        {"lattice": "Leech", "modulus": 4},
    ],
)
def test_detokenize_is_exact_even_on_ties(options, rng):
    layer = kl.LatticeTokenizer(**options)
    ties = layer.scale * (rng.integers(-4, 5, (2, 24, 24)) / 2 - np.resize(layer.code.centre, 24))
    quantized, tokens = layer(np.concatenate([ties, 2 * rng.normal(size=ties.shape)]))
    np.testing.assert_array_equal(layer.detokenize(tokens.numpy()), quantized)
    assert (
        0
        <= np.min(tokens)
        <= np.max(tokens)
        < (layer.modulus if layer.digits else layer.vocabulary_size)
    )


def test_channels_first_is_channels_last_transposed(rng):
    x = rng.normal(size=(2, 16, 3, 5))
    first = kl.LatticeTokenizer(data_format="channels_first")(x)
    last = kl.LatticeTokenizer()(x.transpose(0, 2, 3, 1))
    np.testing.assert_array_equal(first[0], np.transpose(last[0], (0, 3, 1, 2)))
    np.testing.assert_array_equal(first[1], last[1])


def test_each_stage_refines_the_last(rng):
    x = 0.5 * rng.normal(size=(500, 8))
    errors = [np.square(kl.LatticeTokenizer(stages=s)(x)[0] - x).mean() for s in (1, 2, 3)]
    assert errors[0] > 8 * errors[1] > 30 * errors[2]


def test_dither_reaches_the_output_but_not_the_tokens(rng):
    layer, x = kl.LatticeTokenizer(relaxation="dither"), rng.normal(size=(2000, 8)) * 0.3
    noisy, tokens = layer(x, training=True)
    np.testing.assert_array_equal(tokens, layer(x)[1])
    assert np.var(noisy - x) == pytest.approx(
        layer.scale**2 * layer.lattice.second_moment, rel=0.05
    )
    assert np.abs(layer(1e3 * x, training=True)[0]).max() < 6


def test_gradient_is_the_identity_inside_and_never_outward_beyond(rng):
    x = tf.Variable((rng.normal(size=(2, 8)) * [[0.1], [10]]).astype(np.float32))
    with tf.GradientTape() as tape:
        quantized, _ = kl.LatticeTokenizer()(x)
    inside, beyond = tape.gradient(quantized, x).numpy()
    np.testing.assert_allclose(inside, 1)
    assert beyond.any()
    assert beyond @ x[1].numpy() == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{"modulus": 3}, {"lattice": "Leech", "modulus": 9, "digits": True}]
)
def test_tokens_form_the_quotient_group(options, rng):
    layer = kl.LatticeTokenizer(scale=1.0, **options)
    a, b, c = (layer(3 * rng.normal(size=(50, layer.lattice.dim)))[1] for _ in range(3))
    add, zero = layer.add, np.zeros_like(a)
    np.testing.assert_array_equal(add(add(a, b), c), add(a, add(b, c)))
    np.testing.assert_array_equal(add(a, b), add(b, a))
    np.testing.assert_array_equal(add(a, zero), a)
    np.testing.assert_array_equal(add(a, layer.negate(a)), zero)
    np.testing.assert_array_equal(layer.subtract(add(a, b), b), a)
    points = [layer.detokenize(t).numpy() + layer.code.centre for t in (a, b, add(a, b))]
    assert not (
        layer.lattice.coordinates(points[0] + points[1] - points[2]).numpy() % layer.modulus
    ).any()


def test_usage_and_perplexity_are_metrics_that_skip_masked_positions():
    layer = kl.LatticeTokenizer("E8", 2, track_usage=True, name="bottleneck")
    inputs = keras.Input((2, 8))
    model = keras.Model(inputs, layer(keras.layers.Masking()(inputs))[0])
    model.compile(loss="mse")
    x = np.stack([np.tile(codebook(layer)[64:128], (3, 1)), np.zeros((192, 8))], 1)
    logs = model.evaluate(x, x, verbose=0, return_dict=True)
    assert logs["bottleneck_usage"] == 0.25
    assert logs["bottleneck_perplexity"] == pytest.approx(64, rel=1e-4)


def test_bad_input_is_refused():
    layer = kl.LatticeTokenizer("E8", 2)
    for action, message in [
        (lambda: kl.LatticeTokenizer("Leech", 8), "`digits` must be True"),
        (lambda: kl.LatticeTokenizer("Leech", 4, track_usage=True), "too many"),
        (lambda: kl.LatticeTokenizer("E8", 1), "`modulus`"),
        (lambda: layer(np.full((1, 8), np.nan)), "finite"),
        (lambda: layer.detokenize([[256]]), "from 0 to 255"),
        (lambda: layer.detokenize([[-1]]), "from 0 to 255"),
        (lambda: layer.detokenize([[1.0]]), "integer"),
        (lambda: layer.detokenize([[1, 2]]), r"\(\.\.\., 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()


def test_xla_marks_what_it_cannot_refuse():
    quantized, tokens = tf.function(kl.LatticeTokenizer(), jit_compile=True)(
        tf.constant([[np.nan] * 8, [0] * 8])
    )
    assert (tokens[0] == -1, tokens[1] >= 0) == (True, True)
    assert np.isnan(quantized).all(1).tolist() == [True, False]
