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


@pytest.mark.slow
def test_conversion_loses_no_more_than_the_lattices_overhead(gaussian, tmp_path):
    before = gaussian.get_weights()
    model = kl.LatticeVAE.from_gaussian(gaussian, X, "E8", epochs=20)
    loss = model.negative_log_likelihood(X).mean() - gaussian.negative_log_likelihood(X).mean()
    assert model.latent_dim == 16
    assert loss < 0.101 * 12 + 1
    np.testing.assert_array_equal(model.decompress(model.compress(X[:5])), X[:5])

    model.compile("adam", run_eagerly=True)
    model.fit(X[:32], verbose=0)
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
def test_a_users_vae_keeps_its_reconstructions(joined, tmp_path, monkeypatch):
    monkeypatch.setattr(conversion, "fit_prior", lambda *_: None)
    (encoder, decoder, mean), x = users_networks(joined), X[:50]
    model = kl.LatticeVAE.from_gaussian((encoder, decoder), x, "A2", epochs=1)
    model.save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(
        model.decode(model.encode(x)), decoder(mean(x[..., None]))[..., 0], atol=2e-3
    )


def exact_vae(arrange, first=None, names=(None, None), log_variance=-8.0):
    """An autoencoder that copies its input, with its heads as `arrange` lays them out."""
    inputs = keras.Input((8,))
    hidden = first(inputs) if first else inputs
    mean = layers.Dense(8, kernel_initializer="identity", name=names[0])(hidden)
    bias = keras.initializers.Constant(log_variance)
    spread = layers.Dense(8, kernel_initializer="zeros", bias_initializer=bias, name=names[1])
    decoder = keras.Sequential([keras.Input((8,)), layers.Dense(8, kernel_initializer="identity")])
    return keras.Model(inputs, arrange(mean, spread(hidden))), decoder


TABLE = np.random.default_rng(0).normal(size=(256, 8)).astype(np.float32)


@pytest.fixture
def convert(monkeypatch):
    """Converts without fitting the prior, which no reconstruction depends on."""
    monkeypatch.setattr(conversion, "fit_prior", lambda *_: None)
    return lambda source, x=TABLE: kl.LatticeVAE.from_gaussian(source, x, likelihood="gaussian")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrange", "names"),
    [
        (lambda mean, spread: {"z_mean": mean, "z_log_var": spread}, (None, None)),
        (lambda mean, spread: {"mu": mean, "logvar": spread, "a": 2 * mean}, (None, None)),
        (lambda mean, spread: [spread, mean], ("z_mean", "z_log_var")),
        (lambda mean, spread: [spread, mean], (None, "log_variance")),
        (lambda mean, spread: [Sampling()([mean, spread]), mean, spread], (None, None)),
    ],
)
def test_heads_are_found_in_any_order(convert, arrange, names):
    model = convert(exact_vae(arrange, names=names))
    errors = model.decode(model.encode(TABLE)) - TABLE
    assert errors.std() == pytest.approx(np.exp(-4), rel=0.1)


@pytest.mark.parametrize(
    ("arrange", "log_variance", "message"),
    [
        (lambda mean, spread: {"b": mean, "a": spread}, -8, "named for what they hold"),
        (lambda mean, spread: [spread, mean], -8, "means first"),
        (lambda mean, spread: layers.Concatenate()([spread, mean]), -8, "means first"),
        (lambda mean, spread: [mean, spread], 0.02, "standard deviations"),
        (lambda mean, spread: [mean, spread[:, :3]], -8, "the same for means and variances"),
    ],
)
def test_heads_that_would_be_misread_are_refused(convert, arrange, log_variance, message):
    with pytest.raises(ValueError, match=message):
        convert(exact_vae(arrange, log_variance=log_variance))


def test_a_head_named_for_a_standard_deviation_gets_a_warning(convert):
    with pytest.warns(UserWarning, match="'z_log_sigma' is taken for a log variance"):
        convert(exact_vae(lambda *heads: heads, names=("z_mean", "z_log_sigma")))


def test_normalization_keeps_its_statistics(convert):
    x, normalization = 5 * TABLE + 3, layers.Normalization()
    normalization.adapt(x)
    model = convert(exact_vae(lambda *heads: heads, keras.Sequential([normalization])), x)
    np.testing.assert_allclose(model.decode(model.encode(x)), normalization(x), atol=0.1)


class Forgetful(layers.Layer):
    gain = 1.0

    def call(self, inputs):
        return self.gain * inputs


def test_a_network_whose_copy_differs_is_refused(convert):
    first = Forgetful()
    first.gain = 3.0
    with pytest.raises(ValueError, match="`encoder` must keep all of its state"):
        convert(exact_vae(lambda *heads: heads, first))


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
