"""The rows that `keras-lattice check` prints."""

import time
from collections.abc import Callable
from typing import NamedTuple


class Finding(NamedTuple):
    """One comparison. `difference` is the largest that was found, or the error that stopped it."""

    check: str
    device: str
    mode: str
    passed: bool
    difference: str
    seconds: float

    @classmethod
    def of(
        cls, check: str, device: str, mode: str, compare: Callable[[], float], tolerance: float = 0
    ) -> "Finding":
        """Runs `compare`, which returns the largest difference from the right answer."""
        start = time.perf_counter()
        try:
            largest = compare()
            passed, difference = largest <= tolerance, f"{largest:.2g}"
        except Exception as error:  # Whatever goes wrong is the finding.
            message = " ".join(str(error).split())[:200]
            passed, difference = False, f"{type(error).__name__}: {message}"
        return cls(check, device, mode, passed, difference, time.perf_counter() - start)
