import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from keras_lattice.lattices import NoiseKey
from tests.reference_decoder import fraction, splitmix


def test_the_reference_is_splitmix64():
    # The generator's published first outputs for the state 1234567.
    assert [splitmix(1234567, k) for k in range(2)] == [6457827717110365317, 3203168211198807973]


@pytest.mark.parametrize("jit_compile", [False, True])
@pytest.mark.parametrize("seed", [0, 7, 2**63 - 1])
def test_fractions_follow_the_documented_function(seed, jit_compile):
    @tf.function(jit_compile=jit_compile)
    def draw():
        return NoiseKey.for_batch(seed, 2, 2**40, stream=3).uniform([2, 3], tf.float64)

    expected = [[fraction(seed, 3, 2**40 + row, k) for k in range(6)] for row in range(2)]
    np.testing.assert_array_equal(draw(), np.reshape(expected, (2, 2, 3)))


@pytest.mark.parametrize(
    ("method", "law"), [("uniform", "uniform"), ("normal", "norm"), ("logistic", "logistic")]
)
def test_draws_have_their_distribution(method, law):
    draws = getattr(NoiseKey.for_batch(1, 200), method)([100]).numpy()
    assert stats.kstest(draws.ravel(), law).pvalue > 1e-3


def test_neighbouring_keys_are_uncorrelated():
    key = NoiseKey.for_batch(5, 200)
    keys = [
        key,
        key.fork(),
        key._replace(stream=1),
        NoiseKey.for_batch(6, 200),
        NoiseKey.for_batch(5, 200, 1),
    ]
    correlations = np.corrcoef([k.uniform([100]).numpy().ravel() for k in keys])
    assert np.abs(correlations - np.eye(len(keys))).max() < 0.03


@pytest.mark.parametrize("seed", [-1, 2**63, 1.5, "1", None])
def test_bad_seeds_are_refused(seed):
    with pytest.raises(ValueError, match="`seed` must be an integer"):
        NoiseKey.for_batch(seed, 1)
