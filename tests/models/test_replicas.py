import functools
import json
import socket
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl
from tests.common import ROOT, environment
from tests.helpers import MODELS, spatial_networks, stripes

pytestmark = pytest.mark.slow
# Batches of 16, 16 and 1: the last leaves the second replica with nothing.
X = stripes(33)


def compiled(name, **options):
    keras.utils.set_random_seed(0)
    model = MODELS[name]()
    model.compile(keras.optimizers.SGD(0.01), **options)
    return model


@pytest.mark.parametrize("name", ["direct", "gaussian", "laplace", "vq"])
def test_two_replicas_compute_what_one_does(name, strategy, tmp_path):
    alone = compiled(name, run_eagerly=True)
    alone.build(X.shape)
    with strategy.scope():
        mirrored = compiled(name)
        mirrored.build(X.shape)
    mirrored.set_weights(alone.get_weights())
    histories = [
        model.fit(X, batch_size=16, shuffle=False, validation_data=X[:19], verbose=0).history
        for model in (alone, mirrored)
    ]
    assert histories[0].keys() == histories[1].keys()
    for key, values in histories[0].items():
        np.testing.assert_allclose(histories[1][key], values, rtol=1e-4)
    for ours, theirs in zip(mirrored.get_weights(), alone.get_weights(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)

    expected = alone.decode(alone.encode(X))
    np.testing.assert_allclose(mirrored.predict(X, batch_size=16, verbose=0), expected, atol=1e-4)
    mirrored.save(tmp_path / "model.keras")
    np.testing.assert_allclose(
        keras.saving.load_model(tmp_path / "model.keras")(X), expected, atol=1e-4
    )


def test_a_mirrored_model_exports(strategy, tmp_path):
    with strategy.scope():
        model = compiled("vq")
        model.build(X.shape)
    model.export(tmp_path)
    exported = tf.saved_model.load(tmp_path)
    means = exported.reconstruct(X.astype(np.float32), 0)["means"]
    np.testing.assert_allclose(means, model.decode(model.encode(X)), atol=1e-4)


@pytest.mark.parametrize("name", ["direct", "proxy", "gaussian", "concrete"])
def test_replicas_draw_different_noise(name, strategy):
    with strategy.scope():
        model = compiled(name)
        model.build(X.shape)
    draw = functools.partial(model, tf.constant(X[:1]), training=True)
    step = tf.function(lambda: strategy.run(draw), autograph=False)
    outputs = [output for _ in range(2) for output in strategy.experimental_local_results(step())]
    assert len(np.unique(np.concatenate(outputs), axis=0)) == 4


def test_convolutions_survive_a_replica_with_no_examples(strategy):
    with strategy.scope():
        model = kl.LatticeVAE("Z", prior="laplace", **spatial_networks())
        model.compile("sgd")
    history = model.fit(X, batch_size=16, validation_data=X, verbose=0).history
    assert history["val_loss"][0] == pytest.approx(
        model.negative_log_likelihood(X).mean(), rel=1e-4
    )


def test_an_unbuilt_model_trains_from_a_generator(strategy):
    with strategy.scope():
        model = compiled("gaussian")
    batches = ((X[start : start + 8],) for start in range(0, 32, 8))
    assert np.isfinite(model.fit(batches, verbose=0).history["loss"]).all()


def test_a_distributed_data_set_feeds_fit(strategy):
    with strategy.scope():
        model = compiled("gaussian")
    batches = tf.data.Dataset.from_tensor_slices(X).batch(8)
    model.fit(strategy.experimental_distribute_dataset(batches), steps_per_epoch=4, verbose=0)
    assert model.steps_trained.numpy() == 4


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def test_two_workers_end_with_equal_weights(tmp_path):
    np.savez(tmp_path / "data.npz", train=stripes(400), validation=X, test=X)
    cluster = {"worker": [f"127.0.0.1:{free_port()}" for _ in range(2)]}
    script = [
        sys.executable,
        ROOT / "examples" / "multi_worker.py",
        "--data",
        tmp_path / "data.npz",
        "--epochs",
        "2",
    ]
    workers = [
        subprocess.Popen(
            [*script, "--out", tmp_path / str(index)],
            env=environment(
                TF_CONFIG=json.dumps(
                    {"cluster": cluster, "task": {"type": "worker", "index": index}}
                )
            ),
        )
        for index in range(2)
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (keras.saving.load_model(tmp_path / str(i) / "model.keras") for i in range(2))
    assert first.steps_trained.numpy() == 4
    for ours, theirs in zip(first.get_weights(), second.get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)
