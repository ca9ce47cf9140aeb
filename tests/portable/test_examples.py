import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.common import ROOT
from tests.portable.helpers import only_on

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(script, epochs):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script, "--epochs", str(epochs), "--out", "out"])
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        assert Path("out/digits.png").read_bytes().startswith(b"\x89PNG")
        return capsys.readouterr().out

    return run


# The mean digit has a squared error of 0.067, which is 11.7 dB.
@only_on("torch")
def test_the_pytorch_tokenizer_learns_and_decodes_its_stored_tokens(run):
    assert float(re.search(r"stored tokens: (\S+)", run("torch_tokenizer.py", 1))[1]) < 0.02
    assert np.load("out/tokens.npy").shape == (500, 7, 7, 1)


@only_on("jax")
def test_the_jax_codec_learns_and_reports_its_files_size(run):
    size, psnr = re.search(r"take (\S+) bytes.* at (\S+) dB", run("jax_codec.py", 3)).groups()
    assert size == f"{Path('out/digits.bin').stat().st_size:,}"
    assert float(psnr) > 14
