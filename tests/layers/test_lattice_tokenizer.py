import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl
from keras_lattice._tokens.quotient import Quotient

UNEVEN = (8, 8, 4, 4, 4, 4, 2, 2)
VOCABULARIES = pytest.mark.parametrize(
    ("name", "modulus"),
    [
        *[("Z", 2), ("Z2", 5), ("A2", 3), ("D4", 4), ("A3*", 2), ("E8", 2), ("E8", 4)],
        *[("Z3", (8, 6, 5)), ("A2", (9, 3)), ("D4", (8, 4, 4, 2)), ("D3*", (3, 7, 5))],
        *[("E8", UNEVEN), ("E8", (17, 5, 3, 3, 3, 3, 3, 3)), ("D4", (200, 2, 2, 2))],
    ],
)


def codebook(layer):
    return layer.detokenize(np.arange(layer.vocabulary_size)[:, None]).numpy().astype(float)


@pytest.mark.slow
@VOCABULARIES
def test_every_token_is_its_own_codewords_token(name, modulus):
    layer = kl.LatticeTokenizer(name, modulus)
    codewords = codebook(layer)
    quantized, tokens = layer(codewords)
    size = np.broadcast_to(modulus, layer.lattice.dim).prod()
    np.testing.assert_array_equal(tokens[:, 0], np.arange(size))
    np.testing.assert_array_equal(quantized, codewords)
    assert np.abs(codewords.mean(0)).max() < 0.08
    assert 0.7 < codewords.var() < 1.05


@pytest.mark.slow
@VOCABULARIES
@pytest.mark.filterwarnings("ignore:.*few of its words")
def test_any_input_goes_to_a_near_codeword(name, modulus, rng):
    layer = kl.LatticeTokenizer(name, modulus)
    x = np.repeat([1, 3, 1e4], 100)[:, None] * rng.normal(size=(300, layer.lattice.dim))
    quantized, codewords = layer(x)[0].numpy(), codebook(layer)
    squares = np.square(x).sum(1)[:, None] - 2 * x @ codewords.T + np.square(codewords).sum(1)
    excess = np.linalg.norm(x - quantized, axis=1) - np.sqrt(squares.min(1))
    radius = np.linalg.norm(codewords, axis=1).max()
    # A codeword drawn at random is about one radius further off; a wrapped one, about two.
    assert excess.max() < 0.8 * radius
    assert excess.reshape(3, -1).mean(1).max() < 0.25 * radius


def test_inside_the_region_it_is_the_lattice_quantizer(rng):
    layer, x = kl.LatticeTokenizer("E8", 16, scale=1.0), rng.normal(size=(200, 8))
    expected = layer.lattice.quantize(x + layer.code.centre) - layer.code.centre
    np.testing.assert_allclose(layer(x)[0], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stages": 3, "modulus": 2},
        {"blocks": 2, "data_format": "channels_first"},
        {"modulus": 200},
        {"modulus": UNEVEN, "stages": 2},
        {"modulus": (65536, 2, 65536, 2, 2, 2, 2, 65534), "digits": True},
        {"modulus": 1000, "digits": True},
        {"lattice": "Leech", "modulus": 4},
    ],
)
def test_detokenize_is_exact_even_on_ties(options, rng):
    layer = kl.LatticeTokenizer(**options)
    ties = layer.scale * (rng.integers(-4, 5, (2, 24, 24)) / 2 - np.resize(layer.code.centre, 24))
    quantized, tokens = layer(np.concatenate([ties, 2 * rng.normal(size=ties.shape)]))
    np.testing.assert_array_equal(layer.detokenize(tokens.numpy()), quantized)
    limit = np.resize(layer.modulus, 24) if layer.digits else layer.vocabulary_size
    assert np.all((tokens.numpy() >= 0) & (tokens.numpy() < limit))


def test_uneven_moduli_on_the_integers_are_a_grid_of_those_levels():
    codewords = codebook(kl.LatticeTokenizer("Z3", (8, 6, 5)))
    for channel, levels in zip(codewords.T, (8, 6, 5), strict=True):
        cell_centres = (np.arange(levels) + 0.5) / levels - 0.5
        np.testing.assert_allclose(np.unique(channel), 12**0.5 * cell_centres, atol=1e-6)


def test_equal_moduli_are_the_one_modulus(rng):
    x = 2 * rng.normal(size=(50, 16))
    several, one = (kl.LatticeTokenizer("BW16", m)(x) for m in (np.full(16, 3), 3))
    np.testing.assert_array_equal(several[0], one[0])
    np.testing.assert_array_equal(several[1], one[1])


@pytest.mark.parametrize("name", ["A2", "D3", "D5", "D3*", "D4*", "E8"])
def test_moduli_are_taken_just_when_the_stretched_lattice_nests(name, rng):
    lattice, outcomes = kl.get_lattice(name), set()
    for _ in range(24):
        moduli = 2 * rng.integers(1, 4, lattice.dim) + rng.integers(2)
        moduli[rng.integers(lattice.dim)] += rng.random() < 0.3
        stretched = lattice.basis * moduli
        nests = np.allclose(lattice.quantize(stretched), stretched)
        outcomes.add(nests)
        if nests:
            assert Quotient(lattice, moduli).size == moduli.prod()
        else:
            with pytest.raises(ValueError, match="all even or all odd"):
                Quotient(lattice, moduli)
    assert outcomes == {True, False}


@pytest.mark.parametrize(("modulus", "third_share"), [(4, 0.4), (UNEVEN, 0.15)])
def test_each_stage_refines_the_last(modulus, third_share, rng):
    x = 0.5 * rng.normal(size=(500, 8))
    layers = [kl.LatticeTokenizer("E8", modulus, stages=stages) for stages in (1, 2, 3)]
    errors = np.array([np.square(layer(x)[0] - x).mean(0) for layer in layers])
    # A channel's error would fall by its modulus squared, if no remainder were overloaded.
    assert np.all(errors[:-1] / errors[1:] / np.square(modulus) > [[0.5], [third_share]])


def test_dither_reaches_the_output_but_not_the_tokens(rng):
    layer, x = kl.LatticeTokenizer(relaxation="dither"), rng.normal(size=(2000, 8)) * 0.3
    noisy, tokens = layer(x, training=True)
    np.testing.assert_array_equal(tokens, layer(x)[1])
    assert np.var(noisy - x) == pytest.approx(
        layer.scale**2 * layer.lattice.second_moment, rel=0.05
    )
    assert np.abs(layer(1e3 * x, training=True)[0]).max() < 6


@pytest.mark.parametrize("modulus", [4, UNEVEN])
def test_gradient_is_the_identity_inside_and_never_outward_beyond(modulus, rng):
    layer, ray, aside = kl.LatticeTokenizer("E8", modulus), np.eye(8)[1], np.eye(8)[7]
    x = tf.Variable([0.1 * rng.normal(size=8), 10 * ray, 10 * ray], dtype=tf.float32)
    # Descent follows the negative: the second row asks to go out, and the third to come in.
    upstream = tf.constant([ray + aside, aside - ray, aside + ray], tf.float32)
    with tf.GradientTape() as tape:
        quantized, _ = layer(x)
    inside, outward, inward = tape.gradient(quantized, x, upstream).numpy()
    damping = np.linalg.norm(quantized[1]) / 10
    np.testing.assert_allclose(inside, ray + aside, atol=1e-6)
    np.testing.assert_allclose(outward, damping * aside, atol=1e-6)
    np.testing.assert_allclose(inward, damping * (aside + ray), atol=1e-6)


def test_training_brings_overloaded_inputs_back_to_inner_codewords(rng):
    layer = kl.LatticeTokenizer()
    x, targets = tf.Variable(4 * rng.normal(size=(50, 8))), 0.3 * rng.normal(size=(50, 8))

    @tf.function
    def descend():
        with tf.GradientTape() as tape:
            errors = tf.square(layer(x)[0] - targets)
        x.assign_sub(0.1 * tape.gradient(errors, x))
        return tf.reduce_mean(errors)

    errors = [descend() for _ in range(100)]
    assert errors[0] > 1
    assert errors[-1] < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"modulus": 3},
        {"modulus": UNEVEN},
        {"lattice": "A2", "modulus": (3, 9), "digits": True},
        {"lattice": "Leech", "modulus": 9, "digits": True},
    ],
)
def test_tokens_form_the_quotient_group(options, rng):
    layer = kl.LatticeTokenizer(**options)
    a, b, c = (layer(rng.normal(size=(50, layer.lattice.dim)))[1] for _ in range(3))
    add, zero = layer.add, np.zeros_like(a)
    np.testing.assert_array_equal(add(add(a, b), c), add(a, add(b, c)))
    np.testing.assert_array_equal(add(a, b), add(b, a))
    np.testing.assert_array_equal(add(a, zero), a)
    np.testing.assert_array_equal(add(a, layer.negate(a)), zero)
    np.testing.assert_array_equal(layer.subtract(add(a, b), b), a)
    first, second, total, origin = (layer.detokenize(t).numpy() for t in (a, b, add(a, b), zero))
    wrap = (first + second - total - origin) / (layer.scale * np.max(layer.modulus))
    assert np.abs(wrap).max() > 0.4
    np.testing.assert_allclose(layer.lattice.quantize(wrap), wrap, atol=1e-5)


def test_bad_input_is_refused():
    layer = kl.LatticeTokenizer("E8", 2)
    for action, message in [
        (lambda: kl.LatticeTokenizer("Leech", 8), "`digits` must be True"),
        (lambda: kl.LatticeTokenizer("Leech", 4, track_usage=True), "too many"),
        (lambda: kl.LatticeTokenizer("E8", 1), "`modulus`"),
        (lambda: kl.LatticeTokenizer("E8", "4"), "an integer from 2.*'4'"),
        (lambda: kl.LatticeTokenizer("Z2", (4, 1)), "an integer from 2"),
        (lambda: kl.LatticeTokenizer("Z2", (4, 2.5)), "an integer from 2"),
        (lambda: kl.LatticeTokenizer("E8", (8, 6, 5)), "each of E8's 8 axes"),
        (lambda: kl.LatticeTokenizer("E8", (8, 4, 4, 4, 4, 4, 4, 2)), "divisible by 4"),
        (lambda: kl.LatticeTokenizer("BW16", (4, 2) * 8), "one integer for BW16"),
        (lambda: kl.LatticeTokenizer("Z2", (4, 2), digits=True).detokenize([[2, 2]]), r"\[3 1\]"),
        (lambda: layer(np.full((1, 8), np.nan)), "finite"),
        (lambda: layer.detokenize([[256]]), "from 0 to 255"),
        (lambda: layer.detokenize([[-1]]), "from 0 to 255"),
        (lambda: layer.detokenize([[1.0]]), "integer"),
        (lambda: layer.detokenize([[1, 2]]), r"\(\.\.\., 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()


@pytest.mark.slow
def test_xla_marks_what_it_cannot_refuse():
    quantized, tokens = tf.function(kl.LatticeTokenizer(), jit_compile=True)(
        tf.constant([[np.nan] * 8, [0] * 8])
    )
    assert (tokens[0] == -1, tokens[1] >= 0) == (True, True)
    assert np.isnan(quantized).all(1).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("rows", [0, 3, 3000])
def test_xla_finds_the_same_tokens_with_few_rows_or_many(rows, rng):
    layer, x = kl.LatticeTokenizer("D4", (8, 4, 4, 2)), np.float32(2 * rng.normal(size=(rows, 4)))
    np.testing.assert_array_equal(tf.function(layer, jit_compile=True)(x)[1], layer(x)[1])


def test_the_gaussian_scale_suits_a_large_modulus_and_is_stored_as_a_number(rng):
    x = rng.normal(size=(4000, 8))
    default, tuned = (kl.LatticeTokenizer("E8", 16, scale) for scale in (None, "gaussian"))
    assert (
        np.mean(np.square(tuned(x)[0] - x)) < 0.009 < 0.017 < np.mean(np.square(default(x)[0] - x))
    )
    assert tuned.get_config()["scale"] == tuned.scale > default.scale


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "modulus", "ratio"),
    [("E8", 2, 1.45), ("E8", 4, 2.5), ("D4", (8, 4, 4, 4), (5, 2.5, 2.5, 2.5))],
)
def test_with_a_stage_ratio_every_stage_halves_the_error(name, modulus, ratio, rng):
    layer = kl.LatticeTokenizer(name, modulus, stages=6, stage_ratio=ratio)
    x = 0.5 * rng.normal(size=(600, layer.lattice.dim))
    tokens = layer(x)[1]
    errors = np.array(
        [np.mean(np.square(layer.detokenize(tokens[:, :k]) - x)) for k in range(1, 7)]
    )
    assert np.all(errors[1:] < errors[:-1] / 2)
    np.testing.assert_array_equal(
        layer.detokenize(tokens[:, :1]), kl.LatticeTokenizer(name, modulus)(x)[0]
    )
