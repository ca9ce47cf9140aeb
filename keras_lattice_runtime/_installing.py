"""How to install an optional package, for the errors that say that one is missing."""

import importlib.metadata
from pathlib import Path

_LIGHT_PACKAGE = "keras-lattice-lite"
# The light package has no need of the other extras, which are for the full one.
_LIGHT_EXTRAS = ("examples", "hdf5", "jax", "langchain", "parquet", "plots", "torch")


def advice(extra: str | None = None) -> str:
    """Returns a sentence on how to get an extra, or without one all that the full package has."""
    # The project is not on PyPI, so pip needs its path.
    checkout = Path(__file__).parent.parent
    where = f"In {checkout}" if (checkout / "setup.cfg").is_file() else "In the checkout"
    target = f"'.[{extra}]'" if extra else "."
    if not _is_light():
        return f"{where}, run: pip install {target}"
    if extra in _LIGHT_EXTRAS:
        return f"{where}, run: pip install './lite[{extra}]'"
    # The two packages own the same files, so they must not be installed together.
    return f"{where}, run: pip uninstall {_LIGHT_PACKAGE} && pip install {target}"


def _is_light() -> bool:
    return any(importlib.metadata.distributions(name=_LIGHT_PACKAGE))
