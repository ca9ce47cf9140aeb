"""What the command does for every subcommand, before any framework is loaded."""

import os
from pathlib import Path

import pytest

import keras_lattice_cli
import keras_lattice_runtime as rt
from keras_lattice_cli import info
from tests.common import ROOT, run_python

MAIN = "import sys, keras_lattice_cli; sys.exit(keras_lattice_cli.main())"


@pytest.fixture
def refusal(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def refusal(command):
        assert keras_lattice_cli.main(command.split()) == 1
        error = capsys.readouterr().err
        assert error.count("\n") == 1
        return error

    return refusal


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["train", "--epochs", "x"]])
def test_help_and_argument_errors_import_not_even_numpy(arguments):
    result = run_python("-X", "importtime", "-c", MAIN, *arguments, check=False)
    assert "usage: " in result.stdout + result.stderr or result.stdout.strip() == rt.__version__
    assert "numpy" not in result.stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train --data x --out -", "needs a name"),
        ("train --data x --out mine", "mine is a file"),
        ("photo train --data x --out mine", "mine is a file"),
        ("export --model m --out -", "needs a name"),
        ("sweep --data x --results new/", "names a folder"),
        ("report mine --out .", "names a folder"),
        ("compress --model m mine new/", "names a folder"),
        ("compress --model m mine mine --overwrite", "another file than the input"),
        ("compress --model mine x mine --overwrite", "another file than the input"),
        ("decompress --model m mine -", "needs a name"),
        ("info missing", "missing: No such file"),
        ("info .", ".: Is a directory"),
        ("info mine", "not a keras_lattice file"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(refusal, command, message):
    Path("mine").write_text("mine")
    assert message in refusal(command)
    assert (os.listdir(), Path("mine").read_text()) == (["mine"], "mine")


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (ModuleNotFoundError(name="matplotlib.figure"), f"{ROOT}, run: pip install '.[plots]'"),
        (MemoryError(), "not enough memory"),
        (RuntimeError("two\nlines"), "RuntimeError: two lines"),
    ],
)
def test_any_error_is_one_line_unless_verbose(refusal, monkeypatch, error, message):
    def fail(args):
        raise error

    monkeypatch.setattr(info, "run", fail)
    assert message in refusal("info x")
    with pytest.raises(type(error)):
        keras_lattice_cli.main(["info", "x", "--verbose"])


def test_a_subcommand_says_how_to_get_tensorflow(tmp_path):
    light = f"import sys; sys.modules['keras'] = sys.modules['tensorflow'] = None; {MAIN}"
    result = run_python("-c", light, "train", "--data", "x", "--out", tmp_path, check=False)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "needs TensorFlow" in result.stderr
    assert result.stderr.endswith("pip install .\n")


def test_the_callers_back_end_is_put_back(refusal, monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "torch")
    refusal("info missing")
    assert os.environ["KERAS_BACKEND"] == "torch"
