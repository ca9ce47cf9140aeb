import json
import runpy
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import keras_lattice as kl
from keras_lattice import cli
from keras_lattice.photo import crops, training
from keras_lattice_runtime.photo import _shipped as shipped
from tests.common import ROOT
from tests.photo.samples import photo, psnr

X = np.stack([photo(16, 16, seed=seed) for seed in range(4)])


@pytest.fixture
def one_level(monkeypatch):
    """Training runs the same code at each level, and tracing four takes four times as long."""
    monkeypatch.setattr("keras_lattice.photo.codec._TRAINING_LEVELS", 1)


def test_the_model_predicts_what_the_files_hold(codec):
    pixels = photo(64, 64)
    outputs, data = codec(pixels[None], quality=60), codec.compress(pixels, 60)
    assert 64 * 64 * float(outputs["bpp"][0]) / 8 == pytest.approx(len(data) - 25, rel=0.04)
    predicted = np.uint8(np.rint(outputs["pixels"][0]))
    assert psnr(pixels, predicted) == pytest.approx(psnr(pixels, codec.decompress(data)), abs=0.15)


def test_fitting_on_two_replicas_shrinks_files_and_renames_the_weights(strategy, one_level):
    with strategy.scope():
        codec = kl.PhotoCodec(8, 1, "Z")
        codec.compile(keras.optimizers.Adam(0.01))
    pixels = photo(64, 64)
    before = codec.compress(pixels)
    # A batch of one leaves the second replica with nothing, as the last batch of an epoch may.
    codec.fit(tf.data.Dataset.from_tensors(pixels[None]).repeat(60), shuffle=False, verbose=0)
    assert len(codec.compress(pixels)) < len(before)
    with pytest.raises(kl.FormatError, match="needs the weights"):
        codec.decompress(before)


def test_a_step_runs_under_xla_on_one_gpu(one_gpu, one_level):
    with one_gpu.scope():
        codec = kl.PhotoCodec(4, 0)
        codec.compile("sgd", search=False, jit_compile=True)
    assert codec.fit(X, sample_weight=np.zeros(4), verbose=0).history["loss"] == [0]


def test_crops_are_seeded_and_come_from_any_size():
    pictures = [photo(3, 200), photo(70, 50)]
    whole, resumed = (crops.batches(pictures, 60, 32, 7, start) for start in (0, 2))
    np.testing.assert_array_equal(list(whole.take(3))[2], next(iter(resumed)))


def test_the_command_resumes_and_its_model_can_ship(tmp_path, monkeypatch, capsys, one_level):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    for seed, channels in enumerate((3, 4, 2, 3, 3)):
        Image.fromarray(photo(20 + seed, 30, channels, seed)).save(f"data/{seed}.png")
    (tmp_path / "data/bad.jpg").write_text("no picture")
    monkeypatch.setattr(training, "_STEPS_PER_CHECKPOINT", 2)
    monkeypatch.setattr(training, "samples", lambda pictures, seed: pictures[:1])
    command = "photo train --data data --out run --pretrained --crop 16 --search-share 0 --steps"
    fit, budgets = training._fit, []

    def interrupted(codec, batches, steps, bar):
        budgets.append((int(codec.optimizer.iterations.numpy()), steps))
        if len(budgets) == 2:
            raise KeyboardInterrupt
        fit(codec, batches, steps, bar)

    monkeypatch.setattr(training, "_fit", interrupted)
    assert [cli.main([*command.split(), steps]) for steps in "3433"] == [130, 1, 0, 1]
    assert budgets == [(0, 2), (2, 1), (2, 1)]
    assert "other settings" in capsys.readouterr().err
    assert sorted(p.name for p in (tmp_path / "run").iterdir()) == ["metrics.json", "model.keras"]
    record = json.loads((tmp_path / "run/metrics.json").read_text())
    assert record["pictures"] == 4
    assert record["validation"][2]["psnr"] > 38

    assert cli.main(["photo", "encode", "data/0.png", "a.klp", "--model", "run/model.keras"]) == 0
    assert cli.main(["photo", "decode", "a.klp", "a.png"]) == 1
    assert f"needs the weights {record['weights']}" in capsys.readouterr().err
    arguments = "ship run --data data --name mine --credit me --out weights"
    monkeypatch.setattr(sys, "argv", arguments.split())
    monkeypatch.setattr("keras_lattice.entropy.quantizer.NAMES", ("trellis", "round"))
    with pytest.warns(UserWarning, match="Left out"):
        runpy.run_path(str(ROOT / "scripts/ship_photo_weights.py"), run_name="__main__")
    monkeypatch.setattr(shipped, "_FOLDER", tmp_path / "weights")
    assert (
        psnr(photo(20, 30), kl.PhotoCodec(4, 0).decompress((tmp_path / "a.klp").read_bytes())) > 30
    )
