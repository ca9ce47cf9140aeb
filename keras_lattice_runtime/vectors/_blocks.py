"""Long work, done a block at a time on every core."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from keras_lattice_runtime import _threads as threads

Result = TypeVar("Result")

# Enough values to repay the setting up of a matrix product, and few enough to stay in the cache.
_VALUES_PER_BLOCK = 3 << 16
_SECONDS_BEFORE_A_BAR = 3


def split(count: int, size: int) -> list[slice]:
    """Cuts `count` rows into blocks of `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def of_vectors(count: int, dim: int) -> list[slice]:
    """Cuts vectors into blocks that suit both the cache and the trellis's 16 lanes."""
    return split(count, max(128, _VALUES_PER_BLOCK // dim // 16 * 16))


@contextlib.contextmanager
def progress(label: str, total: int, is_shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts finished rows. A bar appears only if the work is long."""
    if not is_shown or sys.stderr is None:
        yield lambda rows: None
        return
    lock = threading.Lock()
    with _Bar(
        desc=label,
        total=total,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        delay=_SECONDS_BEFORE_A_BAR,
        mininterval=0.2 if sys.stderr.isatty() else 5,
        leave=False,
    ) as bar:

        def advance(rows: int) -> None:
            with lock:
                bar.update(rows)

        yield advance


def each(
    work: Callable[[slice], Result], blocks: Sequence[slice], label: str | None = None
) -> list[Result]:
    """Returns `work` of each block, in order. With a `label`, long work shows its progress."""
    total = sum(block.stop - block.start for block in blocks)
    with progress(label or "", total, label is not None and len(blocks) > 1) as advance:

        def counted(block: slice) -> Result:
            result = work(block)
            advance(block.stop - block.start)
            return result

        with _one_blas_thread if len(blocks) > 1 else contextlib.nullcontext():
            return threads.each(counted, blocks)


class _Bar(tqdm):
    # tqdm's watching thread would outlive the bar, which makes a later fork unsafe.
    monitor_interval = 0


class _OneBlasThread:
    """Keeps BLAS from starting threads beside ours.

    Its limit is process-wide, so when calls overlap, only the last to end restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _blas(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits.enter_context(self._blas.limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


_one_blas_thread = _OneBlasThread()
