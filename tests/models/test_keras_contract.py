"""What a Keras user takes for granted, of every model."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_lattice as kl
from tests.helpers import MODELS, built, reloaded, stripes

X = stripes(32, side=4)


def compiled(name="gaussian", **options):
    keras.utils.set_random_seed(0)
    model = built(MODELS[name](), X)
    model.compile("sgd", **options)
    return model


@pytest.fixture(params=MODELS)
def model(request):
    return compiled(request.param)


class Batches(keras.utils.PyDataset):
    def __init__(self, x, **options):
        super().__init__(**options)
        self.x = x

    def __len__(self):
        return len(self.x) // 8

    def __getitem__(self, index):
        return (self.x[8 * index : 8 * index + 8],)


def undeclared(x):
    rows = tf.data.Dataset.from_tensor_slices(x.astype(np.float32))
    return rows.map(lambda row: tf.numpy_function(np.copy, [row], tf.float32)).batch(8)


STREAMS = {
    "Dataset": lambda x: tf.data.Dataset.from_tensor_slices((x, np.zeros(len(x)))).batch(8),
    "unknown shape": undeclared,
    "PyDataset": Batches,
    "threaded PyDataset": lambda x: Batches(x, workers=2),
    "generator": lambda x: ((part,) for part in np.split(x, 4)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["laplace", "vq"])
def test_threads_predict_what_one_does(name):
    model, x = compiled(name), np.tile(X, (4, 1, 1))
    alone = model.predict(x, batch_size=4, verbose=0)
    with ThreadPoolExecutor(3) as pool:
        for means in pool.map(lambda _: model.predict(x, batch_size=4, verbose=0), range(6)):
            np.testing.assert_array_equal(means, alone)


def test_predicting_from_a_callback_leaves_an_evaluation_alone():
    model = compiled()
    expected = model.evaluate(X, batch_size=8, verbose=0)
    peek = keras.callbacks.LambdaCallback(
        on_test_batch_begin=lambda *_, **__: model.predict_on_batch(X)
    )
    assert model.evaluate(X, batch_size=8, verbose=0, callbacks=[peek]) == expected


@pytest.mark.slow
def test_copies_loaded_weights_and_int8_keep_the_outputs(model, tmp_path):
    twin = type(model).from_config({**model.get_config(), "seed": None})
    twin.build(X.shape)
    model.save_weights(tmp_path / "model.weights.h5")
    twin.load_weights(tmp_path / "model.weights.h5")
    for other in (twin, copy.deepcopy(model)):
        np.testing.assert_array_equal(other(X), model(X))
    twin.quantize("int8")
    np.testing.assert_array_equal(reloaded(twin, tmp_path)(X), twin(X))


@pytest.mark.slow
def test_frozen_parts_stay_frozen_after_loading(model, tmp_path):
    def flags(model):
        return [weight.trainable for weight in model.weights]

    before = flags(model)
    model.encoder.trainable = model.decoder.layers[-1].trainable = False
    for part in ("prior", "quantizer"):
        getattr(model, part, model.likelihood).trainable = False
    assert before != flags(model) == flags(reloaded(model, tmp_path))
    frozen = type(model).from_config({**model.get_config(), "trainable": False})
    frozen.build(X.shape)
    assert not any(flags(frozen))


@pytest.mark.slow
@pytest.mark.parametrize("stream", STREAMS)
def test_a_stream_acts_as_its_array_does(stream):
    # Only a graph sees that a shape is unknown.
    model = compiled("laplace", run_eagerly=stream != "unknown shape")
    twin, batches = compiled("laplace", run_eagerly=True), STREAMS[stream]
    model.adapt(batches(X))
    twin.adapt(X)
    for method in ("encode", "negative_log_likelihood"):
        np.testing.assert_array_equal(getattr(model, method)(batches(X)), getattr(twin, method)(X))
    np.testing.assert_array_equal(twin.decompress(model.compress(batches(X))), X)
    codes = twin.encode(X)
    np.testing.assert_array_equal(model.decode(batches(codes)), twin.decode(codes))
    flat = model.predict(batches(X.reshape(32, 16)), verbose=0)
    np.testing.assert_allclose(flat, twin.decode(codes).reshape(32, 16), atol=1e-5)
    ours = model.fit(batches(X), validation_data=batches(X), shuffle=False, verbose=0)
    theirs = twin.fit(X, batch_size=8, validation_data=X, shuffle=False, verbose=0)
    assert ours.history["val_loss"] == pytest.approx(theirs.history["val_loss"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("stream", ["Dataset", "threaded PyDataset", "generator"])
def test_a_bad_batch_late_in_a_stream_is_refused_and_spoils_no_weight(stream):
    model = compiled(jit_compile=True)
    with pytest.raises((ValueError, tf.errors.OpError), match="between 0 and 1"):
        model.fit(STREAMS[stream](np.concatenate([X[:24], 255 * X[24:]])), shuffle=False, verbose=0)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.train_on_batch(255 * X)
    assert all(np.isfinite(weight).all() for weight in model.get_weights())


def test_an_endless_or_empty_stream_is_refused():
    batches = STREAMS["Dataset"](X)
    for bad, message in ((batches.repeat(), "endless"), (batches.take(0), "at least one")):
        with pytest.raises(ValueError, match=message):
            compiled().encode(bad)


def test_weights_count_without_labels_and_validation_may_be_a_list():
    weights, labels = (np.arange(32) < 4).astype(np.float32), np.zeros(32)
    options = {"sample_weight": weights, "shuffle": False, "verbose": 0}
    twin, model = compiled(run_eagerly=True), compiled(run_eagerly=True)
    labelled = twin.fit(X, labels, validation_data=(X, labels, weights), **options).history
    assert model.fit(X, validation_data=[X, None, weights], **options).history == labelled
    nll = model.negative_log_likelihood(X)[:4].mean()
    assert labelled["val_loss"][0] == pytest.approx(nll, rel=1e-5)
    assert model.evaluate(X, sample_weight=weights, verbose=0)[0] == pytest.approx(nll, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("gaussian", "beta", 5.0),
        ("gaussian", "warmup_steps", 100),
        ("laplace", "seed", 7),
        ("concrete", "temperature", 2.0),
        ("vq", "commitment", 3.0),
        ("vq", "decay", 0.5),
    ],
)
def test_a_setting_changed_after_tracing_counts(name, setting, value):
    model = compiled(name)
    start = model.get_weights()

    def step(model):
        model.set_weights(start)
        model.reset_metrics()  # Keras 3.14's `train_on_batch` reports a running mean.
        return np.hstack([model.train_on_batch(X), *map(np.ravel, model.get_weights())])

    before = step(model)
    setattr(model, setting, value)
    twin = type(model).from_config(model.get_config())
    twin.build(X.shape)
    twin.compile("sgd", run_eagerly=True)
    np.testing.assert_allclose(step(model), step(twin), atol=1e-5)
    assert np.abs(step(model) - before).max() > 1e-3


def test_beta_may_be_the_users_own_variable():
    model, beta = compiled(), tf.Variable(1.0)
    model.beta = beta
    model.evaluate(X, verbose=0)
    beta.assign(3.0)
    logs = model.evaluate(X, verbose=0, return_dict=True)
    assert logs["loss"] == pytest.approx(logs["reconstruction"] + 3 * logs["rate"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["laplace", "vq"])
def test_flat_data_may_follow_shaped_data(name):
    model = compiled(name)
    assert model.evaluate(X, verbose=0) == model.evaluate(X.reshape(32, 16), verbose=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "policy"), [("laplace", "float32"), ("vq", "mixed_float16")], indirect=["policy"]
)
def test_plain_compile_and_fit_on_one_gpu(name, policy, one_gpu):
    with one_gpu.scope():
        model = MODELS[name]()
        model.compile("sgd", jit_compile=True)  # What "auto" means where there is a GPU.
    history = model.fit(X, validation_data=X, verbose=0).history
    assert np.isfinite([*history["loss"], *history["val_loss"]]).all()
    assert np.isfinite(model.predict(X, verbose=0)).all()


def networks(*last, channels=4):
    encoder = keras.Sequential([keras.Input((None, None, 1)), layers.Conv2D(channels, 2, 2)])
    up = [layers.Conv2D(4, 1), kl.layers.PixelShuffle(), *last]
    return {"encoder": encoder, "decoder": keras.Sequential([keras.Input((None, None, 4)), *up])}


@pytest.mark.parametrize(
    "last", [lambda: layers.Activation("sigmoid"), lambda: layers.Lambda(tf.sigmoid)]
)
def test_a_last_sigmoid_is_refused_for_logits_and_not_shifted_for_means(last):
    with pytest.raises(ValueError, match="remove its last sigmoid"):
        kl.LatticeVAE("D4", **networks(last())).build(X.shape)
    model = kl.LatticeVAE("D4", likelihood="gaussian", **networks(last()))
    model.adapt(X)
    assert model.likelihood.centre.numpy().all()
    assert not model.likelihood.offset.numpy().any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "create",
    [
        lambda **parts: kl.LatticeVAE("D4", **parts),
        lambda **parts: kl.LatticeVAE("D4", method="gaussian_proxy", prior="theta", **parts),
        kl.GaussianVAE,
        kl.ConcreteVAE,
        lambda **parts: kl.VQVAE(codes=2, codebook_size=8, **parts),
    ],
    ids=["direct", "proxy", "gaussian", "concrete", "vq"],
)
def test_convolutional_networks_take_any_size(create, tmp_path):
    model, large = create(**networks()), stripes(6)[:, :6]
    model.adapt(X)
    model.compile("sgd")
    sizes = tf.data.Dataset.from_generator(
        lambda: [X, large], output_signature=tf.TensorSpec([None] * 3, tf.uint8)
    )
    assert np.isfinite(model.fit(sizes, shuffle=False, verbose=0).history["loss"]).all()
    model.compile(run_eagerly=True)
    native = type(model).from_config(model.get_config())
    native.build(large.shape)
    native.adapt(np.full(large.shape, X.mean()))
    for ours, theirs in zip(model.weights, native.weights, strict=True):
        if ours.shape == theirs.shape:
            theirs.assign(ours)
    codes = model.encode(large)
    assert codes.shape[:3] == (6, 3, 4)
    np.testing.assert_allclose(model.decode(codes), native(large), atol=1e-5)
    np.testing.assert_allclose(model.predict(large, verbose=0), native(large), atol=1e-5)
    nll = native.negative_log_likelihood(large).mean()
    assert model.evaluate(large, verbose=0, return_dict=True)["loss"] == pytest.approx(
        nll, rel=1e-5
    )
    with pytest.raises(ValueError, match="a size that the networks restore"):
        model.encode(large[:, :5])


@pytest.mark.slow
def test_convolutional_networks_compress_and_export_at_any_size(tmp_path):
    model, large = kl.LatticeVAE("D4", **networks()), stripes(6)[:, :6]
    model.adapt(X)
    np.testing.assert_array_equal(model.decompress(model.compress(large)), large)
    np.testing.assert_allclose(model.decompress(model.compress(large, False)), model(large))
    model.export(tmp_path / "exported")
    served = tf.saved_model.load(tmp_path / "exported")
    np.testing.assert_array_equal(
        served.encode(large.astype("f4"), 0)["codes"], model.encode(large)
    )


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_used_lattice_and_codec_can_be_copied(duplicate):
    model = built(MODELS["direct"](), X)
    codec, file = model.codec(), io.BytesIO()
    codec.write(file, X)
    file.seek(0)
    np.testing.assert_array_equal(next(duplicate(codec).read(file)[1]), X)
    points = model.lattice.quantize(X.reshape(-1, 8))
    np.testing.assert_array_equal(duplicate(model.lattice).quantize(X.reshape(-1, 8)), points)
    model.quantizer.log_scale.assign_add([1.0, 1.0])
    with pytest.raises(ValueError, match="unchanged model"):
        duplicate(codec)
