import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl
from keras_lattice import data
from keras_lattice.experiments import training

# All alike, so that the order of the examples cannot matter.
ALIKE = np.tile(np.eye(4, dtype=np.float32), (8, 1, 1))


@pytest.fixture
def splits(tmp_path):
    np.savez(tmp_path / "alike.npz", train=ALIKE, validation=ALIKE, test=ALIKE)
    return data.load(str(tmp_path / "alike.npz"))


@pytest.fixture
def train(splits, monkeypatch):
    monkeypatch.setattr(training, "_gains_from_xla", lambda model: False)

    def train(patience=None, **options):
        keras.utils.set_random_seed(0)
        model = kl.GaussianVAE(2, "linear")
        schedule = training.Schedule(4, 0.05, batch_size=4, patience=patience)
        return model, training.train(model, splits, schedule, validate=False, **options)

    return train


def stop_at(last):
    def stop(epoch, logs):
        if epoch == last:
            raise KeyboardInterrupt

    return keras.callbacks.LambdaCallback(on_epoch_begin=stop)


def test_a_stopped_run_ends_as_an_unbroken_one(train, tmp_path):
    unbroken, expected = train()
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=tmp_path / "checkpoint", callbacks=[stop_at(2)])
    # The second start finds the run finished. Neither may train the first epoch again.
    for _ in range(2):
        model, history = train(checkpoint=tmp_path / "checkpoint", callbacks=[stop_at(0)])
        np.testing.assert_allclose(history["loss"], expected["loss"], rtol=1e-5)
        for ours, theirs in zip(model.get_weights(), unbroken.get_weights(), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_another_runs_checkpoint_is_refused_and_kept(train, tmp_path):
    train(checkpoint=tmp_path / "checkpoint")
    before = {path: path.read_bytes() for path in (tmp_path / "checkpoint").iterdir()}
    with pytest.raises(FileExistsError, match=r"`checkpoint`.*Adam.*Lion"):
        train(checkpoint=tmp_path / "checkpoint", make_optimizer=keras.optimizers.Lion)
    assert before == {path: path.read_bytes() for path in (tmp_path / "checkpoint").iterdir()}


def test_augmentation_is_told_the_share_of_the_epochs_done(train):
    seen = []

    def augment(batch, progress):
        return tf.ensure_shape(
            tf.numpy_function(lambda x, p: seen.append(p) or x, [batch, progress], batch.dtype),
            batch.shape,
        )

    train(augment=augment)
    assert sorted(set(seen)) == [0, 0.25, 0.5, 0.75]


def test_patience_cannot_be_resumed(train, tmp_path):
    with pytest.raises(ValueError, match=r"schedule\.patience"):
        train(patience=(1, 2), checkpoint=tmp_path / "checkpoint")


@pytest.mark.parametrize(
    ("architecture", "steps", "peak"),
    [
        ("gated", 1000, 20),
        ("convolutional", 10_000, 200),
        ("convolutional", 1000, 100),
        ("convolutional", 40, 20),
    ],
)
def test_convolutions_get_a_gentle_start(splits, architecture, steps, peak, monkeypatch):
    model, rates = kl.GaussianVAE(2, architecture, width=2), []

    def make_optimizer(learning_rate, weight_decay):
        rates.extend(float(learning_rate(step)) for step in (peak // 2, peak))
        return keras.optimizers.Adam(learning_rate)

    monkeypatch.setattr(model, "fit", lambda *args, **kwargs: None)
    training.train(model, splits, training.Schedule(steps, 1.0), make_optimizer=make_optimizer)
    assert rates == pytest.approx([0.5, 1])
