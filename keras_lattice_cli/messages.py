"""Lines for the terminal."""

import sys
from pathlib import Path

# The extra that brings each optional package. The plain install brings all other packages.
_EXTRAS = {
    "matplotlib": "plots",
    "scipy": "plots",
    "mlxtend": "examples",
}


def say(kind: str, message: object) -> None:
    """Prints an error or a warning on one line."""
    print(f"keras-lattice: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def explain(error: Exception) -> str:
    """Says what went wrong, and for a missing package how to install it."""
    if isinstance(error, ModuleNotFoundError) and error.name:
        return _how_to_install(error.name.partition(".")[0])
    if isinstance(error, MemoryError):
        return f"There is not enough memory. {error}".strip()
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (--verbose shows the traceback)"


def printable(text: str) -> str:
    """Escapes what standard output cannot encode, as may be in a file's name."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _how_to_install(package: str) -> str:
    # The project is not on PyPI, so it can be installed only from a checkout.
    checkout = Path(__file__).parent.parent
    where = f"In {checkout}" if (checkout / "setup.cfg").is_file() else "In the checkout"
    target = f"'.[{_EXTRAS[package]}]'" if package in _EXTRAS else "."
    name = "TensorFlow and Keras" if package in ("tensorflow", "keras") else package
    return f"This needs {name}, which this Python lacks. {where}, run: pip install {target}"
