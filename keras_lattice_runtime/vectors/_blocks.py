"""Long work, done a block at a time on every core."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime._progress import Bar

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


def fill(room: np.ndarray, pieces: Iterable[np.ndarray]) -> None:
    """Copies the pieces into `room`, one after another."""
    row = 0
    for piece in pieces:
        room[row : row + len(piece)] = piece
        row += len(piece)


@contextlib.contextmanager
def progress(label: str, total: int, is_shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts finished rows. A bar appears only if the work is long."""
    with Bar(total, is_shown, label, delay=_SECONDS_BEFORE_A_BAR) as bar:
        yield bar.advance


def each(
    work: Callable[[slice], Result], blocks: Sequence[slice], label: str | None = None
) -> list[Result]:
    """Returns `work` of each block, in order. With a `label`, long work shows its progress."""
    if len(blocks) < 2:
        return [work(block) for block in blocks]
    total = sum(block.stop - block.start for block in blocks)
    with progress(label or "", total, label is not None) as advance:

        def counted(block: slice) -> Result:
            result = work(block)
            advance(block.stop - block.start)
            return result

        with _one_blas_thread:
            return threads.each(counted, blocks)


class _OneBlasThread:
    """Keeps BLAS from starting threads beside ours.

    Its limit is process-wide, so when calls overlap, only the last to end restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threads.Lock(), 0, contextlib.ExitStack()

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
            self._users = max(self._users - 1, 0)
            if not self._users:
                self._limits.close()

    def forget_users(self) -> None:
        """Restores the limit in a forked child, where the threads that had set it do not exist."""
        self._users = 0
        self._limits.close()


_one_blas_thread = _OneBlasThread()
threads.after_fork(_one_blas_thread.forget_users)
