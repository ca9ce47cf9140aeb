"""Measurements that the benchmarks share."""

import contextlib
import ctypes
import re
import statistics
import timeit
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path


def median_seconds(calls: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Returns each call's warm time. The calls take turns, so that drift hits all alike."""
    times = [[min(timeit.repeat(c, number=1, repeat=2)) for c in calls] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


@contextlib.contextmanager
def extra_memory() -> Iterator[list[float]]:
    """Yields a list that ends up holding how far the block raised resident memory, in MB."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, result = _megabytes("VmRSS"), list[float]()
    yield result
    result.append(_megabytes("VmHWM") - before)


def resident_bytes() -> float:
    """This process's resident memory, once it has given back what it has freed."""
    ctypes.CDLL(None).malloc_trim(0)
    return _megabytes("VmRSS") * 2**20


def peak_bytes() -> float:
    """This process's peak resident memory. `ru_maxrss` would count its parent's too."""
    return _megabytes("VmHWM") * 2**20


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
