import numpy as np
import pytest
import tensorflow as tf
from scipy import ndimage, signal

from keras_lattice.photo import fixed_point, network, wavelet
from keras_lattice.photo.fixed_point import GRID, LIMIT
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _quality as quality
from tests.photo.samples import photo, psnr

# The analysis filters of Antonini, Barlaud, Mathieu and Daubechies (1992), from the centre out.
LOW = [0.852698679, 0.377402856, -0.110624404, -0.023849465, 0.037828456]
HIGH = [0.788485616, -0.418092273, -0.040689418, 0.064538883]


def test_the_wavelet_is_the_published_filter_pair_with_mirrored_edges(rng):
    x = np.float32(rng.integers(-200, 200, (1, 12, 20, 3)))

    def band(vertical, horizontal):
        result = x
        for axis, taps in ((1, vertical), (2, horizontal)):
            full = ndimage.convolve1d(result, taps[:0:-1] + taps, axis, mode="mirror")
            result = full.take(range(taps is HIGH, x.shape[axis], 2), axis)
        return result

    coarse, details = wavelet.split(tf.constant(x))
    np.testing.assert_allclose(coarse, band(LOW, LOW), atol=0.1)
    expected = np.concatenate([band(LOW, HIGH), band(HIGH, LOW), band(HIGH, HIGH)], -1)
    np.testing.assert_allclose(details, expected, atol=0.1)
    np.testing.assert_allclose(wavelet.merge(coarse, details), x, atol=0.2)


def test_the_colour_transform_keeps_errors_and_inverts():
    pixels = tf.constant(photo()[None])
    picture = wavelet.from_pixels(pixels, 2.0)
    assert np.sum(np.square(2 * picture)) == pytest.approx(np.sum(np.square(photo() - 128.0)), 1e-4)
    np.testing.assert_allclose(wavelet.to_pixels(picture, 2.0), pixels, atol=1e-3)


def test_the_passes_take_each_detail_once():
    assert sorted(np.concatenate(network.PASSES)) == list(range(36))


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


def test_weights_of_a_diverged_run_are_refused():
    with pytest.raises(ValueError, match="`weights` must be finite"):
        fixed_point.round_weights(np.ones((2, 2)), np.array([0, np.nan]))


def test_bjontegaard_rates_have_known_answers():
    scores = np.array([30.0, 33, 36, 40])
    curve = np.c_[2 ** (scores / 5), scores]
    assert peers.bjontegaard(curve * [0.8, 1], curve) == pytest.approx(-20)
    assert peers.bjontegaard(curve[::-1] + np.array([0, 5]), curve) == pytest.approx(-50)
    assert np.isnan(peers.bjontegaard(curve + np.array([0, 20]), curve))
    assert peers.psnr(photo(), photo(seed=1)) == pytest.approx(psnr(photo(), photo(seed=1)))


@pytest.mark.parametrize("growth", [10, 33, 150])
def test_any_size_within_reach_is_met_and_no_other(growth):
    def encode(q):
        return bytes(round(1000 * np.exp(q / growth)))

    smallest, largest = len(encode(0)), len(encode(100))
    for size in np.geomspace(smallest, largest * 1.02, 40):
        assert 0.97 * size <= len(quality.meet_size(encode, size, 8)) <= size + 1e-6
    for size, nearest in ((smallest - 1, None), (largest * 1.04, encode(100))):
        with pytest.raises(quality.SizeError, match="`bpp` must be") as error:
            quality.meet_size(encode, size, 8)
        assert error.value.data == nearest
