import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import keras_lattice as kl
from keras_lattice.distributions import LaplaceMinusUniform
from tests.helpers import perturb


@pytest.mark.parametrize("straight_through", [True, False])
def test_quantizer_gives_exact_points_and_its_gradient(straight_through, rng):
    x = tf.Variable(100 * rng.normal(size=(6, 16)).astype(np.float32))
    with tf.GradientTape() as tape:
        points = kl.LatticeQuantizer("E8", 0.5, straight_through)(x)
    expected = kl.get_lattice("E8").quantize(tf.reshape(2 * x, [-1, 8])) / 2
    np.testing.assert_array_equal(points, tf.reshape(expected, x.shape))
    np.testing.assert_array_equal(tape.gradient(points, x), np.full(x.shape, straight_through))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Z", "A2", "E8", "Leech"])
def test_crypto_lemma(name, rng):
    layer, dim = kl.DitheredLattice(name, 0.7), kl.get_lattice(name).dim
    x = np.tile(rng.normal(size=dim), (5000, 1))
    relaxed, quantized = (layer(x, training=mode).numpy() - x for mode in (True, False))
    direction = rng.normal(size=dim)
    for statistic in (lambda e: e @ direction, lambda e: np.square(e).sum(1)):
        assert stats.ks_2samp(statistic(relaxed), statistic(quantized)).pvalue > 1e-3
    assert quantized.var() == pytest.approx(0.49 * layer.lattice.second_moment, rel=0.05)


def test_theorem_one():
    # The left side comes from SciPy's p(z | u) at quantised points; the right has no quantiser.
    step, rate, x = 0.9, 1.4, np.full((40_000, 1), 0.6)
    layer, source = kl.DitheredLattice("Z", step), stats.laplace(scale=1 / rate)
    latents = layer(x).numpy()
    left = -np.log(source.cdf(latents + step / 2) - source.cdf(latents - step / 2))
    right = (
        -np.log(step) - LaplaceMinusUniform(rate, step).log_prob(layer(x, training=True)).numpy()
    )
    assert abs(left.mean() - right.mean()) < 4 * np.hypot(left.std(), right.std()) / 200


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["autoregressive", "factorized", "theta"])
def test_training_rate_is_the_quantised_rate_on_average(kind, rng):
    layer, prior = kl.DitheredLattice("E8", 0.8), kl.LatticePrior("E8", kind, 0.8)
    x = np.tile(0.2 * rng.normal(size=16), (10_000, 1))
    prior.build(x.shape)
    relaxed = perturb(prior)(layer(x, training=True), training=True).numpy()
    points = layer.grid.points(layer.encode(x)).numpy()
    exact = -prior.distribution(points - layer(x).numpy()).log_prob(points).numpy()
    assert abs(relaxed.mean() - exact.mean()) < 4 * np.hypot(relaxed.std(), exact.std()) / 100
    np.testing.assert_allclose(np.median(np.abs(prior(layer(x)) - exact)), 0, atol=1e-4)


@pytest.mark.slow
def test_codes_depend_on_neither_batching_nor_xla_nor_global_seeds(rng):
    layer, x = kl.DitheredLattice("E8", 0.3), rng.normal(size=(10, 3, 8)).astype(np.float32)
    codes = layer.encode(x, seed=5).numpy()
    keras.utils.set_random_seed(99)
    np.testing.assert_array_equal(layer.encode(x[7:], 5, first_index=7), codes[7:])
    np.testing.assert_array_equal(tf.function(layer.encode, jit_compile=True)(x, 5), codes)
    assert not np.array_equal(layer.encode(x, seed=6), codes)
    assert np.linalg.norm(layer.decode(codes, 5) - x, axis=-1).max() <= 0.3 + 1e-6


def test_training_noise_is_fresh_at_every_call_and_on_every_replica(strategy):
    with strategy.scope():
        layer = kl.DitheredLattice("E8", seed=0)
        layer.build((None, 8))
    step = tf.function(lambda: strategy.run(lambda: layer(tf.zeros([1, 8]), training=True)))
    draws = [draw for _ in range(2) for draw in strategy.experimental_local_results(step())]
    assert len(np.unique(np.concatenate(draws), axis=0)) == 4


def test_the_rate_is_differentiable_in_a_learned_scale(rng):
    x = rng.normal(size=(2000, 8))

    def rate(log_scale):
        layer = kl.DitheredLattice(
            "E8", learn_scale=True, return_scale=True, seed=0, dtype="float64"
        )
        layer.build(x.shape)
        layer.log_scale.assign([log_scale])
        prior = kl.LatticePrior("E8", "factorized", zero_flag=False, dtype="float64")
        with tf.GradientTape() as tape:
            latents, scale = layer(x, training=True)
            mean = tf.reduce_mean(prior(latents, scale=scale, training=True))
        return mean.numpy(), tape.gradient(mean, layer.log_scale).numpy()[0]

    assert rate(0.0)[1] == pytest.approx((rate(1e-5)[0] - rate(-1e-5)[0]) / 2e-5, rel=1e-5)


def test_a_flagged_block_at_the_origin_is_free():
    latents = kl.DitheredLattice("E8")(np.zeros((500, 8)))
    prior = kl.LatticePrior("E8", "factorized")
    assert np.mean(prior(latents)) > 1
    prior.parameters.bias.assign(np.vstack([prior.parameters.bias[:-1], np.full((1, 8), 12)]))
    assert np.max(prior(latents)) < 1e-4


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, "finite"), (1e12, "int32"), (1e30, "below")]
)
def test_values_without_a_code_are_refused(value, message):
    with pytest.raises(ValueError, match=message):
        kl.DitheredLattice("E8").encode(np.full((1, 8), value))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "gaussian"}, "`kind` must be one of"),
        ({"kind": "laplace"}, "Z or Zn"),
        ({"kind": "theta", "threshold": 9}, "at most 4096 points"),
        ({"kind": "theta", "threshold": 3, "max_norm": 4}, "`max_norm`"),
    ],
)
def test_impossible_priors_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        kl.LatticePrior("E8", **options)
