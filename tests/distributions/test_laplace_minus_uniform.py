import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import integrate, stats

import keras_lattice as kl
from keras_lattice.distributions import LaplaceMinusUniform, sampled_log_density

CASES = pytest.mark.parametrize(("rate", "step"), [(1.0, 1.0), (0.05, 0.1), (12.0, 3.0)])


@CASES
def test_density_and_cdf_match_scipy(rate, step):
    ours, laplace = LaplaceMinusUniform(np.float64(rate), step), stats.laplace(scale=1 / rate)
    x = step * np.array([-1.1, -0.5, -0.2, 0, 0.3, 0.5, 0.9])
    density = (laplace.cdf(x + step / 2) - laplace.cdf(x - step / 2)) / step
    cdf = [integrate.quad(laplace.cdf, t - step / 2, t + step / 2)[0] / step for t in x]
    np.testing.assert_allclose(ours.prob(x), density, rtol=1e-6)
    np.testing.assert_allclose(ours.cdf(x), cdf, rtol=1e-6)
    np.testing.assert_allclose(ours.survival_function(x) + cdf, 1, rtol=1e-6)


@CASES
def test_samples_follow_the_cdf_and_moments(rate, step):
    distribution = LaplaceMinusUniform(np.float64(rate), step)
    samples = distribution.sample(20_000, seed=(1, 2)).numpy()
    assert stats.kstest(samples, lambda x: distribution.cdf(x).numpy()).pvalue > 1e-3
    assert samples.var() == pytest.approx(distribution.variance().numpy(), rel=0.06)
    assert distribution.mean() == distribution.mode() == 0


@pytest.mark.parametrize("method", ["log_prob", "log_cdf"])
def test_tails_and_their_gradients_are_finite(method):
    rate, step = tf.Variable([[1e-3], [1.0], [500.0]]), tf.Variable(2.0)
    x = tf.Variable([-1e6, -1.0, 0.0, 1.0, 1e6])
    with tf.GradientTape() as tape:
        values = getattr(LaplaceMinusUniform(rate, step), method)(x)
    assert all(np.isfinite(v).all() for v in (values, *tape.gradient(values, [rate, step, x])))


def test_shapes_slicing_and_validation():
    distribution = LaplaceMinusUniform([[1.0], [2.0]], [1.0, 2.0, 3.0])
    assert isinstance(distribution, tfp.distributions.Distribution)
    assert (distribution.batch_shape, distribution.event_shape) == ((2, 3), ())
    assert distribution.sample(4).shape == (4, 2, 3)
    assert distribution[1, 2].log_prob(0.3) == distribution.log_prob(0.3)[1, 2]
    with pytest.raises(tf.errors.InvalidArgumentError, match="`step` must be positive"):
        LaplaceMinusUniform(1.0, -1.0, validate_args=True)


@pytest.mark.parametrize("scalar_events", [True, False])
def test_sampled_density_converges_to_the_closed_form(scalar_events, rng):
    source, steps = tfp.distributions.Laplace(tf.zeros(2), 0.5), [0.8, 1.5]
    source = source if scalar_events else tfp.distributions.Independent(source, 1)
    x = rng.normal(size=(6, 2)).astype(np.float32)
    estimate = sampled_log_density(source, kl.ProductLattice("Z", steps), x, samples=20_000)
    exact = LaplaceMinusUniform(2.0, steps).log_prob(x).numpy().sum(1)
    np.testing.assert_allclose(estimate, exact, atol=0.03)
