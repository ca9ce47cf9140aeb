"""Figures. Matplotlib is optional, and is loaded only when one is drawn."""

import contextlib
from collections.abc import Iterator
from typing import Any

from keras_lattice_runtime import _files as files
from keras_lattice_runtime import _installing as installing


@contextlib.contextmanager
def figure(path: files.PathLike, width: float, height: float) -> Iterator[Any]:
    """Yields a Matplotlib figure of that many inches, and saves it to `path`."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError as error:
        raise OSError(f"Drawing {path} needs Matplotlib. {installing.advice('plots')}") from error
    # Matplotlib would otherwise read a name with two dollar signs as a formula.
    with matplotlib.rc_context({"text.parse_math": False}):
        canvas = Figure((width, height), layout="constrained")
        yield canvas
        with files.atomic(path) as scratch:
            canvas.savefig(scratch, dpi=110)
