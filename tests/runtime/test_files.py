import os
import stat
from pathlib import Path

import pytest

from keras_lattice_runtime import _files as files
from tests.common import run_python
from tests.runtime.disks import full_after


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_old_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("old").write_text("old")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_replaced_file_keeps_its_mode(mode):
    os.chmod("old", mode)
    files.write_text("old", "new")
    assert (Path("old").read_text(), stat.S_IMODE(os.stat("old").st_mode)) == ("new", mode)


def test_a_full_disk_is_an_error_that_names_the_file_and_keeps_it():
    with full_after(100), pytest.raises(OSError, match=r"too large: 'old'"):
        files.write_bytes("old", bytes(101))
    assert (os.listdir(), Path("old").read_text()) == (["old"], "old")


def test_a_link_is_written_through_under_its_own_suffix():
    os.symlink("old", "link.keras")
    with files.atomic("link.keras") as scratch:
        scratch.write_text(scratch.suffix)
    assert (os.readlink("link.keras"), Path("old").read_text()) == ("old", ".keras")


def test_a_loop_of_links_is_an_os_error():
    os.symlink("loop", "loop")
    with pytest.raises(OSError, match="loop"):
        files.write_text("loop", "new")


def test_a_pipe_gets_the_bytes_and_needs_no_permission_to_overwrite():
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    files.refuse_overwrite(Path("pipe"), False)
    files.write_bytes("pipe", b"new")
    assert (os.read(reader, 9), Path("pipe").is_fifo()) == (b"new", True)
    os.close(reader)


def test_an_open_stream_that_points_to_a_file_is_added_to():
    with open("old", "a") as file:
        files.write_text(f"/dev/fd/{file.fileno()}", " and new")
    assert Path("old").read_text() == "old and new"


@pytest.mark.parametrize("path", ["new/", ".", "old/below", ""])
def test_a_file_never_takes_the_place_of_a_folder(path):
    with pytest.raises((OSError, ValueError), match="folder"):
        files.write_text(path, "new")
    assert (os.listdir(), Path("old").read_text()) == (["old"], "old")


def test_a_folder_is_merged_wholly_or_not_at_all():
    def write(*names):
        with files.atomic(".") as scratch:
            for name in names:
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).write_text("new")

    write("a/b")
    with pytest.raises(IsADirectoryError, match="a must be a file"):
        write("c/d", "a")
    assert sorted(map(str, Path().rglob("*"))) == ["a", "a/b", "old"]


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_recognised_under_another_name(link):
    link("old", "other")
    with pytest.raises(ValueError, match="another file than the input"):
        files.refuse_input_as_output("other", ["missing", "old"])


def test_a_kill_in_mid_write_leaves_the_old_file():
    script = """
import os, signal
from keras_lattice_runtime import _files
with _files.atomic("old") as scratch:
    scratch.write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""
    assert run_python("-c", script, check=False).returncode == -9
    assert Path("old").read_text() == "old"
