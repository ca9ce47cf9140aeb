"""Conditions and the categorical likelihood, on each back end."""

import keras
import numpy as np
import pytest
from keras import layers
from scipy.special import log_softmax

import keras_lattice as kl
from tests import reference_decoder
from tests.common import GOLDEN
from tests.portable.helpers import as_numpy, framework, only_on, perturb

pytestmark = pytest.mark.slow
# The shapes of networks are worked out alike on every back end, and JAX compiles each op anew.
quickly = only_on("tensorflow", "torch")
LABELS = np.arange(32) % 4
ONE_HOT = np.eye(4, dtype=np.float32)[LABELS]
# Each class has one pattern, so that the condition tells all there is to know.
BITS = (np.random.default_rng(0).random((4, 4, 4)) < 0.5).astype(np.uint8)[LABELS]
TOKENS = np.random.default_rng(0).integers(0, 300, (4, 6))[LABELS]


def small(**options):
    return kl.LatticeVAE("Z", prior="laplace", **options)


def built(x, **options):
    model = small(**options)
    model.adapt(x)
    return perturb(model)


def categorical(classes=300):
    return kl.likelihoods.Categorical(classes)


def two_inputs(shape, *stack):
    x, condition = keras.Input(shape), keras.Input((4,))
    joined = layers.Concatenate()([layers.Flatten()(x), condition])
    return keras.Model([x, condition], keras.Sequential(stack)(joined))


def chain(shape, *stack, dtype=None):
    return keras.Sequential([keras.Input(shape, dtype=dtype), *stack])


def test_the_condition_decides_the_tokens_after_training():
    model = small(latent_dim=2, architecture="linear", condition_dim=4, likelihood=categorical())
    model.compile(keras.optimizers.Adam(0.1))
    model.fit(np.tile(TOKENS, (200, 1)), np.tile(LABELS, 200), verbose=0)
    loss = model.evaluate(TOKENS, ONE_HOT, verbose=0, return_dict=True)["loss"]
    assert loss < np.log(4)  # Without the condition, naming the pattern would cost that much.
    nll = model.negative_log_likelihood(TOKENS, condition=LABELS)
    assert loss == pytest.approx(nll.mean(), rel=1e-4)
    np.testing.assert_array_equal(model.predict(TOKENS, condition=LABELS, verbose=0), TOKENS)
    # Without the condition, a quarter of the samples would be of each class.
    assert (model.sample(32, condition=2) == TOKENS[2]).mean() > 0.5


@pytest.mark.parametrize("name", ["conditional", "categorical"])
def test_stored_models_and_their_files(name):
    folder = GOLDEN / "conditions_v1"
    answers, stored = np.load(folder / f"{name}.npz"), (folder / f"{name}.klt").read_bytes()
    model, x = keras.saving.load_model(folder / f"{name}.keras"), answers["x"]
    given = {"condition": answers.get("condition")}
    np.testing.assert_array_equal(model.decompress(stored, **given), x, strict=True)
    assert model.compress(x, seed=11, **given) == stored
    np.testing.assert_allclose(model.decode(answers["codes"], 11, **given), answers["means"], 1e-5)


@only_on("tensorflow")
@pytest.mark.parametrize("name", ["conditional", "categorical"])
def test_the_formats_page_is_enough_to_read_those_files(name):
    folder = GOLDEN / "conditions_v1"
    answers, model = (
        np.load(folder / f"{name}.npz"),
        keras.saving.load_model(folder / f"{name}.keras"),
    )
    stored = (folder / f"{name}.klt").read_bytes()
    found = reference_decoder.decode(model, stored, answers.get("condition"))
    np.testing.assert_array_equal(found, answers["x"])


NETWORKS = {
    "gated": lambda: {"latent_dim": 2, "width": 4},
    "convolutional": lambda: {"latent_dim": 2, "architecture": "convolutional", "width": 2},
    "two inputs": lambda: {
        "encoder": two_inputs((4, 4), layers.Dense(2)),
        "decoder": two_inputs((2,), layers.Dense(16)),
    },
    "more channels": lambda: {
        "encoder": chain((None, None, 1 + 4), layers.Conv2D(2, 2, 2)),
        "decoder": chain((None, None, 2 + 4), layers.Conv2DTranspose(1, 2, 2)),
    },
}


@quickly
@pytest.mark.parametrize("networks", NETWORKS)
def test_both_networks_see_the_condition_and_a_file_needs_the_same(networks, tmp_path):
    model, other = built(BITS, condition_dim=4, **NETWORKS[networks]()), (LABELS + 1) % 4
    codes = model.encode(BITS, condition=LABELS)
    np.testing.assert_array_equal(model.encode(BITS, condition=ONE_HOT), codes)
    assert not np.allclose(*(model.latents(BITS, condition=c) for c in (LABELS, other)))
    assert not np.allclose(*(model.decode(codes, condition=c) for c in (LABELS, other)))
    assert model.encode(BITS[:0], condition=LABELS[:0]).shape == (0, *codes.shape[1:])

    stored = model.compress(BITS, effort=2, refine=1, condition=LABELS)
    lossy = model.compress(BITS, lossless=False, condition=LABELS)
    model.save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_array_equal(model.decompress(stored, 3, 9, ONE_HOT), BITS[3:9])
    means = as_numpy(model(BITS, condition=LABELS))
    np.testing.assert_allclose(model.decompress(lossy, condition=LABELS), means, atol=1e-6)
    for data in (stored, lossy):
        with pytest.raises(kl.FormatError, match="`condition` of examples 0 to 31"):
            model.decompress(data, condition=other)

    converted = kl.LatticeVAE.from_gaussian(
        gaussian := gaussian_twin(networks), BITS, "Z", 1, condition=LABELS, prior="laplace"
    )
    ours, theirs = (as_numpy(m(BITS, condition=LABELS)) for m in (converted, gaussian))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def gaussian_twin(networks):
    """A Gaussian VAE with so little noise that its conversion reconstructs as it does."""
    model = kl.GaussianVAE(condition_dim=4, **NETWORKS[networks]())
    model.adapt(BITS)
    perturb(model).log_stddev.assign([-10.0, -10.0])
    return model


@quickly
@pytest.mark.parametrize("kind", [kl.GaussianVAE, kl.ConcreteVAE, kl.VQVAE])
def test_the_baselines_take_a_condition_from_a_stream_too(kind):
    def stream():
        return ((BITS[i : i + 16], LABELS[i : i + 16]) for i in (0, 16))

    model = kind(4, "linear", condition_dim=4)
    model.compile("sgd", run_eagerly=True)
    loss = model.fit(stream(), validation_data=(BITS, LABELS), shuffle=False, verbose=0).history
    nll = model.negative_log_likelihood(stream())
    assert loss["val_loss"][0] == pytest.approx(nll.mean(), rel=1e-5)
    assert model.negative_log_likelihood(BITS, 20, condition=LABELS).mean() < nll.mean() + 0.5
    means = model.decode(model.encode(stream()), condition=LABELS)
    np.testing.assert_allclose(model.predict(stream(), verbose=0), means, atol=1e-5)


@only_on("tensorflow")
def test_a_datasets_labels_are_the_condition_and_are_checked():
    model = built(BITS, latent_dim=2, architecture="linear", condition_dim=4)
    model.compile("sgd", jit_compile=True)
    slices = framework.data.Dataset.from_tensor_slices
    loss, *_ = model.evaluate(slices({"image": BITS, "label": LABELS}).batch(16), verbose=0)
    assert loss == pytest.approx(model.negative_log_likelihood(BITS, condition=LABELS).mean())
    with pytest.raises(framework.errors.InvalidArgumentError, match="class numbers from 0 to 3"):
        model.fit(slices((BITS, LABELS + 1)).batch(16), shuffle=False, verbose=0)
    with pytest.raises(ValueError, match="`condition` must be given"):
        model.fit(slices(BITS).batch(16), shuffle=False, verbose=0)


@quickly
@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (None, "given to a model with condition_dim=4"),
        (LABELS + 1, "class numbers from 0 to 3. Received: 4"),
        (LABELS / 2, "class numbers.*Received: 0.5"),
        (LABELS[:5], r"`len\(condition\)` must be 32"),
        (ONE_HOT[:, :3], r"\(n, 4\), or \(n,\)"),
        (np.where(ONE_HOT, np.nan, 0), "finite"),
    ],
)
def test_a_bad_condition_is_refused_everywhere(condition, message):
    model = built(BITS, latent_dim=2, architecture="linear", condition_dim=4)
    model.compile("sgd")
    for method in (model.fit, model.evaluate, model.predict, model.encode, model.compress):
        with pytest.raises(ValueError, match=message):
            method(BITS, condition=condition)


@quickly
def test_a_model_or_a_network_that_takes_no_condition_refuses_one():
    with pytest.raises(ValueError, match="no `condition_dim`"):
        built(BITS, latent_dim=2, architecture="linear").encode(BITS, condition=LABELS)
    for name, plain in {
        "encoder": chain((16,), layers.Dense(2)),
        "decoder": chain((2,), layers.Dense(16)),
    }.items():
        with pytest.raises(ValueError, match=f"`{name}.input_shape` must be"):
            built(BITS, condition_dim=4, **{**NETWORKS["two inputs"](), name: plain})


def logits(size, classes):
    return chain((2,), layers.Dense(size * classes), layers.Reshape((size, classes)))


ENCODERS = {
    "embedding": lambda: chain(
        (6,), layers.Embedding(300, 2), layers.GlobalAveragePooling1D(), dtype="int32"
    ),
    "one-hot": lambda: chain((6, 300), layers.Flatten(), layers.Dense(2)),
}


@quickly
@pytest.mark.parametrize("encoder", ENCODERS)
def test_categorical_costs_match_scipy_and_the_file_is_that_long(encoder):
    x = np.random.default_rng(0).integers(0, 300, (500, 6))
    networks = {"encoder": ENCODERS[encoder](), "decoder": logits(6, 300)}
    model = built(x, likelihood=categorical(), **networks)
    counts = np.stack([np.bincount(column, minlength=300) for column in x.T]) + 0.5
    outputs = as_numpy(model.decoder(model.latents(x, quantized=True))) + np.log(counts)
    expected = -np.take_along_axis(log_softmax(outputs, -1), x[..., None], -1).sum((1, 2))
    model.compile(run_eagerly=True)
    logs = model.evaluate(x, batch_size=500, verbose=0, return_dict=True)
    assert logs["reconstruction"] == pytest.approx(expected.mean(), rel=1e-5)
    np.testing.assert_array_equal(model.decode(model.encode(x)), outputs.argmax(-1))
    stored = model.compress(x)
    np.testing.assert_array_equal(model.decompress(stored), x, strict=True)
    assert 0 < len(stored) - 500 * logs["loss"] / np.log(256) < 80  # The header.


@quickly
def test_categorical_images_of_any_size_and_several_channels():
    x = np.random.default_rng(0).integers(0, 3, (5, 4, 6, 2))
    encoder = chain((None, None, 2 * 3), layers.Conv2D(2, 2, 2))
    decoder = chain((None, None, 2), layers.Conv2DTranspose(3 * 2, 2, 2))
    model = built(x[:, :2, :2], likelihood=categorical(3), encoder=encoder, decoder=decoder)
    stored, ideal = model.compress(x), model.negative_log_likelihood(x).sum() / np.log(256)
    np.testing.assert_array_equal(model.decompress(stored), x)
    assert 0 < len(stored) - ideal < 90


@quickly
def test_what_is_not_categorical_is_refused():
    model = built(TOKENS, latent_dim=2, architecture="linear", likelihood=categorical())
    for bad in (TOKENS + 300, TOKENS - 300, TOKENS / 2):
        with pytest.raises(ValueError, match="whole numbers from 0 to 299"):
            model.compress(bad)
    squashed = logits(6, 300)
    squashed.add(layers.Softmax())
    for decoder, message in ((squashed, "last softmax"), (logits(6, 299), r"\(6, 300\)")):
        with pytest.raises(ValueError, match=message):
            built(TOKENS, likelihood=categorical(), encoder=ENCODERS["one-hot"](), decoder=decoder)
    with pytest.raises(ValueError, match=r"Categorical\(classes\)"):
        small(likelihood="categorical")


def conditional_categorical():
    encoder = two_inputs((6, 300), layers.Dense(2))
    decoder = two_inputs((2,), layers.Dense(6 * 300), layers.Reshape((6, 300)))
    return built(
        TOKENS, condition_dim=4, likelihood=categorical(), encoder=encoder, decoder=decoder
    )


def test_a_users_conditional_categorical_networks_train_save_and_compress(tmp_path):
    model = conditional_categorical()
    before = model.compress(TOKENS, condition=LABELS)
    model.compile(keras.optimizers.Adam(0.1))
    model.fit(TOKENS, LABELS, epochs=10, verbose=0)
    stored = model.compress(TOKENS, condition=LABELS)
    assert len(stored) < len(before)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_array_equal(loaded.decompress(stored, condition=LABELS), TOKENS)


@only_on("tensorflow")
def test_a_conditional_categorical_model_exports(tmp_path):
    model = conditional_categorical()
    model.export(tmp_path)
    served = framework.saved_model.load(tmp_path).signatures
    given = {"seed": framework.constant(7, "int64"), "condition": ONE_HOT}
    x, codes = np.float32(TOKENS), model.encode(TOKENS, 7, condition=LABELS)
    np.testing.assert_array_equal(served["encode"](x=x, **given)["codes"], codes)
    means = model.decode(codes, 7, condition=LABELS)
    np.testing.assert_array_equal(served["decode"](codes=codes, **given)["means"], means)
    nll = model.negative_log_likelihood(TOKENS, seed=7, condition=LABELS)
    np.testing.assert_allclose(served["code_length"](x=x, **given)["total"], nll, 1e-5)
