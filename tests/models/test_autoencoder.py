"""What every model promises."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import logsumexp

import keras_lattice as kl
from keras_lattice.lattices import NoiseKey
from tests.helpers import MODELS, built, stripes

X = stripes(50)


def eager(name):
    """Tracing a step takes seconds, so only the tests that are about graphs do it."""
    keras.utils.set_random_seed(0)
    model = built(MODELS[name](), X)
    model.compile("sgd", run_eagerly=True)
    return model


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return eager(request.param)


@pytest.fixture(scope="module")
def e8():
    return eager("direct")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_training_helps_and_resumes_from_a_file(name, tmp_path):
    model, x = MODELS[name](), stripes(256)
    model.compile(keras.optimizers.Adam(0.02))
    losses = model.fit(x, epochs=8, verbose=0).history["loss"]
    assert losses[-1] < losses[0] - 2

    model.save(tmp_path / "model.keras")
    reloaded = keras.saving.load_model(tmp_path / "model.keras")
    assert reloaded.get_config() == model.get_config()
    states = [[*twin.weights, *twin.optimizer.variables] for twin in (model, reloaded)]
    for ours, theirs in zip(*states, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    # The order in which gradients are summed depends on the threads' timing, and Adam magnifies
    # that where one is nearly 0: the same step of one model varies by 1e-5. A step is 2e-2.
    for twin in (model, reloaded):
        twin.train_step(tf.constant(x[:32]))
    for ours, theirs in zip(model.get_weights(), reloaded.get_weights(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.slow
def test_evaluate_predict_and_the_codes_agree_at_any_batch_size(model):
    logs = model.evaluate(X, batch_size=32, verbose=0, return_dict=True)
    assert logs["loss"] == pytest.approx(logs["rate"] + logs["reconstruction"])
    assert logs["loss"] == pytest.approx(model.negative_log_likelihood(X).mean(), rel=1e-5)
    means = model.decode(model.encode(X))
    cross_entropy = -np.log(np.where(X, means, 1 - means)).sum((1, 2)).mean()
    assert logs["reconstruction"] == pytest.approx(cross_entropy, rel=1e-4)
    np.testing.assert_allclose(model.predict(X, batch_size=21, verbose=0), means, atol=1e-5)


@pytest.mark.slow
def test_seeds_and_places_name_the_noise(model):
    codes = model.encode(X, seed=3)
    np.testing.assert_allclose(model.encode(X[20:], 3, first_index=20), codes[20:], atol=1e-5)
    np.testing.assert_allclose(
        model.decode(codes[20:], 3, 20), model.decode(codes, 3)[20:], atol=1e-5
    )
    samples = model.sample(5, seed=1)
    assert samples.shape == (5, 8, 8)
    np.testing.assert_array_equal(model.sample(5, seed=1), samples)
    assert not np.array_equal(model.sample(5, seed=2), samples)


@pytest.mark.slow
def test_with_a_seed_for_each_row_a_row_gets_what_it_would_alone(model):
    x, seeds = X[:3], np.array([2**62, 0, 7])
    codes = model.encode(x, seeds)
    np.testing.assert_allclose(model.encode(x[::-1], seeds[::-1])[::-1], codes, atol=1e-5)
    np.testing.assert_allclose(model.encode(x[2:], 7), codes[2:], atol=1e-5)
    np.testing.assert_allclose(
        model.decode(codes, seeds.tolist())[2:], model.decode(codes[2:], 7), atol=1e-5
    )
    bounds = model.negative_log_likelihood(x, 3, seeds)
    assert bounds[2] == pytest.approx(model.negative_log_likelihood(x[2:], 3, 7)[0], rel=1e-5)


@pytest.mark.parametrize("seeds", [[1, 2], [0, 1, -1], [0.0, 1.0, 2.0], [[0, 1, 2]], list("abc")])
def test_bad_seeds_are_refused(e8, seeds):
    with pytest.raises(ValueError, match="`seed"):
        e8.encode(X[:3], seeds)


def test_latents_are_floats_that_ignore_the_seed_unless_quantised(model):
    latents = model.latents(X)
    assert (latents.shape, latents.dtype) == ((50, *model.latent_shape), np.float32)
    np.testing.assert_allclose(model.latents(X[::-1], seed=5)[::-1], latents, atol=1e-5)
    quantized = model.latents(X, quantized=True, seed=5)
    means = tf.sigmoid(model.decoder(quantized)).numpy().reshape(X.shape)
    np.testing.assert_allclose(means, model.decode(model.encode(X, 5), 5), atol=1e-5)
    if not isinstance(model, kl.VQVAE):
        draws = model.latents(np.repeat(X[:1], 2000, 0), quantized=True)
        assert (np.abs(draws.mean(0) - latents[0]) < 0.1 * draws.std(0) + 1e-3).all()


@pytest.mark.slow
def test_empty_batches_give_empty_results(model):
    codes = model.encode(X[:0])
    assert codes.shape == (0, *model.code_shape)
    assert (
        model.decode(codes).shape
        == model.sample(0).shape
        == model.predict(X[:0]).shape
        == (0, 8, 8)
    )
    assert model.negative_log_likelihood(X[:0], samples=3).shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "create",
    [
        functools.partial(kl.LatticeVAE, "A2", 2),
        functools.partial(kl.LatticeVAE, "A2", 2, method="gaussian_proxy", prior="theta"),
        functools.partial(kl.LatticeVAE, "Z", 2, prior="laplace"),
        functools.partial(kl.GaussianVAE, 2, prior="autoregressive"),
        functools.partial(kl.GaussianVAE, 2, data_dependent_variance=True),
        functools.partial(kl.ConcreteVAE, 2),
        functools.partial(kl.VQVAE, 2, codes=2, codebook_size=4),
    ],
)
def test_the_bounds_of_all_possible_data_sum_to_at_most_one(create):
    every_x = np.indices([2] * 3).reshape(3, -1).T
    model = built(create(architecture="linear"), every_x)
    loose = model.negative_log_likelihood(np.tile(every_x, (200, 1))).reshape(200, 8).mean(0)
    tight = model.negative_log_likelihood(every_x, samples=1000)
    assert np.exp(-loose).sum() <= 1
    assert np.exp(-loose).sum() - 1e-4 <= np.exp(-tight).sum() <= 1.1


def test_importance_sampling_averages_every_dither_once_in_bounded_batches(e8, monkeypatch):
    key = NoiseKey(4, np.zeros(6000, np.int64), np.arange(6000))
    rate, reconstruction, _ = e8.costs(np.tile(X[:1], (6000, 1, 1)), key)
    sizes, score = [], e8._score
    monkeypatch.setattr(e8, "_score", lambda x, *rest: sizes.append(len(x)) or score(x, *rest))
    bound = e8.negative_log_likelihood(X[:1], samples=6000, seed=4)
    assert bound[0] == pytest.approx(np.log(6000) - logsumexp(-rate - reconstruction), rel=1e-5)
    assert max(sizes) <= 2500


@pytest.mark.slow
@pytest.mark.parametrize(
    "variant",
    [
        X.astype(bool),
        X.astype(">i4"),
        X.astype(np.float16),
        X.astype(float),
        X.reshape(50, 64),
        X[..., None],
        X.tolist(),
        np.asfortranarray(X),
        tf.constant(X),
    ],
    ids=lambda x: f"{type(x).__name__}-{getattr(x, 'dtype', '')}-{np.ndim(x)}",
)
def test_any_type_and_shape_gives_the_same_result(e8, variant):
    np.testing.assert_array_equal(e8.encode(variant), e8.encode(X))
    means = e8.predict(variant, verbose=0)
    assert means.shape == np.shape(variant)
    np.testing.assert_allclose(means.reshape(X.shape), e8.decode(e8.encode(X)), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: (x, 1), lambda x: {"image": x, "label": 1}]
)
def test_datasets_train_and_validate(wrap):
    model = MODELS["gaussian"]()
    data = tf.data.Dataset.from_tensor_slices(X.astype(bool)).map(wrap).batch(32)
    model.compile("sgd", run_eagerly=True)
    history = model.fit(data, validation_data=data, verbose=0).history
    assert history["val_loss"][0] == pytest.approx(
        model.negative_log_likelihood(X).mean(), rel=1e-5
    )


def test_sample_weights_weigh_the_metrics(e8):
    weights = np.arange(50) % 2
    logs = e8.evaluate(X, X, sample_weight=weights, verbose=0, return_dict=True)
    assert logs["loss"] == pytest.approx(e8.negative_log_likelihood(X)[1::2].mean(), rel=1e-5)


def test_warm_up_weakens_the_rate_in_training_only():
    model = built(kl.LatticeVAE("E8", 8, width=8, warmup_steps=10**9, beta=2.0), X)
    before = model.prior.get_weights()
    model.compile(keras.optimizers.SGD(0.01), run_eagerly=True)
    history = model.fit(X, validation_data=X, verbose=0).history
    np.testing.assert_allclose(model.prior.get_weights()[0], before[0], atol=1e-6)
    assert history["val_loss"][0] == pytest.approx(
        history["val_reconstruction"][0] + 2 * history["val_rate"][0]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "name", "jit_compile"),
    [
        ("mixed_bfloat16", "direct", True),
        ("mixed_float16", "proxy", False),
        ("mixed_bfloat16", "vq", False),
    ],
    indirect=["policy"],
)
def test_mixed_precision(policy, name, jit_compile):
    model = MODELS[name]()
    model.compile(keras.optimizers.Adam(0.02), jit_compile=jit_compile)
    losses = model.fit(stripes(128), batch_size=16, epochs=6, verbose=0).history["loss"]
    assert losses[-1] < losses[0] - 2
    assert model.encoder.layers[0].compute_dtype == policy.removeprefix("mixed_")
    np.testing.assert_array_equal(model(X), model.decode(model.encode(X)))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (255 * X, "between 0 and 1.*Received: 255"),
        (X - 0.5, "between 0 and 1"),
        (np.where(X, np.nan, 0), "Received: nan"),
        (X[:, :7], r"shape \(8, 8\).*\(50, 7, 8\)"),
        (X.reshape(50, 4, 16), r"shape \(8, 8\)"),
        (X[0].ravel(), r"shape \(8, 8\)"),
        (X.astype(str), "real numbers"),
    ],
)
def test_bad_data_is_refused_everywhere(x, message):
    model = built(MODELS["gaussian"](), X)
    model.compile("sgd", jit_compile=True)
    for method in ("encode", "negative_log_likelihood", "predict", "evaluate", "fit"):
        with pytest.raises(ValueError, match=message):
            getattr(model, method)(x)


def test_bad_data_in_a_dataset_is_refused_under_xla():
    model = MODELS["gaussian"]()
    model.compile("sgd", jit_compile=True)
    with pytest.raises(tf.errors.InvalidArgumentError, match="between 0 and 1"):
        model.fit(tf.data.Dataset.from_tensor_slices(255 * X).batch(10), verbose=0)


@pytest.mark.parametrize("name", ["direct", "concrete", "vq"])
def test_bad_codes_are_refused(name):
    model = built(MODELS[name](), X)
    codes = model.encode(X)
    for bad in (codes[:, 1:], codes + 0.5, codes.astype(np.int64) + 2**32):
        with pytest.raises(ValueError, match="Received"):
            model.decode(bad)


def test_an_unbuilt_model_says_so():
    with pytest.raises(ValueError, match="has seen data"):
        kl.LatticeVAE().sample(1)
