"""Every back end must give the same bits, so each is held to the same stored digests."""

import keras
import numpy as np
import pytest
from keras import ops

import keras_lattice as kl
from keras_lattice.compression import reproducible, scale_from_index, scale_from_log
from tests.compression import networks
from tests.compression.networks import digest, filled, numbers


def tracked(x):
    """Returns a tensor of the back end. On PyTorch it has a gradient attached."""
    return keras.Variable(x).value * 1


def test_networks_keep_the_bits_that_the_first_release_gave():
    exact = reproducible(networks.of_the_first_release())
    assert digest(exact(tracked(numbers((2, 5, 6, 4))))) == "2f5b69c01eaf4d4c"


@pytest.mark.slow
def test_a_subclassed_model_has_fixed_bits():
    found, original = networks.run_hyper_decoder(tracked)
    for name, expected in original().items():
        np.testing.assert_allclose(found[name], ops.convert_to_numpy(expected), 1e-3, 1e-4)
    assert digest(found) == networks.HYPER_DECODER_DIGEST


@pytest.mark.parametrize(
    ("scale", "formula", "expected"),
    [
        (scale_from_log, lambda x: np.exp(np.clip(x, -32, 32)), "81907617f683cdeb"),
        (
            scale_from_index,
            lambda x: 0.11 * (256 / 0.11) ** (np.clip(x, 0, 63) / 63),
            "87923eebd0a9576a",
        ),
    ],
    ids=["log", "index"],
)
def test_scales_are_accurate_with_fixed_bits_when_compiled_too(scale, formula, expected):
    x = np.append(70 * numbers((20_000,)), np.float32([0, 63, np.inf, -np.inf]))[None]
    inputs = keras.Input(x.shape[1:])
    model = keras.Model(inputs, scale(inputs))
    # Compiling on PyTorch needs a C++ compiler and a minute.
    model.compile(jit_compile=keras.backend.backend() != "torch")
    eager = ops.convert_to_numpy(scale(x))
    np.testing.assert_allclose(eager, formula(np.float64(x)), rtol=1e-5)
    assert digest(eager) == digest(model.predict_on_batch(x)) == expected


@pytest.mark.slow
def test_a_scales_gradient_is_the_exponentials_and_leads_back_into_range():
    layer = keras.layers.Dense(4, use_bias=False)
    inputs = keras.Input((1,))
    model = keras.Model(inputs, scale_from_index(layer(inputs), 1, np.e**2, count=3))
    layer.kernel.assign([[1.0, -5.0, -5.0, 5.0]])
    model.compile(keras.optimizers.SGD(1.0), lambda signs, scales: ops.sum(signs * scales))
    model.train_on_batch(np.ones((1, 1)), np.array([[1.0, 1, -1, 1]]))
    np.testing.assert_allclose(layer.kernel.numpy(), [[1 - np.e, -5, -4, 5 - np.e**2]], 1e-5)


def test_scales_keep_nan_and_refuse_bad_settings():
    assert np.isnan(ops.convert_to_numpy(scale_from_log([np.nan, 0]))).tolist() == [True, False]
    for settings in ({"smallest": 0}, {"largest": 0.1}, {"count": 1}):
        with pytest.raises(ValueError, match=f"`{next(iter(settings))}`"):
            scale_from_index([1.0], **settings)


@pytest.mark.slow
def test_a_lattice_coder_writes_and_reads_the_bytes_of_the_first_release():
    quantizer, prior = kl.DitheredLattice("E8", 0.5, seed=3), kl.LatticePrior("E8", hidden_units=12)
    x = numbers((3, 50, 16))
    for layer in (quantizer, prior):
        layer.build(x.shape)
    coder = kl.LatticeCoder(quantizer, filled(prior))
    data = coder.compress(tracked(x))
    assert digest(np.frombuffer(data, np.uint8)) == "b670cce835210a9f"
    np.testing.assert_array_equal(coder.decompress(data), ops.convert_to_numpy(quantizer(x)))
    assert coder.compress_codes(quantizer.encode(x)) == data
