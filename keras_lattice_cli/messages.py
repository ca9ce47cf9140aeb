"""Lines for the terminal."""

import sys


def say(kind: str, message: object) -> None:
    """Prints an error or a warning on one line."""
    print(f"keras-lattice: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def printable(text: str) -> str:
    """Escapes what standard output cannot encode, as may be in a file's name."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
