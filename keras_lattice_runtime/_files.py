"""Writing files so that a failure or an interruption never leaves half of one."""

import contextlib
import errno
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from keras_lattice_runtime import _checks as checks

PathLike = str | os.PathLike[str]

_SCRATCH_PREFIX = ".partial-"
# These name a stream that is already open, even where the shell has pointed it at a plain file.
_OPEN_STREAM = re.compile(r"/dev/std(out|err)|/dev/fd/\d+|/proc/self/fd/\d+")
_MAGIC_BYTES, _BYTES_THAT_TELL_A_KIND = 4, 16
# The starts of the project's own formats, of which a store is an SQLite file.
_SQLITE = b"SQLite format 3"
_OUR_KINDS = re.compile(rb"\x89K[A-Z]{2}|" + _SQLITE)
# The starts of PNG, JPEG, HDF5, .npy and zip files.
_OTHER_KINDS = re.compile(rb"\x89PNG|\xff\xd8\xff|\x89HDF|\x93NUMPY|PK\x03\x04")
_ADVICE = "Choose another path, or delete it."
# A shell pattern with the output forgotten makes the last input the output.
_ADVICE_FOR_COMMANDS = "The last argument must be the output."


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path whose file or folder becomes `path` if the block succeeds.

    A file that is replaced keeps its permissions, and a link keeps pointing to it. A pipe or a
    device is not replaced: it receives the finished bytes. A folder is merged into an existing
    one, whose other entries are left alone. An `OSError` names `path`, not the scratch path.

    The block must notice its own short writes. Python's files do, but Pillow's writers do not, so
    let those write to memory and pass the result to `write_bytes`.
    """
    if not os.fspath(path):
        raise checks.invalid("path", "the name of a file or a folder", "")
    streaming = is_stream(path)
    target = Path(path if streaming else os.path.realpath(path))
    with _naming(path):
        # A rename is atomic only within one file system, so the scratch lies beside the target.
        home = None if streaming else target if target.is_dir() else target.parent
        if home is not None:
            make_folder(home)
        with tempfile.TemporaryDirectory(prefix=_SCRATCH_PREFIX, dir=home) as folder:
            # Some writers choose their format by the suffix, which a link's target may lack.
            scratch = Path(folder, Path(os.path.abspath(path)).name or "output")
            yield scratch
            if names_folder(path) and not scratch.is_dir():
                raise IsADirectoryError(errno.EISDIR, "It names a folder, not a file")
            for source, destination in list(_plan_moves(scratch, target)):
                _move(source, destination)


@contextlib.contextmanager
def local_atomic(path: PathLike) -> Iterator[str]:
    """`atomic` for a local path. A remote one, such as `gs://...`, is yielded as it is."""
    if "://" in str(path):
        yield str(path)
    else:
        with atomic(path) as scratch:
            yield str(scratch)


def write_bytes(path: PathLike, data: bytes | memoryview) -> None:
    """Writes a whole file atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def save(path: PathLike, data: bytes, suffix: str) -> None:
    """Writes a file in one of the project's formats atomically, but not over another kind."""
    refuse_foreign_file(path, suffix, data[:_MAGIC_BYTES], _ADVICE)
    write_bytes(path, data)


def write_text(path: PathLike, text: str) -> None:
    """Writes UTF-8 text atomically."""
    with atomic(path) as scratch:
        # A file's name may hold bytes that are not text.
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def make_folder(path: Path) -> None:
    """Makes a folder and its parents, or says which file is in the way."""
    for part in (path, *path.parents):
        if part.exists():
            if not part.is_dir():
                raise NotADirectoryError(f"{part} must be a folder, but it is a file.")
            break
    path.mkdir(parents=True, exist_ok=True)


def refuse_overwrite(path: Path, overwrite: bool) -> None:
    """Raises if writing `path` would replace something, unless the user has asked for that."""
    loses_nothing = is_stream(path) and not Path(path).is_block_device()
    if not overwrite and os.path.lexists(path) and not loses_nothing:
        raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")


def refuse_input_as_output(output: PathLike, inputs: Iterable[PathLike]) -> None:
    """Raises if `output` is one of `inputs`, under any name or through a link."""
    if os.path.isfile(output) and any(
        os.path.exists(source) and os.path.samefile(source, output) for source in inputs
    ):
        raise checks.invalid("output", "another file than the input", os.fspath(output))


def refuse_foreign_file(
    output: PathLike, suffix: str, magic: bytes, advice: str = _ADVICE_FOR_COMMANDS
) -> None:
    """Raises if `output` is an existing file of another kind than the one about to be written.

    An empty file has no kind. One with the right suffix may be a damaged file of the right kind,
    unless it starts as some other kind does.
    """
    start = _start_of(output)
    has_kind = _OUR_KINDS.match(start) or _OTHER_KINDS.match(start)
    may_be_damaged = os.path.realpath(output).lower().endswith(suffix) and not has_kind
    if start and not start.startswith(magic) and not may_be_damaged:
        raise FileExistsError(
            f"{output} exists and is no {suffix} file, so it is not replaced. {advice}"
        )


def refuse_replacing_ours(output: PathLike) -> None:
    """Raises if `output`, which is to be a picture or the like, is in one of our own formats."""
    if _OUR_KINDS.match(_start_of(output)):
        raise FileExistsError(f"{output} exists and is a file of another kind. {_ADVICE}")


def lock(path: Path) -> contextlib.AbstractContextManager[object]:
    """Returns the lock by which writers of `path` take turns. A killed process gives it back."""
    # Importing this installs hooks in the process, which one that only reads should be spared.
    from filelock import FileLock

    # Whoever may write `path` must be able to open this empty file, and that can change later.
    return FileLock(path.with_name(f".{path.name}.lock"), mode=0o666)


def names_folder(path: PathLike) -> bool:
    """Tells whether `path` is a folder, or is spelled as one, with a slash at its end."""
    return os.path.basename(path) in ("", ".", "..") or os.path.isdir(path)


def is_stream(path: PathLike) -> bool:
    """Tells whether `path` is a pipe or a device, which is written into and never replaced."""
    if _OPEN_STREAM.fullmatch(os.path.abspath(path)):
        return True
    try:
        mode = os.stat(path).st_mode
    except (FileNotFoundError, NotADirectoryError):
        return False
    return not stat.S_ISREG(mode) and not stat.S_ISDIR(mode)


def _start_of(path: PathLike) -> bytes:
    """Returns the first bytes of the file that writing `path` would replace, if there is one."""
    if is_stream(path) or not os.path.isfile(path):
        return b""
    # Closing a database that this process has open would drop SQLite's locks on it.
    if os.path.exists(f"{os.path.realpath(path)}-wal"):
        return _SQLITE
    with open(path, "rb") as file:
        return file.read(_BYTES_THAT_TELL_A_KIND)


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Puts the user's path into the system's errors about the scratch file, or about no file."""
    try:
        yield
    except OSError as error:
        is_ours = error.filename is None or _SCRATCH_PREFIX in str(error.filename)
        if error.errno is None or not is_ours:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


def _plan_moves(source: Path, target: Path) -> Iterator[tuple[Path, Path]]:
    """Yields the moves that merge `source` into `target`. Any conflict is found before a move."""
    if source.is_dir() and target.is_dir():
        # Files go last, since a file such as saved_model.pb marks its folder as complete.
        for entry in sorted(source.iterdir(), key=Path.is_file):
            yield from _plan_moves(entry, target / entry.name)
    elif target.is_dir():
        raise IsADirectoryError(f"{target} must be a file, but it is a folder.")
    elif source.is_dir() and target.exists():
        raise NotADirectoryError(f"{target} must be a folder, but it is a file.")
    else:
        yield source, target


def _move(source: Path, target: Path) -> None:
    if is_stream(target):
        with source.open("rb") as finished, target.open("ab" if target.is_file() else "wb") as sink:
            shutil.copyfileobj(finished, sink)
        return
    if source.is_file():
        with source.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            _copy_permissions(target.stat(), source)
    os.replace(source, target)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        # Anyone may keep a group of their own, but only root may keep another user's ownership.
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
    if stat.S_IMODE(path.stat().st_mode) != stat.S_IMODE(old.st_mode):
        path.chmod(stat.S_IMODE(old.st_mode))
