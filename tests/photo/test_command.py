import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from keras_lattice import cli
from keras_lattice.photo import read
from tests.photo.samples import photo, psnr
from tests.photo.test_pictures import PROFILE


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(photo()).save("a.png", icc_profile=PROFILE)

    def run(command, status=0):
        result, output = cli.main(command.split()), capsys.readouterr()
        assert result == status, output.err
        return output.out + output.err

    return run


def test_one_picture_goes_there_and_back(run):
    line = run("photo encode a.png a.klp --quality 70")
    run("photo decode a.klp b.png")
    size, (pixels, profile) = Path("a.klp").stat().st_size, read("b.png")
    assert f"64 x 48 in {size:,} bytes, {8 * size / (48 * 64):.3f} bits a pixel" in line
    assert f"PSNR {psnr(photo(), pixels):.2f} dB" in line
    assert profile == PROFILE
    assert json.loads(run("info a.klp"))["shape"] == [48, 64, 3]


def test_nothing_is_overwritten_unasked_and_an_input_never(run):
    Path("a.klp").write_text("mine")
    assert "--overwrite" in run("photo encode a.png a.klp", 1)
    assert "a .klp file or a folder" in run("photo encode a.png a.png --overwrite", 1)
    assert "a folder" in run("photo encode a.png a.png a.klp --overwrite", 1)
    assert "another file than the input" in run("photo encode a.klp a.klp --overwrite", 1)
    assert "no .klp file" in run("photo decode a.klp a.png --overwrite", 1)
    assert Path("a.klp").read_text() == "mine"
    np.testing.assert_array_equal(read("a.png").pixels, photo())
    assert "no quality comes nearer" in run("photo encode a.png a.klp --overwrite --bpp 30")


def test_a_folder_keeps_its_tree_and_survives_a_bad_file(run):
    Path("in/été").mkdir(parents=True)
    for name in ("in/b.png", "in/b.bmp", "in/été/c.v2.png"):
        Image.fromarray(photo(8, 8)).save(name)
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


def test_comparing_writes_a_table_a_plot_and_crops(run):
    Path("bad.png").write_text("no picture")
    output = run("photo compare a.png bad.png --bpp 1")
    assert "Left out" in output
    assert re.search(r"\| JPEG \|.*\| -\d+\.\d% \|", Path("comparison/table.md").read_text())
    assert all(
        read(f"comparison/{name}.png").pixels.std() > 9 for name in ("crops", "rate_distortion")
    )
    assert "--overwrite" in run("photo compare a.png", 1)
