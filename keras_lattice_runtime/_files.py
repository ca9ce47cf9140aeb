"""Writing files so that an interruption never leaves half of one."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path whose file or folder becomes `path` if the block succeeds.

    A folder is merged into an existing one: entries that it does not hold are left alone.
    """
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    # The same name in a sibling folder keeps the suffix, the file system and the umask.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
        scratch = Path(folder) / path.name
        yield scratch
        _move(scratch, path)


@contextlib.contextmanager
def local_atomic(path: PathLike) -> Iterator[str]:
    """`atomic` for a local path. A remote one, such as `gs://...`, is yielded as it is."""
    if "://" in str(path):
        yield str(path)
    else:
        with atomic(path) as scratch:
            yield str(scratch)


def refuse_overwrite(path: Path, overwrite: bool) -> None:
    """Raises if `path` exists, unless the user has asked to replace it."""
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")


def write_text(path: PathLike, text: str) -> None:
    """Writes UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _move(source: Path, target: Path) -> None:
    if source.is_dir() and target.is_dir():
        for entry in sorted(source.iterdir(), key=Path.is_file):
            _move(entry, target / entry.name)
        return
    if source.is_file():
        with source.open("rb+") as file:
            os.fsync(file.fileno())
    os.replace(source, target)
