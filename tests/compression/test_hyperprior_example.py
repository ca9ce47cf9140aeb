import re
import runpy
import sys

import numpy as np
import pytest
from PIL import Image

from tests.common import ROOT

SCRIPT = str(ROOT / "examples" / "hyperprior.py")


@pytest.mark.slow
@pytest.mark.usefixtures("eagerly")
def test_the_switch_is_measured_and_its_files_decode_in_another_process(
    tmp_path, monkeypatch, capfd, rng
):
    for folder, count, size in (("train", 3, (64, 64)), ("test", 1, (70, 50))):
        (tmp_path / folder).mkdir()
        for index in range(count):
            picture = Image.fromarray(rng.integers(0, 256, (5, 5, 3), np.uint8))
            picture.resize(size).save(tmp_path / folder / f"{index}.png")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(sys, "argv", [SCRIPT, "train", "test", "--steps", "2", "--out", "out"])
    runpy.run_path(SCRIPT, run_name="__main__")
    printed = capfd.readouterr().out
    size = re.search(r"\| trellis, adapted \| \S+ \| \S+ \| (\S+) \|", printed)[1]
    assert size == f"{(tmp_path / 'out/0.bin').stat().st_size:,}"
    assert re.search(r"Another process decoded 1 files\. .* at most [01] in", printed)
    with Image.open(tmp_path / "out/0.png") as decoded:
        assert decoded.size == (70, 50)
