"""Measurements that the benchmarks share."""

import contextlib
import ctypes
import re
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def extra_memory() -> Iterator[list[float]]:
    """Yields a list that ends up holding how far the block raised resident memory, in MB."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, result = _megabytes("VmRSS"), list[float]()
    yield result
    result.append(_megabytes("VmHWM") - before)


def peak_bytes() -> float:
    """This process's peak resident memory. `ru_maxrss` would count its parent's too."""
    return _megabytes("VmHWM") * 2**20


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
