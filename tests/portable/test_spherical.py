import numpy as np
import pytest

import keras_lattice as kl
from tests.leech_words import shortest_vectors
from tests.portable.helpers import as_numpy, compiled, only_on, with_gradient

LENGTH = 32**0.5
slow = pytest.mark.slow


def tokenize(x, *arguments):
    layer = kl.SphericalTokenizer(*arguments)
    layer.build(x.shape)
    return as_numpy(compiled(layer)(np.float32(x)))


@only_on("tensorflow")
def test_the_listed_words_are_the_leech_lattices_shortest_vectors():
    vectors = shortest_vectors()
    assert len(np.unique(vectors.astype(np.int8).view("V24"))) == 196_560
    assert (np.square(vectors).sum(1) == 32).all()
    coordinates = vectors @ np.linalg.inv(kl.get_lattice("Leech").basis * 8**0.5)
    assert np.abs(coordinates - coordinates.round()).max() < 1e-6


@slow
def test_every_token_stands_for_its_specified_word():
    tokens = np.arange(196_560, dtype="int32")[:, None]
    words = as_numpy(compiled(kl.SphericalTokenizer("Leech").detokenize)(tokens))
    assert np.abs(words * LENGTH - shortest_vectors()).max() < 1e-6


@slow
def test_a_word_gets_its_own_token():
    tokens = np.r_[:1200, 1200:196_560:37, 98_200:98_300, 196_559]
    np.testing.assert_array_equal(tokenize(shortest_vectors()[tokens], "Leech")[1][:, 0], tokens)


@slow
def test_the_search_equals_brute_force(rng):
    vectors = shortest_vectors()
    x = np.concatenate(
        [
            rng.normal(size=(300, 24)),
            rng.standard_cauchy((150, 24)),
            rng.normal(size=(150, 24)) * (rng.random((150, 24)) < 0.3) + np.eye(24)[0],
            rng.integers(-2, 3, (100, 24)),  # These have many ties.
            vectors[rng.integers(len(vectors), size=(2, 100))].sum(0),
        ]
    )
    x = np.float32(x / np.linalg.norm(x, axis=1, keepdims=True))
    words, tokens = tokenize(x, "Leech")
    best = np.concatenate([(part @ vectors.T).max(1) for part in np.split(x, 16)]) / LENGTH
    np.testing.assert_allclose((words * x).sum(1), best, rtol=0, atol=2e-6)
    np.testing.assert_allclose(words * LENGTH, vectors[tokens[:, 0]], atol=1e-6)


@slow
@pytest.mark.parametrize("arguments", [("Leech",), ("binary", 24)])
def test_only_the_direction_matters_and_zero_gets_a_word_too(arguments, rng):
    x = rng.normal(size=(8, 24)) * np.array([1, 2.0**-80, 2.0**100, 0])[:, None, None]
    words, tokens = tokenize(x, *arguments)
    np.testing.assert_array_equal(tokens[1:3], [tokens[0]] * 2)
    np.testing.assert_allclose(np.linalg.norm(words, axis=-1), 1, atol=1e-6)


@slow
@pytest.mark.parametrize("arguments", [("Leech",), ("binary", 24)])
def test_the_gradient_is_that_of_scaling_to_length_1(arguments, rng):
    x, layer = np.float32(3 * rng.normal(size=(9, 24))), kl.SphericalTokenizer(*arguments)
    x[-1] = 0
    layer.build(x.shape)
    gradient = as_numpy(compiled(lambda x: with_gradient(layer, x))(x)[1])
    assert np.isfinite(gradient).all()
    length = np.linalg.norm(x[:-1], axis=1, keepdims=True)
    expected = (1 - x[:-1] * x[:-1].sum(1, keepdims=True) / length**2) / length
    np.testing.assert_allclose(gradient[:-1], expected, atol=1e-6)


def test_a_long_binary_code_gives_its_bits(rng):
    x, layer = rng.normal(size=(3, 70)), kl.SphericalTokenizer("binary", 70, digits=True)
    np.testing.assert_array_equal(as_numpy(layer(x)[1]), x > 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"code": "E8"}, "`code`"),
        ({"code": "binary"}, "`dim`"),
        ({"code": "binary", "dim": 70}, "`digits` must be True"),
        ({"dim": 18}, "`dim` must be 24"),
        ({"digits": True}, "`digits` must be False"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        kl.SphericalTokenizer(**options)
