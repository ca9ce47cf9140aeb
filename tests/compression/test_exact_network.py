import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from scipy import special

import keras_lattice as kl
from keras_lattice.compression import arithmetic
from keras_lattice.compression.exact_network import NotReproducibleError, exact_network
from tests.helpers import perturb


def branches():
    inputs = keras.Input((5, 6, 4))
    shared = layers.Dense(4, "tanh")
    summed = layers.Add()([inputs, shared(shared(inputs))])
    return keras.Model(inputs, layers.Concatenate()([summed, inputs]))


GEOMETRIES = [
    (3, 1, "same"),
    (3, 2, "same"),
    (4, 2, "same"),
    ((2, 3), (1, 2), "valid"),
    (1, 2, "same"),
    (2, 3, "valid"),
]


@pytest.mark.parametrize(
    "create",
    [
        *(
            lambda kind=kind, g=g: kind(3, *g)
            for kind in (layers.Conv2D, layers.Conv2DTranspose)
            for g in GEOMETRIES
        ),
        *(
            lambda a=a: layers.Dense(3, a, use_bias=False)
            for a in ("relu", "elu", "silu", "sigmoid", "leaky_relu", "softplus", "exponential")
        ),
        lambda: layers.LeakyReLU(0.1),
        lambda: layers.Reshape((-1, 2)),
        lambda: layers.UpSampling2D((2, 3)),
        lambda: layers.Dropout(0.5),
        lambda: kl.layers.GatedDense(3),
        layers.BatchNormalization,
        layers.Flatten,
        kl.layers.PixelShuffle,
        kl.layers.ResidualBlock,
        branches,
    ],
)
def test_it_matches_keras_and_ignores_batching(create, rng):
    x = rng.normal(size=(7, 5, 6, 4)) * np.logspace(-1, 0.5, 7)[:, None, None, None]
    network = perturb(keras.Sequential([keras.Input(x.shape[1:]), create()]))
    network(x, training=True)
    exact = exact_network(network)
    np.testing.assert_allclose(exact(x), network(x), atol=1e-4, rtol=3e-3)
    np.testing.assert_array_equal(np.concatenate([exact(row[None]) for row in x]), exact(x))


def test_pixel_shuffle_is_depth_to_space(rng):
    x = rng.normal(size=(2, 3, 5, 8)).astype(np.float32)
    np.testing.assert_array_equal(kl.layers.PixelShuffle()(x), tf.nn.depth_to_space(x, 2))


class Doubled(layers.Dense):
    def call(self, inputs):
        return 2 * super().call(inputs)


@pytest.mark.parametrize(
    "create",
    [
        lambda: Doubled(2),
        layers.LayerNormalization,
        lambda: layers.ReLU(6.0),
        lambda: layers.Conv2D(2, 2, dilation_rate=2),
    ],
)
def test_what_it_cannot_reproduce_is_named(create):
    layer = create()
    with pytest.raises(NotReproducibleError, match=layer.name):
        exact_network(keras.Sequential([keras.Input((5, 6, 4)), layer]))


def test_sums_are_exact_at_the_largest_magnitudes(rng):
    kernel, _ = arithmetic.round_kernel(rng.uniform(0.99, 1, (70_000, 1)))
    inputs, _ = arithmetic.round_inputs(rng.uniform(0.99, 1, (1, 70_000)))
    exact = sum(int(a) * int(b) for a, b in zip(inputs[0], kernel[:, 0], strict=True))
    assert int((inputs @ kernel).item()) == exact < 2**53


def test_functions_are_accurate():
    x = np.linspace(-40, 40, 999)
    np.testing.assert_allclose(arithmetic.exp(x), np.exp(x), rtol=1e-5)
    np.testing.assert_allclose(arithmetic.tabulated_sigmoid(x), special.expit(x), atol=5e-4)
