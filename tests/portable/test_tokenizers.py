"""What every tokenizer promises, beyond the contract of all layers."""

import warnings

import keras
import numpy as np
import pytest

import keras_lattice as kl
from keras_lattice.layers._tokenizer import Tokenizer
from tests.helpers import reloaded
from tests.portable.helpers import as_numpy, compiled

# Each takes blocks of 4, 8 or 24 channels.
TOKENIZERS = {
    "levels": lambda **options: kl.LatticeTokenizer(levels=(8, 5, 5, 5), **options),
    "modulus": lambda **options: kl.LatticeTokenizer("D4", 4, **options),
    "FSQ": lambda **options: kl.FSQ((8, 5, 5, 5), **options),
    "symmetric FSQ": lambda **options: kl.FSQ((8, 5, 3, 2), True, **options),
    "binary": lambda **options: kl.SphericalTokenizer("binary", 8, **options),
    "Leech": lambda **options: kl.SphericalTokenizer("Leech", **options),
}
X = np.float32(np.random.default_rng(0).normal(size=(4, 12, 24)))
MASK = np.arange(12) < np.array([[12], [0], [5], [9]])
slow = pytest.mark.slow


@pytest.fixture(params=TOKENIZERS)
def create(request):
    return TOKENIZERS[request.param]


def run(layer, x, **options):
    layer(keras.KerasTensor(x.shape))
    return as_numpy(compiled(lambda x: layer(x, **options))(x))


def test_every_tokenizer_is_here():
    assert {type(create()) for create in TOKENIZERS.values()} == set(Tokenizer.__subclasses__())


@slow
@pytest.mark.parametrize("blocks", [None, 2])
def test_tokens_are_in_range_and_give_their_words_back(create, blocks):
    layer = create(blocks=blocks)
    words, tokens = run(layer, X)
    assert (words.shape, tokens.shape[:-1], tokens.dtype) == (X.shape, X.shape[:-1], "int32")
    assert 0 <= tokens.min() < tokens.max() < layer.vocabulary_size
    np.testing.assert_allclose(as_numpy(compiled(layer.detokenize)(tokens)), words, atol=1e-6)


@slow
def test_channels_first_is_channels_last_transposed(create):
    first = create(data_format="channels_first")
    (words, tokens), expected = run(first, X.swapaxes(1, 2)), run(create(), X)
    np.testing.assert_array_equal(words.swapaxes(1, 2), expected[0])
    np.testing.assert_array_equal(tokens, expected[1])
    np.testing.assert_allclose(as_numpy(compiled(first.detokenize)(tokens)), words, atol=1e-6)


def test_a_masked_token_is_not_taken_for_word_0(create):
    layer, inputs = create(), keras.Input((12, 24))
    words, tokens = layer(keras.layers.Masking()(inputs))
    model = keras.Model(inputs, [words, tokens, layer.detokenize(tokens)])
    words, tokens, restored = as_numpy(compiled(model)(X * MASK[..., None]))
    assert not tokens[~MASK].any()
    assert not restored[~MASK].any()
    np.testing.assert_allclose(restored, words, atol=1e-6)
    # Stored tokens have lost Keras's mask, so there the caller gives it, with any padding.
    padded = np.where(MASK[..., None], tokens, -100)
    restored = compiled(lambda tokens: layer.detokenize(tokens, mask=MASK))(padded)
    np.testing.assert_allclose(as_numpy(restored), words, atol=1e-6)


@slow
def test_usage_counts_the_tokens_of_kept_positions(create):
    layer, inputs = create(blocks=1, track_usage=True, name="tokens"), keras.Input((12, 24))
    model = keras.Model(inputs, layer(keras.layers.Masking()(inputs))[0])
    model.compile(loss="mse")
    logs = model.evaluate(X * MASK[..., None], X, verbose=0, return_dict=True)
    twin = create(blocks=1)
    twin.build(X.shape)
    twin.project_in.set_weights(layer.project_in.get_weights())
    shares = np.unique(run(twin, X)[1][MASK], return_counts=True)[1] / MASK.sum()
    assert logs["tokens_usage"] == pytest.approx(len(shares) / layer.vocabulary_size)
    assert logs["tokens_perplexity"] == pytest.approx(np.exp(-shares @ np.log(shares)), rel=1e-4)


@slow
def test_a_decoder_saves_by_itself(create, tmp_path):
    layer = create(blocks=2)
    words, tokens = run(layer, X)
    inputs = keras.Input((None, 2), dtype="int32")
    decoder = reloaded(keras.Model(inputs, layer.detokenize(inputs)), tmp_path)
    np.testing.assert_allclose(as_numpy(compiled(decoder)(tokens)), words, atol=1e-6)


def test_bad_input_is_refused(create):
    layer = create()
    for action, message in [
        (lambda: create().build((2, 7)), r"`channels` must be a multiple of .*7"),
        (lambda: layer(np.full((1, 24), np.nan, "float32")), "`inputs` must be finite"),
        (lambda: create().detokenize([[layer.vocabulary_size]]), "`tokens` must be from 0 to"),
        (lambda: create().detokenize([[-1]]), "`tokens` must be from 0 to"),
        (lambda: create().detokenize([[1.0]]), "an integer type"),
        (lambda: create(blocks=0), "`blocks`"),
        (lambda: create(data_format="NCHW"), "`data_format`"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()


@pytest.mark.parametrize("name", ["levels", "FSQ"])
@pytest.mark.parametrize("x", [X / 30, 30 * X, X + 30], ids=["narrow", "wide", "shifted"])
def test_inputs_far_from_unit_scale_get_one_warning(name, x):
    layer = TOKENIZERS[name]()
    with pytest.warns(UserWarning, match="will use few of its words"):
        layer(x)
    with warnings.catch_warnings(action="error", category=UserWarning):
        layer(x)
        TOKENIZERS[name]()(X)


def test_the_scale_that_the_warning_suggests_brings_the_words_back():
    with pytest.warns(UserWarning, match="scale=") as caught:
        few = as_numpy(TOKENIZERS["levels"]()(X / 30)[1])
    scale = float(str(caught[0].message).rpartition("scale=")[2].strip("`."))
    many = as_numpy(TOKENIZERS["levels"](scale=scale)(X / 30)[1])
    assert len(np.unique(many)) > 10 * len(np.unique(few))


def test_stages_at_the_default_scale_get_a_warning_whose_remedy_works(rng):
    def errors(layer):
        tokens = run(layer, x)[1]
        prefixes = compiled(lambda t: [layer.detokenize(t[:, :count]) for count in (1, 2, 3)])
        return [np.mean(np.square(words - x)) for words in as_numpy(prefixes(tokens))]

    x = np.float32(rng.normal(size=(500, 4)))
    with pytest.warns(UserWarning, match='scale="gaussian"'):
        _, second, third = errors(TOKENIZERS["levels"](stages=3))
    assert third > second / 2
    first, second, third = errors(TOKENIZERS["levels"](stages=3, scale="gaussian"))
    assert third < second / 10 < first / 100
