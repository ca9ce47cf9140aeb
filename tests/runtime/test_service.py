"""The three codecs inside a long-lived program, which has other work and other processes."""

import io
import os
import signal
import sqlite3
import subprocess
import sys
import textwrap
import threading
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_cli import main
from keras_lattice_runtime import _progress
from keras_lattice_runtime.vectors import _blocks
from tests.common import environment, run_python

posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")
X = np.random.default_rng(0).normal(size=(600, 32))
PIXELS = np.random.default_rng(0).integers(100, 150, (24, 24, 3), np.uint8)
SETUP = """
import itertools, multiprocessing, os, signal, sys, threading, time, warnings
import numpy as np
import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors import _blocks

_blocks._SECONDS_BEFORE_A_BAR, _blocks._VALUES_PER_BLOCK = 0, 1
x = np.random.default_rng(0).normal(size=(300, 32))
pixels = np.random.default_rng(0).integers(100, 150, (24, 24, 3), np.uint8)
"""
USES = """
coder, photos, codec = rt.EntropyCoder(), rt.PhotoCodec.pretrained(), rt.VectorCodec.fit(x, 16)
index = rt.VectorIndex.create("x.klv", codec)
uses = [
    lambda: index.add(x),
    lambda: index.search(x[:1]),
    lambda: coder.decompress(coder.compress(x, 0.0, 1.0), 0.0, 1.0),
    lambda: photos.decompress(photos.compress(pixels, quality=50)),
]
for use in uses:
    use()
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*parts, check=True):
    program = "\n".join(map(textwrap.dedent, [SETUP, *parts]))
    return run_python("-c", program, check=check, OMP_NUM_THREADS="2")


@pytest.mark.slow
def test_the_codecs_leave_the_process_as_they_found_it():
    before = """
        import logging, numba, threadpoolctl, tqdm
        from PIL import Image, ImageFile
        # Numba loads SciPy, if it is there, and that adds to the filters of warnings.
        numba.njit(lambda: 0)()

        def state():
            blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
            return {
                "start method": multiprocessing.get_start_method(allow_none=True),
                "tqdm's lock": hasattr(tqdm.tqdm, "_lock"),
                "threads": threading.enumerate(),
                "threads of BLAS": {library["num_threads"] for library in blas},
                "signals": [signal.getsignal(number) for number in signal.valid_signals()],
                "environment": dict(os.environ),
                "streams": (sys.stdout, sys.stderr),
                "warnings": (list(warnings.filters), warnings.showwarning),
                "logging": (list(logging.root.handlers), logging.root.level),
                "NumPy": (np.geterr(), np.random.get_state()[1].tolist(), np.random.get_state()[2]),
                "Pillow": (Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES),
            }

        before = state()
    """
    after = "print([name for name, value in state().items() if value != before[name]])"
    result = run(before, USES, after)
    assert result.stdout == "[]\n"
    assert "Encoding" in result.stderr


@posix
@pytest.mark.slow
def test_a_worker_that_is_killed_at_any_moment_does_not_hang_the_others():
    killing = """
        def work(use, on_call):
            if not os.fork():
                signal.alarm(120)
                sys.setprofile(on_call)
                use()
                os._exit(0)
            return os.wait()[1]

        for use in uses:
            use()  # The first search after an add does more than the others.
            calls = itertools.count()
            sys.setprofile(lambda *_: next(calls))
            use()
            sys.setprofile(None)
            kills = 0
            for moment in np.linspace(0, next(calls), 15).astype(int):
                calls = itertools.count()
                status = work(use, lambda *_: next(calls) == moment and os.kill(os.getpid(), 9))
                kills += status == signal.SIGKILL
                assert work(use, None) == 0
            assert kills > 5
        assert len(index.codes) % len(x) == 0
    """
    run(USES, killing)


@posix
@pytest.mark.slow
def test_a_child_that_is_forked_while_another_thread_works_can_work():
    forking = """
        from threadpoolctl import threadpool_info
        blas_threads = lambda: [library["num_threads"] for library in threadpool_info()]
        codec, before = rt.VectorCodec.fit(x, 16), blas_threads()
        index = rt.VectorIndex.create("x.klv", codec)
        index.add(x)
        index.search(x[0])
        is_inside, may_leave = threading.Event(), threading.Event()

        def stay_inside():
            with index._lock, _blocks._one_blas_thread, _blocks._one_blas_thread._lock:
                is_inside.set()
                may_leave.wait()

        threading.Thread(target=stay_inside).start()
        is_inside.wait()
        if not os.fork():
            signal.alarm(120)
            index.add(x)
            is_right = len(index.codes) == 600 and index.search(x[5], 1)[1] % 300 == 5
            os._exit(0 if is_right and blas_threads()[: len(before)] == before else 1)
        may_leave.set()
        assert os.wait()[1] == 0
    """
    run(forking)


class ToLogger:
    def write(self, text): ...


class Broken(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


def closed():
    with io.StringIO() as stream:
        return stream


def only_ascii():
    return io.TextIOWrapper(io.BytesIO(), "ascii")


@pytest.mark.parametrize("make", [lambda: None, ToLogger, Broken, closed, only_ascii, io.BytesIO])
def test_bars_and_warnings_work_with_any_standard_error(make, monkeypatch, capsys):
    codec = rt.VectorCodec.fit(X, 16)
    monkeypatch.setattr(_blocks, "_SECONDS_BEFORE_A_BAR", 0)
    monkeypatch.setattr(_blocks, "_VALUES_PER_BLOCK", 1)
    with monkeypatch.context() as patch, warnings.catch_warnings():
        # pytest collects warnings, where a service has them printed.
        patch.setattr(warnings, "showwarning", lambda text, *_: sys.stderr.write(str(text)))
        patch.setattr(sys, "stderr", make())
        assert codec.search(X[:1], codec.encode(X), 1)[1] == 0
        rt.photo.write("few colours.gif", rt.photo.Picture(PIXELS))
        assert main(["info", "missing"]) == 1
    assert capsys.readouterr().out == ""
    assert rt.photo.read("few colours.gif").pixels.shape == PIXELS.shape


def test_a_warning_can_still_be_made_an_error():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="256"):
        rt.photo.write("few colours.gif", rt.photo.Picture(PIXELS))


def test_a_bar_counts_makes_room_for_other_lines_and_stays(capsys):
    with _progress.Bar(4, True, "Reading", "file", done=1) as bar:
        bar.advance(2)
        with bar.aside():
            print("a line", file=sys.stderr)
        bar.note = "loss=1"
        bar.advance()
    first, last, end = (line.split("\r") for line in capsys.readouterr().err.split("\n"))
    assert ("Reading" in first[1], "1/4" in first[1]) == (True, True)
    assert first[2:] == [" " * len(first[1]), "a line"]
    assert ("3/4" in last[1], "4/4" in last[-1], "loss=1" in last[-1]) == (True, True, True)
    assert end == [""]


@posix
@pytest.mark.slow
@pytest.mark.parametrize("redirection", ["2>&-", "2>/dev/full"])
def test_a_command_succeeds_with_no_usable_standard_error(redirection):
    if "full" in redirection and not os.path.exists("/dev/full"):
        pytest.skip("needs /dev/full")
    for name in "ab":
        rt.photo.write(f"album/{name}.png", rt.photo.Picture(PIXELS))
    program = "import sys, keras_lattice_cli; sys.exit(keras_lattice_cli.main())"
    line = f'"$0" -c "$1" photo encode album small {redirection}'
    subprocess.run(["sh", "-c", line, sys.executable, program], env=environment(), check=True)
    for name in "ab":
        data = Path(f"small/{name}.klp").read_bytes()
        assert rt.PhotoCodec.pretrained().decompress(data).shape == PIXELS.shape


@posix
@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("vectors compress x.npy out.klv --quiet", "SIGTERM"),
        ("photo encode x.png out.klp", "SIGHUP"),
    ],
)
def test_a_command_that_is_told_to_end_leaves_no_partial_file(command, name):
    np.save("x.npy", X)
    rt.photo.write("x.png", rt.photo.Picture(PIXELS))
    ending = f"""
        import glob, shutil
        from keras_lattice_cli import main

        def end(*_):
            assert glob.glob(".partial-*")
            signal.raise_signal(signal.{name})

        # A second signal comes while the first is being dealt with.
        os.fsync, remove = end, shutil.rmtree
        shutil.rmtree = lambda *given, **options: (end(), remove(*given, **options))
        signal.signal(signal.{name}, signal.SIG_DFL)
        main("{command}".split())
    """
    assert run(ending, check=False).returncode == -getattr(signal, name)
    assert sorted(os.listdir()) == ["x.npy", "x.png"]


@posix
def test_a_command_whose_cleaning_up_hangs_still_ends():
    hanging = """
        from keras_lattice_cli import signals

        signals._SECONDS_TO_CLEAN_UP = 0.1
        with signals.unwinding():
            try:
                signal.raise_signal(signal.SIGTERM)
            finally:
                time.sleep(60)
    """
    assert run(hanging, check=False).returncode == 128 + signal.SIGTERM


@posix
@pytest.mark.slow
def test_another_account_may_add_to_an_index_that_its_owner_has_shared():
    if os.geteuid():
        pytest.skip("only root can become another account")
    sharing = """
        import tempfile

        with tempfile.TemporaryDirectory() as folder:
            os.chmod(folder, 0o1777)
            os.umask(0o077)
            index = rt.VectorIndex.create(f"{folder}/x.klv", rt.VectorCodec.fit(x, 16))
            index.add(x)
            os.chmod(f"{folder}/x.klv", 0o666)
            if not os.fork():
                os.setuid(65534)
                os._exit(index.add_codes(index.codes) != range(300, 600))
            assert os.wait()[1] == 0
            assert index.add(x) == range(600, 900)
    """
    run(sharing)


def test_the_command_leaves_a_callers_signals_alone_and_runs_in_any_thread(monkeypatch):
    seen = []
    monkeypatch.setattr(
        "keras_lattice_cli.info.run", lambda _: seen.append(signal.getsignal(signal.SIGTERM))
    )
    original = signal.getsignal(signal.SIGTERM)
    try:
        for handler in (signal.SIG_IGN, signal.SIG_DFL):
            signal.signal(signal.SIGTERM, handler)
            assert main(["info", "x"]) == 0
            assert signal.getsignal(signal.SIGTERM) is handler
        thread = threading.Thread(target=main, args=[["info", "x"]])
        thread.start()
        thread.join()
    finally:
        signal.signal(signal.SIGTERM, original)
    assert (seen[0], callable(seen[1]), seen[2]) == (signal.SIG_IGN, True, signal.SIG_DFL)


def write_database(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE notes (text)")


def write_photo(path):
    rt.photo.write("source.png", rt.photo.Picture(PIXELS))
    if main(["photo", "encode", "source.png", path, "--overwrite"]):
        raise FileExistsError


SAVES = {
    ".kle": lambda path: rt.EntropyCoder().save(path),
    ".klp": write_photo,
    ".klv": lambda path: rt.VectorIndex.create(path, rt.VectorCodec.fit(X, 16), overwrite=True),
    ".kvc": lambda path: rt.VectorCodec.fit(X, 16).save(path),
    ".png": lambda path: rt.photo.write(path, rt.photo.Picture(PIXELS)),
}


@pytest.mark.parametrize("suffix", SAVES)
def test_no_save_replaces_a_file_of_another_kind_whatever_its_name(suffix):
    for kind, write in {**SAVES, ".db": write_database}.items():
        write(f"old{kind}")
        content = Path(f"old{kind}").read_bytes()
        Path(f"new{suffix}").write_bytes(content)
        if kind == suffix:
            SAVES[suffix](f"new{suffix}")
            continue
        with pytest.raises(FileExistsError):
            SAVES[suffix](f"new{suffix}")
        assert Path(f"new{suffix}").read_bytes() == content


@pytest.mark.parametrize("suffix", [".kle", ".klv", ".kvc"])
def test_a_save_replaces_an_empty_or_damaged_file_but_not_a_text(suffix):
    for name, content in {"empty": b"", f"damaged{suffix}": bytes(99)}.items():
        Path(name).write_bytes(content)
        SAVES[suffix](name)
        assert Path(name).read_bytes().startswith(b"\x89" + suffix[1:].upper().encode())
    Path("notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match=r"notes\.txt exists and is no"):
        SAVES[suffix]("notes.txt")
    assert Path("notes.txt").read_text() == "mine"
