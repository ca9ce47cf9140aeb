"""VAEs on tables whose columns have different units."""

import keras
import numpy as np
import pytest
from keras import layers
from scipy import stats

import keras_lattice as kl
from tests.helpers import built, reloaded

Gaussian = kl.likelihoods.Gaussian
UNITS, ORIGINS = np.array([1e-3, 1, 1e4, 30]), np.array([0, -5, 1e6, 100])
NOISE = np.array([0.02, 0.02, 0.5, 0.02])


def table(count):
    """Four noisy readings of one hidden number, each in its own unit."""
    rng = np.random.default_rng(0)
    return ORIGINS + UNITS * (rng.normal(size=(count, 1)) + NOISE * rng.normal(size=(count, 4)))


def test_given_deviations_score_as_scipy_does(tmp_path):
    x, stddev = table(20), UNITS * NOISE
    model = built(kl.LatticeVAE("A2", 2, "linear", likelihood=Gaussian(stddev)), x)
    model.adapt(x)
    model = reloaded(model, tmp_path)
    cost = model.costs(x, kl.lattices.NoiseKey.for_batch(0, 20)).reconstruction
    expected = -stats.norm(model.decode(model.encode(x)), stddev).logpdf(x).sum(1)
    np.testing.assert_allclose(cost, expected, rtol=1e-3)
    np.testing.assert_allclose(model.likelihood.current_stddev(), stddev, rtol=1e-5)


def test_the_bound_moves_with_the_units_only_by_their_jacobian():
    def bound(x):
        keras.utils.set_random_seed(0)
        model = kl.GaussianVAE(2, "linear", likelihood=Gaussian(per_column=True))
        model.adapt(part for part in np.split(x, 4))
        return model.negative_log_likelihood(x)

    plain = (table(40) - ORIGINS) / UNITS
    np.testing.assert_allclose(bound(table(40)), bound(plain) + np.log(UNITS).sum(), rtol=1e-3)


@pytest.mark.slow
def test_learned_deviations_find_the_noisy_column_and_survive_a_constant_one(tmp_path):
    x = np.column_stack([table(2000), np.full(2000, 7)])
    model = kl.LatticeVAE("Z", 1, "linear", prior="laplace", likelihood=Gaussian(per_column=True))
    model.adapt(x)
    rate = keras.optimizers.schedules.CosineDecay(0.05, 1000)
    model.compile(keras.optimizers.Adam(rate), steps_per_execution=20)
    model.fit(x, batch_size=100, epochs=50, verbose=0)
    found = reloaded(model, tmp_path).likelihood.current_stddev()
    assert found[2] / UNITS[2] == pytest.approx(0.5, rel=0.1)
    assert (found[:4] / UNITS)[[0, 1, 3]].max() < 0.1
    assert 1e-3 <= found[4] < 0.05
    converted = kl.GaussianVAE(2, "linear", likelihood=Gaussian(per_column=True))
    converted.adapt(x)
    converted = kl.LatticeVAE.from_gaussian(converted, x[:200], "A2", epochs=1)
    np.testing.assert_allclose(converted.likelihood.spread[:4], x.std(0)[:4], rtol=1e-5)


def test_bad_deviations_are_refused():
    with pytest.raises(ValueError, match="`stddev` must be a finite, positive"):
        Gaussian([1.0, 0.0])
    with pytest.raises(ValueError, match=r"4, one for each column.*=3"):
        kl.GaussianVAE(2, "linear", likelihood=Gaussian([1, 2, 3])).build((None, 4))
    networks = {
        name: keras.Sequential([keras.Input((None, 2)), layers.Conv1D(2, 1)])
        for name in ("encoder", "decoder")
    }
    with pytest.raises(ValueError, match="networks that take any size"):
        kl.GaussianVAE(likelihood=Gaussian(per_column=True), **networks).build((None, 5, 2))
