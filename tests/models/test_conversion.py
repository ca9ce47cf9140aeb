import keras
import numpy as np
import pytest
from keras import layers

import keras_lattice as kl
from keras_lattice.models import conversion
from tests.helpers import stripes

X = stripes(2000)


@pytest.fixture(scope="module")
def gaussian():
    keras.utils.set_random_seed(0)
    model = kl.GaussianVAE(12, "linear")
    model.adapt(X)
    model.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.03, 600)))
    model.fit(X, batch_size=100, epochs=30, verbose=0)
    return model


def test_conversion_loses_no_more_than_the_lattices_overhead(gaussian, tmp_path):
    before = gaussian.get_weights()
    model = kl.LatticeVAE.from_gaussian(gaussian, X, "E8", epochs=20)
    loss = model.negative_log_likelihood(X).mean() - gaussian.negative_log_likelihood(X).mean()
    assert model.latent_dim == 16
    assert loss < 0.101 * 12 + 1
    np.testing.assert_array_equal(model.decompress(model.compress(X[:5])), X[:5])

    model.compile("adam")
    model.fit(X[:100], verbose=0)
    assert not np.array_equal(model.decoder.get_weights()[-2], gaussian.decoder.get_weights()[-2])
    for ours, original in zip(gaussian.get_weights(), before, strict=True):
        np.testing.assert_array_equal(ours, original)
    model.save(tmp_path / "model.keras")
    np.testing.assert_array_equal(
        keras.saving.load_model(tmp_path / "model.keras").encode(X), model.encode(X)
    )


def test_the_layout_groups_like_variances_and_reproduces_each(rng):
    stddevs, lattice = np.array([0.1, 1.0, 0.12, 0.9, 0.5]), kl.get_lattice("A2")
    means = rng.normal(size=(500, 5)) * [1, 0, 1, 1, 1] + 3
    layout = conversion.plan_layout(lattice, means, stddevs**2)
    assert np.abs(layout.backward[:5]).argmax(1).tolist() == [0, 2, 4, 3, 1]
    assert not layout.forward[:, 4:].any()
    noise = np.repeat(layout.scales, 2) * np.sqrt(lattice.second_moment)
    np.testing.assert_allclose(noise @ layout.backward, stddevs)
    np.testing.assert_allclose(
        (means - layout.centre) @ layout.forward @ layout.backward + layout.centre, means
    )


class Sampling(layers.Layer):
    def call(self, inputs):
        return inputs[0] + keras.ops.exp(inputs[1] / 2) * keras.random.normal(
            keras.ops.shape(inputs[0])
        )


def users_networks(joined=False, last=None):
    images = keras.Input((8, 8, 1))
    hidden = layers.Flatten()(images)
    mean = layers.Dense(2)(hidden)
    log_variance = layers.Dense(
        2, kernel_initializer="zeros", bias_initializer=keras.initializers.Constant(-14)
    )(hidden)
    heads = (
        layers.Concatenate()([mean, log_variance])
        if joined
        else [mean, log_variance, Sampling()([mean, log_variance])]
    )
    last = last or [layers.Dense(64, "sigmoid"), layers.Reshape((8, 8, 1))]
    return (
        keras.Model(images, heads),
        keras.Sequential([keras.Input((2,)), *last]),
        keras.Model(images, mean),
    )


@pytest.mark.parametrize("joined", [False, True])
def test_a_users_vae_keeps_its_reconstructions(joined, tmp_path):
    (encoder, decoder, mean), x = users_networks(joined), X[:50]
    model = kl.LatticeVAE.from_gaussian((encoder, decoder), x, "A2", epochs=1)
    model.save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(
        model.decode(model.encode(x)), decoder(mean(x[..., None]))[..., 0], atol=2e-3
    )


def test_what_cannot_be_converted_is_refused():
    encoder, decoder, mean = users_networks(
        last=[layers.Dense(64), layers.Lambda(keras.ops.sigmoid)]
    )
    for source, message in [
        ((encoder, decoder), "must give logits"),
        ((mean, decoder), "means and log variances"),
        (kl.GaussianVAE(), "a trained GaussianVAE"),
    ]:
        with pytest.raises(ValueError, match=message):
            kl.LatticeVAE.from_gaussian(source, X[:10])
