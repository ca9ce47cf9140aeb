import functools
import json
import runpy
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import keras_lattice as kl
import keras_lattice_cli as cli
from keras_lattice.models._checkpoints import FILE_NAME
from keras_lattice.photo import crops, training
from keras_lattice_runtime.photo import _shipped as shipped
from tests.common import ROOT
from tests.photo.samples import photo, psnr

X = np.stack([photo(16, 16, seed=seed) for seed in range(4)])


@pytest.fixture
def one_level(monkeypatch):
    """Training runs the same code at each level, and tracing four takes four times as long."""
    monkeypatch.setattr("keras_lattice.photo.codec._TRAINING_LEVELS", 1)


@pytest.mark.slow
def test_the_model_predicts_what_the_files_hold(codec):
    pixels = photo(64, 64)
    outputs, data = codec(pixels[None], quality=60), codec.compress(pixels, 60)
    assert 64 * 64 * float(outputs["bpp"][0]) / 8 == pytest.approx(len(data) - 25, rel=0.04)
    predicted = np.uint8(np.rint(outputs["pixels"][0]))
    assert psnr(pixels, predicted) == pytest.approx(psnr(pixels, codec.decompress(data)), abs=0.15)


@pytest.mark.slow
def test_fitting_on_two_replicas_shrinks_files_and_renames_the_weights(strategy, one_level):
    with strategy.scope():
        codec = kl.PhotoCodec(8, 0, "Z")
        codec.compile(keras.optimizers.Adam(0.01))
        # A step that has to make the optimiser's variables is traced twice.
        codec.optimizer.build(codec.trainable_variables)
    pixels = photo(64, 64)
    before = codec.compress(pixels)
    # A batch of one leaves the second replica with nothing, as the last batch of an epoch may.
    codec.fit(tf.data.Dataset.from_tensors(pixels[None]).repeat(60), shuffle=False, verbose=0)
    assert len(codec.compress(pixels)) < len(before)
    with pytest.raises(kl.FormatError, match="needs the weights"):
        codec.decompress(before)


@pytest.mark.slow
def test_a_step_runs_under_xla_on_one_gpu(one_gpu, one_level):
    with one_gpu.scope():
        codec = kl.PhotoCodec(4, 0)
        codec.compile("sgd", search=False, jit_compile=True)
        codec.optimizer.build(codec.trainable_variables)
    assert codec.fit(X, sample_weight=np.zeros(4), verbose=0).history["loss"] == [0]


def test_crops_are_seeded_and_come_from_any_size():
    pictures = [photo(3, 200), photo(70, 50)]
    whole, resumed = (crops.batches(pictures, 60, 32, 7, start) for start in (0, 2))
    np.testing.assert_array_equal(list(whole.take(3))[2], next(iter(resumed)))


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Returns a function that runs the command on five pictures, with a checkpoint each step."""
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    for seed, channels in enumerate((3, 4, 2, 3, 3)):
        Image.fromarray(photo(20 + seed, 30, channels, seed)).save(f"data/{seed}.png")
    monkeypatch.setattr(training, "_STEPS_PER_CHECKPOINT", 1)
    monkeypatch.setattr(training, "samples", lambda pictures, seed: pictures[:1])

    def train(flags="", interrupted=False):
        save = training._save

        def save_and_stop(*arguments):
            save(*arguments)
            raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(training, "_save", save_and_stop if interrupted else save)
            common = "photo train --data data --out run --crop 16 --batch-size 2 --steps 3 --quiet"
            return cli.main(f"{common} {flags}".split())

    return train


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(
        training, "PhotoCodec", lambda *_, **options: kl.PhotoCodec(4, 0, **options)
    )


@pytest.fixture
def starts(monkeypatch):
    """Makes training only count its steps. Returns the step at which each stretch began."""
    found = []

    def count(codec, batches, steps, bar):
        found.append(training._steps_done(codec))
        if not codec.optimizer.built:
            codec.optimizer.build(codec.trainable_variables)
        codec.optimizer.iterations.assign_add(steps)

    monkeypatch.setattr(training, "_fit", count)
    return found


@pytest.mark.slow
def test_a_run_stopped_in_each_phase_ends_as_an_unbroken_one(train, tiny, one_level, monkeypatch):
    # Tracing takes far longer than these few steps.
    eagerly = functools.partialmethod(kl.PhotoCodec.compile, run_eagerly=True)
    monkeypatch.setattr(kl.PhotoCodec, "compile", eagerly)
    flags = "--search-share 0.6"
    assert train(f"{flags} --out unbroken") == 0
    assert [train(flags, interrupted) for interrupted in (True, True, False)] == [130, 130, 0]
    ours, theirs = (keras.saving.load_model(f"{out}/model.keras") for out in ("run", "unbroken"))
    for a, b in zip(ours.get_weights(), theirs.get_weights(), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["settings", "pictures", "damaged", "earlier release"])
def test_only_the_same_run_resumes_and_only_its_checkpoint_goes(
    train, tiny, starts, capsys, change
):
    Path("run/checkpoint").mkdir(parents=True)
    Path("run/checkpoint/mine.h5").write_text("mine")
    assert train(interrupted=True) == 130
    checkpoint, flags = Path("run/checkpoint", FILE_NAME), "--seed 1" * (change == "settings")
    if change == "pictures":
        Image.fromarray(photo(21, 30, seed=9)).save("data/1.png")
    elif change == "damaged":
        checkpoint.write_bytes(b"")
    elif change == "earlier release":
        checkpoint.rename("run/checkpoint/codec.keras")
    assert train(flags) == 1
    assert change.replace("pictures", "data is") in capsys.readouterr().err
    assert train(f"{flags} --overwrite") == 0
    assert starts == [0, 0, 1, 2]
    assert (checkpoint.exists(), Path("run/checkpoint/mine.h5").read_text()) == (False, "mine")
    Path("run/model.keras").unlink()
    assert train(flags) == 1
    assert "metrics.json exists" in capsys.readouterr().err


@pytest.mark.slow
def test_the_commands_model_codes_pictures_and_can_ship(
    train, starts, tmp_path, monkeypatch, capsys
):
    Path("data/bad.jpg").write_text("no picture")
    assert train("--pretrained --steps 1") == 0
    assert sorted(p.name for p in Path("run").iterdir()) == ["metrics.json", "model.keras"]
    record = json.loads(Path("run/metrics.json").read_text())
    assert record["pictures"] == 4
    assert record["validation"][2]["psnr"] > 38

    assert cli.main(["photo", "encode", "data/0.png", "a.klp", "--model", "run/model.keras"]) == 0
    assert cli.main(["photo", "decode", "a.klp", "a.png"]) == 1
    assert f"needs the weights {record['weights']}" in capsys.readouterr().err
    arguments = "ship run --data data --name mine --credit me --out weights"
    monkeypatch.setattr(sys, "argv", arguments.split())
    monkeypatch.setattr("keras_lattice_runtime.entropy._codes.NAMES", ("trellis", "round"))
    with pytest.warns(UserWarning, match="Left out"):
        runpy.run_path(str(ROOT / "scripts/ship_photo_weights.py"), run_name="__main__")
    monkeypatch.setattr(shipped, "_FOLDER", tmp_path / "weights")
    assert (
        psnr(photo(20, 30), kl.PhotoCodec(4, 0).decompress((tmp_path / "a.klp").read_bytes())) > 30
    )
