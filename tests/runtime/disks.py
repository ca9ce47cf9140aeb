"""A disk that fills up."""

import contextlib
import resource


@contextlib.contextmanager
def full_after(size):
    """Cuts short every write that would take a file past `size` bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
