import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import keras_lattice_cli
from keras_lattice_runtime.photo._pictures import read
from tests.runtime.disks import full_after
from tests.runtime.picture_files import RGB, SRGB

# The first test to code a picture waits for Numba to compile.
pytestmark = pytest.mark.slow


@pytest.fixture
def run(capsysbinary, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(RGB).save("a.png", icc_profile=SRGB)

    def run(command, status=0, binary=False):
        result, output = keras_lattice_cli.main(command.split()), capsysbinary.readouterr()
        assert result == status, output.err
        return output.out if binary else (output.out + output.err).decode()

    return run


def test_one_picture_goes_there_and_back(run):
    line = run("photo encode a.png a.klp --quality 70")
    run("photo decode a.klp b.png")
    size, (pixels, profile) = Path("a.klp").stat().st_size, read("b.png")
    assert f"40 x 24 in {size:,} bytes, {8 * size / (24 * 40):.3f} bits a pixel" in line
    assert f"PSNR {10 * np.log10(255**2 / np.mean((pixels - RGB.astype(int)) ** 2)):.2f} dB" in line
    assert profile == SRGB
    assert json.loads(run("info a.klp"))["shape"] == [24, 40, 3]


def test_nothing_is_overwritten_unasked_and_an_input_never(run):
    Path("a.klp").write_text("mine")
    assert "--overwrite" in run("photo encode a.png a.klp", 1)
    assert "a .klp file or a folder" in run("photo encode a.png a.png --overwrite", 1)
    assert "a folder" in run("photo encode a.png a.png a.klp --overwrite", 1)
    assert "another file than the input" in run("photo encode a.klp a.klp --overwrite", 1)
    assert "no .klp file" in run("photo decode a.klp a.png --overwrite", 1)
    assert Path("a.klp").read_text() == "mine"
    np.testing.assert_array_equal(read("a.png").pixels, RGB)
    assert "no quality comes nearer" in run("photo encode a.png a.klp --overwrite --bpp 90")


def test_a_folder_keeps_its_tree_and_survives_a_bad_file(run):
    Path("in/été").mkdir(parents=True)
    for name in ("in/b.png", "in/b.bmp", "in/été/c.v2.png"):
        Image.fromarray(RGB[:8, :8]).save(name)
    Path("in/a.jpg").write_text("no picture")
    output = run("photo encode in out --quantizer E8", 1)
    assert re.search("error: Cannot read the picture in/a.jpg.*1 of 4 files failed", output, re.S)
    run("photo decode out back")
    restored = sorted(str(path.relative_to("back")) for path in Path("back").rglob("*.png"))
    assert restored == ["b.bmp.png", "b.png.png", "été/c.v2.png"]


@pytest.mark.parametrize("flags", ["--quality 101", "--bpp nan", "--quality 5 --bpp 1"])
def test_a_bad_size_is_refused_at_once(run, flags):
    with pytest.raises(SystemExit, match="2"):
        run(f"photo encode a.png a.klp {flags}")


@pytest.mark.parametrize("name", ["b.jpg", "b.heic", "b.dng", "b.mov", "link.klp"])
def test_a_forgotten_output_never_costs_an_original(run, name):
    os.symlink("b.jpg", "link.klp")
    Path(name).write_bytes(b"an original")
    run(f"photo encode a.png {name} --overwrite", 1)
    assert Path(name).read_bytes() == b"an original"


def test_a_slash_at_the_end_means_a_folder(run):
    run("photo encode a.png trip.2024/")
    run("photo decode trip.2024/a.klp back.png/")
    assert read("back.png/a.png").pixels.shape == RGB.shape


def test_a_dash_and_a_pipe_get_the_files_bytes_alone(run):
    run("photo encode a.png a.klp")
    run("photo decode a.klp b.png")
    assert run("photo encode a.png -", binary=True) == Path("a.klp").read_bytes()
    assert run("photo decode a.klp -", binary=True) == Path("b.png").read_bytes()
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    run("photo decode a.klp pipe")
    assert os.read(reader, 2**16) == Path("b.png").read_bytes()
    os.close(reader)
    assert "a folder" in run("photo encode a.png a.png -", 1)
    assert sorted(os.listdir()) == ["a.klp", "a.png", "b.png", "pipe"]


def test_a_full_disk_gives_status_1_and_keeps_the_old_picture(run):
    run("photo encode a.png a.klp")
    run("photo decode a.klp b.jpg")
    old = Path("b.jpg").read_bytes()
    with full_after(len(old) - 9):
        assert "b.jpg: File too large" in run("photo decode a.klp b.jpg --overwrite", 1)
    assert Path("b.jpg").read_bytes() == old
