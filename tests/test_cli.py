import dataclasses
import io
import json
from pathlib import Path
from unittest import mock

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import keras_lattice as kl
import keras_lattice_cli as cli
from keras_lattice.compression import read_header
from keras_lattice.experiments import device_check, jobs, protocol, training
from keras_lattice.layers.lattice_prior import KINDS
from keras_lattice.models import architectures, lattice_vae
from keras_lattice_cli import sweep as sweep_command
from keras_lattice_cli import train as train_command
from keras_lattice_runtime._klt import container
from tests.common import run_python
from tests.helpers import MODELS, built, stripes
from tests.runtime.disks import full_after

X = stripes(12)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.keras"
    built(MODELS["laplace"](), X).save(path)
    return path


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(training, "_gains_from_xla", lambda model: False)

    def run(*arguments, status=0):
        capsys.readouterr()
        result, output = cli.main([str(argument) for argument in arguments]), capsys.readouterr()
        assert result == status, output.err
        return output.err if status else output.out

    return run


def write_images(folder, mode="L", suffix="png"):
    names = [f"nested/größe {i}.{suffix}" if i % 2 else f"{i:02}.{suffix}" for i in range(len(X))]
    (folder / "nested").mkdir(parents=True)
    for name, image in zip(names, 255 * X, strict=True):
        Image.fromarray(image).convert(mode).save(folder / name)
    return names


@pytest.mark.slow
@pytest.mark.usefixtures("eagerly")
def test_train_resume_evaluate_and_export(run, tmp_path, monkeypatch):
    np.savez("data.npz", train=stripes(60), validation=X, test=X)
    options = "--data data.npz --out out --lattice Z --prior laplace --width 8 --epochs 3"
    train = ["train", *options.split()]
    finish_epoch = training.EpochMonitor.on_epoch_end

    def interrupt(self, epoch, logs=None):
        if epoch == 2:
            raise KeyboardInterrupt
        finish_epoch(self, epoch, logs)

    with monkeypatch.context() as patch:
        patch.setattr(training.EpochMonitor, "on_epoch_end", interrupt)
        run(*train, status=130)
    assert "seed is 0 there and 1 here" in run(*train, "--seed", 1, status=1)
    output = run(*train, "--results", "runs.jsonl")
    assert "Epoch 3/3" in output
    assert "Epoch 2/3" not in output
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    assert metrics == json.loads((tmp_path / "runs.jsonl").read_text())
    assert metrics["epochs_run"] == 3
    assert sorted(path.name for path in Path("out").iterdir()) == ["metrics.json", "model.keras"]
    assert "--overwrite" in run(*train, status=1)

    scores = json.loads(
        run("evaluate", "--model", "out/model.keras", "--data", "data.npz", "--samples", 20)
    )
    assert scores["nll"] == pytest.approx(metrics["test_nll"], abs=1e-3)
    assert scores["gain"] > 0
    run("export", "--model", "out/model.keras", "--out", "served")
    assert {"encode", "decode", "reconstruct", "code_length"} <= set(
        tf.saved_model.load("served").signatures
    )
    assert "--overwrite" in run("export", "--model", "out/model.keras", "--out", "served", status=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--data", "missing.npz", "--out", "out"], "missing.npz"),
        (
            ["train", "--data", "sample", "--out", "out", "--model", "vq", "--lattice", "E8"],
            "`lattice`",
        ),
        (["train", "--data", "sample", "--out", "out", "--epochs", 0], "`epochs`"),
        (["evaluate", "--model", "missing.keras", "--data", "sample"], "missing.keras"),
        (["sweep", "--data", "sample", "--results", "runs.jsonl", "--shard", "3/2"], "`shard`"),
        (["train", "--data", "sample", "--out", "out", "--results", __file__], "Line 1 of"),
        (["train", "--data", __file__, "--out", "out"], "not an .npy"),
        (["report", __file__, "--out", "report.md"], "Line 1 of"),
    ],
)
def test_mistakes_get_one_line(run, arguments, message):
    error = run(*arguments, status=1)
    assert message in error
    assert error.count("\n") == 1


@pytest.mark.parametrize("name", ["metrics.json", ".checkpoint-0123456789ab/latest.weights.h5"])
def test_train_stops_at_a_file_that_it_would_replace_or_cannot_resume(run, name):
    Path("out", name).parent.mkdir(parents=True)
    Path("out", name).write_text("mine")
    assert name in run("train", "--data", "sample", "--out", "out", status=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "x",
    [
        X,
        X.astype(bool),
        255 * X[..., None],
        np.asfortranarray(X.astype(">f8")),
        X.reshape(12, 64).astype(np.float16),
        X[:0],
    ],
    ids=["bits", "bool", "8-bit", "fortran", "flat", "none"],
)
def test_arrays_come_back(run, model, x, monkeypatch):
    monkeypatch.setattr(container, "_CHUNK_EXAMPLES", 5)
    np.save("x.npy", x)
    assert f"{len(x)} examples" in run("compress", "--model", model, "x.npy", "x.klt")
    run("decompress", "--model", model, "x.klt", "back.npy")
    np.testing.assert_array_equal(np.load("back.npy"), x, strict=True)


def test_npz_keys_ranges_and_info(run, model, tmp_path):
    np.savez_compressed("x.npz", digits=X, labels=np.arange(12))
    assert "'digits', 'labels'" in run("compress", "--model", model, "x.npz", "x.klt", status=1)
    run("compress", "--model", model, "x.npz", "x.klt", "--key", "digits", "--effort", 4)
    info = json.loads(run("info", "x.klt"))
    assert (info["shape"], info["effort"], info["content"]) == ([12, 8, 8], 4, "lossless")
    assert info["bits_per_pixel"] == pytest.approx(
        8 * (tmp_path / "x.klt").stat().st_size / X.size, abs=1e-5
    )
    run("decompress", "--model", model, "x.klt", "back.npz", "--start", 3, "--stop", 5)
    np.testing.assert_array_equal(np.load("back.npz")["digits"], X[3:5])


def test_refine_gives_the_file_that_python_does(run, model, tmp_path):
    np.save("x.npy", X)
    run("compress", "--model", model, "x.npy", "x.klt", "--refine", 3)
    loaded = keras.saving.load_model(model)
    assert (tmp_path / "x.klt").read_bytes() == loaded.compress(X, refine=3) != loaded.compress(X)


def test_black_and_white_images_give_one_code_in_any_mode(run, model, tmp_path):
    for mode in ("1", "L", "P", "RGB"):
        write_images(tmp_path / mode, mode)
        run("compress", "--model", model, mode, f"{mode}.klt")
    assert len({path.read_bytes() for path in tmp_path.glob("*.klt")}) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "mode"), [("png", "RGB"), ("PBM", "1"), ("bmp", "L"), ("gif", "P"), ("tif", "1")]
)
def test_images_come_back_under_their_names(run, model, tmp_path, suffix, mode):
    names = write_images(tmp_path / "in", mode, suffix)
    run("compress", "--model", model, "in", "x.klt")
    run("decompress", "--model", model, "x.klt", "out")
    np.testing.assert_array_equal(
        [Image.open(tmp_path / "out" / name).convert("L") for name in names], 255 * X
    )


def test_colour_images_with_an_eight_bit_model(run, tmp_path, rng):
    x = rng.integers(0, 256, (3, 4, 4, 3), np.uint8)
    x[1] = x[1, ..., :1]
    built(kl.LatticeVAE("D4", 4, "linear", likelihood="logistic"), x).save("model.keras")
    (tmp_path / "in").mkdir()
    for number, image in enumerate(x):
        Image.fromarray(image).save(f"in/{number}.png")
    run("compress", "--model", "model.keras", "in", "x.klt")
    run("decompress", "--model", "model.keras", "x.klt", "x.npy")
    np.testing.assert_array_equal(np.load("x.npy"), x)


def test_grey_input_is_refused_unless_lossy(run, model, tmp_path):
    np.save("x.npy", 200 * X)
    assert "0 or 1" in run("compress", "--model", model, "x.npy", "x.klt", status=1)
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]
    run("compress", "--model", model, "x.npy", "x.klt", "--lossy")
    run("decompress", "--model", model, "x.klt", "back.npy")
    assert np.load("back.npy").dtype == np.uint8
    assert len(np.unique(np.load("back.npy"))) > 20


def test_nothing_is_overwritten_unless_asked(run, model, tmp_path):
    write_images(tmp_path / "in")
    run("compress", "--model", model, "in", "x.klt")
    assert "--overwrite" in run("compress", "--model", model, "in", "x.klt", status=1)
    (tmp_path / "out").mkdir()
    for name in ("10.png", "mine.txt"):
        (tmp_path / "out" / name).write_text("mine")
    assert "10.png exists" in run("decompress", "--model", model, "x.klt", "out", status=1)
    assert len(list((tmp_path / "out").iterdir())) == 2
    run("decompress", "--model", model, "x.klt", "out", "--overwrite")
    assert (tmp_path / "out/mine.txt").read_text() == "mine"
    assert Image.open("out/10.png").size == (8, 8)
    forgotten_output = ("in/00.png", "in/02.png", "--overwrite")
    assert "no .klt file" in run("compress", "--model", model, *forgotten_output, status=1)
    assert "for 12 images" in run("decompress", "--model", model, "x.klt", "all.png", status=1)
    run("decompress", "--model", model, "x.klt", "all.png/")
    assert Path("all.png/10.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "../up.png",
        "a/../../up.png",
        "..\\up.png",
        "C:up.png",
        "{root}/up.png",
        "link/up.png",
        "",
        5,
        "run.sh",
    ],
)
def test_nothing_is_written_outside_the_folder(run, model, tmp_path, name):
    np.save("x.npy", X[:1])
    run("compress", "--model", model, "x.npy", "x.klt")
    file = io.BytesIO((tmp_path / "x.klt").read_bytes())
    names = [name.format(root=tmp_path) if isinstance(name, str) else name]
    header = dataclasses.replace(read_header(file), metadata={"names": names})
    (tmp_path / "x.klt").write_bytes(header.pack() + file.read())
    (tmp_path / "out").mkdir()
    (tmp_path / "out/link").symlink_to(tmp_path)
    run("decompress", "--model", model, "x.klt", "out", status=1)
    assert not (tmp_path / "up.png").exists()
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["link"]


def test_a_full_disk_is_an_error_and_leaves_no_half_file(run, model, tmp_path):
    write_images(tmp_path / "in", suffix="bmp")
    run("compress", "--model", model, "in", "x.klt")
    with full_after(1100):
        assert "out: File too large" in run(
            "decompress", "--model", model, "x.klt", "out", status=1
        )
    with full_after(99):
        assert "y.klt: File too large" in run("compress", "--model", model, "in", "y.klt", status=1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "x.klt"]


def test_one_image_in_and_one_image_out(run, model, tmp_path):
    Image.fromarray(255 * X[0]).save("digit.tga")
    run("compress", "--model", model, "digit.tga", "x.klt")
    run("decompress", "--model", model, "x.klt", "back.png")
    run("decompress", "--model", model, "x.klt", "folder")
    for path in ("back.png", "folder/digit.tga.png"):
        np.testing.assert_array_equal(Image.open(path), 255 * X[0])
    assert "--overwrite" in run("decompress", "--model", model, "x.klt", "back.png", status=1)
    assert "'.png'" in run("decompress", "--model", model, "x.klt", "back.jpg", status=1)


@pytest.mark.slow
def test_train_takes_a_key_and_the_strategy(run, strategy, monkeypatch):
    np.savez("data.npz", pictures=stripes(40), answers=np.arange(40))
    train = ("train", "--data", "data.npz", "--out", "out", "--width", 4, "--epochs", 1)
    assert "'pictures', 'answers'" in run(*train, status=1)
    monkeypatch.setattr(training, "default_strategy", lambda: strategy)
    with mock.patch.object(training, "train", wraps=training.train) as spy:
        run(*train, "--key", "pictures", "--model", "gaussian")
    assert spy.call_args.args[0].distribute_strategy is strategy


@pytest.mark.slow
def test_check_passes_here_and_shows_what_differs(run, monkeypatch):
    assert run("check").count("| ok |") == 6
    for probe in ("_nearest_points", "_tokens", "_training_step"):
        monkeypatch.setattr(device_check, probe, lambda xla: np.zeros(1))
    monkeypatch.setattr(device_check, "_codes", lambda xla: np.array([int(xla)]))
    monkeypatch.setattr(device_check, "_STORED_FILE", b"cut")
    failed = [finding.check for finding in device_check.run() if not finding.passed]
    assert failed == ["codes", "a stored file"]
    run("check", status=1)


@pytest.mark.slow
def test_a_fresh_process_takes_tensorflow_but_not_tfds_and_prints_one_line_but_no_log():
    # Keras itself loads Matplotlib where it is installed, so the test hides it.
    script = """
import sys
sys.modules["matplotlib"] = None
import keras_lattice_cli
keras_lattice_cli.main()
assert "keras_lattice" in sys.modules and "tensorflow_datasets" not in sys.modules
"""
    arguments = ("evaluate", "--model", "missing.keras", "--data", "sample")
    result = run_python("-c", script, *arguments, TF_CPP_MIN_LOG_LEVEL="0", KERAS_BACKEND="jax")
    assert result.stderr.startswith("keras-lattice: error: `model` must be")
    assert result.stderr.count("\n") == 1


def test_the_choices_that_help_lists_are_the_librarys():
    assert tuple(jobs.MODELS) == train_command.MODELS
    assert tuple(architectures.ARCHITECTURES) == train_command.ARCHITECTURES
    assert (lattice_vae.METHODS, (*KINDS, "normal")) == (
        train_command.METHODS,
        train_command.PRIORS,
    )
    assert train_command.SCHEDULE.items() <= dataclasses.asdict(training.Schedule()).items()
    for name in ("METHODS", "ARCHITECTURES", "LATENT_DIMS", "PROTOCOLS"):
        assert tuple(getattr(protocol, name)) == getattr(sweep_command, name)
