import dataclasses
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl
from keras_lattice import data
from keras_lattice.experiments import training
from keras_lattice.experiments.resuming import Resume
from keras_lattice.models._checkpoints import FILE_NAME
from tests.helpers import stripes
from tests.runtime.disks import full_after

SPLITS = data.Splits("stripes", *np.split(stripes(24, side=4), [16, 20]))


@pytest.fixture(autouse=True)
def _without_xla(monkeypatch):
    monkeypatch.setattr(training, "_gains_from_xla", lambda model: False)


def train(splits=SPLITS, seed=0, epochs=4, patience=None, losses=(), **options):
    """Trains a tiny model, whose validation gives `losses` by epoch."""
    keras.utils.set_random_seed(seed)
    model = kl.GaussianVAE(2, "linear")
    model.evaluate = lambda **_: {"loss": losses[int(model.optimizer.iterations) // 4 - 1]}
    schedule = training.Schedule(epochs, 0.008, batch_size=4, patience=patience)
    return model, training.train(model, splits, schedule, validate=False, **options)


def stop_at(last):
    def stop(epoch, logs):
        if epoch == last:
            raise KeyboardInterrupt

    return keras.callbacks.LambdaCallback(on_epoch_begin=stop)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "_gains_from_xla", lambda model: False)
        return folder, train(checkpoint=folder)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "checkpoint")


def assert_same_run(ours, theirs):
    assert {**ours[1], "seconds": 0} == {**theirs[1], "seconds": 0}
    for a, b in zip(ours[0].get_weights(), theirs[0].get_weights(), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.slow
def test_a_stopped_run_ends_exactly_as_an_unbroken_one(finished, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=tmp_path, callbacks=[stop_at(2)])
    # The second start finds the run finished. Neither may train the first epoch again, and both
    # take the seed from the checkpoint, as a script that sets none needs them to.
    for _ in range(2):
        assert_same_run(train(seed=1, checkpoint=tmp_path, callbacks=[stop_at(0)]), finished[1])


@pytest.mark.slow
def test_patience_halves_stops_and_restores_across_an_interruption(tmp_path):
    options = {"epochs": None, "patience": (2, 5), "losses": [5, 4, 6, 6, 6, 6, 6, 0]}
    kernels = []
    watch = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: kernels.append(watch.model.get_weights()[0])
    )
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=tmp_path, callbacks=[watch, stop_at(5)], **options)
    for _ in range(2):
        model, history = train(checkpoint=tmp_path, **options)
        np.testing.assert_allclose(history["learning_rate"], [0.008] * 4 + [0.004] * 2 + [0.002])
        np.testing.assert_array_equal(model.get_weights()[0], kernels[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"make_optimizer": keras.optimizers.Lion}, "optimizer is 'Adam' there and 'Lion' here"),
        ({"epochs": 5}, "epochs is 4 there and 5 here"),
        ({"splits": dataclasses.replace(SPLITS, train=SPLITS.train[::-1])}, "data is"),
        ({"settings": {"seed": 1}}, "seed is"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(folder, change, message):
    before = (folder / FILE_NAME).read_bytes()
    with pytest.raises(FileExistsError, match=f"`checkpoint`.*{message}"):
        train(checkpoint=folder, **change)
    assert (folder / FILE_NAME).read_bytes() == before


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "old"])
def test_a_damaged_or_old_checkpoint_is_refused_unless_overwritten(folder, damage):
    content = (folder / FILE_NAME).read_bytes()
    flipped = content[:300] + bytes([content[300] ^ 1]) + content[301:]
    (folder / FILE_NAME).write_bytes({"cut": content[:-99], "flipped": flipped}.get(damage, b""))
    if damage == "old":
        (folder / FILE_NAME).rename(folder / "latest.weights.h5")
    with pytest.raises(FileExistsError, match="earlier release" if damage == "old" else "damaged"):
        train(checkpoint=folder)
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=folder, overwrite=True, callbacks=[stop_at(0)])


@pytest.mark.slow
def test_resume_serves_a_plain_fit_and_survives_a_full_disk(tmp_path):
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
    model.compile("sgd", "mse")

    def fit(epochs):
        callbacks = [Resume(tmp_path, "a run")]
        return model.fit(np.ones(1), np.ones(1), epochs=epochs, callbacks=callbacks, verbose=0)

    fit(2)
    with full_after(99), pytest.raises(OSError, match=FILE_NAME):
        fit(3)
    assert fit(3).epoch == [2]


@pytest.mark.slow
def test_augmentation_is_told_the_share_of_the_epochs_done():
    seen = []

    def augment(batch, progress):
        return tf.ensure_shape(
            tf.numpy_function(lambda x, p: seen.append(p) or x, [batch, progress], batch.dtype),
            batch.shape,
        )

    train(augment=augment)
    assert sorted(set(seen)) == [0, 0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    ("architecture", "steps", "peak"),
    [
        ("gated", 1000, 20),
        ("convolutional", 10_000, 200),
        ("convolutional", 1000, 100),
        ("convolutional", 40, 20),
    ],
)
def test_convolutions_get_a_gentle_start(architecture, steps, peak, monkeypatch):
    model, rates = kl.GaussianVAE(2, architecture, width=2), []

    def make_optimizer(learning_rate, weight_decay):
        rates.extend(float(learning_rate(step)) for step in (peak // 2, peak))
        return keras.optimizers.Adam(learning_rate)

    monkeypatch.setattr(model, "fit", lambda *args, **kwargs: None)
    training.train(model, SPLITS, training.Schedule(steps, 1.0), make_optimizer=make_optimizer)
    assert rates == pytest.approx([0.5, 1])
