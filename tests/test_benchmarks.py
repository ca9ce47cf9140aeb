"""Each benchmark on TensorFlow or of the photo and entropy codecs runs, at a tiny size."""

import json
import multiprocessing.dummy
import os
import subprocess
import sys
import timeit
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import keras_lattice as kl
from keras_lattice.experiments import training
from tests import benchmarking
from tests.benchmarking import figures
from tests.common import environment
from tests.helpers import stripes
from tests.photo.samples import photo

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="memory is measured through /proc"),
]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def in_the_tests_cache(*arguments, env, start=subprocess.run, **options):
        return start(*arguments, env=env | environment(), **options)

    def run(name, *arguments, starts_python=False, **constants):
        if starts_python:
            monkeypatch.setattr(subprocess, "run", in_the_tests_cache)
        module = benchmarking.load(name, monkeypatch)
        return benchmarking.run(module, monkeypatch, capsys, *arguments, **constants)

    monkeypatch.chdir(tmp_path)
    # TensorFlow has started already, and some benchmarks set these for their own process.
    monkeypatch.setattr(training, "use_threads", lambda count: None)
    for name in ("OMP_NUM_THREADS", "TF_ENABLE_ONEDNN_OPTS"):
        monkeypatch.setenv(name, os.environ.get(name, "1"))
    return run


def album(side):
    Path("album").mkdir()
    Image.fromarray(photo()).resize((side, side)).save("album/a.png")
    return "album"


def test_entropy_gap(run):
    rows = figures(run("entropy_gap", "--plot", "gap.png", VALUES=5000))
    assert len(rows) == 10
    # Rounding is 1.53 dB from the bound, and nothing passes the bound.
    assert 0 < rows["32 states"][2] < 1 < rows["rounding"][2] < 2
    assert Image.open("gap.png").format == "PNG"


def test_entropy_speed(run):
    printed = run("entropy_speed", starts_python=True, MILLION=2000)
    assert [len(row) for row in figures(printed).values()] == [2] * 12
    assert "the first time, and then" in printed


def test_photo_rate(run, monkeypatch):
    module = benchmarking.load("photo_rate", monkeypatch)
    curve = {"bpp": [0.05, 0.2, 1, 4], "psnr": [20, 30, 40, 50]}
    Path("published.json").write_text(json.dumps(dict.fromkeys(module.PUBLISHED, curve)))
    # The five scales of MS-SSIM need this many pixels.
    rows = figures(run("photo_rate", album(176), "--published", "published.json", "--out", "out"))
    assert rows["PSNR, dB"] == sorted(rows["PSNR, dB"])
    assert (len(rows["JPEG"]), len(rows["E8"]), len(rows["VVC, published"])) == (2, 1, 1)
    assert rows["JPEG"][0] < 0
    assert Image.open("out/photo_rate.png").format == "PNG"


def test_photo_speed(run):
    rows = figures(run("photo_speed", album(32), starts_python=True, LARGE_SIZES=[(40, 60)]))
    assert [len(row) for row in rows.values()] == [3, 3, 3, 2, 2, 2, 2, 4]
    assert rows["PhotoCodec, quality 50"][0] < rows["PhotoCodec, quality 70"][0]


@pytest.mark.usefixtures("eagerly")
def test_compress(run):
    x = stripes(8)
    np.savez("data.npz", train=x, validation=x, test=x)
    model = kl.LatticeVAE("E8", 8, prior="factorized")
    model(x)
    model.save("model.keras")
    printed = run("compress", "--model", "model.keras", "--data", "data.npz")
    rows = figures(printed)
    assert {"gzip", "bzip2", "xz", "PNG", "file, effort=16, refine=10"} < set(rows)
    assert rows["file, effort=1, refine=0"][0] > rows["ideal, effort=1"][0] > 0
    assert "decompress 80 from disk" in printed


@pytest.mark.usefixtures("eagerly")
def test_epochs(run):
    rows = figures(run("epochs", "--examples", 4, "--rounds", 1))
    assert [len(row) for row in rows.values()] == [3, 3, 3]


def test_backends(run, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", environment()["PYTHONPATH"])
    rows = figures(run("backends", "--examples", 4, "--rounds", 1, BACKENDS=("torch",)))
    assert list(rows) == ["torch"]
    assert rows["torch"][1:] == [1, 1, 1]


@pytest.mark.usefixtures("eagerly")
def test_quantize(run, monkeypatch):
    # A process for each case would start TensorFlow twelve times, and each is timed for a second.
    monkeypatch.setattr(multiprocessing, "get_context", lambda _: multiprocessing.dummy)
    monkeypatch.setattr(timeit, "timeit", lambda call, number: call() and 1)
    lines = run("quantize", BATCHES=(4,)).splitlines()
    assert [line.split(" | ")[0] for line in lines[2:8:2]] == ["| E8", "| BW16", "| Leech"]
    assert (lines[2], len(lines)) == ("| E8 | on | 250,000,000 |", 16)


def test_spherical(run):
    (row,) = figures(run("spherical", COUNTS=(128,))).values()
    assert (row[0], len(row)) == (128, 4)


@pytest.mark.usefixtures("eagerly")
def test_tokenizer(run, rng):
    rows = figures(run("tokenizer", X=rng.standard_normal((16, 8), np.float32)))
    assert [len(row) for row in rows.values()] == [2] * 5
