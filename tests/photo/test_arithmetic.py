"""The arithmetic that training and the exported graph use, in TensorFlow."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import signal

from keras_lattice.photo import fixed_point, wavelet
from keras_lattice.photo.fixed_point import GRID, LIMIT
from tests.photo.samples import photo, wavelet_bands


def test_the_wavelet_is_the_published_filter_pair_with_mirrored_edges(rng):
    x = np.float32(rng.integers(-200, 200, (1, 12, 20, 3)))
    expected = wavelet_bands(x)
    coarse, details = wavelet.split(tf.constant(x))
    np.testing.assert_allclose(coarse, expected[0], atol=0.1)
    np.testing.assert_allclose(details, np.concatenate(expected[1:], -1), atol=0.1)
    np.testing.assert_allclose(wavelet.merge(coarse, details), x, atol=0.2)


def test_the_colour_transform_keeps_errors_and_inverts():
    pixels = tf.constant(photo()[None])
    picture = wavelet.from_pixels(pixels, 2.0)
    assert np.sum(np.square(2 * picture)) == pytest.approx(np.sum(np.square(photo() - 128.0)), 1e-4)
    np.testing.assert_allclose(wavelet.to_pixels(picture, 2.0), pixels, atol=1e-3)


def test_logarithm_and_exponential_join_the_powers_of_two():
    x = np.float32(np.arange(-640, 768) / GRID)
    expected = np.interp(x, np.arange(-10, 13), 2.0 ** np.arange(-10, 13))
    np.testing.assert_array_equal(fixed_point.exp2(tf.constant(x)), expected)
    np.testing.assert_array_equal(fixed_point.log2(tf.constant(np.float32(expected))), x)


@pytest.mark.parametrize("gain", [1e-4, 1, 30])
def test_a_convolution_is_exact_even_on_its_worst_input(gain, rng):
    layer = fixed_point.Convolution(4, 3, gain)
    layer.build((48,))
    layer.bias.assign(gain * rng.normal(size=4))
    kernel, bias = fixed_point.round_weights(layer.kernel.numpy(), layer.bias.numpy())
    kernel = np.float64(kernel).reshape(3, 3, 48, 4)
    x = rng.integers(-LIMIT * GRID, LIMIT * GRID, (6, 7, 48)) / GRID
    x[:3, :3] = (LIMIT - 1 / GRID) * np.sign(kernel[..., 0])
    padded = np.pad(x, [(1, 1), (1, 1), (0, 0)])
    sums = np.dstack(
        [signal.correlate(padded, kernel[..., k], "valid", "direct") for k in range(4)]
    )
    found = layer.exactly(tf.constant(x[None], tf.float32))[0]
    np.testing.assert_array_equal(found, np.rint((sums + bias) * GRID) / GRID)
    assert np.std(found - layer(np.float32(x[None]))[0]) < 0.04 * np.std(found) + 1 / GRID
