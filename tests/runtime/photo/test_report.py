import re
from pathlib import Path

import pytest
from PIL import Image

from keras_lattice_cli import main
from keras_lattice_runtime.photo import _report as report
from keras_lattice_runtime.photo import read
from tests.photo.samples import photo


@pytest.fixture(autouse=True)
def _beside_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(photo()).save("a.png")


@pytest.mark.slow
def test_comparing_writes_a_table_a_plot_and_crops_of_what_can_be_run(capsys, monkeypatch):
    Path("bad.png").write_text("no picture")
    Image.init()
    monkeypatch.delitem(Image.SAVE, "AVIF")
    assert main(["photo", "compare", "a.png", "bad.png", "--bpp", "1"]) == 0
    assert re.search("Left out.*AVIF.*Left out.*bad.png", capsys.readouterr().err, re.S)
    assert re.search(r"\| JPEG \|.*\| -\d+\.\d% \|", Path("comparison/table.md").read_text())
    for name in ("crops.png", "rate_distortion.png"):
        assert read(f"comparison/{name}").pixels.std() > 9


def test_comparing_replaces_nothing_unasked_and_an_input_never(capsys):
    Path("a.png").rename("crops.png")
    for flags, message in (([], "--overwrite"), (["--overwrite"], "input")):
        assert main(["photo", "compare", ".", "--out", ".", *flags]) == 1
        assert message in capsys.readouterr().err
    assert (read("crops.png").pixels == photo()).all()


def test_no_peer_gets_fewer_bytes_for_its_crop(codec):
    _, *titles = report.equal_size_crops(codec, photo(), 1.5)
    ours, *theirs = (int(re.search(r"([\d,]+) bytes", t)[1].replace(",", "")) for t in titles)
    assert len(theirs) == 3
    assert ours <= min(theirs)
