import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import keras_lattice as kl
from keras_lattice.lattices import NoiseKey
from tests.helpers import MODELS, built, reloaded, spatial_networks, stripes

X = stripes(64)


@pytest.mark.parametrize(
    ("create", "message"),
    [
        (lambda: kl.LatticeVAE("E8", 20), "multiple of 8.*latent_dim=20"),
        (lambda: kl.LatticeVAE("E9"), "`lattice`"),
        (lambda: kl.LatticeVAE(latent_dim=0), "`latent_dim`"),
        (lambda: kl.LatticeVAE("E8", prior="laplace"), "Z or Zn"),
        (lambda: kl.LatticeVAE(prior="theta"), "gaussian_proxy"),
        (lambda: kl.LatticeVAE(source_samples=4), "`source_samples`"),
        (lambda: kl.LatticeVAE(prior="normal"), "`prior`"),
        (lambda: kl.LatticeVAE(method="proxy"), "`method`"),
        (lambda: kl.LatticeVAE(architecture="deep"), "`architecture`"),
        (lambda: kl.LatticeVAE(architecture="linear", width=5), "`width`"),
        (lambda: kl.LatticeVAE(beta=-1), "`beta`"),
        (lambda: kl.LatticeVAE(likelihood="poisson"), "`likelihood`"),
        (lambda: kl.LatticeVAE(encoder=spatial_networks()["encoder"]), "both networks"),
        (lambda: kl.LatticeVAE(architecture="gated", **spatial_networks()), "`architecture`"),
        (lambda: kl.LatticeVAE(**spatial_networks(6)), "multiple of 8"),
        (lambda: kl.LatticeVAE(latent_dim=16, **spatial_networks()), "last axis of 16"),
        (lambda: kl.LatticeVAE(**spatial_networks(outputs=2)).build(X.shape), "to match the data"),
        (lambda: kl.LatticeVAE(architecture="convolutional").build((1, 6, 6)), "multiples of 4"),
        (lambda: kl.VQVAE(30), "multiple of codes=4"),
        (lambda: kl.ConcreteVAE(temperature=0), "`temperature`"),
    ],
)
def test_impossible_arguments_are_refused(create, message):
    with pytest.raises(ValueError, match=message):
        create()


def test_a_loss_given_to_compile_is_not_silently_ignored():
    model = MODELS["laplace"]()
    model.compile("adam", "mse")
    with pytest.raises(ValueError, match="`loss` must be left out"):
        model.fit(X)


def test_the_default_latent_size_fits_the_lattice():
    assert [kl.LatticeVAE(name).latent_dim for name in ("E8", "Leech", "D5")] == [32, 24, 30]


def test_the_rate_is_the_priors_mass_at_the_stored_code():
    model = built(MODELS["direct"](), X)
    grid, key = model.quantizer.grid, NoiseKey.for_batch(2, len(X))
    pmf = model.prior.distribution(grid.dither(key), grid.scales)
    mass = pmf.log_prob(model.encode(X, seed=2) @ grid.basis)
    np.testing.assert_allclose(model.costs(X, key).rate, -mass, rtol=1e-4)


def test_the_proxys_prior_sends_no_gradient_into_the_networks_or_the_step():
    model = built(MODELS["proxy"](), X)
    with tf.GradientTape(persistent=True) as tape:
        penalty = model.costs(X, NoiseKey.for_batch(0, len(X)), training=True).penalty
    others = [*model.encoder.weights, *model.decoder.weights, *model.quantizer.weights]
    assert all(gradient is None for gradient in tape.gradient(penalty, others))
    assert all(np.any(tf.convert_to_tensor(g)) for g in tape.gradient(penalty, model.prior.weights))


def test_the_proxys_noise_has_the_cells_second_moment():
    model, key = built(MODELS["proxy"](), X), NoiseKey.for_batch(0, 20_000)
    features = tf.zeros([20_000, 8])
    noise, cell = model.relax(features, key).latents.numpy(), model.infer(features, key)[0].numpy()
    np.testing.assert_allclose(noise.var(0), cell.var(0), rtol=0.05)
    assert stats.normaltest(noise[:, 0]).pvalue > 1e-3


@pytest.mark.slow
def test_unused_blocks_of_a_wide_latent_end_up_free():
    x, model = stripes(2000), kl.LatticeVAE("E8", 96, "linear", prior="factorized")
    model.compile(
        keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.03, 4000)),
        jit_compile=True,
        steps_per_execution=40,
    )
    model.fit(x, batch_size=50, epochs=100, verbose=0)
    unused = (model.encode(x).reshape(-1, 12, 8) == 0).all(-1).mean(0) > 0.98
    assert unused.sum() >= 8
    # Eight rows carry 5.4 nats, and each block in use adds about one.
    assert model.evaluate(x, verbose=0, return_dict=True)["rate"] < 12


@pytest.mark.parametrize("name", ["gaussian", "concrete"])
def test_analytic_and_sampled_rates_agree(name):
    model, x = built(MODELS[name](), X), np.tile(X[:1], (20_000, 1, 1))
    analytic, sampled = (
        model.costs(x, NoiseKey.for_batch(0, len(x)), mode).rate for mode in (True, False)
    )
    assert abs(np.mean(sampled) - analytic[0]) < 4 * np.std(sampled) / np.sqrt(len(x))


def test_concrete_evaluates_on_real_bits():
    model = built(MODELS["concrete"](), X)
    latents, _ = model.infer(tf.zeros([50, 12]), NoiseKey.for_batch(0, 50))
    assert set(np.unique(latents)) == {-1, 1}


@pytest.mark.slow
def test_vq_revives_a_dead_codebook(rng):
    x, model = (
        rng.random((2000, 16)),
        kl.VQVAE(8, "linear", codes=2, codebook_size=64, likelihood="gaussian"),
    )
    model.build(x.shape)
    model.codebook.assign_add(np.full(model.codebook.shape, 100))
    model.compile("adam")
    assert model.evaluate(x, verbose=0, return_dict=True)["usage"] < 0.1
    model.fit(x, batch_size=100, epochs=8, verbose=0)
    logs = model.evaluate(x, verbose=0, return_dict=True)
    assert logs["usage"] > 0.95
    assert logs["rate"] == pytest.approx(2 * np.log(logs["perplexity"]), abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "outputs", "scale"),
    [("bernoulli", 1, 1), ("gaussian", 1, 0.7), ("logistic", 1, 200), ("logistic", 2, 200)],
)
def test_users_networks_train_save_and_export(likelihood, outputs, scale, tmp_path):
    x, networks = scale * X, spatial_networks(outputs=outputs)
    model = kl.LatticeVAE("Z", likelihood=likelihood, prior="laplace", **networks)
    model.adapt(x)
    model.compile(keras.optimizers.Adam(0.02))
    losses = model.fit(x, batch_size=8, epochs=5, verbose=0).history["loss"]
    assert losses[-1] < losses[0] - 2
    model, means = reloaded(model, tmp_path), model(x)
    codes = model.encode(x)
    assert codes.shape == (64, 4, 4, 8)
    assert model.sample(2).shape == (2, 8, 8)
    np.testing.assert_allclose(model.decode(codes), means, atol=1e-4 * scale)
    # tests/models/test_keras_contract.py exports a Bernoulli model of such networks.
    if likelihood == "gaussian" or outputs == 2:
        model.export(tmp_path / "exported")
        served = tf.saved_model.load(tmp_path / "exported")
        np.testing.assert_allclose(served.decode(codes, 0)["means"], means, atol=1e-4 * scale)


def test_a_regulariser_of_a_users_network_is_trained_on():
    networks = spatial_networks()
    networks["decoder"].add(keras.layers.Dense(1, kernel_regularizer=keras.regularizers.L2(1e4)))
    model = built(kl.LatticeVAE(**networks), X)
    before = networks["decoder"].layers[-1].kernel.numpy()
    model.compile(keras.optimizers.SGD(2.5e-5), run_eagerly=True)
    model.train_on_batch(X)
    np.testing.assert_allclose(networks["decoder"].layers[-1].kernel, before / 2, atol=0.01)


def test_likelihoods_match_scipy():
    logistic, gaussian = kl.likelihoods.DiscretizedLogistic(), kl.likelihoods.Gaussian(0.3)
    for likelihood in (logistic, gaussian):
        likelihood.build((None, 1))
    values, outputs = tf.range(256.0)[:, None], tf.tile([[[0.2], [0.5]]], [256, 1, 1])
    edges = np.concatenate([[-np.inf], np.arange(255) + 0.5, [np.inf]]) / 255
    mass = np.diff(stats.logistic(0.2, np.exp(-2)).cdf(edges))
    np.testing.assert_allclose(np.exp(-logistic.cost(values, outputs)), mass, rtol=1e-4)
    expected = -stats.norm(0.2, 0.3).logpdf(values[:, 0] / 255)
    np.testing.assert_allclose(gaussian.cost(values / 255, outputs), expected, atol=1e-5)
